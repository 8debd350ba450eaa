"""What a partition does in a round of a mixed model. Each step also takes a `GroupBatch`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from modac.glm import Array, Loss, Quadratic
from modac.glm.loss import INFEASIBLE
from modac.mixed.batches import GroupBatch, Slab, without_x
from modac.mixed.densities import GroupSums, Strips
from modac.mixed.model import MixedModel
from modac.mixed.modes import add_slabs, find_modes
from modac.mixed.quadrature import MarginalLikelihood
from modac.numerics.quadratic import RESOLUTION

# The step of central differences in the logarithm of the dispersion, or of alpha.
LOG_STEP = 3e-4


def _deviance(llf: float) -> float:
    return min(-2 * llf, INFEASIBLE) if np.isfinite(llf) else INFEASIBLE


@dataclass(frozen=True)
class MarginalRound:
    """The marginal log-likelihood, score and information at `point`.

    They come as a quadratic of ``-2 log L`` in all the parameters, whose `gram` may be indefinite.
    """

    model: MixedModel
    point: Array
    center: Array

    def __call__(self, partition: Any) -> Quadratic:
        model, point, batch = self.model, self.point, GroupBatch.of(partition)

        def expand(point: Array) -> tuple[float, Array, Array]:
            found = MarginalLikelihood(batch, model, model.unpack(point), self.center)
            return found.llf, *found.derivatives()

        with np.errstate(all="ignore"):
            llf, score, information = expand(point)
            if model.extra:
                step = LOG_STEP * np.eye(len(point))[-1]
                below, above = expand(point - step), expand(point + step)
                cross = (below[1] - above[1]) / (2 * LOG_STEP)
                corner = (2 * llf - below[0] - above[0]) / LOG_STEP**2
                information = np.block([[information, cross[:, None]], [cross, corner]])
                score = np.append(score, (above[0] - below[0]) / (2 * LOG_STEP))
        zero, padding = np.zeros(len(point)), (0, len(point) - len(self.center))
        if not (np.isfinite(information).all() and _deviance(llf) < INFEASIBLE):
            llf, score, information = np.nan, zero, np.outer(zero, zero)
        constant, center = (np.pad(part, padding) for part in (model.constant_coef, self.center))
        return Quadratic(information, score, _deviance(llf), point, constant, center, zero)


@dataclass(frozen=True)
class MarginalDeviances:
    """``-2 log L`` at each of several points."""

    model: MixedModel
    points: Array

    def __call__(self, partition: Any) -> Array:
        model, batch, center = self.model, GroupBatch.of(partition), 0 * self.model.constant_coef
        with np.errstate(all="ignore"):
            found = (MarginalLikelihood(batch, model, model.unpack(x), center) for x in self.points)
            return np.array([_deviance(one.llf) for one in found])


@dataclass(frozen=True)
class PenalisedDeviance:
    """The sum of ``deviance + phi u'u`` at the groups' modes, from the rows' own residuals."""

    model: MixedModel
    point: Array

    def __call__(self, partition: Any) -> float:
        batch, at = GroupBatch.of(partition), self.model.unpack(self.point)
        slabs = without_x(batch.slabs(self.model, at, 0 * self.model.constant_coef))
        return at.phi * float(find_modes(slabs, len(batch.labels), at).value.sum())


@dataclass(frozen=True)
class DensitiesAtModes:
    """Each group's density, with ``beta + A b_k`` at its conditional mode for the pilot."""

    model: MixedModel
    point: Array
    center: Array

    def __call__(self, partition: Any) -> GroupSums:
        model, batch, p = self.model, GroupBatch.of(partition), len(self.center)
        at = model.unpack(self.point)
        slabs, effects = batch.slabs(model, at, self.center), np.zeros((len(batch.labels), 1))
        if at.root.any():
            with np.errstate(all="ignore"):
                effects = find_modes(without_x(slabs), len(batch.labels), at).u
        effects = np.broadcast_to(effects, (len(effects), len(at.root))) @ at.root.T

        def measure(slab: Slab) -> tuple[Array, ...]:
            own = slab.times_z(effects)
            deviance, score, w = at.loss.terms(slab.rows.offset + own, slab.rows.y, slab.saturated)
            # The same quadratic, about beta.
            deviance, score = deviance + own * (2 * score + w * own), score + w * own
            strips = slab.sums_xz(w * slab.z), slab.sums(score, slab.z)
            whole = slab.gram(w), slab.rows.x.rmatvec(slab.weights * score, self.center)
            return *strips, *whole, slab.weights @ deviance, slab.weights @ w

        zxz, zr, gram, score, deviance, weight = (at.phi * s for s in add_slabs(measure, slabs))
        floor = RESOLUTION * (np.diag(gram) + weight * self.center**2)
        total = Quadratic(
            gram, score, float(deviance), at.coef, model.constant_coef, self.center, floor
        )
        strips = Strips(batch.labels, zxz[..., p:], zxz[..., :p], zr, at.coef, self.center)
        return GroupSums(total, (strips,))


@dataclass(frozen=True)
class PlainLikelihood:
    """The log-likelihood without effects: at `phi`, and at a `LOG_STEP` to either side."""

    loss: Loss
    coef: Array
    phi: float
    is_free: bool

    def __call__(self, partition: Any) -> Array:
        total, steps = np.zeros(3), [-LOG_STEP, 0.0, LOG_STEP] if self.is_free else [0.0]
        for rows in partition.blocks:
            eta = rows.predictor(self.coef)
            total += [self.loss.loglike(rows, eta, self.phi * np.exp(step)) for step in steps]
        return total

    def peak(self, values: Array) -> tuple[float, float]:
        """The log-likelihood and phi after a step of Newton's method in ``log(phi)``."""
        slope, bend = (values[2] - values[0]) / 2, 2 * values[1] - values[0] - values[2]
        if not (self.is_free and bend > 0):
            return float(values[1]), self.phi
        step = np.clip(LOG_STEP * slope / bend, -1, 1)
        return float(values[1] + slope * step / LOG_STEP / 2), float(self.phi * np.exp(step))
