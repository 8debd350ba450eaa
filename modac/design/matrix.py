"""Assemble a design matrix from encoded factors.

Each builder also says whether all entries are finite, which saves reading them again.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from modac.design.design import Block, Design, products
from modac.glm import Array
from modac.glm.jit import kernel
from modac.glm.sparse import SparseRows

# Calls a function on each item, perhaps in threads.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Any]


def _in_turn(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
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


def dense_matrix(
    design: Design, encoded: Mapping[str, Array], n: int, mapper: Mapper = _in_turn
) -> tuple[Array, bool]:
    p = len(design.layout.names)
    x = np.empty((n, p))

    def fill(rows: slice) -> float:
        # Columns are gathered as the rows of a strip, then turned over in cache-sized tiles.
        strip = np.concatenate([_columns(block, encoded, rows) for block in design.layout.blocks])
        return _turn(np.ascontiguousarray(strip), x[rows])

    # A height that is no power of two keeps the strip's rows from sharing cache lines.
    sums = mapper(fill, _runs(n, max(2**19 // p, 2048) // 8 * 8 + 8))
    return x, bool(np.isfinite(sum(sums)))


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


def _entries(design: Design, block: Block) -> int:
    """How many of a block's columns a row can fill."""
    return design.block_width(tuple(pair for pair in block if not _is_indicator(pair[1])))


def _is_indicator(coding: Any) -> bool:
    return coding is not None and coding.positions is not None


def is_mostly_zero(design: Design, n: int) -> bool:
    p = len(design.layout.names)
    return (
        n * p >= 2**22 and 8 * sum(_entries(design, block) for block in design.layout.blocks) <= p
    )


def sparse_matrix(
    design: Design, encoded: Mapping[str, Array], n: int, mapper: Mapper = _in_turn
) -> tuple[SparseRows, bool]:
    blocks = [block for block in design.layout.blocks if design.block_width(block)]
    widths = [design.block_width(block) for block in blocks]
    counts = [_entries(design, block) for block in blocks]
    columns, values = np.empty((n, sum(counts)), np.int32), np.empty((n, sum(counts)))

    def fill(rows: slice) -> None:
        parts = [_sparse_block(design, block, encoded, rows) for block in blocks]
        starts = np.cumsum([0, *widths[:-1]])
        columns[rows] = np.concatenate(
            [start + where for start, (where, _) in zip(starts, parts, strict=True)]
        ).T
        values[rows] = np.concatenate([what for _, what in parts]).T

    mapper(fill, _runs(n, 20_000))
    with np.errstate(all="ignore"):
        finite = bool(np.isfinite(values.sum()))
    return SparseRows(columns, values, np.repeat(np.equal(widths, counts), widths)), finite


def _sparse_block(
    design: Design, block: Block, encoded: Mapping[str, Array], rows: slice
) -> tuple[Array, Array]:
    """Columns within the block and their values. A baseline has a zero in the first column."""
    size = rows.stop - rows.start
    where, what, stride = np.zeros((1, size), dtype=int), np.ones((1, size)), 1
    for code, coding in block:
        width = design.block_width(((code, coding),))
        if coding is not None and coding.positions is not None:
            position = np.array(coding.positions)[encoded[code][rows]]
            with np.errstate(invalid="ignore"):
                where, what = where + stride * np.maximum(position, 0), what * (position >= 0)
        else:
            where = (stride * np.arange(width)[:, None, None] + where).reshape(-1, size)
            what = products([what, _columns(((code, coding),), encoded, rows)], size)
        stride *= width
    return where, what
