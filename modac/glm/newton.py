"""Newton's method with step control, over any objective that can be expanded.

Each expansion is one round: a pass over the data. The same loop finds the pooled estimate, a
partition's own maximum likelihood estimate and the null model.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from modac.glm.convergence import CLOSE, EXACT, growing, has_converged, running_away, step_length
from modac.glm.loss import INFEASIBLE
from modac.glm.rows import Rows, mapped
from modac.numerics.arrays import Array
from modac.numerics.quadratic import RESOLUTION, Quadratic
from modac.numerics.solution import ROUNDING_LIMIT, Solution, solve

MAX_ROUNDS = 100
# From a flat region of the likelihood, Newton's step can be too long by a factor of 1e16.
LENGTHS = np.concatenate([[1.0, 0.7, 0.5, 0.35], 0.25 ** np.arange(1, 31), [0.0]])
# As a rule the best is among so many first ones.
_LONG_STEPS = 6


class Expanded(Protocol):
    @property
    def quadratic(self) -> Quadratic: ...


E = TypeVar("E", bound=Expanded)


class Objective(Protocol[E]):
    def expand(self, point: Array, center: Array | None, basis: Array | None) -> E:
        """Expand at `point`. With a basis, all three refer to the columns ``X @ basis``."""

    def deviances(self, points: Array) -> Array:
        """The deviance at each row of `points`, in one pass."""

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
) -> Outcome[E]:
    """Take Newton steps from `start`, until they are within `tolerance` or for `rounds` rounds.

    `earlier` is the round of own pilots that gave `start`. Its deviance belongs to no single
    point, so a start that fits much worse is first compared with the points up to `fallback`.
    """
    current = evaluate(objective, start, earlier)
    if current.deviance > (INFEASIBLE if earlier is None else 1.5 * abs(earlier.deviance)):
        best = search(objective, fallback, start)
        if not np.array_equal(best, start):
            current = evaluate(objective, best, earlier)

    watch = _Watch(earlier.solution if earlier and earlier.trusted else current.solution)
    count, before, path = 0, np.inf, []
    while True:
        count += 1
        solution, phi = current.solution, objective.dispersion(current.expansion, current.solution)
        step = step_length(current.expansion.quadratic, solution.decrement, phi)
        watch.see(solution)
        path.append((current.deviance / (phi or 1.0), current.point))
        converged = has_converged(step, before, watch.grown, solution, tolerance)
        runaway = running_away(step, before, watch.grown)
        if (
            current.deviance >= INFEASIBLE
            or runaway.any()
            or count == (rounds or limit)
            or (converged and rounds is None)
        ):
            break
        following = advance(objective, current, step)
        if following is None:
            break
        current, before = following, step

    separated = watch.lost(solution) | runaway
    feasible = current.deviance < INFEASIBLE
    reach = np.abs(solution.coef - current.point)
    se = solution.unscaled_se
    moving = reach > 0.1 * np.max(reach / np.maximum(se, 1e-300)) * se
    return Outcome(
        last=current,
        solution=solution.without(~watch.known),
        rounds=count,
        converged=bool(converged and feasible and not separated.any()),
        step=step,
        separated=separated,
        moving=(moving & (not converged)) | (not feasible),
        path=tuple(path),
    )


class _Watch:
    """Follows standard errors over the rounds, since separation makes them grow without bound."""

    def __init__(self, first: Solution) -> None:
        self.unscaled_se = first.unscaled_se
        self.least = np.where(first.aliased, np.inf, first.unscaled_se)
        self.known = first.rounding_share <= ROUNDING_LIMIT
        self.grown = np.zeros(len(self.unscaled_se), dtype=bool)

    def see(self, solution: Solution) -> None:
        now = solution.unscaled_se
        self.grown, self.unscaled_se = growing(now, self.unscaled_se), now
        self.least = np.minimum(self.least, np.where(solution.aliased, np.inf, now))
        self.known |= solution.rounding_share <= ROUNDING_LIMIT

    def lost(self, solution: Solution) -> Array:
        """Coefficients whose information one long step has taken to nothing."""
        vanished = solution.null[:, self.known[solution.aliased]].any(axis=1)
        return vanished | (solution.unscaled_se > 1e5 * self.least)


def evaluate(objective: Objective[E], point: Array, earlier: Iterate[E] | None) -> Iterate[E]:
    basis = center = None
    if earlier is not None:
        basis, center = earlier.basis, earlier.expansion.quadratic.means
        if earlier.solution.worst_rounding > ROUNDING_LIMIT:
            better = earlier.solution.better_basis()
            if basis is not None:
                # Columns that were replaced before are precise now, but stay replaced.
                better = np.where(earlier.solution.rounding_share > ROUNDING_LIMIT, better, basis)
            basis, center = better, None
    if basis is None:
        expansion = objective.expand(point, center, None)
        return Iterate(expansion, None, point, solve(expansion.quadratic))
    expansion = objective.expand(np.linalg.solve(basis, point), center, basis)
    return Iterate(expansion, basis, point, solve(expansion.quadratic).from_basis(basis))


def advance(objective: Objective[E], current: Iterate[E], step: float) -> Iterate[E] | None:
    """The next round: at the end of the full step if that is good enough, else at its best part."""
    target, promised = current.solution.coef, current.solution.decrement
    trial = evaluate(objective, target, current)
    if trial.deviance <= current.deviance - 0.1 * promised:
        return trial
    # Near the end, rounding hides the fall in deviance, but a shrinking step still shows it.
    shrinking = step <= EXACT or trial.solution.decrement <= 0.5 * promised
    if step < 1 and shrinking and trial.deviance < INFEASIBLE:
        return trial
    best = search(objective, current.point, target)
    if np.array_equal(best, current.point):
        return None
    return trial if np.array_equal(best, target) else evaluate(objective, best, current)


def along(origin: Array, target: Array) -> Array:
    """Points from `target` back to `origin`, ever closer to it."""
    points = origin + np.outer(LENGTHS, target - origin)
    points[0] = target
    return points


def retreat(origin: Array, target: Array, deviances: Array) -> Array | None:
    """The best of the points `along` the way back, if `target` is worse than `origin`."""
    if deviances[0] <= deviances[-1] + 1e-9 * abs(deviances[-1]):
        return None
    return along(origin, target)[np.argmin(deviances)]


def search(objective: Objective[E], origin: Array, target: Array) -> Array:
    """The best of the points `along` the way. The many near `origin` are tried only if need be."""
    points = along(origin, target)
    found = np.nan_to_num(objective.deviances(points[:_LONG_STEPS]), nan=np.inf)
    if not found.min() < min(found[-1], INFEASIBLE):
        rest = np.nan_to_num(objective.deviances(points[_LONG_STEPS:]), nan=np.inf)
        found = np.append(found, rest)
    return points[np.argmin(found)]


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
