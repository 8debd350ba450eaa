"""Each group's conditional mode, and the derivatives of the loss that are needed there.

The mode is the u that minimises the group's penalised deviance, ``deviance(u) / phi + u'u``. lme4
finds it in the same way, by penalised iteratively reweighted least squares.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from statsmodels.genmod.families import links

from modac.glm import Array, Loss
from modac.glm.custom import SMALLEST_SIZE
from modac.glm.loss import INFEASIBLE, Terms
from modac.mixed.batches import GroupedRows, sum_over
from modac.mixed.model import Parameters

# The step of second differences, in which the errors of truncation and of rounding are both small.
_DIFFERENCE_STEP = 3e-4
# Newton's method takes under ten steps as a rule. The rest is for steps that must be shortened.
_MAX_STEPS = 200
# The search ends with a step that would gain less than this. The penalised deviance may rise by
# this share of itself through rounding alone.
_TOLERANCE = 1e-11
# A step that fails is divided by the first number. A group gives up at a length of the second.
_SHORTENING, _SHORTEST_STEP = 4, 1e-12
# The observed Hessian serves where it exceeds this share of the expected one in every direction.
_LEAST_OBSERVED = 0.05


def terms_and_observed(loss: Loss, part: GroupedRows, eta: Array) -> tuple[Terms, Array]:
    """The loss's terms, and the observed curvature beside their expected one."""
    terms = loss.terms(eta, part.rows.y, part.saturated)
    if loss.kind is not None:
        return terms, terms.curvature
    observed = loss.observed_curvature(eta, part.rows.y)
    return terms, np.where(terms.deviance < INFEASIBLE, observed, 0.0)


class CurvatureDerivatives(NamedTuple):
    """By the predictor: the expected curvature's first two derivatives, and the observed one's."""

    expected_first: Array
    expected_second: Array
    observed_first: Array

    @classmethod
    def at(cls, loss: Loss, eta: Array, y: Array, terms: Terms) -> "CurvatureDerivatives":
        """By formula for the canonical models, and otherwise by central differences."""
        w = terms.curvature
        if loss.kind is not None:
            first = w * loss.variance_slope(eta, y, terms)
            second = w * (1 - 6 * w) if loss.binomial else first
            return cls(first, second, first)
        h = _DIFFERENCE_STEP * _scale_of_change(loss, eta)
        below, above = loss.terms(eta - h, y), loss.terms(eta + h, y)
        return cls(
            (above.curvature - below.curvature) / (2 * h),
            (above.curvature - 2 * w + below.curvature) / h / h,
            (2 * terms.score - above.score - below.score) / h / h,
        )


class AtModes:
    """Some rows' linear predictor at their groups' modes, and what the loss gives there."""

    def __init__(self, loss: Loss, part: GroupedRows, eta: Array) -> None:
        self._loss, self._y, self.eta = loss, part.rows.y, eta
        self.terms, self.observed = terms_and_observed(loss, part, eta)

    @cached_property
    def changes(self) -> CurvatureDerivatives:
        return CurvatureDerivatives.at(self._loss, self.eta, self._y, self.terms)


def _scale_of_change(loss: Loss, eta: Array) -> Array | float:
    """The distance in eta over which the loss changes: 1, or that to a pole or an edge."""
    if not (isinstance(loss.link, links.Power) or loss.edges):
        return 1.0
    scale = np.abs(eta)
    for edge in loss.edges:
        scale = np.minimum(scale, np.abs(edge.distance(eta)))
    return np.maximum(scale, SMALLEST_SIZE)


class Modes(NamedTuple):
    """Each group's u, and its penalised deviance there with the derivatives of half of that.

    `score` is ``L'Z'r - u``. The Hessian is ``I + L'Z'WZL``, with the `observed` or the `expected`
    curvature for W.
    """

    u: Array
    penalised_deviance: Array
    score: Array
    observed: Array
    expected: Array

    @classmethod
    def at(cls, u: Array, parts: Iterable[GroupedRows], at: Parameters) -> "Modes":
        root, effects = at.root, u @ at.root.T

        def measure(part: GroupedRows) -> tuple[Array, ...]:
            z = part.z
            terms, observed = terms_and_observed(at.loss, part, part.predictor(effects))
            zz = part.sums(terms.curvature * z, z)
            zz_observed = zz if observed is terms.curvature else part.sums(observed * z, z)
            return part.totals(terms.deviance), part.sums(terms.score, z), zz_observed, zz

        deviance, zr, zz_observed, zz = sum_over(parts, measure)
        identity = np.eye(len(root))
        return cls(
            u=u,
            penalised_deviance=deviance + (u * u).sum(axis=1),
            score=zr @ root - u,
            observed=identity + root.T @ zz_observed @ root,
            expected=identity + root.T @ zz @ root,
        )

    def newton_step(self, is_canonical: bool) -> Array:
        hessian = self.observed
        if not is_canonical:  # the observed curvature may be negative far from the mode
            least = np.linalg.eigvalsh(self.observed - _LEAST_OBSERVED * self.expected)[:, 0]
            hessian = _by_group(least > 0, self.observed, self.expected)
        return np.linalg.solve(hessian, self.score[..., None])[..., 0]


def find_modes(parts: Iterable[GroupedRows], start: Array, at: Parameters) -> Modes:
    """Newton's method in all groups at once, each from its u in `start` and at its own pace."""
    now = Modes.at(start, parts, at)
    length = np.ones(len(start))
    for _ in range(_MAX_STEPS):
        step = now.newton_step(is_canonical=at.loss.kind is not None)
        is_near = (step * now.score).sum(axis=1) < _TOLERANCE
        trial = Modes.at(now.u + length[:, None] * step, parts, at)
        rounding = _TOLERANCE * (1 + np.abs(now.penalised_deviance))
        is_better = trial.penalised_deviance <= now.penalised_deviance + rounding
        now = Modes(*(_by_group(is_better, new, old) for new, old in zip(trial, now, strict=True)))
        length = np.where(is_better, 1.0, length / _SHORTENING)
        if (is_near | (length < _SHORTEST_STEP)).all():
            break
    return now


def _by_group(mask: Array, chosen: Array, otherwise: Array) -> Array:
    """`np.where` with a mask for the first axis."""
    other_axes = tuple(range(1, chosen.ndim))
    return np.where(np.expand_dims(mask, other_axes), chosen, otherwise)
