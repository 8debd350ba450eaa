"""Assemble a design matrix from encoded factors.

Each builder also says whether all entries are finite, which saves reading them again.
"""

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from modac.design.design import Block, Design, products
from modac.glm import Array
from modac.glm.sparse import SparseRows
from modac.numerics.jit import kernel

# Calls a function on each item, perhaps in threads.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Any]


def in_turn(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return list(map(work, items))


def _runs(n: int, height: int) -> list[slice]:
    return [slice(top, min(top + height, n)) for top in range(0, n, height)]


def _columns(block: Block, encoded: Mapping[str, Array], rows: slice) -> Array:
    """The block's columns, one in each row."""
    parts = [
        (encoded[code][rows] if coding is None else coding.dense[encoded[code][rows]]).T
        for code, coding in block
    ]
    return parts[0] if len(parts) == 1 else products(parts, rows.stop - rows.start)


def _kept(design: Design, strip: Array) -> Array:
    return strip if design.layout.kept is None else strip[design.layout.kept]


def dense_matrix(
    design: Design, encoded: Mapping[str, Array], n: int, mapper: Mapper = in_turn
) -> tuple[Array, bool]:
    p = len(design.layout.names)
    x = np.empty((n, p))

    def fill(rows: slice) -> float:
        # Columns are gathered as the rows of a strip, then turned over in cache-sized tiles.
        strip = np.concatenate([_columns(block, encoded, rows) for block in design.layout.blocks])
        return _turn(np.ascontiguousarray(_kept(design, strip)), x[rows])

    # A height that is no power of two keeps the strip's rows from sharing cache lines.
    sums = mapper(fill, _runs(n, max(2**19 // p, 2048) // 8 * 8 + 8))
    return x, bool(np.isfinite(sum(sums)))


def column_major_matrix(design: Design, encoded: Mapping[str, Array], n: int) -> tuple[Array, bool]:
    """The same in Fortran's order, which spares turning it over."""
    parts = [_columns(block, encoded, slice(0, n)) for block in design.layout.blocks]
    strip = _kept(design, np.concatenate(parts, out=np.empty((sum(map(len, parts)), n))))
    with np.errstate(all="ignore"):
        return strip.T, bool(np.isfinite(strip.ravel() @ strip.ravel()))


def columns_of(
    design: Design, codes: Collection[str], encoded: Mapping[str, Array], n: int
) -> tuple[Array, Array]:
    """The positions of the columns that these factors enter, and those columns, one in each row."""
    blocks, kept = design.layout.blocks, design.layout.kept
    touched = [any(code in codes for code, _ in block) for block in blocks]
    parts = [_columns(block, encoded, slice(0, n)) for block in itertools.compress(blocks, touched)]
    mask, strip = (
        np.repeat(touched, list(map(design.block_width, blocks))),
        np.vstack([np.empty((0, n)), *parts]),
    )
    return (
        (np.flatnonzero(mask), strip)
        if kept is None
        else (np.flatnonzero(mask[kept]), strip[kept[mask]])
    )


@kernel("mat Mat")
def _turn(strip: Array, out: Array) -> float:
    total = 0.0
    for top in range(0, strip.shape[1], 32):
        for j in range(strip.shape[0]):
            row = strip[j]
            for i in range(top, min(top + 32, strip.shape[1])):
                out[i, j] = row[i]
                total += row[i]
    return total


def sparse_matrix(
    design: Design,
    encoded: Mapping[str, Array],
    n: int,
    mapper: Mapper = in_turn,
    chosen: Callable[[Block], bool] = lambda _: True,
) -> tuple[SparseRows, bool]:
    """Only the `chosen` blocks get entries."""
    widths = [design.block_width(block) for block in design.layout.blocks]
    counts = [design.block_entries(block) for block in design.layout.blocks]
    full = np.repeat(np.equal(widths, counts), widths)
    used = [k for k, block in enumerate(design.layout.blocks) if widths[k] and chosen(block)]
    blocks, counts = [design.layout.blocks[k] for k in used], [counts[k] for k in used]
    columns, values = np.empty((n, sum(counts)), np.int32), np.empty((n, sum(counts)))

    starts = np.cumsum([0, *widths])[used]

    def fill(rows: slice) -> float:
        parts = [_sparse_block(design, block, encoded, rows) for block in blocks]
        where = np.empty((sum(counts), rows.stop - rows.start), np.int32)
        for (own, _), start, end in zip(parts, starts, np.cumsum(counts), strict=True):
            np.add(own, start, out=where[end - len(own) : end], casting="unsafe")
        _turn_index(where, columns[rows])
        return _turn(
            np.concatenate([what for _, what in parts], out=np.empty(where.shape)), values[rows]
        )

    finite = bool(np.isfinite(sum(mapper(fill, _runs(n * bool(used), 20_008)))))
    return SparseRows(columns, values, full), finite


@kernel("index Index")
def _turn_index(strip: Array, out: Array) -> None:
    for i in range(strip.shape[1]):
        for j in range(strip.shape[0]):
            out[i, j] = strip[j, i]


def _sparse_block(
    design: Design, block: Block, encoded: Mapping[str, Array], rows: slice
) -> tuple[Array, Array]:
    """Columns within the block and their values. A baseline has a zero in the first column."""
    size = rows.stop - rows.start
    where, what, stride = np.zeros((1, 1), np.int32), None, 1
    for code, coding in block:
        width = design.block_width(((code, coding),))
        if coding is not None and coding.positions is not None:
            levels, positions = encoded[code][rows], np.array(coding.positions, np.int32)
            where = where + (stride * positions.clip(0)).take(levels)
            part = (1.0 * (positions >= 0)).take(levels)[None]
        else:
            steps = stride * np.arange(width, dtype=np.int32)
            where = (steps[:, None, None] + where).reshape(-1, where.shape[1])
            part = _columns(((code, coding),), encoded, rows)
        what, stride = part if what is None else products([what, part], size), stride * width
    return where, np.ones((1, size)) if what is None else what
