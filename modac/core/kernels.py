"""Compiled loops over rows and over a symmetric matrix."""

import math

from modac.core.jit import kernel
from modac.core.rows import Array

GAUSSIAN, LOGISTIC, POISSON = 0, 1, 2
# Keeps a row with a fitted mean on the boundary from vanishing out of the information.
MIN_CURVATURE = 1e-16


@kernel("int mat vec vec Mat Mat Mat")
def canonical_terms(
    kind: int, eta: Array, y: Array, saturated: Array, dev: Array, score: Array, curve: Array
) -> None:
    """Fill unit deviances, score residuals and working weights; `eta` has one fit a row."""
    for f in range(eta.shape[0]):
        for i in range(eta.shape[1]):
            t = eta[f, i]
            if kind == GAUSSIAN:
                score[f, i] = y[i] - t
                dev[f, i] = (y[i] - t) * (y[i] - t)
                curve[f, i] = 1.0
            elif kind == LOGISTIC:
                # In terms of the rarer outcome, so that neither tail cancels.
                odds = math.exp(-abs(t))
                rare = odds / (1.0 + odds)
                seen = 1.0 - y[i] if t > 0 else y[i]
                score[f, i] = rare - seen if t > 0 else seen - rare
                dev[f, i] = 2.0 * (saturated[i] + seen * abs(t) + math.log(1.0 + odds))
                curve[f, i] = max(rare * (1.0 - rare), MIN_CURVATURE)
            else:
                mu = math.exp(min(t, 300.0))
                score[f, i] = y[i] - mu
                dev[f, i] = 2.0 * (saturated[i] - y[i] * t + mu)
                curve[f, i] = max(mu, MIN_CURVATURE)


@kernel("mat vec vec Mat")
def center_and_weigh(x: Array, center: Array, root: Array, out: Array) -> None:
    """Fill `out` with ``(x - center) * root[:, None]``."""
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            out[i, j] = (x[i, j] - center[j]) * root[i]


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


@kernel("mat vec Mat Mat Vec Vec")
def sweep(gram: Array, noise: Array, low: Array, rest: Array, pivot: Array, doubt: Array) -> None:
    """Regress each column of a cross-product matrix on the independent columns before it.

    Row j of `rest` receives the combination of columns that is column j's residual, `pivot` that
    residual's sum of squares, and `doubt` the share of it that could be rounding error. A column
    whose doubt reaches 1 is dependent and gets pivot 0. `low` is workspace. All come zeroed.
    """
    for j in range(gram.shape[0]):
        row, mix = low[j], rest[j]
        left = gram[j, j]
        for k in range(j):
            if pivot[k] > 0.0:
                known = low[k]
                total = gram[j, k]
                for i in range(k):
                    total -= row[i] * known[i]
                row[k] = total / known[k]
                left -= row[k] * row[k]
                mix[k] = -row[k]
        mix[j] = 1.0
        error = noise[j]
        for k in range(j - 1, -1, -1):
            if pivot[k] > 0.0:
                known = low[k]
                share = mix[k] / known[k]
                mix[k] = share
                for i in range(k):
                    mix[i] -= share * known[i]
                error += share * share * noise[k]
        if left > error:
            pivot[j], doubt[j], row[j] = left, error / left, math.sqrt(left)
        else:
            doubt[j] = 1.0
