"""Newton's method over any objective that can be expanded: the loop around `newton_step`.

Each expansion is one round: a pass over the data. The same loop finds the pooled estimate, a
partition's own maximum likelihood estimate and the null model.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from modac.glm.convergence import ALL, CLOSE, ErrorHistory
from modac.glm.loss import INFEASIBLE
from modac.glm.newton_step import (
    MAX_ROUNDS,
    Expansion,
    Limits,
    NewtonState,
    Wanted,
    along,
    bar_after,
    best_coordinates,
    for_x,
    is_good_enough,
    newton_step,
    shorten,
)
from modac.glm.rows import Rows, mapped
from modac.numerics.arrays import Array
from modac.numerics.quadratic import RESOLUTION, Quadratic
from modac.numerics.solution import Solution

# As a rule, the best part of a failed step is among so many of the longest.
_LONG_STEPS = 6
# A start whose deviance is so many times that at the partitions' own pilots may have overshot.
_OVERSHOOT = 1.5
# In a fit that has not converged, a coefficient is named if it moves this share of the most.
_MOVING = 0.1
# A relative rise in the deviance below this is rounding error.
_ROUNDING_RISE = 1e-9


class Expanded(Protocol):
    @property
    def quadratic(self) -> Quadratic: ...


E = TypeVar("E", bound=Expanded)


class Objective(Protocol[E]):
    def expand(self, point: Array, center: Array | None, basis: Array | None) -> E:
        """Expand at `point`. With a basis, all three refer to the columns ``X @ basis``."""

    def deviances(self, points: Array) -> Array:
        """The deviance at each row of `points`, in one pass."""

    def solve(self, quadratic: Quadratic) -> Solution:
        """Where Newton's step leads from an expansion's quadratic."""

    def dispersion(self, expansion: E, solution: Solution) -> float:
        """The scale in which a step's length is judged."""


@dataclass(frozen=True)
class Iterate(Generic[E]):
    """An expansion, in the coordinates of `basis` if there is one, and its minimum in those of X.

    A round is not `trusted` if a ridge has hidden which columns are aliased.
    """

    expansion: E
    basis: Array | None
    point: Array
    solution: Solution
    trusted: bool = True

    @property
    def deviance(self) -> float:
        return self.expansion.quadratic.deviance


@dataclass(frozen=True)
class Outcome(Generic[E]):
    """Where the rounds ended. `separated` and `moving` mark coefficients that did not settle.

    `on_edge` marks the columns that hold a fitted mean on an edge of the link's range. `path`
    has each round's deviance over its dispersion, and its point.
    """

    last: Iterate[E]
    solution: Solution
    rounds: int
    converged: bool
    step: float
    separated: Array
    moving: Array
    on_edge: Array = field(default_factory=lambda: np.zeros(0, dtype=bool))
    path: tuple[tuple[float, Array], ...] = ()


def refine(
    objective: Objective[E],
    start: Array,
    *,
    fallback: Array,
    earlier: Iterate[E] | None = None,
    tolerance: float = CLOSE,
    rounds: int | None = None,
    limit: int = MAX_ROUNDS,
    watched: slice = ALL,
    resolution: float | None = None,
    stops_at: Callable[[Array], bool] | None = None,
) -> Outcome[E]:
    """Take Newton steps from `start`, until they are within `tolerance` or for `rounds` rounds.

    `earlier` is the round of own pilots that gave `start`. Its deviance belongs to no single
    point, so a start that fits much worse is first compared with the points up to `fallback`.

    `watched` and `resolution` are those of `Limits`. The rounds also end if `stops_at` is true of
    the point that a step leads to, as where a parameter has all but reached the end of its range.
    """
    state = NewtonState(start, fallback)
    limits = Limits(tolerance, rounds or limit, bool(rounds), watched, resolution)
    if earlier is not None:
        center, basis = _coordinates_after(earlier)
        errors = ErrorHistory.of(earlier.solution, watched) if earlier.trusted else None
        bar = _OVERSHOOT * abs(earlier.deviance)
        state = replace(state, bar=bar, center=center, basis=basis, errors=errors)
    path = []
    while state.wanted is not Wanted.NOTHING:
        current = _expand(objective, state.point, state.center, state.basis)
        phi = objective.dispersion(current.expansion, current.solution)
        found = Expansion(current.expansion.quadratic, current.solution, phi, current.basis)
        state = newton_step(state, found, limits)
        if state.wanted is Wanted.DEVIANCES:
            deviances = _deviances_along(objective, state.origin, state.point)
            state = shorten(state, deviances, resolution)
        else:
            last = current
            path.append((current.deviance / (phi or 1.0), current.point))
            if stops_at is not None and stops_at(state.point):
                break
    return replace(outcome_of(state, last), path=tuple(path))


