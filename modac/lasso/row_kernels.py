"""The lasso's compiled loops over the rows. Coefficients and gradients hold one fit a row."""

import math

import numpy as np

from modac.glm import Array
from modac.glm.kernels import unit_terms
from modac.numerics.jit import kernel


@kernel("mat vec Vec Vec Mat")
def standardise(x: Array, weights: Array, mean: Array, sd: Array, out: Array) -> None:
    """Fill `mean` and `sd` under weights that sum to 1, and `out` with the scores, transposed.

    A constant column gets an sd of exactly 0 and scores of 0. `mean` and `sd` come zeroed.
    """
    n, p = x.shape
    for i in range(n):
        for j in range(p):
            mean[j] += weights[i] * (x[i, j] - x[0, j])
    for j in range(p):
        mean[j] += x[0, j]
    for i in range(n):
        for j in range(p):
            sd[j] += weights[i] * (x[i, j] - mean[j]) * (x[i, j] - mean[j])
    for j in range(p):
        sd[j] = math.sqrt(sd[j]) if sd[j] > 1e-24 * mean[j] * mean[j] else 0.0
    for start in range(0, n, 64):
        for j in range(p):
            inverse = 1.0 / sd[j] if sd[j] > 0.0 else 0.0
            for i in range(start, min(start + 64, n)):
                out[j, i] = (x[i, j] - mean[j]) * inverse


def _predict(columns: Array, top: int, coef: Array, offset: Array, eta: Array) -> None:
    """Fill `eta` with the fits' linear predictors, on the slab of rows that starts at `top`.

    Four columns are added at once, which saves most of the traffic to the running total.
    """
    n, p = eta.shape[1], coef.shape[1]
    total = np.empty((1, n), columns.dtype)[0]  # each rank of `empty` is compiled anew
    used, b = np.empty(p + 3, np.int64), np.empty((1, p + 3), columns.dtype)[0]
    for f in range(coef.shape[0]):
        count = 0
        for j in range(p):
            if coef[f, j] != 0.0:
                used[count], b[count] = j, coef[f, j]
                count += 1
        for k in range(count, count + 3):  # zeros fill the last four
            used[k], b[k] = 0, 0.0
        for i in range(n):
            total[i] = 0.0
        for k in range(0, count, 4):
            c0, c1 = columns[used[k], top:], columns[used[k + 1], top:]
            c2, c3 = columns[used[k + 2], top:], columns[used[k + 3], top:]
            b0, b1, b2, b3 = b[k], b[k + 1], b[k + 2], b[k + 3]
            for i in range(n):
                total[i] += b0 * c0[i] + b1 * c1[i] + b2 * c2[i] + b3 * c3[i]
        for i in range(n):
            eta[f, i] = total[i] + offset[i]


predict = kernel("real int mat vec Mat")(_predict)


def _add_products(columns: Array, top: int, which: Array, vectors: Array, out: Array) -> None:
    """Add the product of vector f with column ``which[k]`` to ``out[f, k]``.

    Three vectors meet three columns at once, so that each number that is loaded serves three
    products. At the edges the last vector or column is repeated, and those products are dropped.
    """
    fits, n = vectors.shape
    size, zero = len(which), columns.dtype.type(0)
    for k in range(0, size, 3):
        c0 = columns[which[k], top:]
        c1 = columns[which[min(k + 1, size - 1)], top:]
        c2 = columns[which[min(k + 2, size - 1)], top:]
        for f in range(0, fits, 3):
            u, v, w = vectors[f], vectors[min(f + 1, fits - 1)], vectors[min(f + 2, fits - 1)]
            u0 = u1 = u2 = v0 = v1 = v2 = w0 = w1 = w2 = zero
            for i in range(n):
                x0, x1, x2 = c0[i], c1[i], c2[i]
                u0, u1, u2 = u0 + u[i] * x0, u1 + u[i] * x1, u2 + u[i] * x2
                v0, v1, v2 = v0 + v[i] * x0, v1 + v[i] * x1, v2 + v[i] * x2
                w0, w1, w2 = w0 + w[i] * x0, w1 + w[i] * x1, w2 + w[i] * x2
            products = (u0, u1, u2), (v0, v1, v2), (w0, w1, w2)
            for a in range(min(3, fits - f)):
                for c in range(min(3, size - k)):
                    out[f + a, k + c] += products[a][c]


