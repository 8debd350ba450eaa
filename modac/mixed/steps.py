"""The sums that a mixed model needs beside its likelihood. Each task also takes a `GroupBatch`."""

from dataclasses import dataclass

import numpy as np

from modac.glm import Array, Loss, Partition, Quadratic
from modac.mixed.batches import GroupBatch, GroupedRows, sum_over, without_x
from modac.mixed.densities import GroupCrossProducts, GroupSums
from modac.mixed.model import MixedModel
from modac.mixed.modes import find_modes
from modac.numerics.quadratic import RESOLUTION

# The step of central differences in the logarithm of the dispersion, or of alpha.
LOG_STEP = 3e-4


@dataclass(frozen=True)
class PenalisedDeviance:
    """The sum of ``deviance + phi u'u`` at the groups' modes, from the rows' own residuals."""

    model: MixedModel
    point: Array

    def __call__(self, partition: Partition | GroupBatch) -> float:
        batch, at = GroupBatch.of(partition), self.model.unpack(self.point)
        parts = without_x(batch.parts(self.model, at, np.zeros(len(at.coef))))
        modes = find_modes(parts, np.zeros((len(batch.labels), len(at.root))), at)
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
                u = find_modes(without_x(parts), u, at).u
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
        zx, zz = zxz[..., :p], zxz[..., p:]
        by_group = GroupCrossProducts(batch.labels, zz, zx, zr, at.coef, self.center)
        return GroupSums(total, (by_group,))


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

    def error_at(self, phi: float, size: float) -> float:
        """About how wrong `peak`'s log-likelihood of `size` observations is, given its `phi`.

        Newton's step leaves out a term in its cube.
        """
        return float(size * abs(np.log(phi / self.phi)) ** 3)
