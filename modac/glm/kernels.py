"""Compiled loops over the rows of a GLM.

The loops for the loss call no library function, so that the compiler can work on several rows at
once. That is why they write out exp and log as series, as `modac.numerics.elementary` does.
"""

import math

import numpy as np

from modac.numerics.arrays import Array
from modac.numerics.elementary import (
    EXP_SERIES,
    EXP_TERMS,
    EXPONENT_BIAS,
    FRACTION_BITS,
    LN_2,
    LOG2_E,
    LOG_SERIES,
    LOG_TERMS,
)
from modac.numerics.jit import kernel

# The canonical models, as `Loss.kind` names them.
GAUSSIAN, LOGISTIC, POISSON = 0, 1, 2
# Keeps a row with a fitted mean on the boundary from vanishing out of the information.
MIN_CURVATURE = 1e-16

# exp(-700) is near the least normal number, and sums of exp(300) squared are still finite.
_LEAST_EXPONENT, _LARGEST_EXPONENT = -700.0, 300.0
_ROOT_TWO = math.sqrt(2)
# So many rows of X stay in the processor's nearest cache between their two uses in `add_score`.
_CACHED_ROWS = 64


def unit_terms(
    kind: int,
    eta: Array,
    y: Array,
    saturated: Array,
    deviances: Array,
    scores: Array,
    curvatures: Array,
) -> None:
    """Fill in the unit deviances, score residuals and working weights of the responses `y`.

    Each row of `eta` has the linear predictors of one fit, and the three results have its shape.
    With ``saturated`` from `Loss.saturated`, the score is ``y - mu`` and the other two are::

                    deviance / 2                                 curvature
        Gaussian    (y - eta)^2 / 2                              1
        Poisson     saturated - y eta + mu                       mu
        logistic    saturated - y eta + log(1 + exp(eta))        mu (1 - mu)
    """

    # numba inlines these two, so a kernel that calls this function need not list them as helpers.
    def exp(x: float) -> float:
        """``2^power exp(rest)``, with a whole power that leaves ``|rest| <= log(2) / 2``."""
        x = _LEAST_EXPONENT if x < _LEAST_EXPONENT else x
        x = _LARGEST_EXPONENT if x > _LARGEST_EXPONENT else x
        power = np.floor(x * LOG2_E + 0.5)
        rest = x - power * LN_2
        series = 0.0
        for k in range(EXP_TERMS):  # Horner's rule
            series = series * rest + EXP_SERIES[k]
        bits_of_power = np.int64((np.int64(np.int32(power)) + EXPONENT_BIAS) << FRACTION_BITS)
        return series * bits_of_power.view(np.float64)

    def log1p(x: float) -> float:
        """``log(1 + x)`` for x in [0, 1], as ``log(m) + log((1 + z) / (1 - z))``, m = 1 or 2."""
        is_large = x > _ROOT_TWO - 1.0
        z = (x - 1.0 if is_large else x) / (x + (3.0 if is_large else 2.0))
        series = 0.0
        for k in range(LOG_TERMS):
            series = series * (z * z) + LOG_SERIES[k]
        return z * series + (LN_2 if is_large else 0.0)

    n = len(y)
    for fit in range(eta.shape[0]):
        t, deviance, score, curvature = eta[fit], deviances[fit], scores[fit], curvatures[fit]
        if kind == GAUSSIAN:
            for i in range(n):
                residual = y[i] - t[i]
                score[i] = residual
                deviance[i] = residual * residual
                curvature[i] = 1.0
            continue

        # The exponentials have a loop of their own, and wait in `curvature` for the next one.
        for i in range(n):
            curvature[i] = exp(-abs(t[i]) if kind == LOGISTIC else t[i])

        if kind == POISSON:
            for i in range(n):
                mu = curvature[i]
                score[i] = y[i] - mu
                deviance[i] = 2.0 * (saturated[i] - y[i] * t[i] + mu)
                curvature[i] = mu if mu > MIN_CURVATURE else MIN_CURVATURE
            continue

        # The odds, the chance and the observed share are those of the less likely outcome, so that
        # neither tail loses digits to a difference.
        for i in range(n):
            odds = curvature[i]
            chance = odds / (1.0 + odds)
            observed = 1.0 - y[i] if t[i] > 0 else y[i]
            score[i] = chance - observed if t[i] > 0 else observed - chance
            deviance[i] = 2.0 * (saturated[i] + observed * abs(t[i]) + log1p(odds))
            curvature[i] = chance * (1.0 - chance) if chance > MIN_CURVATURE else MIN_CURVATURE


canonical_terms = kernel("int mat vec vec Mat Mat Mat")(unit_terms)