def _weigh(
    top: int,
    weights: Array,
    dev: Array,
    score: Array,
    curve: Array,
    sums: Array,
    working: Array,
    pulls: Array,
) -> None:
    """Do all of `accumulate` but the products, whose vectors go into `pulls`."""
    fits, n = dev.shape
    last, mean = weights[fits - 1, top : top + n], working[top : top + n]
    for i in range(n):
        mean[i] = 0.0
    for f in range(fits):
        w, d, c, s, pull = weights[f, top : top + n], dev[f], curve[f], score[f], pulls[f]
        own = held = 0.0
        for i in range(n):
            own += w[i] * d[i]
            held += last[i] * d[i] if w[i] == 0.0 else 0.0
            pull[i] = s[i] * w[i]
            mean[i] += w[i] * c[i] * (1.0 / fits)
        sums[0, f] += own
        sums[1, f] += held


@kernel("real int ints mat mat mat mat Mat Vec Mat", _weigh, _add_products)
def accumulate(
    columns: Array,
    top: int,
    every: Array,
    weights: Array,
    dev: Array,
    score: Array,
    curve: Array,
    sums: Array,
    working: Array,
    grad: Array,
) -> None:
    """Add a slab's part to each fit's gradient, and fill in the fits' mean working weights.

    `sums` gains each fit's own deviance, and that of the rows which it leaves out, under the last
    fit's weights.
    """
    pulls = np.empty(dev.shape, columns.dtype)
    _weigh(top, weights, dev, score, curve, sums, working, pulls)
    _add_products(columns, top, every, pulls, grad)


@kernel(
    "real int ints mat mat int vec vec vec Mat Vec Mat", _predict, unit_terms, _weigh, _add_products
)
def evaluate(
    columns: Array,
    top: int,
    every: Array,
    weights: Array,
    coef: Array,
    kind: int,
    y: Array,
    offset: Array,
    saturated: Array,
    sums: Array,
    working: Array,
    grad: Array,
) -> None:
    """`predict`, a canonical loss and `accumulate` at once, since threads queue between calls."""
    shape = len(coef), len(y)
    eta, dev, score, curve = np.empty(shape), np.empty(shape), np.empty(shape), np.empty(shape)
    pulls = np.empty(shape, columns.dtype)
    _predict(columns, top, coef, offset, eta)
    unit_terms(kind, eta, y, saturated, dev, score, curve)
    _weigh(top, weights, dev, score, curve, sums, working, pulls)
    _add_products(columns, top, every, pulls, grad)


@kernel("real ints int vec float Mat", _add_products)
def extend(
    columns: Array, chosen: Array, known: int, weights: Array, margin: float, hess: Array
) -> None:
    """Fill the rows and columns of `hess` from `known` on, with the diagonal raised by `margin`."""
    size, n = len(chosen), columns.shape[1]
    for a in range(known, size):
        for c in range(size):
            hess[a, c] = 0.0
    for top in range(0, n, 1024):
        height = min(1024, n - top)
        for first in range(known, size, 9):
            end = min(first + 9, size)
            weighed = np.empty((end - first, height), columns.dtype)
            for a in range(first, end):
                column, w, out = (
                    columns[chosen[a], top : top + height],
                    weights[top : top + height],
                    weighed[a - first],
                )
                for i in range(height):
                    out[i] = column[i] * w[i]
            _add_products(columns, top, chosen[:end], weighed, hess[first:end])
    for a in range(known, size):
        hess[a, a] *= 1.0 + margin
        for c in range(a):
            hess[c, a] = hess[a, c]
