"""The marginal likelihood of a generalized linear mixed model, with the observed information."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from modac.glm import Array, Partition, Quadratic, Solution
from modac.glm.loss import INFEASIBLE
from modac.mixed.batches import GroupBatch
from modac.mixed.derivatives import score_alone, score_and_information
from modac.mixed.model import MixedModel
from modac.mixed.quadrature import AdaptiveQuadrature
from modac.mixed.solving import Units, bounded_solution
from modac.mixed.steps import LOG_STEP


@dataclass(frozen=True)
class MarginalSums:
    """Some groups' ``-2 log L`` to second order in all the parameters. It may be indefinite."""

    quadratic: Quadratic

    def __add__(self, other: "MarginalSums") -> "MarginalSums":
        return MarginalSums(self.quadratic + other.quadratic)


class _Derivatives(NamedTuple):
    llf: float
    score: Array
    information: Array

    @classmethod
    def of(cls, quadrature: AdaptiveQuadrature) -> "_Derivatives":
        """Those by beta and theta."""
        return cls(quadrature.llf, *score_and_information(quadrature))


@dataclass(frozen=True)
class MixedLikelihood:
    """The likelihood with each group's effects integrated out, at a point of the `model`.

    A partition is one whole group, or a `GroupBatch` of them.

    Attributes
    ----------
    center
        What is subtracted from the columns of X in every round. It is that of the fit without
        effects, since an indefinite information gives no safe advice on a centre.
    units
        What `solve` needs. A site, which only sums, has none.
    """

    model: MixedModel
    center: Array
    units: Units | None = None

    def expand(
        self,
        partition: Partition | GroupBatch,
        point: Array,
        center: Array | None = None,
        basis: Array | None = None,
    ) -> MarginalSums:
        """Where there is no likelihood, the deviance is `INFEASIBLE` and the derivatives are 0."""
        assert basis is None, "`solve` never asks for one"
        model, batch = self.model, GroupBatch.of(partition)
        with np.errstate(all="ignore"):
            quadrature = self._quadrature(batch, point)
            found = _Derivatives.of(quadrature)
            if model.extra:
                found = self._with_extra(batch, point, quadrature, found)
        zero = np.zeros(model.size)
        if not (np.isfinite(found.information).all() and _deviance(found.llf) < INFEASIBLE):
            found = _Derivatives(np.nan, zero, np.outer(zero, zero))
        quadratic = Quadratic(
            gram=found.information,
            score=found.score,
            deviance=_deviance(found.llf),
            point=point,
            constant_coef=model.padded(model.constant_coef),
            center=model.padded(self.center),
            floor=zero,
        )
        return MarginalSums(quadratic)

    def deviances(self, partition: Partition | GroupBatch, points: Array) -> Array:
        batch = GroupBatch.of(partition)
        with np.errstate(all="ignore"):
            return np.array([_deviance(self._quadrature(batch, point).llf) for point in points])

    def solve(self, quadratic: Quadratic) -> Solution:
        """Newton's step, turned uphill where the likelihood is not concave, and bounded."""
        assert self.units is not None
        return bounded_solution(self.model, quadratic, self.units)

    def _quadrature(
        self, batch: GroupBatch, point: Array, like: AdaptiveQuadrature | None = None
    ) -> AdaptiveQuadrature:
        return AdaptiveQuadrature(batch, self.model, self.model.unpack(point), self.center, like)

    def _with_extra(
        self, batch: GroupBatch, point: Array, quadrature: AdaptiveQuadrature, middle: _Derivatives
    ) -> _Derivatives:
        """Add the derivatives by the last parameter, such as log phi, from central differences."""
        step = LOG_STEP * np.eye(len(point))[-1]
        below_llf, below_score = self._llf_and_score(batch, point - step, quadrature)
        above_llf, above_score = self._llf_and_score(batch, point + step, quadrature)
        slope = (above_llf - below_llf) / (2 * LOG_STEP)
        cross = (below_score - above_score) / (2 * LOG_STEP)
        corner = (2 * middle.llf - below_llf - above_llf) / LOG_STEP**2
        information = np.block([[middle.information, cross[:, None]], [cross, corner]])
        return _Derivatives(middle.llf, np.append(middle.score, slope), information)

    def _llf_and_score(
        self, batch: GroupBatch, point: Array, like: AdaptiveQuadrature
    ) -> tuple[float, Array]:
        quadrature = self._quadrature(batch, point, like)
        return quadrature.llf, score_alone(quadrature)


def _deviance(llf: float) -> float:
    """``-2 log L``, or `INFEASIBLE` where there is no likelihood."""
    return min(-2 * llf, INFEASIBLE) if np.isfinite(llf) else INFEASIBLE
