"""What a partition does in a round of a mixed model. Each step also takes a `GroupBatch`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from modac.glm import Array, Loss, Partition, Quadratic
from modac.glm.loss import INFEASIBLE
from modac.mixed.batches import GroupBatch, GroupedRows, sum_over, without_x
from modac.mixed.densities import GroupCrossProducts, GroupSums
from modac.mixed.derivatives import score_and_information
from modac.mixed.model import MixedModel
from modac.mixed.modes import find_modes
from modac.mixed.quadrature import MarginalLikelihood
from modac.numerics.quadratic import RESOLUTION

# The step of central differences in the logarithm of the dispersion, or of alpha.
LOG_STEP = 3e-4


def _deviance(llf: float) -> float:
    """``-2 log L``, or `INFEASIBLE` where there is no likelihood."""
    return min(-2 * llf, INFEASIBLE) if np.isfinite(llf) else INFEASIBLE


class _Expansion(NamedTuple):
    llf: float
    score: Array
    information: Array


@dataclass(frozen=True)
class MarginalRound:
    """The marginal log-likelihood, score and information at `point`.

    They come as a quadratic of ``-2 log L`` in all the parameters, whose `gram` may be indefinite.
    """

    model: MixedModel
    point: Array
    center: Array

    def __call__(self, partition: Partition | GroupBatch) -> Quadratic:
        batch, size = GroupBatch.of(partition), len(self.point)
        with np.errstate(all="ignore"):
            found = self._expand(batch, self.point)
            llf, score, information = self._with_extra(batch, found) if self.model.extra else found
        zero = np.zeros(size)
        if not (np.isfinite(information).all() and _deviance(llf) < INFEASIBLE):
            llf, score, information = np.nan, zero, np.zeros((size, size))
        padding = (0, size - len(self.center))
        constant, center = np.pad(self.model.constant_coef, padding), np.pad(self.center, padding)
        return Quadratic(information, score, _deviance(llf), self.point, constant, center, zero)

    def _expand(self, batch: GroupBatch, point: Array) -> _Expansion:
        """With the derivatives by beta and theta."""
        quadrature = MarginalLikelihood(batch, self.model, self.model.unpack(point), self.center)
        return _Expansion(quadrature.llf, *score_and_information(quadrature))

    def _with_extra(self, batch: GroupBatch, middle: _Expansion) -> _Expansion:
        """Add the derivatives by the last parameter, log phi or log alpha, from differences."""
        step = LOG_STEP * np.eye(len(self.point))[-1]
        below, above = (
            self._expand(batch, self.point - step),
            self._expand(batch, self.point + step),
        )
        slope = (above.llf - below.llf) / (2 * LOG_STEP)
        cross = (below.score - above.score) / (2 * LOG_STEP)
        corner = (2 * middle.llf - below.llf - above.llf) / LOG_STEP**2
        information = np.block([[middle.information, cross[:, None]], [cross, corner]])
        return _Expansion(middle.llf, np.append(middle.score, slope), information)


@dataclass(frozen=True)
class MarginalDeviances:
    """``-2 log L`` at each of several points."""

    model: MixedModel
    points: Array

    def __call__(self, partition: Partition | GroupBatch) -> Array:
        model, batch = self.model, GroupBatch.of(partition)
        center = np.zeros(len(model.constant_coef))
        with np.errstate(all="ignore"):
            found = (MarginalLikelihood(batch, model, model.unpack(x), center) for x in self.points)
            return np.array([_deviance(one.llf) for one in found])


@dataclass(frozen=True)
class PenalisedDeviance:
    """The sum of ``deviance + phi u'u`` at the groups' modes, from the rows' own residuals."""

    model: MixedModel
    point: Array

    def __call__(self, partition: Partition | GroupBatch) -> float:
        batch, at = GroupBatch.of(partition), self.model.unpack(self.point)
        parts = without_x(batch.parts(self.model, at, np.zeros(len(at.coef))))
        modes = find_modes(parts, len(batch.labels), at)
        return at.phi * float(modes.penalised_deviance.sum())


@dataclass(frozen=True)
class DensitiesAtModes:
    """Each group's density, with ``beta + A b_k`` at its conditional mode for the pilot."""

    model: MixedModel
    point: Array
    center: Array

    def __call__(self, partition: Partition | GroupBatch) -> GroupSums:
        model, batch, p = self.model, GroupBatch.of(partition), len(self.center)
        at = model.unpack(self.point)
        parts = batch.parts(model, at, self.center)
        u = np.zeros((len(batch.labels), len(at.root)))
        if at.root.any():
            with np.errstate(all="ignore"):
                u = find_modes(without_x(parts), len(batch.labels), at).u
        effects = u @ at.root.T

        def measure(part: GroupedRows) -> tuple[Array, ...]:
            own = part.times_z(effects)
            deviance, score, w = at.loss.terms(part.rows.offset + own, part.rows.y, part.saturated)
            # Move each row's quadratic from the mode to beta, where the effects are zero.
            deviance = deviance + own * (2 * score + w * own)
            score = score + w * own
            return (
                part.sums_xz(w * part.z),
                part.sums(score, part.z),
                part.gram(w),
                part.rows.x.rmatvec(part.weights * score, self.center),
                part.weights @ deviance,
                part.weights @ w,
            )

        # Densities are kept at unit dispersion.
        zxz, zr, gram, score, deviance, weight = (at.phi * s for s in sum_over(parts, measure))
        floor = RESOLUTION * (np.diag(gram) + weight * self.center**2)
        total = Quadratic(
            gram, score, float(deviance), at.coef, model.constant_coef, self.center, floor
        )
        strips = GroupCrossProducts(
            batch.labels, zxz[..., p:], zxz[..., :p], zr, at.coef, self.center
        )
        return GroupSums(total, (strips,))


@dataclass(frozen=True)
class PlainLikelihood:
    """The log-likelihood without effects, at three values of the dispersion.

    If that `is_free`, they are `phi` and a `LOG_STEP` to either side. Otherwise all are `phi`.
    """

    loss: Loss
    coef: Array
    phi: float
    is_free: bool

    def __call__(self, partition: Partition | GroupBatch) -> Array:
        steps = [-LOG_STEP, 0.0, LOG_STEP] if self.is_free else [0.0]
        total = np.zeros(3)
        for rows in partition.blocks:
            eta = rows.predictor(self.coef)
            total += [self.loss.loglike(rows, eta, self.phi * np.exp(step)) for step in steps]
        return total

    def peak(self, values: Array) -> tuple[float, float]:
        """The log-likelihood and phi after a Newton step in ``log(phi)``, of at most 1."""
        below, middle, above = values
        slope, curvature = (above - below) / 2, 2 * middle - below - above
        if not (self.is_free and curvature > 0):
            return float(middle), self.phi
        step = np.clip(LOG_STEP * slope / curvature, -1, 1)
        return float(middle + slope * step / LOG_STEP / 2), float(self.phi * np.exp(step))
