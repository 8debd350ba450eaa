"""Profile-likelihood intervals.

With P(b) for the least deviance when one coefficient is held at b, a limit solves::

    r(b) = sqrt((P(b) - least deviance) / phi) = z

The root r is nearly linear in b, so the secant method needs only a few values of it. Each value
takes a fit of the other coefficients, and those fits share their passes among all limits.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from modac.errors import ConvergenceWarning, listing, warn
from modac.fitting.estimate import Estimate
from modac.fitting.objective import PooledDeviance
from modac.fitting.problem import FitProblem
from modac.fitting.variants.firth import FirthDeviance
from modac.fitting.variants.shared_passes import Submodel, fit_together
from modac.glm import Array, boundary, newton
from modac.glm.convergence import CLOSE
from modac.glm.loss import INFEASIBLE
from modac.glm.newton_step import Limits, NewtonState
from modac.likelihoods.glm import GLMLikelihood
from modac.method.densities import CombinedDensity
from modac.numerics.arrays import runs
from modac.sources.execution import one_blas_thread

# The fits that share a pass hold about so many numbers in their matrices, which is 64 MB.
_SHARED_CELLS = 2**23
# A search ends with one more secant step once r is this near to z, which leaves far less.
_TOLERANCE = 1e-4
# Or once the limit is enclosed within this share of the first step, as where r jumps at an edge.
_NARROW = 1e-7
# Halving needs about 25 trials to get there. A search gives up after so many, or so many failures.
_MAX_TRIALS, _MAX_FAILURES = 60, 6
# A trial is at most so many times as far from the estimate as the farthest inside the interval.
_GROWTH = 3.0
# A start whose r is above so many times z is first compared with the last fit inside the interval.
_POOR_START = 3.0
# Below this r, the deviance has not risen by more than the error that a separated fit leaves.
_FLAT = 0.02
# A separated coefficient's limit is infinite if r is still flat so much farther out than the
# estimate: in the null model's standard errors, and in units of the linear predictor.
_FAR_ERRORS, _FAR_PREDICTOR = 10.0, 5.0
# A score of this size along a direction without information shows a fit that is stuck.
_STUCK_SCORE = 1e-3
# Other minima are looked for where a limit's distance differs from Wald's by this share.
_NOT_QUADRATIC = 0.1
# The starts for that have the other coefficients at zero, or this many times larger.
_LARGER = 3.0
# A minimum is another one if its r is lower by this much.
_OTHER_MINIMUM = 1e-2


class _Trial(NamedTuple):
    """The fit at a `distance` from the estimate: its r, and the other coefficients."""

    distance: float
    root: float
    others: Array


class _Search:
    """The search for the limit of one `column` on one `side`, which is -1 or 1.

    It begins at the distance `first`, where the others are expected to have moved by `slope` for
    each unit. A profile that is flat at the distance `far` stays so. `limit` is None until the end.
    """

    def __init__(
        self,
        column: int,
        side: int,
        coef: Array,
        kept: Array,
        slope: Array,
        first: float,
        far: float,
    ) -> None:
        self.column, self.side, self.kept = column, side, kept
        self._estimate, self._slope, self._first, self._far = coef[column], slope, first, far
        self.inside = _Trial(0.0, 0.0, coef[kept])
        self._outside: _Trial | None = None
        self._trials, self._failures = [self.inside], 0
        self._distance = first
        self.limit: float | None = None

    @property
    def value(self) -> float:
        """Where the coefficient is to be held next."""
        return self._estimate + self.side * self._distance

    @property
    def start(self) -> Array:
        """The other coefficients there, along the line through the two nearest fits."""
        usable = [trial for trial in self._trials if np.isfinite(trial.root)]
        if len(usable) == 1:
            return self.inside.others + self._slope * self._distance
        a, b = sorted(usable, key=lambda trial: abs(trial.distance - self._distance))[:2]
        share = (self._distance - a.distance) / (b.distance - a.distance)
        return a.others + share * (b.others - a.others)

    @property
    def is_far_from_wald(self) -> bool:
        has_limit = self.limit is not None and np.isfinite(self.limit)
        return has_limit and abs(self._distance / self._first - 1) > _NOT_QUADRATIC

    @property
    def other_starts(self) -> list[Array]:
        """Zero, and multiples of the other coefficients at the limit and at the estimate."""
        return [0 * self.start, _LARGER * self.start, _LARGER * self._trials[0].others]

    def resume(self, root: float, others: Array, z: float) -> None:
        """Go on from a better fit at the limit that was found, and forget the trials so far."""
        self._trials, self._outside, self.limit = self._trials[:1], None, None
        self.record(root, others, z)

    def record(self, root: float, others: Array, z: float) -> None:
        """Take the fit at `value`, whose `root` is NaN if it failed. Then go on, or end."""
        if np.isnan(root):
            self._failures += 1
            self._distance = (self.inside.distance + self._distance) / 2
            self.limit = np.nan if self._failures == _MAX_FAILURES else None
            return
        trial = _Trial(self._distance, root, others)
        self._trials.append(trial)
        if root < z:
            self.inside = trial
        else:
            self._outside = trial
        self._distance = self._next_distance(z)

        width = self._outside.distance - self.inside.distance if self._outside else np.inf
        if abs(root - z) <= _TOLERANCE:
            is_near = abs(self._distance - trial.distance) <= _TOLERANCE * trial.distance * _GROWTH
            self._distance = self._distance if is_near else trial.distance
            self.limit = self.value
        elif width <= _NARROW * self._first:
            self.limit = self.value
        elif root <= _FLAT and trial.distance >= self._far:
            self.limit = self.side * np.inf
        elif len(self._trials) > _MAX_TRIALS:
            self.limit = np.nan

    def _next_distance(self, z: float) -> float:
        """The secant's, if that is in the range that is left. Else the middle, or a step out."""
        a, b = self._trials[-2:]
        low = self.inside.distance
        high = self._outside.distance if self._outside else _GROWTH * low
        if a.root != b.root and np.isfinite(a.root + b.root):
            secant = b.distance + (z - b.root) * (b.distance - a.distance) / (b.root - a.root)
            if low < secant < high:
                return secant
        return (low + high) / 2 if self._outside else high


