"""Products of the columns that a `RowMatrix` holds as plain numbers.

The numbers may be in single precision, where that holds them exactly. Every product is taken in
double precision all the same. The three products of a round read wide rows as they lie, since a
widened copy would cost as much as the product.
"""

import threading

import numpy as np

from modac.numerics import kernels
from modac.numerics.arrays import Array, filled, runs

# A dense slab has about so many cells, which is 1 MB and stays in a core's own cache.
SLAB_CELLS = 2**17
# BLAS needs about so many rows at once to reach its speed, however wide they are.
LEAST_SLAB_ROWS = 1024

_of_thread = threading.local()


def slab_rows(p: int) -> int:
    """The number of rows in a dense slab of p columns."""
    return max(SLAB_CELLS // max(p, 16), LEAST_SLAB_ROWS)


def narrowed(numbers: Array) -> Array:
    """The numbers in single precision if that loses nothing, and otherwise as they are."""
    if numbers.dtype == np.float32:
        return numbers
    single = np.empty(numbers.shape, np.float32)
    # The first row alone shows most data to need all their digits.
    for span in (slice(0, 1), *runs(len(numbers), slab_rows(numbers.shape[1]))):
        with np.errstate(over="ignore"):
            single[span] = numbers[span]
        if not (single[span] == numbers[span]).all():
            return numbers
    return single


def as_vector(values: Array) -> Array:
    return np.ascontiguousarray(values, dtype=float)


def times(numbers: Array, coef: Array) -> Array:
    """``numbers @ coef``."""
    if coef.ndim == 1 and (numbers.dtype == np.float32 or numbers.shape[1] < kernels.NARROW):
        product = np.empty(len(numbers))
        kernels.multiply(numbers, as_vector(coef), product)
        return product
    # NumPy's `dot`, unlike its ``@``, always lets other threads run.
    return np.dot(numbers, coef)


def centered_sums(numbers: Array, center: Array, values: Array) -> Array:
    """``(numbers - center)' values``."""
    sums = np.zeros(numbers.shape[1])
    if len(sums):
        kernels.add_centered_sums(numbers, center, as_vector(values), sums)
    return sums


def centered_products(
    numbers: Array, center: Array, weights: Array, values: Array | None
) -> tuple[Array, Array]:
    """``Z'WZ`` and ``Z' values``, for ``Z = numbers - center``. No values count as zeros."""
    width = numbers.shape[1]
    gram, sums = np.zeros((width, width)), np.zeros(width)
    if width >= kernels.NARROW:
        sums = sums if values is None else centered_sums(numbers, center, values)
        return _wide_gram(numbers, center, weights), sums
    if width:
        tile = np.empty((width, kernels.TILE))
        values = filled(weights.shape, 0.0) if values is None else values
        kernels.add_narrow_products(numbers, center, weights, values, tile, gram, sums)
    return gram + np.tril(gram, -1).T, sums


def _wide_gram(numbers: Array, center: Array, weights: Array) -> Array:
    """The rows are multiplied by the roots of their weights: ``A'A`` takes half the work."""
    n, width = numbers.shape
    gram, height = np.zeros((width, width)), slab_rows(width)
    is_negative, roots = weights < 0, np.sqrt(np.abs(weights), dtype=float)
    has_negative = is_negative.any()
    slab = _workspace(min(height, n), width)
    for span in runs(n, height):
        z = slab[: span.stop - span.start]
        kernels.weigh_rows(numbers[span], center, roots[span], z)
        if has_negative:
            negative, z = z[is_negative[span]], z[~is_negative[span]]
            gram -= np.dot(negative.T, negative)
        gram += np.dot(z.T, z)
    return gram


def _workspace(height: int, width: int) -> Array:
    """Room for a slab. Each thread keeps its own, since the system is slow to hand out pages."""
    if height * width > SLAB_CELLS:
        return np.empty((height, width))
    if not hasattr(_of_thread, "cells"):
        _of_thread.cells = np.empty(SLAB_CELLS)
    return _of_thread.cells[: height * width].reshape(height, width)
