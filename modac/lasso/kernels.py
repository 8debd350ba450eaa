"""Compiled loops of the lasso. Matrices of coefficients and gradients hold one fit a row."""

import math

import numpy as np

from modac.core.jit import kernel
from modac.core.rows import Array


@kernel("mat mat vec vec Vec Vec")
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


@kernel("mat Mat Mat vec vec float")
def minimise(hess: Array, coef: Array, grad: Array, l1: Array, l2: Array, tol: float) -> None:
    """Move each row b of `coef` by the d that minimises a penalised quadratic.

        d' hess d / 2 - grad'd + sum(l1 |b + d| + l2 (b + d)^2 / 2)

    An active-set method: solve on the signed active set by Cholesky, stop where a coefficient
    changes sign, and admit the worst violator. Coordinate descent crawls on correlated columns.
    """
    q = hess.shape[0]
    low = np.empty((q, q))
    sign, step = np.empty(q), np.empty(q)
    active = np.empty(q, np.int64)
    for f in range(coef.shape[0]):
        b, g = coef[f], grad[f]
        size = factored = 0
        for j in range(q):
            sign[j] = 0.0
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


@kernel("mat mat mat Mat Mat Vec")
def weigh(
    weights: Array, dev: Array, curve: Array, score: Array, sums: Array, working: Array
) -> None:
    """Weigh `score` in place, and add up the rest over one slab of rows.

    For each fit, `sums` gains its own deviance and that of the rows which it leaves out, under
    the last fit's weights. `working` gains the fits' working weights.
    """
    last = weights[weights.shape[0] - 1]
    for f in range(weights.shape[0]):
        w, d, c, s = weights[f], dev[f], curve[f], score[f]
        own = held = 0.0
        for i in range(weights.shape[1]):
            own += w[i] * d[i]
            held += last[i] * d[i] if w[i] == 0.0 else 0.0
            s[i] *= w[i]
            working[i] += w[i] * c[i]
        sums[0, f] += own
        sums[1, f] += held
