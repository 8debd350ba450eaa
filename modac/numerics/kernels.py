"""Compiled loops over the rows of a matrix.

A sparse table comes as SciPy's three arrays: row c has ``values[starts[c]:starts[c + 1]]`` in the
columns ``columns[starts[c]:starts[c + 1]]``. Positions are made unsigned, which spares the compiled
code its test for negative ones.
"""

import numpy as np

from modac.numerics.arrays import Array
from modac.numerics.jit import kernel

# With fewer columns than this, a loop along a row is too short for vector instructions. One
# over ``range(NARROW)`` that stops at the row's end is quicker, since the compiler writes it out.
NARROW = 8
# So many rows of those columns stay in the first level of the cache.
TILE = 256


@kernel("real vec Vec")
def multiply(numbers: Array, coef: Array, out: Array) -> None:
    """Fill `out` with ``numbers @ coef``, in double precision whichever `numbers` has."""
    n, width = numbers.shape
    if width >= NARROW:
        for i in range(n):
            row, total = numbers[i], 0.0
            for j in range(width):
                total += row[j] * coef[j]
            out[i] = total
        return
    for i in range(n):
        total = 0.0
        for j in range(NARROW):
            if j == width:
                break
            total += numbers[i, j] * coef[j]
        out[i] = total


@kernel("mat mat codes mat Mat")
def multiply_and_look_up(
    numbers: Array, matrix: Array, codes: Array, by_code: Array, out: Array
) -> None:
    """Fill `out` with ``numbers @ matrix + by_code[codes]``, for few columns of numbers."""
    width = np.uint32(out.shape[1])
    for i in range(len(codes)):
        code = np.uint32(codes[i])
        for k in range(width):
            out[i, k] = by_code[code, k]
        for j in range(numbers.shape[1]):
            number = numbers[i, j]
            for k in range(width):
                out[i, k] += number * matrix[j, k]


@kernel("codes vec Vec")
def add_looked_up(codes: Array, by_code: Array, out: Array) -> None:
    for i in range(len(codes)):
        out[i] += by_code[np.uint32(codes[i])]


@kernel("real vec vec Mat")
def weigh_rows(numbers: Array, center: Array, roots: Array, out: Array) -> None:
    """Fill `out` with the centred rows, each times its root."""
    for i in range(numbers.shape[0]):
        row, target = numbers[i], out[i]
        for j in range(numbers.shape[1]):
            target[j] = (row[j] - center[j]) * roots[i]


@kernel("real vec vec Vec")
def add_centered_sums(numbers: Array, center: Array, values: Array, out: Array) -> None:
    """Add ``(numbers - center)' values``. The inner loop runs along the longer side of a tile."""
    n, width = numbers.shape
    if width >= NARROW:
        for i in range(n):
            for j in range(width):
                out[j] += values[i] * (numbers[i, j] - center[j])
        return
    for top in range(0, n, TILE):
        for j in range(width):
            total = 0.0
            for i in range(np.uint32(top), np.uint32(min(top + TILE, n))):
                total += values[i] * (numbers[i, j] - center[j])
            out[j] += total


@kernel("mat vec vec vec Mat Mat Vec")
def add_narrow_products(
    numbers: Array,
    center: Array,
    weights: Array,
    values: Array,
    tile: Array,
    gram: Array,
    sums: Array,
) -> None:
    """Add the lower half of ``Z'WZ``, and ``Z' values``, for few centred columns Z.

    `tile` has a line of workspace for each column.
    """
    n, width = numbers.shape
    for top in range(0, n, tile.shape[1]):
        size, own_weights, own_values = min(tile.shape[1], n - top), weights[top:], values[top:]
        for a in range(width):
            left, middle, total = tile[a], center[a], 0.0
            for i in range(size):
                left[i] = numbers[np.uint32(top + i), a] - middle
            for i in range(size):
                total += own_values[i] * left[i]
            sums[a] += total
            for b in range(a + 1):
                right, total = tile[b], 0.0
                for i in range(size):
                    total += own_weights[i] * left[i] * right[i]
                gram[a, b] += total


@kernel("codes vec vec vec mat vec Mat")
def add_moments_by_code(
    codes: Array,
    squares: Array,
    values: Array,
    weights: Array,
    numbers: Array,
    center: Array,
    out: Array,
) -> None:
    """Add to the row of `out` that its code names: a row's square, value, and weighted numbers."""
    width, two = numbers.shape[1], np.uint64(2)
    for i in range(len(codes)):
        code, weight = np.uint32(codes[i]), weights[i]
        out[code, 0] += squares[i]
        out[code, 1] += values[i]
        if width >= NARROW:
            for j in range(np.uint64(width)):
                out[code, two + j] += weight * (numbers[i, j] - center[j])
            continue
        for k in range(NARROW):
            if k == width:
                break
            out[code, 2 + k] += weight * (numbers[i, k] - center[k])


@kernel("codes vec Vec")
def add_values_by_code(codes: Array, values: Array, out: Array) -> None:
    for i in range(len(codes)):
        out[np.uint32(codes[i])] += values[i]


@kernel("codes vec mat vec Mat")
def add_rows_by_code(
    codes: Array, weights: Array, numbers: Array, center: Array, out: Array
) -> None:
    """Add each centred row, times its weight, to the row of `out` that its code names."""
    for i in range(len(codes)):
        code = np.uint32(codes[i])
        for j in range(np.uint32(numbers.shape[1])):
            out[code, j] += weights[i] * (numbers[i, j] - center[j])


@kernel("codes vec codes codes codes vec Mat")
def add_table_rows_by_code(
    groups: Array,
    weights: Array,
    codes: Array,
    starts: Array,
    columns: Array,
    values: Array,
    out: Array,
) -> None:
    """Add row ``codes[i]`` of a table, times its weight, to row ``groups[i]`` of `out`."""
    for i in range(len(groups)):
        group, code = np.uint32(groups[i]), np.uint32(codes[i])
        for k in range(np.uint32(starts[code]), np.uint32(starts[code + np.uint32(1)])):
            out[group, np.uint32(columns[k])] += weights[i] * values[k]


@kernel("vec codes codes codes vec codes codes codes vec Mat")
def add_table_products(
    weights: Array,
    left_codes: Array,
    left_starts: Array,
    left_columns: Array,
    left_values: Array,
    right_codes: Array,
    right_starts: Array,
    right_columns: Array,
    right_values: Array,
    out: Array,
) -> None:
    """Add ``sum_i w_i a_i b_i'``, where a_i and b_i are the rows that i has in two tables."""
    one = np.uint32(1)
    for i in range(len(weights)):
        left, right = np.uint32(left_codes[i]), np.uint32(right_codes[i])
        first, last = np.uint32(right_starts[right]), np.uint32(right_starts[right + one])
        for a in range(np.uint32(left_starts[left]), np.uint32(left_starts[left + one])):
            column, weighed = np.uint32(left_columns[a]), weights[i] * left_values[a]
            for b in range(first, last):
                out[column, np.uint32(right_columns[b])] += weighed * right_values[b]


@kernel("mat mat ints Mat")
def products_by_run(left: Array, right: Array, ends: Array, out: Array) -> None:
    """For each run of positions, fill `out` with ``left[:, run] @ right[:, run].T`` in turn."""
    start = 0
    for k in range(len(ends)):
        for a in range(left.shape[0]):
            one = left[a, start : ends[k]]
            for b in range(right.shape[0]):
                other, total = right[b, start : ends[k]], 0.0
                for i in range(len(one)):
                    total += one[i] * other[i]
                out[k * left.shape[0] + a, b] = total
        start = ends[k]
