"""The lasso's compiled loops over the coefficients. Their matrices hold one fit a row.

The brief ones stand in for calls of NumPy, each of which would hand the GIL to another thread and
then wait for it.
"""

import math

import numpy as np

from modac.glm import Array
from modac.numerics.jit import kernel

# With correlated columns all violate the KKT conditions at once, and most stop once a few enter.
# So a step admits only so many, or half as many as there are members.
_ADMITTED = 24


@kernel("mat mat vec vec Vec Vec", brief=True)
def violations(
    coef: Array, grad: Array, l1: Array, l2: Array, by_fit: Array, by_col: Array
) -> None:
    """Raise `by_fit` and `by_col` to the largest violation of the KKT conditions in each.

    A fit's mean violation counts fourfold: violations of one sign amount to another alpha, which
    moves the cross-validation curve, while scattered ones cancel.
    """
    for f in range(coef.shape[0]):
        worst, lag, active = by_fit[f], 0.0, 0
        for j in range(coef.shape[1]):
            b = coef[f, j]
            if b == 0.0:
                gap = abs(grad[f, j]) - l1[j]
            else:
                signed = math.copysign(1.0, b) * (grad[f, j] - l2[j] * b) - l1[j]
                gap = abs(signed)
                if l1[j] + l2[j] > 0.0:
                    lag, active = lag + signed, active + 1
            worst = gap if gap > worst else worst
            by_col[j] = gap if gap > by_col[j] else by_col[j]
        by_fit[f] = max(worst, 4.0 * abs(lag) / max(active, 1))


@kernel("mat mat vec vec float ints int Ints", brief=True)
def admit(
    coef: Array,
    start: Array,
    factors: Array,
    by_col: Array,
    limit: float,
    members: Array,
    kept: int,
    out: Array,
) -> int:
    """Write the next working set into `out`, and give its size.

    The first `kept` of the `members` keep their places. They are joined by the columns that `coef`
    or `start` uses or that have no penalty, by the other members whose violation `by_col` is above
    `limit`, and by the worst of the remaining columns above it.
    """
    p, size = len(by_col), kept
    need = np.zeros(p)  # positive for a column that is to join
    for f in range(coef.shape[0]):
        for j in range(p):
            need[j] += (coef[f, j] != 0.0) | (start[f, j] != 0.0) | (factors[j] == 0.0)
    for j in members[kept:]:
        need[j] += by_col[j] > limit
    waiting = np.empty(p)  # the violations of the columns that are left out
    for j in range(p):
        waiting[j] = by_col[j]
    for k in range(kept):
        out[k], need[members[k]], waiting[members[k]] = members[k], 0.0, 0.0
    for j in range(p):
        if need[j] > 0.0:
            out[size], waiting[j] = j, 0.0
            size += 1
    for _ in range(max(_ADMITTED, size // 2)):
        worst, entering = limit, -1
        for j in range(p):
            if waiting[j] > worst:
                worst, entering = waiting[j], j
        if entering < 0:
            break
        out[size], waiting[entering] = entering, 0.0
        size += 1
    return size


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
    fits, q = len(coef), len(chosen)
    b, g, l1, l2 = np.empty(q), np.empty(q), np.empty(q), np.empty(q)
    # The Cholesky factor of the first `factored` active columns, and the inverse of its diagonal.
    low, inverse, factored = np.empty((q, q)), np.empty(q), 0
    sign, step = np.empty(q), np.empty(q)
    active, users, order = np.empty(q, np.int64), np.empty(q, np.int64), np.empty(q, np.int64)

    # The columns that most fits use come first, so that a fit can keep the first rows of the factor
    # from the fit before. They are also the least likely to leave, which spoils the later rows.
    for j in range(q):
        l1[j], l2[j], users[j] = all_l1[chosen[j]], all_l2[chosen[j]], 0
        for f in range(fits):
            users[j] += coef[f, chosen[j]] != 0.0
    placed = 0
    for count in range(fits, -1, -1):
        for j in range(q):
            if users[j] == count:
                order[placed] = j
                placed += 1

    for f in range(fits):
        size = 0
        for place in range(q):
            j = order[place]
            b[j], g[j], sign[j] = coef[f, chosen[j]], grad[f, chosen[j]], 0.0
            if b[j] != 0.0 or l1[j] == 0.0:
                if size < factored and active[size] != j:
                    factored = size
                sign[j], active[size] = math.copysign(1.0, b[j]), j
                size += 1
        for _ in range(10 * q + 10):
            for a in range(factored, size):
                j = active[a]
                left = hess[j, j] + l2[j]
                for c in range(a):
                    total = hess[j, active[c]]
                    for i in range(c):
                        total -= low[a, i] * low[c, i]
                    low[a, c] = total * inverse[c]
                    left -= low[a, c] * low[a, c]
                # A dependent column gets a long step, which the first sign change ends.
                inverse[a] = 1.0 / math.sqrt(max(left, 1e-11 * hess[j, j] + 1e-300))
            factored = size
            for a in range(size):
                j = active[a]
                total = g[j] - l2[j] * b[j] - l1[j] * sign[j]
                for i in range(a):
                    total -= low[a, i] * step[i]
                step[a] = total * inverse[a]
            length, leaving = 1.0, -1
            for a in range(size - 1, -1, -1):
                j, move = active[a], step[a] * inverse[a]
                step[a] = move
                for i in range(a):
                    step[i] -= move * low[a, i]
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


@kernel("vec mat mat mat Mat", brief=True)
def combine(weights: Array, first: Array, second: Array, third: Array, out: Array) -> None:
    """Fill `out` with the weighted sum of three matrices."""
    a, b, c = weights[0], weights[1], weights[2]
    for f in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[f, j] = a * first[f, j] + b * second[f, j] + c * third[f, j]


@kernel("vec vec", brief=True)
def drift(now: Array, then: Array) -> float:
    """The relative change in the working weights."""
    change = total = 0.0
    for i in range(len(now)):
        change += abs(now[i] - then[i])
        total += now[i]
    return change / total
