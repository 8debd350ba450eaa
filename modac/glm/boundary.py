"""The minimum of a deviance that may lie on an edge of the link's range.

Fisher scoring cannot be trusted there: a row near an edge has so large a working weight that it
blocks every step, which looks like convergence. This is an interior-point method instead. It
minimises ``deviance + 2 t sum_i w_i B(d_i)`` for ever smaller t, where d_i is row i's distance from
the edge and B(d) is about ``-log d``. All it needs are sums over rows, as any other round does.
"""

from dataclasses import replace
from typing import Any, Protocol, Self

import numpy as np
from statsmodels.genmod.families import links

from modac.glm import newton
from modac.glm.convergence import CLOSE, EXACT, step_length
from modac.glm.edges import Clearance
from modac.glm.loss import INFEASIBLE, Loss, Terms
from modac.glm.sums import Totals
from modac.numerics.arrays import Array
from modac.numerics.solution import ROUNDING_LIMIT

# The rounds that Fisher scoring gets before this method takes over.
PATIENCE = 15
_BARRIERS = 10.0 ** -np.arange(2, 10)


class Bounded(newton.Objective[newton.E], Protocol):
    """An objective whose loss can be exchanged."""

    def with_loss(self, loss: Loss) -> Self: ...

    def clearance(self, point: Array, touching: float = 0.0) -> Clearance: ...


class WithBarrier(Loss):
    """The loss plus a barrier of weight t, with the observed curvature where that is positive."""

    def __init__(self, family: Any, t: float) -> None:
        super().__init__(family)
        self.t = t

    def terms(self, eta: Array, y: Array, saturated: Array | None = None) -> Terms:
        deviance, score, expected = self._general_terms(eta, y)
        curvature = np.maximum(self.observed_curvature(eta, y), 1e-8 * expected)
        return self._add_barrier(Terms(deviance, score, curvature), eta, y)

    def deviance(self, eta: Array, y: Array) -> Array:
        return self._add_barrier(self._general_terms(eta, y), eta, y).deviance

    def _add_barrier(self, terms: Terms, eta: Array, y: Array) -> Terms:
        deviance, score, curvature = terms
        for edge in self.edges:
            distance = edge.distance(eta)
            t = self.t * (edge.reachable(y) & (distance > 0))
            d = np.where(t > 0, distance, 1.0)
            if isinstance(self.link, links.Power):
                barrier, push, bend = -np.log(d), 1 / d, d**-2.0
            else:
                # B = -log(1 - exp(-d)) fades as the deviance does, and so causes no separation.
                gap = -np.expm1(-d)
                barrier, push, bend = -np.log(gap), np.exp(-d) / gap, np.exp(-d) / gap**2
            deviance, score = deviance + 2 * t * barrier, score + edge.side * t * push
            curvature = curvature + t * bend
        return Terms(deviance, score, curvature)


class Approach(Loss):
    """Least squares on the link's scale, and a penalty for coming within `margin` of an edge.

    It is finite everywhere, so it leads from any coefficients to valid ones.
    """

    def __init__(self, family: Any, mean: float, margin: float) -> None:
        super().__init__(family)
        self._mean, self._margin, self.may_crawl, self.bounded = mean, margin, False, False

    def terms(self, eta: Array, y: Array, saturated: Array | None = None) -> Terms:
        with np.errstate(all="ignore"):
            middle = self.link(np.array([self._mean]))[0]
            gap = np.nan_to_num(self.link((y + self._mean) / 2), posinf=0.0, neginf=0.0) - eta
        deviance, score, curvature = gap**2, gap, np.ones_like(gap)
        for edge in self.edges:
            short = np.maximum(self._margin * edge.distance(middle) - edge.distance(eta), 0.0)
            weight = self._margin**-2
            deviance, score = deviance + weight * short**2, score + edge.side * weight * short
            curvature = curvature + weight * (short > 0)
        return Terms(deviance, score, curvature)


def is_feasible(objective: newton.Objective[Any], point: Array) -> bool:
    return bool(objective.deviances(point[None])[0] < INFEASIBLE)


def feasible_start(objective: Bounded[Any], loss: Loss, totals: Totals, null: Array) -> Array:
    """The null model if its means are valid, else a point whose are, if one can be found."""
    if is_feasible(objective, null):
        return null
    point, mean = null, totals.response / totals.weight
    if loss.on_boundary(mean):
        mean = (totals.response + 0.5) / (totals.weight + 1.0)
    for margin in (0.1, 1e-2, 1e-3, 1e-4, 1e-5):
        approach = objective.with_loss(Approach(loss.family, mean, margin))
        current = _descend(approach, point, point, None, 0.0)[0]
        if is_feasible(objective, point := current.point):
            break
    return point


