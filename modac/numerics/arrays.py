"""The type of an array, and what NumPy lacks for working on runs of rows."""

import functools
import math
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# Rows by position, by mask or by slice.
Index: TypeAlias = Array | slice

# The longest vector of one repeated value that is kept for all to share, which is 8 MB.
_MOST_SHARED = 2**20


def filled(shape: tuple[int, ...], value: float) -> Array:
    """An array of one value, which must not be written to. As a rule it takes no new memory."""
    size = math.prod(shape)
    if size > _MOST_SHARED:
        return np.full(shape, value) if value else np.zeros(shape)
    return _shared(value, 1 << (size - 1).bit_length())[:size].reshape(shape)


@functools.cache
def _shared(value: float, size: int) -> Array:
    array = np.full(size, value) if value else np.zeros(size)
    array.flags.writeable = False
    return array


def taken(array: Array, index: Index) -> Array:
    """``array[index]``, which NumPy's own indexing does several times slower for short rows."""
    if isinstance(index, slice):
        return array[index]
    return array.compress(index, axis=0) if index.dtype == bool else array.take(index, axis=0)


def runs(n: int, height: int) -> Iterator[slice]:
    """Cut n rows into runs of equal length, of at most `height` rows each."""
    count = -(-n // height)
    return (slice(k * n // count, (k + 1) * n // count) for k in range(count))


def spread_places(n: int, size: int) -> Array:
    """Positions among n that are evenly spread, with a jitter so that no period is picked out."""
    places = (np.arange(size) + np.random.default_rng(0).random(size)) * (n / size)
    return places.astype(int).clip(max=n - 1)


def narrowest(codes: Array, count: int) -> Array:
    """Codes from 0 to below `count`, in the smallest type that holds them."""
    return codes.astype(np.min_scalar_type(count), copy=False)