def outcome_of(state: NewtonState, last: Iterate[E]) -> Outcome[E]:
    """From the state in which the rounds ended, and the last expansion that was accepted."""
    assert state.errors is not None
    solution, is_feasible = last.solution, last.deviance < INFEASIBLE
    separated = state.errors.lost(solution) | state.runaway
    reach, errors = np.abs(solution.coef - last.point), solution.unscaled_se
    moves_much = reach > _MOVING * np.max(reach / np.maximum(errors, 1e-300)) * errors
    return Outcome(
        last=last,
        solution=solution.without(~state.errors.known),
        rounds=state.rounds,
        converged=bool(state.converged and is_feasible and not separated.any()),
        step=state.step,
        separated=separated,
        moving=(moves_much & (not state.converged)) | (not is_feasible),
    )


def evaluate(objective: Objective[E], point: Array, earlier: Iterate[E] | None) -> Iterate[E]:
    """Expand at `point`, in the coordinates that an `earlier` expansion suggests."""
    center, basis = (None, None) if earlier is None else _coordinates_after(earlier)
    return _expand(objective, point, center, basis)


def _coordinates_after(earlier: Iterate[E]) -> tuple[Array | None, Array | None]:
    return best_coordinates(earlier.expansion.quadratic, earlier.solution, earlier.basis)


def _expand(
    objective: Objective[E], point: Array, center: Array | None, basis: Array | None
) -> Iterate[E]:
    in_basis = point if basis is None else np.linalg.solve(basis, point)
    expansion = objective.expand(in_basis, center, basis)
    return Iterate(expansion, basis, point, for_x(objective.solve(expansion.quadratic), basis))


def advance(objective: Objective[E], current: Iterate[E], step: float) -> Iterate[E] | None:
    """One controlled step, for a loop that has its own test of convergence. None if it is stuck."""
    target, promised = current.solution.coef, current.solution.decrement
    state = NewtonState(
        target, current.point, bar_after(current.deviance, promised), promised, step
    )
    trial = evaluate(objective, target, current)
    if is_good_enough(state, trial.deviance, trial.solution.decrement):
        return trial
    best = search(objective, current.point, target)
    if np.array_equal(best, current.point):
        return None
    return trial if np.array_equal(best, target) else evaluate(objective, best, current)


def retreat(origin: Array, target: Array, deviances: Array) -> Array | None:
    """The best of the points `along` the way back, if `target` is worse than `origin`."""
    if deviances[0] <= deviances[-1] + _ROUNDING_RISE * abs(deviances[-1]):
        return None
    return shorten(NewtonState(target, origin), deviances).point


def search(objective: Objective[E], origin: Array, target: Array) -> Array:
    """The best of the points `along` the way."""
    return shorten(NewtonState(target, origin), _deviances_along(objective, origin, target)).point


def _deviances_along(objective: Objective[E], origin: Array, target: Array) -> Array:
    return deviances_along_each(objective, [along(origin, target)])[0]


def deviances_along_each(objective: Objective[E], ways: Sequence[Array]) -> list[Array]:
    """The first deviances at the points `along` each of several steps, in one pass or two.

    The many points near a step's origin are tried only if none of the others is a minimum.
    """
    first = objective.deviances(np.vstack([points[:_LONG_STEPS] for points in ways]))
    found = np.split(np.nan_to_num(first, nan=np.inf), len(ways))
    if wanting := [k for k, one in enumerate(found) if not one.min() < min(one[-1], INFEASIBLE)]:
        rest = objective.deviances(np.vstack([ways[k][_LONG_STEPS:] for k in wanting]))
        for k, near_origin in zip(wanting, np.split(rest, len(wanting)), strict=True):
            found[k] = np.append(found[k], near_origin)
    return found


def rebased(blocks: Iterable[Rows], basis: Array | None) -> Iterable[Rows]:
    """The rows with the columns ``X @ basis``."""
    if basis is None:
        return blocks
    return mapped(lambda rows: replace(rows, x=rows.x.times(basis)), blocks)


def rebased_floor(quadratic: Quadratic, basis: Array | None) -> Quadratic:
    """Judge a residual column against the size of the columns that it was made from."""
    if basis is None:
        return quadratic
    inverse = np.linalg.inv(basis)
    squares = np.diag(quadratic.gram) + quadratic.weight * quadratic.center**2
    original = RESOLUTION * (inverse**2).T @ squares
    return replace(quadratic, floor=quadratic.floor + (basis**2).T @ original)
