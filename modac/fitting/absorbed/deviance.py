"""The deviance of the coefficients alone, with the absorbed effects at their best given those.

At each new point the effects first follow the coefficients to first order. As a rule that is close
enough, so one pass makes a step of Newton's method in both. Where it is not, the effects take steps
of their own before the expansion is handed on.
"""

from dataclasses import replace

import numpy as np

from modac.errors import DataError
from modac.fitting.absorbed.levels import Levels
from modac.fitting.absorbed.sums import ProfileExpansion, SumWithEffects
from modac.fitting.objective import PooledDeviance, Reduce
from modac.fitting.problem import FitProblem
from modac.glm import Array, Quadratic, Totals, solve
from modac.glm.absorbed import LevelEffects
from modac.glm.convergence import CLOSE, EXACT
from modac.glm.loss import INFEASIBLE
from modac.glm.nuisance import VaryingFit
from modac.method.densities import CombinedDensity, PartitionInfo

# Where a likelihood is flat, Newton's step is far too long. So an effect's step is at first at most
# this. The limit grows with each success, so that a distant effect is still reached.
_FIRST_LIMIT, _LIMIT_GROWTH, _LIMIT_CUT = 2.0, 1.5, 0.25
# A step of an effect this short leaves an error of about its square, and needs no pass to check it.
_SHORT_STEP = 1e-3
# An effect whose step is still this long when the deviance has settled is on its way to infinity.
RUNAWAY_STEP = 0.3
# A step this short is rounding error.
_NO_STEP = 1e-9
# Steps that gain less than this share of the dispersion change nothing that a user sees.
_NO_GAIN = 1e-10
# A linear model's deviance keeps enough digits if the effects' steps gain less than this share.
_LARGEST_GAIN = 0.999
# A relative rise in the deviance below this is rounding error.
_ROUNDING_RISE = 1e-12
# Far more passes than a search with a finite solution takes.
_MAX_PASSES = 100


