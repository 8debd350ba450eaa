"""Rows that cost less than a dense matrix: equal ones counted, or shared entries kept by cell."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from modac.design.columns.distinct import LEAST_ROWS
from modac.design.design import Block, Coded, Design
from modac.design.encoding.checks import Locate
from modac.design.encoding.encoder import Encoder
from modac.design.encoding.matrix import (
    Mapper,
    column_major_matrix,
    dense_matrix,
    in_turn,
    sparse_matrix,
)
from modac.errors import DataError
from modac.glm import Array, Rows
from modac.glm.cell_rows import CellRows
from modac.numerics.equal_rows import Distinct, equal_rows, equal_values

# A block of so many numbers stays in the processor's cache while a pass works on it.
_BLOCK_CELLS = 2**20


def compact_blocks(recipe: Encoder, frame: pd.DataFrame) -> Iterator[Rows]:
    """The piece's complete rows, in one block or more."""
    design, n = recipe.design, len(frame)
    matrix: Any = sparse_matrix if design.is_mostly_zero else dense_matrix
    if n < LEAST_ROWS:
        yield recipe.build(frame, matrix=matrix)[0]
        return
    roles, coded = recipe.role_values(frame), _encoded(design, frame)
    # A fault is raised further down, where its rows can be named and counted.
    with contextlib.suppress(DataError):
        if found := _equal([*coded.values(), *map(Coded, roles.values())], n, n // 3):
            few = {code: one.spelled_out(found.first) for code, one in coded.items()}
            own = {role: values[found.first] for role, values in roles.items()}
            rows, keep = recipe.assemble(few, own, str, None, matrix)
            yield rows.times(np.bincount(found.places)[keep].astype(float))
            return
    locate = recipe.locator(frame)
    if design.is_mostly_zero and (built := by_cell(recipe, coded, roles, locate)):
        yield built[0]
        return
    encoded = {code: one.spelled_out() for code, one in coded.items()}
    matrix = sparse_matrix if design.is_mostly_zero else column_major_matrix
    count = max(n // max(_BLOCK_CELLS // design.row_entries, 2 * LEAST_ROWS), 1)
    for span in map(slice, np.arange(count) * n // count, np.arange(1, count + 1) * n // count):
        parts = ({name: values[span] for name, values in one.items()} for one in (encoded, roles))
        try:
            rows = recipe.assemble(next(parts), next(parts), str, None, matrix)[0]
        except DataError:
            recipe.assemble(encoded, roles, locate, None, matrix)
            raise
        yield rows


def _encoded(design: Design, frame: pd.DataFrame) -> dict[str, Coded]:
    """A dense design gains from few values only if all columns have few, so it gives up early."""
    coded, rest = dict[str, Coded](), iter(design.factors)
    for code in rest:
        coded |= design.encode_few(frame, [code], always=True)
        if (
            not design.is_mostly_zero
            and coded[code].places is None
            and coded[code].values.ndim == 2
        ):
            break
    return coded | design.encode_few(frame, rest)


def _equal(columns: list[Coded], n: int, limit: int) -> Distinct | None:
    """None as soon as one column has over `limit` values, which for numbers shows at once."""
    searched = []
    for values, places in columns:
        if places is None and values.dtype.kind == "f":
            for column in values.reshape(n, -1).T:
                if (found := equal_values(column, limit)) is None:
                    return None
                searched.append((found.places, len(found.first)))
    codes: Iterable[Any] = filter(None, (column.as_codes() for column in columns))
    return equal_rows([*searched, *codes], n, limit)


def by_cell(
    recipe: Encoder,
    coded: Mapping[str, Coded],
    roles: Mapping[str, Array],
    locate: Locate,
    among: Array | None = None,
    mapper: Mapper = in_turn,
) -> tuple[Rows, Array] | None:
    """As `Encoder.build`, with `CellRows`. None if the cells are many, or share little."""
    design, first = recipe.design, next(iter(coded.values()))
    n = len(first.values if first.places is None else first.places)
    loose = {c for c in design.predictors if coded[c].places is None and coded[c].values.ndim == 2}

    def is_own(block: Block) -> bool:
        return any(code in loose for code, _ in block)

    blocks = design.layout.blocks
    owned = np.repeat([is_own(b) for b in blocks], [design.block_entries(b) for b in blocks])
    shared = [code for code in design.predictors if code not in loose]
    if owned.mean() > 0.7 or not (cells := _equal([coded[code] for code in shared], n, n // 4)):
        return None
    # Rows with a gap are dropped, but their cell stays, and must not spoil the sums.
    few = {c: np.nan_to_num(coded[c].spelled_out(cells.first), posinf=0, neginf=0) for c in shared}
    table, finite = sparse_matrix(design, few, len(cells.first), in_turn, lambda b: not is_own(b))
    if not finite:
        return None
    gaps = {code for code in shared if _has_gaps(coded[code].values)}
    unneeded = set(shared) - gaps - {code for b in blocks if is_own(b) for code, _ in b}
    unneeded -= {*design.formula.response, *design.formula.offsets}
    encoded = {code: one.spelled_out() for code, one in coded.items() if code not in unneeded}
    order = np.argsort(np.argsort(owned, kind="stable"))
    own, finite = sparse_matrix(design, encoded, n, mapper, is_own)
    x = CellRows(table, cells.places, own, order)
    return recipe.assemble(encoded, roles, locate, among, lambda *_: (x, finite and not gaps))


def _has_gaps(values: Array) -> bool:
    return bool(values.min() < 0 if values.dtype.kind == "i" else not np.isfinite(values).all())
