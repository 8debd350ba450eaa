"""Number the distinct values of a vector, or the distinct rows of several, by hashing."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from modac.numerics.arrays import Array
from modac.numerics.jit import kernel


class Distinct(NamedTuple):
    """The position of each distinct row's first copy, and each row's place among those."""

    first: Array
    places: Array


def equal_values(values: Array, limit: int) -> Distinct | None:
    """Of whole numbers, or of floats by their bits. None if over `limit` differ, or soon will."""
    keys = values.view(np.int64) if values.dtype in (np.float64, np.uint64) else values
    keys, places, room = np.ascontiguousarray(keys, np.int64), np.empty(len(keys), np.int32), 2048
    while True:
        # A small table stays in the cache, and fills so soon that trying it costs little.
        first = np.empty(min(room, max(limit, 1)), np.int64)
        count = _number(keys, np.full(2 ** (8 * len(first) - 1).bit_length(), -1), first, places)
        if count >= 0:
            return Distinct(first[:count], places)
        # Among s values drawn from `limit` distinct ones, about s^2 / (2 limit) are repeats.
        seen = -count
        hopeless = seen - room < min(seen**2 / (4 * limit), seen / 3) and limit < len(keys)
        if room >= limit or hopeless:
            return None
        room *= 32


def count_codes(codes: Array, count: int) -> Array:
    """How often each of `count` codes occurs. NumPy's `bincount` would first widen them all."""
    copies = np.zeros(count, np.int64)
    _count(codes, copies)
    return copies


def equal_rows(columns: Iterable[tuple[Array, int]], n: int, limit: int) -> Distinct | None:
    """The same for rows. Each column comes as codes from 0, with the number of possible ones."""
    keys, span = np.zeros(n, np.int64), 1
    for codes, count in columns:
        if span * count >= 2**62:
            if (found := equal_values(keys, limit)) is None:
                return None
            keys, span = found.places.astype(np.int64), len(found.first)
        if count > 1:
            _append_digit(np.ascontiguousarray(codes, np.int32), count, keys)
            span *= count
    return equal_values(keys, limit)


@kernel("codes Ints")
def _count(codes: Array, copies: Array) -> None:
    for code in codes:
        copies[np.uint32(code)] += 1


@kernel("codes int Ints")
def _append_digit(digits: Array, base: int, keys: Array) -> None:
    for i in range(len(keys)):
        keys[i] = keys[i] * base + digits[i]


@kernel("ints Ints Ints Codes")
def _number(keys: Array, table: Array, first: Array, places: Array) -> int:
    """`table` hashes keys, each followed by its place. If it fills, give minus the rows seen."""
    count, mask = 0, np.uint64(len(table) - 2)
    for i in range(len(keys)):
        key = keys[i]
        slot = (np.uint64(key ^ (key >> 32)) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(
            33
        ) & mask
        while table[slot] != key and table[slot + np.uint64(1)] >= 0:
            slot = (slot + np.uint64(2)) & mask
        place = table[slot + np.uint64(1)]
        if place < 0:
            if count == len(first):
                return -i
            place, first[count], table[slot], table[slot + np.uint64(1)] = count, i, key, count
            count += 1
        places[i] = place
    return count