class ProfileDeviance(PooledDeviance):
    """Newton's objective. `reduce` sums a task over rows that carry their `absorbed` factors.

    An expansion lists the data as a single partition, whose own coefficients are all the effects.
    It reports these `totals`. `start` has effects from an earlier fit.

    Attributes
    ----------
    rank
        The number of parameters that the effects count as. Unless it is set, it is their rank.
    is_observed
        Whether the passes take the observed information, and not the expected one.
    last
        The last pass.
    """

    def __init__(
        self,
        problem: FitProblem,
        reduce: Reduce,
        levels: Levels,
        totals: Totals,
        start: LevelEffects | None = None,
    ) -> None:
        plain = PooledDeviance.of(problem)
        super().__init__(reduce, plain.likelihood, plain.phi, rounds=0)
        self._loss, self.levels, self._totals = problem.spec.loss, levels, totals
        self._tolerance = EXACT if problem.options.method == "mle" else CLOSE
        self._used = levels.is_finite
        # Under a power link the predictor has the response's units, and so do all lengths of steps.
        is_unitless = self._loss.log_link or self._loss.binomial
        self._unit = 1.0 if is_unitless else float(np.abs(levels.start).max()) or 1.0
        no_means = np.zeros((len(levels.index), len(levels.center)))
        self._best = start or LevelEffects(levels.index, self._used, levels.start, no_means)
        self._least_deviance = np.inf
        self._basis: Array | None = None
        self._in_basis: ProfileExpansion | None = None  # the last pass in that basis
        self.is_observed = False
        self.rank: int | None = None
        self.last: ProfileExpansion | None = None

    def expand(self, point: Array, center: Array | None, basis: Array | None) -> CombinedDensity:
        """Bring the effects near their best at `point`, and expand the deviance there."""
        self.rounds += 1
        if basis is not self._basis:
            self._basis, self._in_basis = basis, None
        found = self._search(point, self._best.at(point if basis is None else basis @ point))
        if found is None:
            return self._infeasible(point)
        self.last = found
        if self.rank is None:
            self.rank = found.dummies.rank(range(len(found.dummies.spans)))

        # The promised gain is right only to within a share of about the longest step.
        trusted = 1.0 if self._loss.quadratic else max(1 - self._longest(found), 0.0)
        deviance = found.quadratic.deviance - trusted * found.gain
        base = found.effects + found.steps + found.means @ point
        if deviance <= self._least_deviance + _ROUNDING_RISE * abs(deviance):
            means_of_x = found.means if basis is None else np.linalg.solve(basis.T, found.means.T).T
            self._best = replace(self._best, base=base, means=means_of_x)
            self._least_deviance = deviance
        own = VaryingFit(base, found.means, self._used, self.rank)
        return self._density(replace(found.quadratic, deviance=deviance), found.pearson, own)

    def deviances(self, points: Array) -> Array:
        """The deviance at points along a line, until it rises again; the rest are infinite.

        Each point needs a search for the effects, so they cannot share a pass.
        """
        deviances, basis = np.full(len(points), np.inf), self._basis
        for k, point in enumerate(points if basis is None else np.linalg.solve(basis, points.T).T):
            deviances[k] = self.expand(point, None, basis).quadratic.deviance
            if k > 0 and deviances[k] > deviances[k - 1]:
                break
        return deviances

    def _density(
        self, quadratic: Quadratic, pearson: float, own: VaryingFit | None
    ) -> CombinedDensity:
        info = PartitionInfo(None, self._totals.rows, 0, nuisance=self.rank or 0, varying=own)
        return CombinedDensity(
            quadratic=quadratic,
            totals=self._totals,
            pearson=pearson,
            pilot_deviance=quadratic.deviance,
            infos=(info,),
        )

    def _infeasible(self, point: Array) -> CombinedDensity:
        """The expansion at a point that the model does not allow, from which Newton steps back."""
        if self.last is None:
            raise self.no_solution()
        quadratic = replace(self.last.quadratic, point=point, deviance=INFEASIBLE)
        return self._density(quadratic, self.last.pearson, None)

    def _search(self, point: Array, start: Array) -> ProfileExpansion | None:
        """Take damped Newton steps in the effects alone, until they are near their best."""
        found = self._take_pass(point, start)
        limit = np.inf if self._loss.quadratic else _FIRST_LIMIT * self._unit
        if found is None:
            return None
        for _ in range(_MAX_PASSES):
            if self._is_near_enough(found):
                return found
            steps = found.damped_steps(limit)
            if np.abs(steps).max() < _NO_STEP * self._unit:
                break
            trial, deviance = (
                self._take_pass(point, found.effects + steps),
                found.quadratic.deviance,
            )
            if trial and trial.quadratic.deviance <= deviance + _ROUNDING_RISE * abs(deviance):
                found, limit = trial, limit * _LIMIT_GROWTH
            else:
                limit = _LIMIT_CUT * np.abs(steps).max()
        raise self.no_solution()

    def no_solution(self) -> DataError:
        return DataError(
            f"Under the {type(self._loss.link).__name__} link, the fixed effects do not settle. "
            "Their best values may put some fitted mean on the edge of its range. Try another link "
            "or family, or put the factors into the formula."
        )

    def _longest(self, found: ProfileExpansion) -> float:
        return float(np.abs(found.steps).max()) / self._unit

    def _is_near_enough(self, found: ProfileExpansion) -> bool:
        """Tell whether the effects can take their steps with no further pass to check them."""
        longest = self._longest(found)
        phi = 1.0 if self._loss.unit_scale else found.pearson / self._totals.size
        if longest <= _NO_STEP or found.gain <= _NO_GAIN * phi:
            return True
        if self._loss.quadratic:  # the steps are exact, but the deviance that they leave may cancel
            return found.gain < _LARGEST_GAIN * found.quadratic.deviance
        negligible = self._tolerance**2 * phi
        # Long steps that gain so little lead to infinity, or along a likelihood that is flat.
        if found.gain <= negligible and not _SHORT_STEP < longest <= RUNAWAY_STEP:
            return True
        if self._loss.bounded:  # a step that no pass has checked could leave the link's range
            return False
        # The steps d leave about ``sum w d^4 / 4`` of the deviance unexplained. The coefficients'
        # next step moves the effects again anyway, so that need only be less than its own gain.
        relative = found.steps / self._unit
        left = float(found.dummies.weights @ (found.steps * relative) ** 2) / 4
        decrement = solve(found.quadratic).decrement
        return longest <= _FIRST_LIMIT and decrement > max(left, negligible)

    def _take_pass(self, point: Array, effects: Array) -> ProfileExpansion | None:
        """Give None if some row is out of range. A column that has lost its digits costs a pass."""
        basis, earlier = self._basis, self._in_basis
        center = self.levels.center if basis is None else self.levels.center @ basis
        explained = earlier.explained if earlier else np.zeros(0, dtype=int)
        task = SumWithEffects(
            loss=self._loss,
            is_observed=self.is_observed,
            index=self.levels.index,
            used=self._used,
            effects=effects,
            point=point,
            basis=basis,
            center=np.where(np.isin(np.arange(len(point)), explained), 0.0, center),
            explained=explained,
            fitted=(earlier or self._best).means[:, explained],
        )
        sums = self.reduce(task, f"round {self.rounds}")
        if not (sums.deviance < INFEASIBLE and np.isfinite(sums.gram).all()):
            return None
        found = self._in_basis = ProfileExpansion.of(task, sums, earlier.means if earlier else None)
        return found if len(found.explained) == len(explained) else self._take_pass(point, effects)
