"""The compiled loop that sorts rows into groups."""

import numpy as np

from modac.glm import Array
from modac.numerics.jit import kernel


@kernel("mat vec int int Vec")
def group_rows(z: Array, weights: Array, least: int, most: int, labels: Array) -> None:
    """Label the rows with up to `most` groups of at least `least` rows, by greedy binary splits.

    A group is cut along its most variable column, where that removes most variance, and the best
    cut of all groups is made first. Neighbours in the tree get neighbouring labels.
    """
    n, p = z.shape
    order = np.arange(n)
    # Group g is order[start[g]:stop[g]]; a cut after `at[g]` would remove `gain[g]`.
    start, stop, at = np.zeros(most, np.int64), np.zeros(most, np.int64), np.zeros(most, np.int64)
    gain, sums, squares = np.zeros(most), np.empty(p), np.empty(p)
    stop[0], count, parent = n, 1, 0
    while True:
        for side in range(min(count, 2)):
            g = parent if side == 0 else count - 1
            first, size = start[g], stop[g] - start[g]
            gain[g] = 0.0
            if size < 2 * least or count == most:
                continue
            total = 0.0
            for j in range(p):
                sums[j] = squares[j] = 0.0
            for i in range(first, first + size):
                w, row = weights[order[i]], z[order[i]]
                total += w
                for j in range(p):
                    sums[j] += w * row[j]
                    squares[j] += w * row[j] * row[j]
            column, widest = 0, -1.0
            for j in range(p):
                # The margin settles ties, which the standardised columns start with, by position.
                if squares[j] - sums[j] * sums[j] / total > widest * (1 + 1e-6):
                    column, widest = j, squares[j] - sums[j] * sums[j] / total
            members, values = order[first : first + size].copy(), np.empty(size)
            for i in range(size):
                values[i] = z[members[i], column]
            ranks = np.argsort(values, kind="mergesort")
            below = moment = 0.0
            for i in range(size):
                order[first + i] = members[ranks[i]]
                below += weights[order[first + i]]
                moment += weights[order[first + i]] * (values[ranks[i]] - sums[column] / total)
                if least <= i + 1 <= size - least and below < total:
                    removed = moment * moment * total / (below * (total - below))
                    if removed > gain[g] * (1 + 1e-6):
                        gain[g], at[g] = removed, first + i + 1
        parent = 0
        for g in range(count):
            if gain[g] > gain[parent] * (1 + 1e-6):
                parent = g
        if count == most or gain[parent] <= 1e-10:
            break
        start[count], stop[count], stop[parent] = at[parent], stop[parent], at[parent]
        count += 1
    for g in range(count):
        label = 0
        for other in range(count):
            label += start[other] < start[g]
        for i in range(start[g], stop[g]):
            labels[order[i]] = label