def _descend(
    objective: newton.Objective[Any],
    start: Array,
    fallback: Array,
    earlier: newton.Iterate[Any] | None,
    enough: float,
) -> tuple[newton.Iterate[Any], int]:
    """Take Newton steps until one promises no more than `enough`; also give their number."""
    current, rounds = newton.evaluate(objective, start, earlier), 1
    if current.deviance >= INFEASIBLE:
        current = newton.evaluate(objective, newton.search(objective, fallback, start), earlier)
    while rounds < 50 and current.deviance < INFEASIBLE:
        promised, rounding = current.solution.decrement, 1e-12 * abs(current.deviance)
        if promised <= (enough or rounding):
            break
        following = newton.advance(objective, current, 0.5 if promised < rounding else 1.0)
        if following is None:
            break
        current, rounds = following, rounds + 1
    return current, rounds


def is_trusted(outcome: newton.Outcome[Any], objective: Bounded[Any], loss: Loss) -> bool:
    """Whether plain rounds have found the minimum, away from all edges."""
    if not (loss.may_crawl and outcome.converged and loss.edges):
        return outcome.converged or not loss.may_crawl
    coef = outcome.solution.coef
    return is_feasible(objective, coef) and not objective.clearance(coef).is_close


def maximum_likelihood(
    objective: Bounded[newton.E], loss: Loss, totals: Totals, null: Array
) -> newton.Outcome[newton.E]:
    """The exact minimum: by plain rounds where they can be trusted, and else by `minimise`."""
    start = (
        feasible_start(objective, loss, totals, null) if loss.bounded and totals.weight else null
    )
    limit = PATIENCE if loss.may_crawl else newton.MAX_ROUNDS
    outcome = newton.refine(objective, start, fallback=start, tolerance=EXACT, limit=limit)
    if not totals.weight or is_trusted(outcome, objective, loss):
        return outcome
    return minimise(objective, loss, totals, start)


def minimise(
    objective: Bounded[newton.E], loss: Loss, totals: Totals, null: Array
) -> newton.Outcome[newton.E]:
    """Start from the `null` model, so that the result does not depend on any pilot.

    A loss that has a barrier already is minimised with it.
    """
    start = feasible_start(objective, loss, totals, null)
    first = newton.evaluate(objective, start, None)
    nowhere = np.zeros(len(start), dtype=bool)
    if first.deviance >= INFEASIBLE:
        here = replace(first.solution, coef=start)
        return newton.Outcome(first, here, 1, False, np.nan, nowhere, ~nowhere)
    unit = 1.0 if loss.unit_scale else max(abs(first.deviance) / totals.weight, 1e-300)
    barriers = list(unit * _BARRIERS)
    if isinstance(loss, WithBarrier):
        barriers = [*(t for t in barriers if t > 2 * loss.t), loss.t]

    path, gaps, rounds = [start], [objective.clearance(start)], 1
    current, per_row = first, totals.weight / max(totals.size, 1.0)
    for t in barriers:
        # Near its end the path is a straight line in t, which shrinks tenfold each time.
        guess = path[-1] + 0.1 * (path[-1] - path[-2]) * (len(path) > 2) if path[1:] else start
        softened = objective.with_loss(WithBarrier(loss.family, t))
        current, taken = _descend(softened, guess, path[-1], current, 1e-4 * t * per_row)
        path.append(current.point)
        gaps.append(softened.clearance(current.point))
        rounds += taken
        if cramped := gaps[-1].least < 1e-11 * gaps[-1].typical:
            break

    # Inference rests on the expected information, as in every other fit.
    last = newton.evaluate(objective, current.point, current)
    if last.solution.worst_rounding > ROUNDING_LIMIT:
        last = newton.evaluate(objective, current.point, last)
    known = ~first.solution.aliased
    lost = last.solution.null[:, known[last.solution.aliased]].any(axis=1)
    separated = lost | (known & (last.solution.unscaled_se > 1e3 * first.solution.unscaled_se))
    phi = objective.dispersion(last.expansion, last.solution)
    step = step_length(last.expansion.quadratic, current.solution.decrement, phi)
    on_edge = nowhere
    if cramped or gaps[-1].least < 0.6 * gaps[-2].least:
        touching = max(1e-4 * gaps[-1].typical, 10 * gaps[-1].least)
        on_edge = objective.clearance(current.point, touching).columns
    moving = known & (step > CLOSE and not on_edge.any())
    converged = not (on_edge.any() or separated.any() or moving.any())
    solution = replace(last.solution, coef=current.point, decrement=0.0).without(~known)
    return newton.Outcome(last, solution, rounds + 1, converged, step, separated, moving, on_edge)
