"""Columns of a design matrix whose values are looked up in a small table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from modac.numerics import kernels
from modac.numerics.arrays import Array, Index, taken
from modac.numerics.codes import distinct_keys, scrambled, sums_by_code
from modac.numerics.number_columns import as_vector


class TableSums(NamedTuple):
    """Of a lookup A: the weight of each row of its table, ``A' values`` and ``A'W numbers``."""

    weights: Array
    with_values: Array
    with_numbers: Array


@dataclass(frozen=True)
class Lookup:
    """The matrix whose row i is ``scale[i] * table[codes[i]]``.

    The sparse table is as wide as the whole design. For a factor it has a row for each level, and
    for several factors one for each combination of their levels. Its methods first sum over the
    rows of each code, and so multiply by a row of the table only once.

    Attributes
    ----------
    columns
        Marks the columns that it fills.
    scale
        The number that a factor interacts with, if there is one.
    full
        Marks the columns in which every row of an unscaled table has an entry. Only those can be
        centred without filling the table.
    """

    codes: Array
    table: sparse.csr_array
    columns: Array
    scale: Array | None
    full: Array

    @classmethod
    def of(cls, codes: Array, table: Any, columns: Array, scale: Array | None = None) -> "Lookup":
        table = sparse.csr_array(table)
        table.indptr, table.indices = map(_as_codes, (table.indptr, table.indices))
        entries = np.bincount(table.indices, minlength=table.shape[1])
        full = (entries == max(table.shape[0], 1)) & (scale is None)
        return cls(_as_codes(codes), table, columns, scale, full)

    @classmethod
    def stack(cls, parts: Sequence["Lookup"]) -> "Lookup":
        """The parts' rows in turn, with one table in which no row is repeated."""
        table = sparse.csr_array(sparse.vstack([part.table for part in parts], format="csr"))
        first, places = distinct_keys(_row_hashes(table))
        renumbered = np.split(_as_codes(places), np.cumsum([part.size for part in parts]))
        codes = [new.take(part.codes) for part, new in zip(parts, renumbered, strict=False)]
        scale = None
        if any(part.scale is not None for part in parts):
            scale = np.concatenate([part._scaled(np.ones(len(part.codes))) for part in parts])
        return cls.of(np.concatenate(codes), table[first], parts[0].columns, scale)

    @property
    def size(self) -> int:
        """The number of the table's rows."""
        return int(self.table.shape[0])

    def take(self, index: Index) -> "Lookup":
        """Select rows. Where the table would outnumber them, it is cut down to theirs."""
        codes, table = taken(self.codes, index), self.table
        scale = None if self.scale is None else taken(self.scale, index)
        if self.size <= len(codes):
            return Lookup(codes, table, self.columns, scale, self.full)
        return Lookup.of(np.arange(len(codes)), table[codes], self.columns, scale)

    def times(self, matrix: Any, columns: Array) -> "Lookup":
        """Its product with a sparse matrix, which fills only the marked `columns`."""
        return Lookup.of(self.codes, self.table @ matrix, columns, self.scale)

    def centered(self, center: Array) -> "Lookup":
        """With `center` taken from every row. It must be zero outside the `full` columns."""
        if not center.any():
            return self
        table = self.table
        values = table.data - center.take(table.indices)
        moved = sparse.csr_array((values, table.indices, table.indptr), table.shape)
        return replace(self, table=moved)

    def _scaled(self, weights: Array) -> Array:
        return weights if self.scale is None else weights * self.scale

    def add_to(self, product: Array, by_code: Array, rows: slice = slice(None)) -> None:
        """Add the product of some rows with `coef`, given ``by_code = table @ coef``."""
        if self.scale is None and by_code.ndim == 1:
            kernels.add_looked_up(self.codes[rows], as_vector(by_code), product)
            return
        values = by_code.take(self.codes[rows], axis=0)
        product += values if self.scale is None else (values.T * self.scale[rows]).T

    def beside_numbers(self, by_code: Array, rows: slice, numbers: Array, coef: Array) -> Array:
        """The same product of an unscaled lookup with a matrix, plus ``numbers @ coef``."""
        product = np.empty((len(numbers), coef.shape[1]))
        coef, by_code = as_vector(coef), as_vector(by_code)
        kernels.multiply_and_look_up(numbers, coef, self.codes[rows], by_code, product)
        return product

    def rmatvec(self, weights: Array) -> Array:
        return sums_by_code(self.codes, self.size, self._scaled(weights)) @ self.table

    def rarest_counts(self, copies: Array) -> Array:
        """For each row, the least number of rows that have an entry in one of its columns."""
        table, lengths = self.table, np.diff(self.table.indptr)
        by_entry = np.repeat(sums_by_code(self.codes, self.size, copies), lengths)
        counts = np.append(np.bincount(table.indices, by_entry).take(table.indices), np.inf)
        least = np.where(lengths > 0, np.minimum.reduceat(counts, table.indptr[:-1]), np.inf)
        return least.take(self.codes)

    def add_sums_by(
        self, groups: Array, weights: Array, out: Array, rows: Index = slice(None)
    ) -> None:
        """Add each of these rows, times its weight, to the row of `out` that its group names."""
        weights = weights if self.scale is None else weights * self.scale[rows]
        kernels.add_table_rows_by_code(groups, weights, self.codes[rows], *self._arrays, out)

    def moments(self, weights: Array, values: Array, numbers: Array, center: Array) -> TableSums:
        """The sums by code from which all its products with these follow, in one loop."""
        weights, sums = self._scaled(weights), np.zeros((self.size, 2 + numbers.shape[1]))
        squares, values = self._scaled(weights), self._scaled(values)
        kernels.add_moments_by_code(self.codes, squares, values, weights, numbers, center, sums)
        products = self.table.T @ sums
        return TableSums(as_vector(sums[:, 0]), products[:, 1], products[:, 2:])

    def add_gram(self, moments: TableSums, out: Array) -> None:
        """Add ``A'WA``, where A is this matrix."""
        each, arrays = np.arange(self.size, dtype=np.int32), self._arrays
        kernels.add_table_products(moments.weights, each, *arrays, each, *arrays, out)

    def add_products(self, other: "Lookup", weights: Array, out: Array) -> None:
        """Add ``A'WB``, where B is another lookup of the same rows."""
        weights, cells = other._scaled(self._scaled(weights)), self.size * other.size
        if 0 < cells <= min(len(weights), np.iinfo(np.int32).max):
            # The weights of each pair of codes are summed first, since pairs are fewer than rows.
            pairs = self.codes * np.int32(other.size) + other.codes
            by_pair = sums_by_code(pairs, cells, weights).reshape(self.size, other.size)
            out += self.table.T @ (by_pair @ other.table)
            return
        kernels.add_table_products(
            weights, self.codes, *self._arrays, other.codes, *other._arrays, out
        )

    @property
    def _arrays(self) -> tuple[Array, Array, Array]:
        return self.table.indptr, self.table.indices, self.table.data


def _as_codes(values: Array) -> Array:
    return np.ascontiguousarray(values, dtype=np.int32)


def _row_hashes(table: sparse.csr_array) -> Array:
    """Sums, modulo 2^64, of a hash of each entry's column and value."""
    entries = scrambled(scrambled(table.indices) ^ table.data.view(np.uint64))
    running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(entries)])
    return running[table.indptr[1:]] - running[table.indptr[:-1]]
