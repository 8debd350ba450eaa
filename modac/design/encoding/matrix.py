"""Assemble the design matrix from the values of a formula's factors.

Terms whose factors have few values become lookups, as many together as keep a table small. All
other terms become columns of numbers.
"""

import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from modac.design.columns.distinct import LEAST_ROWS
from modac.design.design import Block, Coded, Design, products
from modac.numerics.arrays import Array, runs
from modac.numerics.equal_rows import Distinct, equal_rows
from modac.numerics.jit import kernel
from modac.numerics.lookup import Lookup
from modac.numerics.matrix import ROWS_PER_CODE, RowMatrix
from modac.numerics.number_columns import SLAB_CELLS

# Calls a function on each item, perhaps in threads.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Any]
# The rows of a table whose sums by code stay in a core's own cache, and in the shared one.
_MOST_CODES, _MOST_CELLS = 2**14, 2**16
# So few columns are quicker to multiply as numbers than to look up.
_LEAST_LOOKUP_COLUMNS = 4
# Each term costs the interpreter time for each strip, so a strip has at least so many rows.
_LEAST_STRIP_ROWS = 2048
# So many strips are made in the same memory, since the system is slow to hand out new pages.
_STRIPS_IN_TURN = 16


def in_turn(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return list(map(work, items))


def design_matrix_of(
    design: Design,
    coded: Mapping[str, Coded],
    n: int,
    mapper: Mapper = in_turn,
    entered_by: Collection[str] | None = None,
) -> tuple[RowMatrix, bool]:
    """The matrix of n rows that lack no value, and whether all its entries are finite.

    With `entered_by`, only the columns that those factors enter are filled, and the others are 0.
    Then `coded` needs only them and the factors that they interact with.
    """
    blocks = design.layout.blocks
    wanted = range(len(blocks)) if entered_by is None else _blocks_of(design, entered_by)
    builder = _Builder(design, coded, n)
    # With few rows, setting up a lookup takes longer than all that it would save.
    is_large = n >= LEAST_ROWS or (design.is_mostly_zero and n > 0)
    lookups = tuple(builder.lookups(wanted)) if is_large else ()
    is_number = np.zeros(builder.width, dtype=bool)
    for k in wanted:
        is_number[builder.spans[k]] = True
    for lookup in lookups:
        is_number[lookup.columns] = False
    rest = [k for k in wanted if is_number[builder.spans[k]].any()]
    numbers, is_finite = _numbers([blocks[k] for k in rest], design, coded, n, mapper)
    x = RowMatrix(numbers, np.flatnonzero(is_number), builder.width, lookups)
    parts = [one.table.data for one in lookups] + [one.scale for one in lookups]
    is_finite = is_finite and all(np.isfinite(part).all() for part in parts if part is not None)
    return x if design.layout.kept is None else x.select(design.layout.kept), is_finite


def _blocks_of(design: Design, codes: Collection[str]) -> list[int]:
    """The positions in the layout of the blocks that these factors enter."""
    return [k for k, block in enumerate(design.layout.blocks) if any(c in codes for c, _ in block)]


def columns_entered_by(design: Design, codes: Collection[str]) -> Array:
    """The mask of the design's columns that these factors enter."""
    blocks, kept = design.layout.blocks, design.layout.kept
    is_entered = np.isin(np.arange(len(blocks)), _blocks_of(design, codes))
    mask = np.repeat(is_entered, list(map(design.block_width, blocks)))
    return mask if kept is None else mask[kept]


class _Builder:
    """Makes the lookups of one piece. A block of the layout is known by its position there."""

    def __init__(self, design: Design, coded: Mapping[str, Coded], n: int) -> None:
        self._design, self._coded, self._n = design, coded, n
        self._blocks = design.layout.blocks
        ends = np.cumsum([0, *map(design.block_width, self._blocks)]).tolist()
        self.spans = list(itertools.starmap(slice, itertools.pairwise(ends)))
        self.width = ends[-1]
        self._most_codes = max(min(n // ROWS_PER_CODE, _MOST_CODES), min(n, LEAST_ROWS))

    @functools.cached_property
    def _codes(self) -> dict[str, tuple[Array, int]]:
        """For each factor that has few values: its codes, and how many there may be."""
        found = {c: self._coded[c].as_codes() for c in self._design.predictors if c in self._coded}
        return {code: codes for code, codes in found.items() if codes is not None}

    def _few(self, chosen: Sequence[int]) -> list[str]:
        """The factors of these blocks that have few values."""
        used = (code for k in chosen for code, _ in self._blocks[k])
        return [code for code in dict.fromkeys(used) if code in self._codes]

    def _cells(self, chosen: Sequence[int], limit: int) -> Distinct | None:
        """The combinations of those factors' values that occur, if they are at most `limit`."""
        return equal_rows([self._codes[code] for code in self._few(chosen)], self._n, limit)

    def _width(self, chosen: Sequence[int]) -> int:
        return sum(self.spans[k].stop - self.spans[k].start for k in chosen)

    def _is_sparse(self, chosen: Sequence[int]) -> bool:
        entries = sum(self._design.block_entries(self._blocks[k]) for k in chosen)
        return 2 * entries <= self._width(chosen)

    def lookups(self, wanted: Sequence[int]) -> Iterator[Lookup]:
        used = [k for k in wanted if self._width([k])]
        plain = [k for k in used if all(code in self._codes for code, _ in self._blocks[k])]
        if self._width(plain) >= _LEAST_LOOKUP_COLUMNS:
            yield from self._plain_lookups(plain)
        for k in sorted(set(used).difference(plain)):
            if self._is_sparse([k]) and self._width([k]) >= _LEAST_LOOKUP_COLUMNS:
                yield from self._scaled_lookups(k)

    def _plain_lookups(self, chosen: list[int]) -> Iterator[Lookup]:
        """One lookup for all these blocks if its table is small, and otherwise several."""
        # If no block is left over, equal rows will be counted, and so a larger table serves too.
        is_all = self._width(chosen) == self.width
        most = max(self._most_codes, min(self._n // ROWS_PER_CODE, _MOST_CELLS) * is_all)
        if cells := self._cells(chosen, most):
            yield self._lookup(chosen, cells)
            return
        # Beside other lookups, only one of mostly zeros is quicker than its numbers.
        for group in filter(self._is_sparse, self._grouped(chosen)):
            if cells := self._cells(group, self._n):
                yield self._lookup(group, cells)

    def _grouped(self, chosen: list[int]) -> list[list[int]]:
        """Put each block, largest first, into the smallest group that stays small with it."""

        def count(group: list[int]) -> int:
            return math.prod(self._codes[code][1] for code in self._few(group))

        groups: list[list[int]] = []
        for k in sorted(chosen, key=lambda k: -count([k])):
            fitting = (g for g in groups if count([*g, k]) <= max(self._most_codes, count(g)))
            if (group := min(fitting, key=count, default=None)) is None:
                groups.append([k])
            else:
                group.append(k)
        return [sorted(group) for group in groups]

    def _lookup(self, chosen: list[int], cells: Distinct) -> Lookup:
        values = {code: self._coded[code].spelled_out(cells.first) for code in self._few(chosen)}
        columns = np.zeros(self.width, dtype=bool)
        for k in chosen:
            columns[self.spans[k]] = True
        return Lookup.of(cells.places, self._table(chosen, values, len(cells.first)), columns)

    def _scaled_lookups(self, k: int) -> Iterator[Lookup]:
        """For factors that interact with numbers: a lookup for each product of those numbers."""
        block, cells = self._blocks[k], self._cells([k], self._n)
        assert cells is not None, "no more rows can differ than there are"
        size, codes = len(cells.first), cells.places
        few = {code: self._coded[code].spelled_out(cells.first) for code in self._few([k])}
        many = {code: self._coded[code].values for code, _ in block if code not in few}
        widths = {code: self._design.block_width(((code, coding),)) for code, coding in block}
        for choice in itertools.product(*(range(widths[code]) for code in many)):
            picked = dict(zip(many, choice, strict=True))
            units = {code: np.eye(widths[code])[j] for code, j in picked.items()}
            marks = [units.get(code, np.ones(width))[:, None] for code, width in widths.items()]
            columns = np.zeros(self.width, dtype=bool)
            columns[self.spans[k]] = products(marks, 1)[:, 0]
            values = few | {code: np.tile(unit, (size, 1)) for code, unit in units.items()}
            scale = products([many[code][None, :, j] for code, j in picked.items()], self._n)[0]
            yield Lookup.of(codes, self._table([k], values, size), columns, scale)

    def _table(self, chosen: list[int], values: Mapping[str, Array], size: int) -> sparse.csr_array:
        """The rows of these blocks at the factors' `values`."""
        places, entries = [], []
        for k in chosen:
            where, what = _entries(self._design, self._blocks[k], values, size)
            places.append(np.broadcast_to(where + self.spans[k].start, what.shape))
            entries.append(what)
        where, what = np.concatenate(places).T, np.concatenate(entries).T
        is_entry = what != 0
        starts = np.append(0, np.cumsum(is_entry.sum(axis=1)))
        return sparse.csr_array((what[is_entry], where[is_entry], starts), (size, self.width))


def _entries(
    design: Design, block: Block, values: Mapping[str, Array], n: int
) -> tuple[Array, Array]:
    """The columns within the block that each row can fill, and their values, one entry a line.

    A baseline has a zero in the first column.
    """
    where, what, stride = np.zeros((1, 1), np.int32), np.ones((1, n)), 1
    for code, coding in block:
        width = design.block_width(((code, coding),))
        if coding is not None and coding.positions is not None:
            positions = np.array(coding.positions, np.int32).take(values[code])
            where, part = where + stride * positions.clip(0), (1.0 * (positions >= 0))[None]
        else:
            steps = stride * np.arange(width, dtype=np.int32)
            where = (steps[:, None, None] + where).reshape(-1, where.shape[1])
            part = (values[code] if coding is None else coding.dense[values[code]]).T
        what, stride = products([what, part], n), stride * width
    return where, what


def _columns(block: Block, coded: Mapping[str, Coded], rows: slice) -> Array:
    """The block's columns, one in each line."""
    parts = []
    for code, coding in block:
        values = coded[code].spelled_out(rows)
        parts.append((values if coding is None else coding.dense[values]).T)
    return parts[0] if len(parts) == 1 else products(parts, rows.stop - rows.start)


def _numbers(
    blocks: Sequence[Block], design: Design, coded: Mapping[str, Coded], n: int, mapper: Mapper
) -> tuple[Array, bool]:
    """These blocks' columns as a C-ordered array, and whether all its entries are finite."""
    x = np.empty((n, sum(map(design.block_width, blocks))))
    if not x.size:
        return x, True

    height = max(4 * SLAB_CELLS // x.shape[1], _LEAST_STRIP_ROWS)

    def fill(spans: list[slice]) -> float:
        # Columns are gathered as the lines of a strip, which is then transposed in small tiles.
        room, total = np.empty(max(x[rows].size for rows in spans)), 0.0
        for rows in spans:
            strip = room[: x[rows].size].reshape(x.shape[1], -1)
            np.concatenate([_columns(block, coded, rows) for block in blocks], out=strip)
            total += _transpose(strip, x[rows])
        return total

    spans = list(runs(n, height))
    shares = [spans[share] for share in runs(len(spans), _STRIPS_IN_TURN)]
    return x, bool(np.isfinite(sum(mapper(fill, shares))))


@kernel("mat Mat")
def _transpose(strip: Array, out: Array) -> float:
    """Also gives the sum of the entries, which shows for free whether all are finite."""
    total, tile = 0.0, 32
    for top in range(0, strip.shape[1], tile):
        for j in range(strip.shape[0]):
            line = strip[j]
            for i in range(top, min(top + tile, strip.shape[1])):
                out[i, j] = line[i]
                total += line[i]
    return total
