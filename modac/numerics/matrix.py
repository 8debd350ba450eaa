"""The design matrix X of a block of rows, and every product that a fit takes of it."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from modac.numerics import kernels, number_columns
from modac.numerics.arrays import Array, Index, filled, runs, taken
from modac.numerics.codes import Codes, sums_by_code
from modac.numerics.lookup import Lookup
from modac.numerics.number_columns import LEAST_SLAB_ROWS, as_vector, slab_rows

# The rows that a pass works on at once, and their numbers, stay in the processor's shared cache.
_PASS_ROWS, _PASS_CELLS = 2**17, 2**20
# Work on a table is small beside that on the rows once there are so many rows for each of its own.
ROWS_PER_CODE = 8
# With fewer columns of numbers than this, reading them takes longer than multiplying them.
_FEW_NUMBERS = 12
# Each pair of lookups takes a loop over the rows, so their cost grows with the square.
_FEW_LOOKUPS = 2
# The most cells of a table's product with a matrix that are held at once, which is 32 MB.
_PRODUCT_CELLS = 2**22


@dataclass(frozen=True)
class RowMatrix:
    """A design matrix, as columns of numbers plus `lookups` for the terms that have few values.

    A factor thus costs a row one code, however many dummies it has. No other code needs to know
    which columns are held in which way.

    Attributes
    ----------
    held
        The numbers, as a C-ordered array with a row for each of the matrix's. Those that lose
        nothing in single precision are stored and sent in it.
    columns
        The positions, in ascending order, that the columns of numbers have among all `width`.
    """

    held: Array
    columns: Array
    width: int
    lookups: tuple[Lookup, ...] = ()

    # Without this, NumPy would take the matrix for a single object in ``array @ matrix``.
    __array_ufunc__ = None

    @classmethod
    def of(cls, x: Array) -> "RowMatrix":
        """A matrix of numbers alone. It shares the memory of a C-ordered array of floats."""
        return cls(np.ascontiguousarray(x, dtype=float), np.arange(x.shape[1]), x.shape[1])

    def __reduce__(self) -> tuple[Any, ...]:
        return RowMatrix, (
            number_columns.narrowed(self.held),
            self.columns,
            self.width,
            self.lookups,
        )

    @cached_property
    def numbers(self) -> Array:
        """The numbers in double precision."""
        return self.held.astype(float, copy=False)

    @property
    def _for_rounds(self) -> Array:
        """The numbers for the products of a round. Few columns cost little to widen."""
        return self.held if len(self.columns) >= kernels.NARROW else self.numbers

    def __len__(self) -> int:
        return len(self.held)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.held), self.width

    @property
    def pass_rows(self) -> int:
        """How many rows a pass should work on at once."""
        cached = min(_PASS_CELLS // max(len(self.columns), 1), _PASS_ROWS)
        # Each run of rows has a cost for every row of a table, and for every cell of X'WX.
        for_tables = [ROWS_PER_CODE * lookup.size + self.width**2 for lookup in self.lookups]
        return max(cached, 4 * LEAST_SLAB_ROWS, *for_tables)

    @property
    def has_cheap_gram(self) -> bool:
        """Whether X'WX takes little longer than X'r does."""
        return 1 <= len(self.lookups) <= _FEW_LOOKUPS and len(self.columns) < _FEW_NUMBERS

    def take(self, rows: Index) -> "RowMatrix":
        lookups = tuple(lookup.take(rows) for lookup in self.lookups)
        return RowMatrix(taken(self.held, rows), self.columns, self.width, lookups)

    def __matmul__(self, coef: Array) -> Array:
        """``X @ coef``, for a vector or a matrix with a row for each column of X."""
        product = number_columns.times(self._for_rounds, coef[self.columns])
        for lookup in self.lookups:
            lookup.add_to(product, lookup.table @ coef)
        return product

    def products_by_slab(self, matrix: Array) -> Iterator[tuple[slice, Array]]:
        """``X @ matrix`` a slab of rows at a time, for a product that is too large to hold."""
        spans, k = runs(len(self), slab_rows(matrix.shape[1])), matrix.shape[1]
        if any(lookup.size * k > _PRODUCT_CELLS for lookup in self.lookups):
            yield from ((span, self.take(span) @ matrix) for span in spans)
            return
        by_code, own = [lookup.table @ matrix for lookup in self.lookups], matrix[self.columns]
        # BLAS is slow for few columns, so those are multiplied while the first lookup is read.
        first = self.lookups[0] if self.lookups else None
        is_joint = first is not None and first.scale is None and len(own) < kernels.NARROW
        for span in spans:
            if first is not None and is_joint:
                product = first.beside_numbers(by_code[0], span, self.numbers[span], own)
            else:
                product = number_columns.times(self.held[span], own)
            for lookup, values in zip(self.lookups[is_joint:], by_code[is_joint:], strict=True):
                lookup.add_to(product, values, span)
            yield span, product

    def squared_lengths(self, matrix: Array) -> Array:
        """Those of the rows of ``X @ matrix``. With a factor of ``J^-1``, they are ``x'J^-1 x``."""
        lengths = np.empty(len(self))
        for span, product in self.products_by_slab(matrix):
            lengths[span] = np.einsum("ij,ij->i", product, product)
        return lengths

    def usable_center(self, center: Array) -> Array:
        """The centre, with 0 for the columns of mostly zeros, which centring would fill."""
        usable = np.zeros(self.width, dtype=bool)
        usable[self.columns] = True
        for lookup in self.lookups:
            usable |= lookup.full
        return center * usable

    def _centered(self, center: Array) -> tuple[Array, list[Lookup], Array]:
        """The centre of the numbers, the centred lookups, and the part of `center` that is left."""
        left, lookups = center.copy(), []
        left[self.columns] = 0.0
        for lookup in self.lookups:
            lookups.append(lookup.centered(left * lookup.full))
            left[lookup.full] = 0.0
        return center[self.columns], lookups, left

    def rmatvec(self, values: Array, center: Array | None = None) -> Array:
        """``(X - center)' values``."""
        own_center, lookups, left = self._centered(
            np.zeros(self.width) if center is None else center
        )
        product = -left * values.sum() if left.any() else np.zeros(self.width)
        product[self.columns] = number_columns.centered_sums(self._for_rounds, own_center, values)
        for lookup in lookups:
            product += lookup.rmatvec(values)
        return product

    def gram(self, weights: Array, center: Array | None = None) -> Array:
        """``(X - center)' W (X - center)``. The weights may be negative."""
        return self.normal_equations(weights, None, center)[0]

    def normal_equations(
        self, weights: Array, values: Array | None, center: Array | None = None
    ) -> tuple[Array, Array]:
        """`gram` of the weights and `rmatvec` of the values, from one reading of the rows.

        Columns are centred before they are multiplied, which keeps the digits that a raw year
        would cost. Only what is not `usable_center` is taken off afterwards.
        """
        center = np.zeros(self.width) if center is None else center
        own_center, lookups, left = self._centered(center)
        weights, values = as_vector(weights), None if values is None else as_vector(values)
        gram, sums = of_numbers = number_columns.centered_products(
            self._for_rounds, own_center, weights, values
        )
        values = filled(weights.shape, 0.0) if values is None else values
        if len(self.columns) < self.width or lookups:
            gram, sums = np.zeros((self.width, self.width)), np.zeros(self.width)
            moments = [one.moments(weights, values, self.numbers, own_center) for one in lookups]
            for one, other in itertools.combinations(lookups, 2):
                one.add_products(other, weights, gram)
            for own in moments:
                gram[:, self.columns] += own.with_numbers
                sums += own.with_values
            gram += gram.T
            for lookup, own in zip(lookups, moments, strict=True):
                lookup.add_gram(own, gram)
            gram[np.ix_(self.columns, self.columns)] += of_numbers[0]
            sums[self.columns] += of_numbers[1]
        if left.any():
            # For Z with the sums s: (Z - d)'W(Z - d) = Z'WZ - d s' - s d' + sum(w) d d'.
            half = np.outer(left, self.rmatvec(weights, center - left) - weights.sum() * left / 2)
            gram -= half + half.T
            sums -= left * values.sum()
        return gram, sums

    def sums_by(self, groups: Codes, values: Array, center: Array | None = None) -> Array:
        """For each group, the sum of ``values[i] * (x_i - center)`` over its rows."""
        own_center, lookups, left = self._centered(
            np.zeros(self.width) if center is None else center
        )
        count, values = len(groups.keys), as_vector(values)
        sums = of_numbers = np.zeros((count, len(self.columns)))
        kernels.add_rows_by_code(groups.codes, values, self.numbers, own_center, of_numbers)
        if len(self.columns) < self.width:
            sums = np.zeros((count, self.width))
            sums[:, self.columns] = of_numbers
        for lookup in lookups:
            lookup.add_sums_by(groups.codes, values, sums)
        return sums - np.outer(groups.sums(values), left) if left.any() else sums

    def sums_by_run(self, ends: Array, values: Array, center: Array) -> Array:
        """`sums_by` for each row of `values`, where the groups are runs that stop at `ends`.

        The result's axes are the groups, the rows of `values`, and the columns.
        """
        sums = np.zeros((len(ends), len(values), self.width))
        if self.lookups:
            codes = np.repeat(np.arange(len(ends), dtype=np.int32), np.diff(ends, prepend=0))
            groups, rest = Codes(codes, np.arange(len(ends))), center.copy()
            rest[self.columns] = 0.0
            sums += self.of_lookups()._sums_of_each(groups, values, rest)
        centered = self.numbers.T - center[self.columns, None]
        sums[..., self.columns] += products_by_run(values, centered, ends)
        return sums

    def _sums_of_each(self, groups: Codes, values: Array, center: Array) -> Array:
        """`sums_by` of a matrix of lookups alone, for each row of `values`."""
        _, lookups, left = self._centered(center)
        sums = np.zeros((len(values), len(groups.keys), self.width))
        for line, out in zip(values, sums, strict=True):
            for lookup in lookups:
                lookup.add_sums_by(groups.codes, as_vector(line), out)
        totals = sums_by_code(groups.codes, len(groups.keys), values.T)
        return sums.transpose(1, 0, 2) - totals[..., None] * left

    def dense(self, rows: Index = slice(None)) -> Array:
        """These rows as a plain array, which may share the matrix's memory."""
        numbers = taken(self.held, rows).astype(float, copy=False)
        if len(self.columns) == self.width and not self.lookups:
            return numbers
        x = np.zeros((len(numbers), self.width))
        x[:, self.columns] = numbers
        for lookup in self.lookups:
            lookup.add_sums_by(np.arange(len(x), dtype=np.int32), np.ones(len(x)), x, rows)
        return x

    def dense_slabs(self) -> Iterator[tuple[slice, Array]]:
        return ((span, self.dense(span)) for span in runs(len(self), slab_rows(self.width)))

    def telling_columns(self) -> Iterator[Array]:
        """Vectors in all of which two rows agree only if they are equal, the most telling first."""
        yield from (column.astype(float, copy=False) for column in self.held.T[::-1])
        yield from (lookup.scale for lookup in self.lookups if lookup.scale is not None)
        yield from (lookup.codes for lookup in self.lookups)

    def rarest_counts(self, copies: Array) -> Array:
        """For each row, how many rows have the rarest of its dummies; at most, all of them."""
        least = np.full(len(self), copies.sum())
        for lookup in self.lookups:
            np.minimum(least, lookup.rarest_counts(copies), out=least)
        return least

    def of_lookups(self) -> "RowMatrix":
        """The matrix with zeros in place of its `numbers`, for a kernel that takes those itself."""
        return RowMatrix(np.empty((len(self), 0)), self.columns[:0], self.width, self.lookups)

    def select(self, columns: Array) -> "RowMatrix":
        """The columns in a mask."""
        own, places = columns[self.columns], np.cumsum(columns) - 1
        lookups = tuple(
            Lookup.of(one.codes, one.table[:, columns], one.columns[columns], one.scale)
            for one in self.lookups
            if one.columns[columns].any()
        )
        numbers = self.held if own.all() else self.held.compress(own, axis=1)
        return RowMatrix(numbers, places[self.columns[own]], int(columns.sum()), lookups)

    def times(self, matrix: Array) -> "RowMatrix":
        """``X @ matrix`` as a matrix of this kind, for constraints and changes of basis.

        A new column that is made from one lookup's columns alone stays a lookup.
        """
        uses = [matrix[lookup.columns].any(axis=0) for lookup in self.lookups]
        is_number = matrix[self.columns].any(axis=0) | (np.sum(uses, axis=0) > 1)
        lookups = tuple(
            lookup.times(sparse.csr_array(matrix * stays), stays)
            for lookup, used in zip(self.lookups, uses, strict=True)
            if (stays := used & ~is_number).any()
        )
        numbers = self @ matrix[:, is_number]
        return RowMatrix(numbers, np.flatnonzero(is_number), matrix.shape[1], lookups)

    def beside(self, other: "RowMatrix") -> "RowMatrix":
        """These columns, followed by those of another matrix of the same rows."""
        width = self.width + other.width
        lookups = tuple(
            lookup.times(
                sparse.eye(part.width, width, start, format="csr"),
                np.pad(lookup.columns, (start, width - start - part.width)),
            )
            for part, start in ((self, 0), (other, self.width))
            for lookup in part.lookups
        )
        columns = np.concatenate([self.columns, self.width + other.columns])
        return RowMatrix(np.hstack([self.numbers, other.numbers]), columns, width, lookups)

    def minus(self, groups: Codes, by_group: Array) -> "RowMatrix":
        """X with ``by_group[k]`` taken from each row of group k, such as the group's means."""
        numbers = self.numbers - by_group[:, self.columns].take(groups.codes, axis=0)
        rest = -by_group
        rest[:, self.columns] = 0.0
        further = (
            (Lookup.of(groups.codes, rest, np.asarray(rest.any(axis=0))),) if rest.any() else ()
        )
        return RowMatrix(numbers, self.columns, self.width, self.lookups + further)

    @classmethod
    def stack(cls, parts: Sequence["RowMatrix"]) -> "RowMatrix":
        """The rows of several matrices of one design in turn.

        The parts may hold a column in different ways. It is a number here if it is one in any of
        them, and columns share a lookup here if they do so in all of them.
        """
        parts = [part for part in parts if len(part)] or parts[:1]
        is_number = np.zeros(parts[0].width, dtype=bool)
        for part in parts:
            is_number[part.columns] = True
        numbers = np.concatenate([part.select(is_number).dense() for part in parts])
        owners = np.array([part._owners() for part in parts])
        lookups = []
        for owner in np.unique(owners[:, ~is_number], axis=1).T if not is_number.all() else ():
            columns = (owners == owner[:, None]).all(axis=0) & ~is_number
            own = (part.lookups[k] for part, k in zip(parts, owner, strict=True))
            lookups.append(Lookup.stack([_restricted(lookup, columns) for lookup in own]))
        return cls(numbers, np.flatnonzero(is_number), len(is_number), tuple(lookups))

    def _owners(self) -> Array:
        """For each column, the position of the lookup that fills it."""
        owners = np.zeros(self.width, dtype=int)
        for k, lookup in enumerate(self.lookups):
            owners[lookup.columns] = k
        return owners


def products_by_run(left: Array, right: Array, ends: Array) -> Array:
    """``left[:, run] @ right[:, run].T`` for each of the runs that stop at `ends`."""
    if len(ends) == 1:
        return np.dot(left, right.T)[None]
    out = np.empty((len(ends) * len(left), len(right)))
    kernels.products_by_run(np.ascontiguousarray(left), np.ascontiguousarray(right), ends, out)
    return out.reshape(len(ends), len(left), len(right))


def _restricted(lookup: Lookup, columns: Array) -> Lookup:
    if np.array_equal(lookup.columns, columns):
        return lookup
    return lookup.times(sparse.diags(1.0 * columns, format="csr"), columns)