@kernel("vec vec vec vec Vec Vec")
def weigh_terms(
    deviances: Array,
    scores: Array,
    curvatures: Array,
    weights: Array,
    working_weights: Array,
    residuals: Array,
) -> tuple[float, float, float]:
    """Fill in the last two; give the deviance, Pearson's statistic and the total working weight."""
    deviance = pearson = total = 0.0
    for i in range(len(weights)):
        working_weight, residual = weights[i] * curvatures[i], weights[i] * scores[i]
        deviance += weights[i] * deviances[i]
        pearson += residual * (scores[i] / curvatures[i])
        total += working_weight
        working_weights[i], residuals[i] = working_weight, residual
    return deviance, pearson, total


@kernel("int mat vec vec vec vec vec vec vec Vec Vec", unit_terms)
def add_score(
    kind: int,
    x: Array,
    y: Array,
    weights: Array,
    offset: Array,
    offset_change: Array,
    saturated: Array,
    point: Array,
    step: Array,
    score: Array,
    residuals: Array,
) -> tuple[float, float, float, float]:
    """Add ``X'r`` at the coefficients `point` to `score`, reading X from memory only once.

    The weighted score residuals r are written to `residuals`.

    Returns
    -------
    deviance
        The rows' weighted deviance at `point`.
    largest_change
        The largest ``|x'step + offset_change|``: how far a step has moved a linear predictor.
    lowest, highest
        The range of the linear predictors, widened to include 0.
    """
    n, p = x.shape
    shape = (1, _CACHED_ROWS)
    eta = np.zeros(shape)
    deviances, scores, curvatures = np.empty(shape), np.empty(shape), np.empty(shape)
    deviance = largest_change = lowest = highest = 0.0
    for top in range(0, n, _CACHED_ROWS):
        size = min(_CACHED_ROWS, n - top)
        for i in range(size):
            row = x[top + i]
            predictor, change = offset[top + i], offset_change[top + i]
            for j in range(p):
                predictor += row[j] * point[j]
                change += row[j] * step[j]
            eta[0, i] = predictor
            largest_change = max(largest_change, abs(change))
            lowest, highest = min(lowest, predictor), max(highest, predictor)
        end = top + size
        unit_terms(kind, eta, y[top:end], saturated[top:end], deviances, scores, curvatures)
        for i in range(size):
            row = x[top + i]
            residual = weights[top + i] * scores[0, i]
            residuals[top + i] = residual
            deviance += weights[top + i] * deviances[0, i]
            for j in range(p):
                score[j] += residual * row[j]
    return deviance, largest_change, lowest, highest


@kernel("mat vec vec Mat")
def add_variance_totals(influence: Array, weights: Array, counts: Array, out: Array) -> None:
    """Add the rows' ``a^2`` to the first line of `out`, and their ``a^4 / counts`` to the second.

    Row i has the effect ``a = sqrt(weights[i]) influence[i]`` on the coefficients.
    """
    squares, fourths = out[0], out[1]
    for i in range(len(weights)):
        weight, share = weights[i], 1.0 / max(counts[i], 1.0)
        for j in range(np.uint32(influence.shape[1])):
            square = weight * influence[i, j] * influence[i, j]
            squares[j] += square
            fourths[j] += share * square * square


@kernel("mat vec vec codes Mat")
def add_variance_shares(
    influence: Array, weights: Array, counts: Array, codes: Array, out: Array
) -> None:
    """Add up, by cluster, how much the rows contribute to each coefficient's variance.

    Row i has the effect ``a = sqrt(weights[i]) influence[i]`` on the p coefficients. `out` has a
    row for each cluster, and row ``codes[i]`` gains ``a^2`` in its first p entries and
    ``sqrt(counts[i]) a`` in its last p.
    """
    p = np.uint32(influence.shape[1])
    for i in range(len(codes)):
        code, weight, root = np.uint32(codes[i]), weights[i], math.sqrt(weights[i] * counts[i])
        for j in range(p):
            out[code, j] += weight * influence[i, j] * influence[i, j]
        for j in range(p):
            out[code, np.uint64(p) + np.uint64(j)] += root * influence[i, j]


@kernel("mat vec vec Mat Vec")
def column_ranges(x: Array, y: Array, weights: Array, highs: Array, not_binary: Array) -> None:
    """Widen each column's range among the events (y > 0), and among the non-events (y < 1).

    The four rows of `highs` are the events' largest x and -x, and then the non-events'.
    `not_binary` is set to 1 for the columns that hold anything but 0 and 1. Rows of weight 0 do
    not count.
    """
    for i in range(x.shape[0]):
        for side in range(2):
            has_outcome = y[i] > 0.0 if side == 0 else y[i] < 1.0
            if weights[i] > 0.0 and has_outcome:
                top, bottom = highs[2 * side], highs[2 * side + 1]
                for j in range(x.shape[1]):
                    value = x[i, j]
                    top[j] = value if value > top[j] else top[j]
                    bottom[j] = -value if -value > bottom[j] else bottom[j]
                    # Only 0 and 1 are their own squares.
                    not_binary[j] = 1.0 if value * value != value else not_binary[j]