@dataclass(frozen=True)
class _Profile:
    """The objective of the `whole` model, its `least` value, and the `z` that r is to reach."""

    estimate: Estimate
    whole: PooledDeviance
    least: float
    z: float

    def follow(self, searches: Sequence[_Search]) -> None:
        """Take trials until each search has ended."""
        bar = self.least + self.estimate.scale * (_POOR_START * self.z) ** 2
        while active := [search for search in searches if search.limit is None]:
            starts = [NewtonState(search.start, search.inside.others, bar) for search in active]
            for search, fit in zip(active, self._fits(active, starts), strict=True):
                search.record(*fit, self.z)

    def follow_other_minima(self, searches: Sequence[_Search]) -> None:
        """Under Firth's penalty the other coefficients can have several minima, which differ most
        in their size. Where a start of another size finds a lower one, the limit lies farther out.
        """
        doubted = [search for search in searches if search.is_far_from_wald]
        while doubted:
            pairs = [(search, start) for search in doubted for start in search.other_starts]
            starts = [NewtonState(start, search.start) for search, start in pairs]
            tried, better = [search for search, _ in pairs], []
            for search, (root, others) in zip(tried, self._fits(tried, starts), strict=True):
                if root < self.z - _OTHER_MINIMUM and search not in better:
                    search.resume(root, others, self.z)
                    better.append(search)
            self.follow(better)
            doubted = [search for search in better if search.is_far_from_wald]

    def _fits(
        self, searches: Sequence[_Search], starts: Sequence[NewtonState]
    ) -> list[tuple[float, Array]]:
        """r at each search's value, and the other coefficients there."""
        held = [one.value * (np.arange(len(one.kept)) == one.column) for one in searches]
        if searches[0].kept.any():
            pairs = zip(searches, held, strict=True)
            submodels = [Submodel(self.whole, search.kept, at) for search, at in pairs]
            minima = list(self._minima(submodels, starts))
        else:  # the model has one coefficient, so there is nothing to fit
            deviances = self.whole.deviances(np.array(held))
            minima = [(one if one < INFEASIBLE else np.inf, np.zeros(0)) for one in deviances]
        return [
            (np.sqrt(np.maximum(deviance - self.least, 0.0) / self.estimate.scale), others)
            for deviance, others in minima
        ]

    def _minima(
        self, submodels: Sequence[Submodel], starts: Sequence[NewtonState]
    ) -> Iterator[tuple[float, Array]]:
        """Where Fisher scoring cannot be trusted, a fit goes on alone by the barrier method."""
        loss, totals = self.estimate.spec.loss, self.estimate.combined.totals
        may_need_barrier = loss.scoring_may_stall and not self.estimate.options.is_firth
        most_rounds = boundary.SCORING_ROUNDS if may_need_barrier else newton.MAX_ROUNDS
        outcomes = fit_together(submodels, starts, Limits(CLOSE, most_rounds))
        for submodel, start, outcome in zip(submodels, starts, outcomes, strict=True):
            if may_need_barrier and not boundary.is_trusted(outcome, submodel, loss):
                yield _minimum(boundary.minimise(submodel, loss, totals, start.origin), True)
            else:
                yield _minimum(outcome, False)


