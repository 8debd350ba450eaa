"""Groups of rows, such as clusters or sites, as codes; and sums over their rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from modac.numerics import kernels
from modac.numerics.arrays import Array, Index, taken
from modac.numerics.equal_rows import equal_values


@dataclass(frozen=True)
class Codes:
    """Row i belongs to the group with the key ``keys[codes[i]]``.

    A key is a 64-bit number that stands for a label. Each block of rows numbers its groups in its
    own way, but a label has the same key in all blocks. A key need not have a row.
    """

    codes: Array
    keys: Array

    @classmethod
    def of_keys(cls, keys: Array) -> "Codes":
        """From each row's key. The groups are numbered in the order of their first rows."""
        first, places = distinct_keys(keys)
        return cls(places, keys[first])

    @classmethod
    def one_group(cls, n: int) -> "Codes":
        return cls(np.zeros(n, np.int32), np.zeros(1, np.uint64))

    @classmethod
    def stack(cls, parts: Sequence["Codes"]) -> "Codes":
        merged = cls.of_keys(np.concatenate([part.keys for part in parts]))
        renumbered = np.split(merged.codes, np.cumsum([len(part.keys) for part in parts]))
        codes = [new.take(part.codes) for part, new in zip(parts, renumbered, strict=False)]
        return cls(np.concatenate(codes), merged.keys)

    def __len__(self) -> int:
        return len(self.codes)

    def take(self, index: Index) -> "Codes":
        """Select rows. Where keys would outnumber them, only those with a row are kept."""
        codes = taken(self.codes, index)
        if len(self.keys) <= len(codes):
            return Codes(codes, self.keys)
        first, places = distinct_keys(codes)
        return Codes(places, self.keys[codes[first]])

    def without_unused(self) -> "Codes":
        """Keep only the keys that have a row."""
        is_used = np.zeros(len(self.keys), dtype=bool)
        is_used[self.codes] = True
        if is_used.all():
            return self
        return Codes((np.cumsum(is_used, dtype=np.int32) - 1).take(self.codes), self.keys[is_used])

    def crossed(self, other: "Codes") -> "Codes":
        """The groups of rows that share both their groups."""
        return Codes.of_keys(scrambled(self.keys).take(self.codes) ^ other.keys.take(other.codes))

    def sums(self, values: Array) -> Array:
        """For each key, the sum of the values of its rows: numbers, or the rows of a matrix."""
        return sums_by_code(self.codes, len(self.keys), values)


@dataclass(frozen=True)
class KeyIndex:
    """Finds keys in a list of all of them. It holds no label, and so is small enough to send.

    A binary search among a million keys would wait for memory at each of its steps. So the keys'
    hashes are sorted, and a hash's leading bits tell where to begin looking for it.
    """

    keys: Array

    def __len__(self) -> int:
        return len(self.keys)

    def __reduce__(self) -> tuple[Any, ...]:
        return KeyIndex, (self.keys,)

    @cached_property
    def _table(self) -> tuple[Array, Array, Array, np.uint64]:
        """The sorted hashes, their keys' positions, the starts, and the shift that picks one."""
        hashes = scrambled(self.keys)
        order = np.argsort(hashes).astype(np.int32)
        bits = len(self).bit_length() + 1  # so that most starts have at most one key
        shift = np.uint64(64 - bits)
        counts = np.bincount((hashes >> shift).view(np.int64), minlength=2**bits)
        starts = (np.cumsum(counts) - counts).astype(np.int32)
        # The largest possible hash at the end stops every search.
        return np.append(hashes[order], ~np.uint64(0)), np.append(order, 0), starts, shift

    def positions(self, keys: Array) -> Array:
        """Where each key stands in the list. One that it does not have gets any position."""
        listed, order, starts, shift = self._table
        hashes = scrambled(keys)
        places = starts.take((hashes >> shift).view(np.int64))
        behind = np.flatnonzero(listed.take(places) < hashes)
        while len(behind):
            places[behind] += 1
            behind = behind[listed.take(places[behind]) < hashes[behind]]
        return order.take(places)

    def has(self, keys: Array) -> Array:
        return self.keys[self.positions(keys)] == keys


def distinct_keys(keys: Array) -> tuple[Array, Array]:
    """The position of each distinct key's first occurrence, and each key's place among those."""
    found = equal_values(keys, len(keys))
    assert found is not None, "no more keys can differ than there are"
    return found


def scrambled(numbers: Array) -> Array:
    """A one-to-one hash of 64-bit numbers: the last step of SplitMix64 (Steele et al., 2014)."""
    mixed = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))


def sums_by_code(codes: Array, count: int, values: Array) -> Array:
    """For each of `count` codes, the sum of the values of its rows."""
    if count == 1:
        return values.sum(axis=0, keepdims=True, dtype=float)
    out, values = np.zeros((count, *values.shape[1:])), np.ascontiguousarray(values, dtype=float)
    if values.ndim == 1:
        kernels.add_values_by_code(codes, values, out)
    else:
        kernels.add_rows_by_code(codes, np.ones(len(codes)), values, np.zeros(out.shape[1]), out)
    return out


@dataclass(frozen=True)
class GroupTotals:
    """A row of sums for each group. A group that spans blocks adds up by its key.

    `parts` are pairs of keys and sums that have not been merged yet.
    """

    parts: tuple[tuple[Array, Array], ...]

    @classmethod
    def of(cls, keys: Array, sums: Array) -> "GroupTotals":
        return cls(((keys, sums),))

    def __add__(self, other: "GroupTotals") -> "GroupTotals":
        joined = GroupTotals(self.parts + other.parts)
        is_due = is_time_to_merge([len(keys) for keys, _ in joined.parts])
        return GroupTotals((joined._merged,)) if is_due else joined

    @cached_property
    def _merged(self) -> tuple[Array, Array]:
        if len(self.parts) == 1:
            return self.parts[0]
        keys, sums = (np.concatenate(part) for part in zip(*self.parts, strict=True))
        groups = Codes.of_keys(keys)
        return groups.keys, groups.sums(sums)

    @property
    def keys(self) -> Array:
        return self._merged[0]

    @property
    def sums(self) -> Array:
        return self._merged[1]


@dataclass(frozen=True)
class NumberedTotals:
    """The same for groups that are numbered from 0 to `count`, and so need no search.

    `parts` have the numbers of some groups, or None for all in turn; and their rows of sums.
    """

    count: int
    parts: tuple[tuple[Array | None, Array], ...]

    def __add__(self, other: "NumberedTotals") -> "NumberedTotals":
        joined = NumberedTotals(self.count, self.parts + other.parts)
        is_due = sum(len(sums) for _, sums in joined.parts) > 2 * self.count
        return NumberedTotals(self.count, ((None, joined.sums),)) if is_due else joined

    @property
    def sums(self) -> Array:
        total = np.zeros((self.count, self.parts[0][1].shape[1]))
        for numbers, sums in self.parts:
            if numbers is None:
                total += sums
            else:
                ones, no_center = np.ones(len(sums)), np.zeros(total.shape[1])
                codes, rows = numbers.astype(np.int32), np.ascontiguousarray(sums)
                kernels.add_rows_by_code(codes, ones, rows, no_center, total)
        return total


def is_time_to_merge(sizes: Sequence[int]) -> bool:
    """Merging only when the later parts outgrow the first keeps the total cost near linear."""
    return sum(sizes[1:]) > sizes[0]
