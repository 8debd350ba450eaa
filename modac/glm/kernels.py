"""Compiled loops over the rows of a GLM."""

import math

import numpy as np

from modac.numerics.arrays import Array
from modac.numerics.jit import kernel

GAUSSIAN, LOGISTIC, POISSON = 0, 1, 2
# Keeps a row with a fitted mean on the boundary from vanishing out of the information.
MIN_CURVATURE = 1e-16
_LN_2, _LOG2_E = math.log(2), 1 / math.log(2)
# Taylor coefficients, highest first: of exp(x), and of log((1 + x) / (1 - x)) / x in x squared.
_EXP_SERIES = np.array([1 / math.factorial(k) for k in range(12, -1, -1)])
_LOG_SERIES = np.array([2 / (2 * k + 1) for k in range(15, -1, -1)])


def unit_terms(
    kind: int, eta: Array, y: Array, saturated: Array, dev: Array, score: Array, curve: Array
) -> None:
    """Fill unit deviances, score residuals and working weights; `eta` has one fit a row."""
    n = len(y)
    for f in range(eta.shape[0]):
        t, d, s, c = eta[f], dev[f], score[f], curve[f]
        if kind == GAUSSIAN:
            for i in range(n):
                s[i], d[i], c[i] = y[i] - t[i], (y[i] - t[i]) * (y[i] - t[i]), 1.0
            continue
        # exp and log are written out, to full precision, because calls would not vectorise.
        for i in range(n):
            v = -abs(t[i]) if kind == LOGISTIC else t[i]
            v = -700.0 if v < -700.0 else 300.0 if v > 300.0 else v
            power = np.floor(v * _LOG2_E + 0.5)
            rest, series = v - power * _LN_2, 0.0
            for k in range(13):
                series = series * rest + _EXP_SERIES[k]
            c[i] = series * np.int64((np.int64(power) + 1023) << 52).view(np.float64)
        if kind == POISSON:
            for i in range(n):
                s[i], d[i] = y[i] - c[i], 2.0 * (saturated[i] - y[i] * t[i] + c[i])
                c[i] = c[i] if c[i] > MIN_CURVATURE else MIN_CURVATURE
            continue
        for i in range(n):
            # In terms of the rarer outcome, so that neither tail cancels.
            rare, half = c[i] / (1.0 + c[i]), c[i] / (2.0 + c[i])
            series = 0.0
            for k in range(16):
                series = series * (half * half) + _LOG_SERIES[k]
            seen = 1.0 - y[i] if t[i] > 0 else y[i]
            s[i] = rare - seen if t[i] > 0 else seen - rare
            d[i] = 2.0 * (saturated[i] + seen * abs(t[i]) + half * series)
            c[i] = rare * (1.0 - rare) if rare > MIN_CURVATURE else MIN_CURVATURE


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

    `residuals` receives their weighted score residuals. `totals` is raised to the largest
    ``|x'step + offset_change|``, ``-eta`` and ``eta``, and last the deviance.
    """
    height, p = 64, x.shape[1]
    eta, dev = np.zeros((1, height)), np.empty((1, height))
    resid, curve = np.empty((1, height)), np.empty((1, height))
    swing, low, high, deviance = totals[0], totals[1], totals[2], totals[3]
    for top in range(0, x.shape[0], height):
        size = min(height, x.shape[0] - top)
        for i in range(size):
            row, value, change = x[top + i], offset[top + i], offset_change[top + i]
            for j in range(p):
                value += row[j] * point[j]
                change += row[j] * step[j]
            eta[0, i] = value
            swing, low, high = max(swing, abs(change)), max(low, -value), max(high, value)
        unit_terms(kind, eta, y[top : top + size], saturated[top : top + size], dev, resid, curve)
        for i in range(size):
            row, pull = x[top + i], weights[top + i] * resid[0, i]
            residuals[top + i] = pull
            deviance += weights[top + i] * dev[0, i]
            for j in range(p):
                score[j] += pull * row[j]
    totals[0], totals[1], totals[2], totals[3] = swing, low, high, deviance


@kernel("mat vec vec codes Mat")
def add_variance_shares(
    influence: Array, weights: Array, counts: Array, codes: Array, out: Array
) -> None:
    """With ``a = sqrt(w) influence``, add ``a^2`` and ``sqrt(count) a`` to each row's cluster."""
    p = influence.shape[1]
    for i in range(len(codes)):
        row, root = influence[i], math.sqrt(weights[i] * counts[i])
        squares, plain = out[codes[i], :p], out[codes[i], p:]
        for j in range(p):
            squares[j] += weights[i] * row[j] * row[j]
            plain[j] += root * row[j]


@kernel("mat vec vec Mat Vec")
def column_ranges(x: Array, y: Array, weights: Array, highs: Array, graded: Array) -> None:
    """Raise the rows of `highs` to the largest x and -x where y > 0, then those where y < 1.

    `graded` is set for the columns that hold anything but 0 and 1.
    """
    for i in range(x.shape[0]):
        for side in range(2):
            if weights[i] > 0.0 and (y[i] > 0.0 if side == 0 else y[i] < 1.0):
                top, bottom = highs[2 * side], highs[2 * side + 1]
                for j in range(x.shape[1]):
                    value = x[i, j]
                    top[j] = value if value > top[j] else top[j]
                    bottom[j] = -value if -value > bottom[j] else bottom[j]
                    graded[j] = 1.0 if value * value != value else graded[j]
