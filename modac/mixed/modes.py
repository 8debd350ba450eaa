"""Each group's conditional mode, and the derivatives of the loss that are needed there."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from statsmodels.genmod.families import links

from modac.glm import Array, Loss
from modac.glm.loss import INFEASIBLE, Terms
from modac.mixed.batches import Slab
from modac.mixed.model import Parameters


def observed_terms(loss: Loss, slab: Slab, eta: Array) -> tuple[Terms, Array]:
    """The loss's terms, and the observed curvature beside their expected one."""
    terms = loss.terms(eta, slab.rows.y, slab.saturated)
    if loss.kind is not None:
        return terms, terms.curvature
    with np.errstate(all="ignore"):
        observed = loss.observed_curvature(eta, slab.rows.y)
    return terms, np.where(terms.deviance < INFEASIBLE, observed, 0.0)


def higher_terms(loss: Loss, slab: Slab, eta: Array, terms: Terms) -> tuple[Array, Array, Array]:
    """By the predictor: the expected curvature's first two derivatives, and the observed one's."""
    w, y = terms.curvature, slab.rows.y
    if loss.kind is not None:
        slope = w * loss.variance_slope(eta, y, terms)
        return slope, w * (1 - 6 * w) if loss.binomial else slope, slope
    # Near an edge the loss changes on the scale of the distance to it.
    is_relative = isinstance(loss.link, links.Power) and not loss.quadratic
    reach = np.maximum(np.abs(eta), 1e-100) if is_relative or loss.edges else 1.0
    for edge in loss.edges:
        reach = np.minimum(reach, np.maximum(np.abs(edge.distance(eta)), 1e-100))
    h = 3e-4 * reach
    below, above = (loss.terms(eta + side, y) for side in (-h, h))
    return (
        (above.curvature - below.curvature) / (2 * h),
        (above.curvature - 2 * w + below.curvature) / h / h,
        (2 * terms.score - above.score - below.score) / h / h,
    )


def add_slabs(measure: Callable[[Slab], tuple[Array, ...]], slabs: Iterable[Slab]) -> list[Array]:
    total: list[Array] = []
    for parts in map(measure, slabs):
        total = [a + b for a, b in zip(total, parts, strict=True)] if total else list(parts)
    return total


class Modes(NamedTuple):
    """By group, at u: ``deviance + u'u``, minus half its gradient, and half its Hessian.

    That is ``I + L'Z'WZL``, with the `observed` or the `expected` curvature for W.
    """

    u: Array
    value: Array
    pull: Array
    observed: Array
    expected: Array

    @classmethod
    def at(cls, u: Array, slabs: Iterable[Slab], at: Parameters) -> "Modes":
        root, effects = at.root, u @ at.root.T

        def measure(slab: Slab) -> tuple[Array, ...]:
            z = slab.z
            terms, observed = observed_terms(
                at.loss, slab, slab.rows.offset + slab.times_z(effects)
            )
            zz = slab.sums(terms.curvature * z, z)
            seen = zz if observed is terms.curvature else slab.sums(observed * z, z)
            return slab.totals(terms.deviance), slab.sums(terms.score, z), seen, zz

        deviance, score, *bends = add_slabs(measure, slabs)
        bends = [np.eye(len(root)) + root.T @ bend @ root for bend in bends]
        return cls(u, deviance + (u * u).sum(axis=1), score @ root - u, *bends)

    def step(self, is_canonical: bool) -> Array:
        bend = self.observed
        if not is_canonical:  # the observed curvature may be negative far from the mode
            is_firm = np.linalg.eigvalsh(bend - 0.05 * self.expected)[:, 0] > 0
            bend = np.where(is_firm[:, None, None], bend, self.expected)
        return np.linalg.solve(bend, self.pull[..., None])[..., 0]


def find_modes(slabs: Iterable[Slab], count: int, at: Parameters) -> Modes:
    """Newton's method in all groups at once, each with its own length of step."""
    now, length = Modes.at(np.zeros((count, len(at.root))), slabs, at), np.ones(count)
    for _ in range(200):
        step = now.step(at.loss.kind is not None)
        is_near = (step * now.pull).sum(axis=1) < 1e-11
        trial = Modes.at(now.u + length[:, None] * step, slabs, at)
        is_better = trial.value <= now.value + 1e-11 * (1 + np.abs(now.value))
        now = Modes(*(_choose(is_better, new, old) for new, old in zip(trial, now, strict=True)))
        length = np.where(is_better, 1.0, length / 4)
        if (is_near | (length < 1e-12)).all():
            break
    return now


def _choose(mask: Array, new: Array, old: Array) -> Array:
    return np.where(mask.reshape(-1, *[1] * (new.ndim - 1)), new, old)
