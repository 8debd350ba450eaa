"""From a frame to `Rows`, by a design that is already learned. Every source has this one way."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from modac.design.columns.distinct import DistinctColumns
from modac.design.columns.labels import GroupLabels, LabelKinds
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
    """A frame's complete rows, the mask that chose them, and its columns' distinct values.

    `kinds` has those of each absorbed factor's labels, which must agree between all pieces.
    """

    rows: Rows
    keep: Array
    distinct: DistinctColumns
    kinds: Mapping[Hashable, LabelKinds]


@dataclass(frozen=True)
class Encoder:
    """All that a worker needs to turn a piece into rows.

    Attributes
    ----------
    roles
        The column of each role.
    subset
        With one, a piece must go through `chosen` before `encode`.
    absorbed
        The columns of the absorbed factors.
    carried
        Columns that the model does not use, but that are to be kept among the rows' variables.
    constants
        Variables that are not read, since all rows are to have these values.
    """

    design: Design
    family: ResponseRange
    roles: Mapping[str, Hashable] = field(default_factory=dict)
    missing: str = "drop"
    subset: Subset | None = None
    carried: tuple[Hashable, ...] = ()
    constants: Mapping[str, Hashable] = field(default_factory=dict)
    absorbed: tuple[str, ...] = ()

    @property
    def columns(self) -> list[Hashable]:
        """The columns to read."""
        used = [*self.design.scope.columns, *self.roles.values(), *self.absorbed]
        read = [name for name in used if name not in self.constants]
        of_subset = self.subset.columns if self.subset else ()
        return list(dict.fromkeys([*read, *of_subset, *self.carried]))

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
        return Encoded(inner.rows, keep, DistinctColumns(frame), inner.kinds)

    def _encode(
        self, frame: pd.DataFrame, locate: Locate, among: Array | None, mapper: Mapper
    ) -> Encoded:
        if not len(frame):
            frame = pd.DataFrame(columns=self.columns, dtype=float)
        frame = with_values(frame, self.constants)
        design, roles, distinct = self.design, self.role_values(frame), DistinctColumns(frame)

        def evaluate(code: str) -> tuple[Coded, bool]:
            coded = design.evaluate(distinct, code)
            return coded, coded.is_complete

        each = mapper if len(frame) >= _LONG_COLUMN else in_turn
        evaluated = dict(zip(design.factors, each(evaluate, list(design.factors)), strict=True))
        coded = {code: values for code, (values, _) in evaluated.items()}
        incomplete = [code for code in design.predictors if not evaluated[code][1]]
        absorbed = {name: labels_in(distinct, name) for name in self.absorbed}
        may_lack = [(code, coded[code].spelled_out()) for code in incomplete]
        may_lack += [(name, labels.codes) for name, labels in absorbed.items()]
        columns = Columns(
            response=[
                (code, y)
                for code in design.formula.response
                for y in np.atleast_2d(coded[code].spelled_out().T)
            ]
            # Rows that are only to be predicted have no response. Every family allows a half.
            or [("", np.full(len(frame), 0.5))],
            roles={role: (str(self.roles[role]), values) for role, values in roles.items()},
            predictors=may_lack,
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
        factors = tuple(labels.of_rows(keep).without_unused() for labels in absorbed.values())
        kinds: dict[Hashable, LabelKinds] = {name: one.kinds for name, one in absorbed.items()}
        return Encoded(
            replace(make_rows(x, columns, keep), absorbed=factors), keep, distinct, kinds
        )

    def role_values(self, frame: pd.DataFrame) -> dict[str, Array]:
        require_columns(frame, self.columns)
        frame = with_values(frame, self.constants)
        return {role: numbers(frame[name], name) for role, name in self.roles.items()}


def labels_in(distinct: DistinctColumns, name: str) -> GroupLabels:
    """Read a column as labels, by way of its distinct values where those are few."""
    column, few = distinct.frame[name], distinct.search(name)
    if few is None:
        return GroupLabels.of(column)
    labels = GroupLabels.of(column.take(few.first))
    return replace(labels, codes=labels.codes.take(few.places))


def with_values(frame: pd.DataFrame, values: Mapping[str, Hashable]) -> pd.DataFrame:
    """The frame with each of these variables at one value in all rows."""
    if not values:
        return frame
    frame = frame.copy(deep=False)
    for name, value in values.items():
        frame[name] = column_of([value], np.zeros(len(frame), dtype=int), frame.dtypes.get(name))
    return frame


def column_of(values: Sequence[Hashable], places: Array, dtype: object) -> ExtensionArray:
    """``values[places]``, as categories if that is the `dtype`, since their order may matter."""
    if isinstance(dtype, pd.CategoricalDtype) and all(v in dtype.categories for v in values):
        codes = np.array([dtype.categories.get_loc(value) for value in values])
        return pd.Categorical.from_codes(codes[places], dtype=dtype)
    return pd.Series(list(values)).array.take(places)


def row_locator(frame: pd.DataFrame) -> Locate:
    return lambda row: f"row {listing([frame.index[row]])}"