@one_blas_thread()
def profile_limits(estimate: Estimate, problem: FitProblem, z: float) -> Array:
    """Each coefficient's two limits. They are NaN where it is aliased, or the search has failed."""
    spec = estimate.spec
    likelihood, rows = GLMLikelihood(spec.partition_model), estimate.combined.totals.rows
    whole = PooledDeviance(problem.reduce_rows, likelihood, lambda *_: estimate.scale, rows)
    searches = _searches(estimate, whole, z)
    if estimate.options.is_firth:  # every fit keeps the penalty of the whole model
        whole = FirthDeviance.around(whole, estimate.solution.rank)
    (least,) = whole.deviances(estimate.solution.coef[None])

    profile = _Profile(estimate, whole, least, z)
    for span in runs(len(searches), max(_SHARED_CELLS // len(spec.columns) ** 2, 1)):
        profile.follow(searches[span])
        if estimate.options.is_firth:
            profile.follow_other_minima(searches[span])

    limits, has_failed = np.full((len(spec.names), 2), np.nan), np.zeros(len(spec.names), bool)
    for search in searches:
        limits[search.column, int(search.side > 0)] = search.limit
        has_failed[search.column] |= np.isnan(limits[search.column, int(search.side > 0)])
    if has_failed.any():
        warn(
            f"The profile of {listing(spec.pick(has_failed))} could not be followed to a limit, "
            "which is therefore NaN. The data may not bound it. Try fewer terms, or another link.",
            ConvergenceWarning,
        )
    return limits


def _searches(estimate: Estimate, whole: PooledDeviance, z: float) -> list[_Search]:
    """Two for each coefficient. They begin at Wald's limits, where those mean anything.

    A separated coefficient's standard error means nothing, so it takes the null model's.
    """
    spec, solution = estimate.spec, estimate.solution
    is_separated = np.isin(spec.names, estimate.convergence.separated)
    aliased, errors = solution.aliased, solution.unscaled_se
    far = np.full(len(errors), np.inf)
    if estimate.convergence.is_troubled:
        totals = estimate.combined.totals
        null = spec.null_model(totals)
        if spec.loss.bounded:
            null = boundary.feasible_start(whole, spec.loss, totals, null)
        at_null = newton.evaluate(whole, null, None)
        aliased, of_null = at_null.solution.aliased, at_null.solution.unscaled_se
        errors = np.where(is_separated, of_null, np.maximum(errors, of_null))
        # This much of a coefficient moves the predictor of a typical row by about 1.
        unit = of_null * np.sqrt(at_null.expansion.quadratic.weight)
        beyond = 2 * np.abs(solution.coef) + _FAR_ERRORS * of_null + _FAR_PREDICTOR * unit
        far = np.where(is_separated, beyond, np.inf)

    searches, cov = [], solution.factor @ solution.factor.T
    for j in np.flatnonzero(~aliased).tolist():
        kept = ~aliased & (np.arange(len(aliased)) != j)
        slope = cov[kept, j] / cov[j, j] if cov[j, j] else np.zeros(kept.sum())
        first = z * errors[j] * np.sqrt(estimate.scale)
        searches += [
            _Search(j, side, solution.coef, kept, side * slope, first, far[j]) for side in (-1, 1)
        ]
    return searches


def _minimum(outcome: newton.Outcome[CombinedDensity], by_barrier: bool) -> tuple[float, Array]:
    """The deviance is infinite if no means are in range, and NaN if no minimum was reached."""
    last, solution = outcome.last, outcome.last.solution
    if last.deviance >= INFEASIBLE:
        return (np.inf if by_barrier else np.nan), last.point
    score = last.expansion.quadratic.uncentered().score
    if last.basis is not None:
        score = np.linalg.solve(last.basis.T, score)
    is_stuck = (np.abs(score @ solution.null) > _STUCK_SCORE).any() and not by_barrier
    has_settled = outcome.step <= CLOSE or outcome.on_edge.any()
    if is_stuck or not has_settled:
        return np.nan, last.point
    return last.deviance - outcome.solution.decrement, outcome.solution.coef
