"""Reach the pooled MLE of many rows with, as a rule, one cross-product matrix.

A pass for the score alone costs a small part of one for the information. So start from a
subsample, take quasi-Newton steps on the subsample's information, and form the full information
only where they end. One more cheap pass then proves the result. For the logistic and Poisson
losses, a change of d in a row's predictor changes its working weight by at most a factor of
``exp(d)``, so a small largest change bounds the error of every standard error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from modac.fitting.estimate import Convergence, Fit
from modac.glm import Array, Loss, Partition, kernels, solve
from modac.glm.convergence import CLOSE
from modac.method.densities import CombinedDensity
from modac.numerics.solution import ROUNDING_LIMIT

# A largest change of the predictor that keeps logistic and Poisson standard errors within 0.08%.
SWING = 1.6e-3
# Beyond this predictor, weights near their floor could hide a separation.
_EXTREME = 30.0
_MAX_PASSES, _MAX_ROUNDS = 20, 4


@dataclass(frozen=True)
class Probed:
    """`swing` is the largest change in a row's predictor over the step that led here."""

    deviance: float
    score: Array
    swing: float
    extreme: float

    def __add__(self, other: "Probed") -> "Probed":
        largest = max(self.swing, other.swing), max(self.extreme, other.extreme)
        return Probed(self.deviance + other.deviance, self.score + other.score, *largest)


@dataclass(frozen=True)
class Probe:
    """A pass for the deviance and the score at `point`."""

    loss: Loss
    point: Array
    step: Array

    def __call__(self, partition: Partition) -> Probed:
        score, totals = np.zeros(len(self.point)), np.zeros(4)
        for rows in partition.blocks:
            # The kernel takes the numbers, and the other terms come to it as an offset.
            x, others = rows.x, rows.x.of_lookups()
            offsets = others @ self.point + rows.offset, others @ self.step
            data = x.numbers, rows.y, rows.weights, *offsets, self.loss.saturated(rows.y)
            own, residuals = np.zeros(len(x.columns)), np.empty(len(rows))
            point, step = self.point[x.columns], self.step[x.columns]
            kernels.probe(self.loss.kind, *data, point, step, own, residuals, totals)
            score += others.rmatvec(residuals)
            score[x.columns] += own
        swing, low, high, deviance = totals
        return Probed(deviance, score, swing, max(low, high * self.loss.binomial))


def reach(
    probe: Callable[[Array, Array], Probed],
    expand: Callable[[Array], CombinedDensity],
    point: Array,
    factor: Array,
) -> Fit | None:
    """The pooled MLE; None wherever there is any doubt."""
    reading = probe(point, 0 * point)
    for rounds in range(1, _MAX_ROUNDS + 1):
        point = _quasi_newton(probe, point, reading, factor)
        combined = expand(point)
        solution = solve(combined.quadratic)
        if solution.worst_rounding > ROUNDING_LIMIT:
            return None
        reading = probe(solution.coef, solution.coef - point)
        point, factor = solution.coef, solution.factor
        if reading.extreme > _EXTREME or reading.deviance > combined.quadratic.deviance + 1:
            return None
        if reading.swing <= SWING and np.linalg.norm(reading.score @ factor) <= CLOSE:
            # The pass that gave the proof also gives a last step for free.
            solution = replace(solution, coef=point + factor @ (reading.score @ factor))
            # The subsample's fit counts as the first round.
            convergence = Convergence(1 + rounds, True, float(np.sqrt(solution.decrement)))
            return Fit(combined, solution.without(solution.aliased), convergence)
    return None


def _quasi_newton(
    probe: Callable[[Array, Array], Probed], point: Array, reading: Probed, factor: Array
) -> Array:
    """BFGS in the coordinates in which `factor` makes the information about the identity."""
    history: list[tuple[Array, Array]] = []
    score, length, swing = reading.score @ factor, 1.0, np.inf
    for _ in range(_MAX_PASSES):
        step = length * _direction(score, history)
        if swing * np.linalg.norm(step) <= 0.6 * SWING:
            return point + factor @ step
        trial = probe(point + factor @ step, factor @ step)
        # Rounding hides a small fall in deviance, where a step is harmless anyway.
        if not trial.deviance <= reading.deviance + 1e-12 * abs(reading.deviance):
            length /= 4
            continue
        change = score - trial.score @ factor
        if change @ step > 0:
            history.append((step, change))
        point, reading, score = point + factor @ step, trial, score - change
        length, swing = 1.0, trial.swing / max(float(np.linalg.norm(step)), 1e-300)
    return point


def _direction(score: Array, history: list[tuple[Array, Array]]) -> Array:
    direction, shares = score.copy(), []
    for step, change in reversed(history):
        shares.append(step @ direction / (step @ change))
        direction -= shares[-1] * change
    if history:
        step, change = history[-1]
        direction *= (step @ change) / (change @ change)
    for (step, change), share in zip(history, reversed(shares), strict=True):
        direction += (share - change @ direction / (step @ change)) * step
    return direction
