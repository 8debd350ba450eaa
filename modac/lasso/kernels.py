"""Compiled loops of the lasso. Matrices of coefficients and gradients hold one fit a row."""

import math

import numpy as np

from modac.glm import Array
from modac.glm.kernels import unit_terms
from modac.numerics.jit import kernel


@kernel("mat mat vec vec Vec Vec", brief=True)
def violations(
    coef: Array, grad: Array, l1: Array, l2: Array, by_fit: Array, by_col: Array
) -> None:
    """Raise `by_fit` and `by_col` to the largest violation of the KKT conditions in each.

    A fit's mean violation counts fourfold: violations of one sign amount to another alpha, which
    moves the cross-validation curve, while scattered ones cancel.
    """
    for f in range(coef.shape[0]):
        lag, active = 0.0, 0
        for j in range(coef.shape[1]):
            b = coef[f, j]
            if b == 0.0:
                gap = abs(grad[f, j]) - l1[j]
            else:
                signed = math.copysign(1.0, b) * (grad[f, j] - l2[j] * b) - l1[j]
                gap = abs(signed)
                if l1[j] + l2[j] > 0.0:
                    lag, active = lag + signed, active + 1
            by_fit[f] = max(by_fit[f], gap)
            by_col[j] = max(by_col[j], gap)
        by_fit[f] = max(by_fit[f], 4.0 * abs(lag) / max(active, 1))


@kernel("mat ints mat vec vec float Mat")
def minimise(
    hess: Array, chosen: Array, grad: Array, all_l1: Array, all_l2: Array, tol: float, coef: Array
) -> None:
    """Move the `chosen` entries b of each row of `coef` by the d that minimises

        d' hess d / 2 - grad'd + sum(l1 |b + d| + l2 (b + d)^2 / 2)

    `hess` has the chosen columns in its leading block.
    An active-set method: solve on the signed active set by Cholesky, stop where a coefficient
    changes sign, and admit the worst violator. Coordinate descent crawls on correlated columns.
    """
    q = len(chosen)
    b, g, l1, l2 = np.empty(q), np.empty(q), np.empty(q), np.empty(q)
    low = np.empty((q, q))
    sign, step = np.empty(q), np.empty(q)
    active = np.empty(q, np.int64)
    for f in range(coef.shape[0]):
        size = factored = 0
        for j in range(q):
            b[j], g[j], sign[j] = coef[f, chosen[j]], grad[f, chosen[j]], 0.0
            l1[j], l2[j] = all_l1[chosen[j]], all_l2[chosen[j]]
            if b[j] != 0.0 or l1[j] == 0.0:
                sign[j] = math.copysign(1.0, b[j])
                active[size] = j
                size += 1
        for _ in range(10 * q + 10):
            for a in range(factored, size):
                j, row = active[a], low[a]
                for c in range(a + 1):
                    known = low[c]
                    total = hess[j, active[c]]
                    for i in range(c):
                        total -= row[i] * known[i]
                    if c < a:
                        row[c] = total / known[c]
                    else:
                        # A dependent column gets a long step, which the first sign change ends.
                        row[a] = math.sqrt(max(total + l2[j], 1e-11 * hess[j, j] + 1e-300))
            factored = size
            for a in range(size):
                j, row = active[a], low[a]
                total = g[j] - l2[j] * b[j] - l1[j] * sign[j]
                for i in range(a):
                    total -= row[i] * step[i]
                step[a] = total / row[a]
            length, leaving = 1.0, -1
            for a in range(size - 1, -1, -1):
                j, row = active[a], low[a]
                move = step[a] / row[a]
                step[a] = move
                for i in range(a):
                    step[i] -= move * row[i]
                if l1[j] > 0.0 and (b[j] + length * move) * sign[j] < 0.0:
                    length, leaving = -b[j] / move, a
            for a in range(size):
                move, row = length * step[a], hess[active[a]]
                b[active[a]] += move
                for j in range(q):
                    g[j] -= move * row[j]
            if leaving >= 0:
                b[active[leaving]] = sign[active[leaving]] = 0.0
                size -= 1
                for a in range(leaving, size):
                    active[a] = active[a + 1]
                factored = leaving
                continue
            worst, entering = tol, -1
            for j in range(q):
                if sign[j] == 0.0 and abs(g[j]) - l1[j] > worst:
                    worst, entering = abs(g[j]) - l1[j], j
            if entering < 0:
                break
            sign[entering] = math.copysign(1.0, g[entering])
            active[size] = entering
            size += 1
        for j in range(q):
            coef[f, chosen[j]] = b[j]


@kernel("mat vec vec Vec", brief=True)
def add_penalties(coef: Array, l1: Array, l2: Array, deviance: Array) -> None:
    """Add each fit's penalty, on the deviance's scale."""
    for f in range(coef.shape[0]):
        total = 0.0
        for j in range(coef.shape[1]):
            total += abs(coef[f, j]) * (2.0 * l1[j] + l2[j] * abs(coef[f, j]))
        deviance[f] += total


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
    """Fill `eta` with the fits' linear predictors, on the slab of rows that starts at `top`."""
    n = eta.shape[1]
    total = np.empty((1, n), columns.dtype)[0]  # each rank of `empty` is compiled anew
    for f in range(coef.shape[0]):
        for i in range(n):
            total[i] = 0.0
        for j in range(coef.shape[1]):
            if coef[f, j] != 0.0:
                b, column = columns.dtype.type(coef[f, j]), columns[j, top : top + n]
                for i in range(n):
                    total[i] += b * column[i]
        for i in range(n):
            eta[f, i] = total[i] + offset[i]


predict = kernel("real int mat vec Mat")(_predict)


def _add_products(columns: Array, top: int, which: Array, vectors: Array, out: Array) -> None:
    """Add the product of vector f with column ``which[k]`` to ``out[f, k]``, four at once."""
    n, last = vectors.shape[1], len(which) - 1
    zero = columns.dtype.type(0)
    for k in range(0, len(which), 4):
        c0, c1 = columns[which[k], top : top + n], columns[which[min(k + 1, last)], top : top + n]
        c2, c3 = (
            columns[which[min(k + 2, last)], top : top + n],
            columns[which[min(k + 3, last)], top : top + n],
        )
        for f in range(vectors.shape[0]):
            v = vectors[f]
            s0 = s1 = s2 = s3 = zero
            for i in range(n):
                s0 += v[i] * c0[i]
                s1 += v[i] * c1[i]
                s2 += v[i] * c2[i]
                s3 += v[i] * c3[i]
            out[f, k] += s0
            if k + 1 <= last:
                out[f, k + 1] += s1
            if k + 2 <= last:
                out[f, k + 2] += s2
            if k + 3 <= last:
                out[f, k + 3] += s3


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
        for first in range(known, size, 8):
            end = min(first + 8, size)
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


@kernel("vec vec", brief=True)
def drift(now: Array, then: Array) -> float:
    """The relative change in the working weights."""
    change = total = 0.0
    for i in range(len(now)):
        change += abs(now[i] - then[i])
        total += now[i]
    return change / total
