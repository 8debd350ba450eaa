"""Compiled loops over the rows of a GLM.

The loops for the loss call no library function, so that the compiler can work on several rows at
once. That is why they write out exp and log as series, which they sum to full precision.
"""

import math

import numpy as np

from modac.numerics.arrays import Array
from modac.numerics.jit import kernel

# The canonical models, as `Loss.kind` names them.
GAUSSIAN, LOGISTIC, POISSON = 0, 1, 2
# Keeps a row with a fitted mean on the boundary from vanishing out of the information.
MIN_CURVATURE = 1e-16

# exp(-700) is near the least normal number, and sums of exp(300) squared are still finite.
_LEAST_EXPONENT, _LARGEST_EXPONENT = -700.0, 300.0
_LN_2, _LOG2_E = math.log(2), 1 / math.log(2)
# The layout of a float64: its exponent is stored with this bias, above so many bits.
_EXPONENT_BIAS, _FRACTION_BITS = 1023, 52
# Taylor coefficients, highest first. Those of exp(x) serve for |x| <= log(2) / 2.
_EXP_TERMS = 13
_EXP_SERIES = np.array([1 / math.factorial(k) for k in reversed(range(_EXP_TERMS))])
# Those of log((1 + x) / (1 - x)) / x, in x squared, serve for |x| <= 1 / 3.
_LOG_TERMS = 16
_LOG_SERIES = np.array([2 / (2 * k + 1) for k in reversed(range(_LOG_TERMS))])
# So many rows of X stay in the processor's nearest cache between their two uses in `probe`.
_PROBE_ROWS = 64


def unit_terms(
    kind: int,
    eta: Array,
    y: Array,
    saturated: Array,
    deviances: Array,
    scores: Array,
    curvatures: Array,
) -> None:
    """Fill in unit deviances, score residuals and working weights, for each row of `eta`.

    With ``saturated`` from `Loss.saturated`, the score is ``y - mu`` and the other two are::

                    deviance / 2                                 curvature
        Gaussian    (y - eta)^2 / 2                              1
        Poisson     saturated - y eta + mu                       mu
        logistic    saturated - y eta + log(1 + exp(eta))        mu (1 - mu)
    """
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

        # `curvature` first holds exp(eta), or for the logistic model exp(-|eta|).
        for i in range(n):
            x = -abs(t[i]) if kind == LOGISTIC else t[i]
            x = _LEAST_EXPONENT if x < _LEAST_EXPONENT else x
            x = _LARGEST_EXPONENT if x > _LARGEST_EXPONENT else x
            # exp(x) = 2^power exp(rest), and 2^power is built from its bits.
            power = np.floor(x * _LOG2_E + 0.5)
            rest = x - power * _LN_2
            series = 0.0
            for k in range(_EXP_TERMS):
                series = series * rest + _EXP_SERIES[k]
            bits = np.int64((np.int64(power) + _EXPONENT_BIAS) << _FRACTION_BITS)
            curvature[i] = series * bits.view(np.float64)

        if kind == POISSON:
            for i in range(n):
                mu = curvature[i]
                score[i] = y[i] - mu
                deviance[i] = 2.0 * (saturated[i] - y[i] * t[i] + mu)
                curvature[i] = mu if mu > MIN_CURVATURE else MIN_CURVATURE
            continue

        # The logistic model is written in the less likely outcome, so that neither tail cancels.
        for i in range(n):
            odds = curvature[i]
            chance = odds / (1.0 + odds)
            observed = 1.0 - y[i] if t[i] > 0 else y[i]
            # log(1 + odds) = log((1 + z) / (1 - z)) = z * series
            z = odds / (2.0 + odds)
            series = 0.0
            for k in range(_LOG_TERMS):
                series = series * (z * z) + _LOG_SERIES[k]
            score[i] = chance - observed if t[i] > 0 else observed - chance
            deviance[i] = 2.0 * (saturated[i] + observed * abs(t[i]) + z * series)
            curvature[i] = chance * (1.0 - chance) if chance > MIN_CURVATURE else MIN_CURVATURE


canonical_terms = kernel("int mat vec vec Mat Mat Mat")(unit_terms)


@kernel("int mat vec vec vec vec vec vec vec Vec Vec Vec", unit_terms)
def probe(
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
    totals: Array,
) -> None:
    """Add the rows' score at `point` to `score`, reading them from memory once.

    `residuals` receives their weighted score residuals. The first three entries of `totals` are
    raised to the largest ``|x'step + offset_change|``, ``-eta`` and ``eta``. The deviance is added
    to the fourth.
    """
    p, shape = x.shape[1], (1, _PROBE_ROWS)
    eta = np.zeros(shape)
    deviances, scores, curvatures = np.empty(shape), np.empty(shape), np.empty(shape)
    largest_change, depth, height, deviance = totals[0], totals[1], totals[2], totals[3]
    for top in range(0, x.shape[0], _PROBE_ROWS):
        size = min(_PROBE_ROWS, x.shape[0] - top)
        for i in range(size):
            row = x[top + i]
            value, change = offset[top + i], offset_change[top + i]
            for j in range(p):
                value += row[j] * point[j]
                change += row[j] * step[j]
            eta[0, i] = value
            largest_change = max(largest_change, abs(change))
            depth, height = max(depth, -value), max(height, value)
        end = top + size
        unit_terms(kind, eta, y[top:end], saturated[top:end], deviances, scores, curvatures)
        for i in range(size):
            row = x[top + i]
            residual = weights[top + i] * scores[0, i]
            residuals[top + i] = residual
            deviance += weights[top + i] * deviances[0, i]
            for j in range(p):
                score[j] += residual * row[j]
    totals[0], totals[1], totals[2], totals[3] = largest_change, depth, height, deviance


@kernel("mat vec vec codes Mat")
def add_variance_shares(
    influence: Array, weights: Array, counts: Array, codes: Array, out: Array
) -> None:
    """With ``a = sqrt(w) influence``, add ``a^2`` and ``sqrt(count) a`` to each row's cluster.

    `out` has a row for each cluster, with the p sums of squares and then the p plain sums.
    """
    p = influence.shape[1]
    for i in range(len(codes)):
        row, root = influence[i], math.sqrt(weights[i] * counts[i])
        squares, plain = out[codes[i], :p], out[codes[i], p:]
        for j in range(p):
            squares[j] += weights[i] * row[j] * row[j]
            plain[j] += root * row[j]


@kernel("mat vec vec Mat Vec")
def column_ranges(x: Array, y: Array, weights: Array, highs: Array, not_binary: Array) -> None:
    """Raise the four rows of `highs` to the largest x and -x where y > 0, then those where y < 1.

    `not_binary` is set to 1 for the columns that hold anything but 0 and 1.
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
                    not_binary[j] = 1.0 if value * value != value else not_binary[j]
