"""From a frame to `Rows`, by a design that is already learned. Every source has this one way."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from modac.design.columns.distinct import DistinctColumns
from modac.design.design import Coded, Design, require_columns
from modac.design.encoding.checks import (
    Columns,
    Locate,
    ResponseRange,
    complete_rows,
    make_rows,
    numbers,
)
from modac.design.encoding.matrix import Mapper, design_matrix_of, in_turn
from modac.design.subset import INSIDE, Subset
from modac.errors import DataError, listing
from modac.glm import Rows
from modac.numerics.arrays import Array

# Handing a shorter column to a thread takes longer than evaluating it.
_LONG_COLUMN = 200_000


class Encoded(NamedTuple):
    """A frame's complete rows, the mask that chose them, and its columns' distinct values."""

    rows: Rows
    keep: Array
    distinct: DistinctColumns


@dataclass(frozen=True)
class Encoder:
    """All that a worker needs to turn a piece into rows. `roles` maps each role to a column.

    With a `subset`, a piece must go through `chosen` before `encode`.
    """

    design: Design
    family: ResponseRange
    roles: Mapping[str, Hashable] = field(default_factory=dict)
    missing: str = "drop"
    subset: Subset | None = None

    @property
    def columns(self) -> list[Hashable]:
        """The columns to read."""
        of_subset = self.subset.columns if self.subset else ()
        return list(dict.fromkeys([*self.design.scope.columns, *self.roles.values(), *of_subset]))

    def chosen(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Take out the rows that lie outside the subset, if there is one."""
        return self.subset.not_outside(frame) if self.subset else frame

    def encode(
        self,
        frame: pd.DataFrame,
        locate: Locate | None = None,
        among: Array | None = None,
        mapper: Mapper = in_turn,
    ) -> Encoded:
        """Check the values, and build the rows that lack none, of those in the mask `among`."""
        locate = locate or row_locator(frame)
        if self.subset is None or (is_inside := self.subset.membership(frame) == INSIDE).all():
            return self._encode(frame, locate, among, mapper)
        # The design has not seen the rows that the subset leaves undecided, so it cannot read them.
        if self.missing == "raise":
            raise DataError(
                f"The subset {self.subset.code!r} has a missing value in "
                f"{locate(int(is_inside.argmin()))}. Fill it in, or pass missing='drop'."
            )
        places = np.flatnonzero(is_inside)
        among = None if among is None else among[places]
        inner = self._encode(frame.take(places), lambda row: locate(places[row]), among, mapper)
        keep = np.zeros(len(frame), dtype=bool)
        keep[places] = inner.keep
        return Encoded(inner.rows, keep, DistinctColumns(frame))

    def _encode(
        self, frame: pd.DataFrame, locate: Locate, among: Array | None, mapper: Mapper
    ) -> Encoded:
        if not len(frame):
            frame = pd.DataFrame(columns=self.columns, dtype=float)
        design, roles, distinct = self.design, self.role_values(frame), DistinctColumns(frame)

        def evaluate(code: str) -> tuple[Coded, bool]:
            coded = design.evaluate(distinct, code)
            return coded, coded.is_complete

        each = mapper if len(frame) >= _LONG_COLUMN else in_turn
        evaluated = dict(zip(design.factors, each(evaluate, list(design.factors)), strict=True))
        coded = {code: values for code, (values, _) in evaluated.items()}
        incomplete = [code for code in design.predictors if not evaluated[code][1]]
        columns = Columns(
            response=[
                (code, y)
                for code in design.formula.response
                for y in np.atleast_2d(coded[code].spelled_out().T)
            ],
            roles={role: (str(self.roles[role]), values) for role, values in roles.items()},
            predictors=[(code, coded[code].spelled_out()) for code in incomplete],
            offsets=[(code, coded[code].spelled_out()[:, 0]) for code in design.formula.offsets],
        )
        keep = complete_rows(columns, self.family, self.missing, locate)
        keep = keep if among is None else keep & among
        if not keep.all():
            used = np.flatnonzero(keep)
            coded = {code: coded[code].take(used) for code in design.predictors}
        x, is_finite = design_matrix_of(design, coded, int(np.count_nonzero(keep)), mapper)
        if not is_finite and not all(np.isfinite(slab).all() for _, slab in x.dense_slabs()):
            raise DataError("An interaction's product overflows. Rescale its variables.")
        return Encoded(make_rows(x, columns, keep), keep, distinct)

    def role_values(self, frame: pd.DataFrame) -> dict[str, Array]:
        require_columns(frame, self.columns)
        return {role: numbers(frame[name], name) for role, name in self.roles.items()}


def row_locator(frame: pd.DataFrame) -> Locate:
    return lambda row: f"row {listing([frame.index[row]])}"
