"""The test of convergence, for rounds on one machine and for exchanges between sites alike."""

import numpy as np

from modac.numerics.arrays import Array
from modac.numerics.quadratic import Quadratic
from modac.numerics.solution import ROUNDING_LIMIT, Solution

# Lengths of a step, in standard errors of the contrast that it moves most.
CLOSE, EXACT = 1e-3, 1e-7
# A largest change of the predictor that keeps logistic and Poisson standard errors within 0.08%.
SWING = 1.6e-3
# A standard error that grows by this factor in a round has not settled.
GROWTH = 1.05


def step_length(quadratic: Quadratic, squared: float, phi: float) -> float:
    """``sqrt(d'Jd / phi)`` for a step d from the quadratic's point, given ``squared = d'Jd``."""
    # A perfect fit has no dispersion to measure in, and ends when rounding is all that is left.
    if squared <= 1e-6 * (quadratic.floor @ quadratic.point**2) or not phi > 0:
        return 0.0
    return float(np.sqrt(squared / phi))


def growing(unscaled_se: Array, before: Array) -> Array:
    return (unscaled_se > GROWTH * before) & (before > 0)


def is_precise(solution: Solution) -> bool:
    """Whether rounding error leaves the standard errors right to well within 0.1%."""
    return solution.worst_rounding <= 100 * ROUNDING_LIMIT


def has_converged(
    step: float, before: float, grown: Array, solution: Solution, tolerance: float = CLOSE
) -> bool:
    """Judge a round by its step, the step `before` it, and the standard errors that have grown."""
    # Fisher scoring converges only linearly, so the rest of the way may exceed this step.
    rate = min(step / before, 0.99) if before else 0.0
    near = step * max(1.0, 2 * rate / (1 - rate)) <= tolerance
    return ((near and not grown.any()) or step == 0 == before) and is_precise(solution)


def running_away(step: float, before: float, grown: Array) -> Array:
    """The coefficients that are on their way to infinity.

    On that way each step divides the information by about e, while the steps, measured in
    standard errors, shrink as if they converged.
    """
    return grown & (max(step, before / 10) <= CLOSE)
