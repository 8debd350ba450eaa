"""The data's own variables for a block's rows, kept in little room.

Marginal effects change a variable and evaluate the formula again, for which the design's columns
are not enough. With these they need not read the data again.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from modac.design.design import Design
from modac.design.encoding.encoder import Encoded, Encoder
from modac.glm import Rows
from modac.numerics.arrays import Array, narrowest


class _Values(NamedTuple):
    """Row i has ``values[codes[i]]``; or ``values[i]``, without `codes`."""

    values: pd.Series
    codes: Array | None = None

    def column(self, rows: Rows) -> pd.Series:
        values = self.values if self.codes is None else self.values.take(self.codes)
        return values.reset_index(drop=True)


class _InRows(NamedTuple):
    """A number that the rows hold as it stands: in this column of X, or else as the response."""

    position: int | None
    dtype: np.dtype

    def column(self, rows: Rows) -> pd.Series:
        if self.position is None:
            return pd.Series(rows.y.astype(self.dtype))
        values = rows.x.select(np.arange(rows.x.width) == self.position).dense()[:, 0]
        return pd.Series(values.astype(self.dtype))


@dataclass(frozen=True)
class Variables:
    columns: Mapping[Hashable, _Values | _InRows]

    @classmethod
    def of(cls, encoder: Encoder, encoded: Encoded) -> "Variables":
        frame, positions = encoded.distinct.frame, _positions(encoder.design)
        used = np.flatnonzero(encoded.keep)
        dtypes, columns = frame.dtypes.to_dict(), dict[Hashable, _Values | _InRows]()
        for name in encoder.columns:
            dtype = dtypes[name]
            if name in positions and _survives_floats(frame, name, dtype):
                columns[name] = _InRows(positions[name], dtype)
            elif (few := encoded.distinct.known(name)) is not None:
                codes = narrowest(few.places, len(few.first))
                codes = codes if len(used) == len(codes) else codes.take(used)
                columns[name] = _Values(frame[name].take(few.first).reset_index(drop=True), codes)
            else:
                # Taking rows makes a copy, so that no larger buffer is held on to.
                own = frame[name].take(used)
                columns[name] = _Values(own.reset_index(drop=True))
        return cls(columns)

    def frame(self, rows: Rows) -> pd.DataFrame:
        """The variables of the rows that they were kept for."""
        return pd.DataFrame({name: one.column(rows) for name, one in self.columns.items()})


def _positions(design: Design) -> dict[Hashable, int | None]:
    """The variables that are a column of X, or the response, as they stand."""

    def variable(code: str) -> str | None:
        factor = design.factors.get(code)
        return None if factor is None or factor.levels else design.expressions[code].bare

    found: dict[Hashable, int | None] = {}
    if len(design.formula.response) == 1:
        found[variable(design.formula.response[0])] = None
    return found | {variable(term): span[0] for term, span in design.layout.terms.items() if span}


def _survives_floats(frame: pd.DataFrame, name: Hashable, dtype: object) -> bool:
    if not isinstance(dtype, np.dtype) or dtype.kind not in "fi":
        return False
    return dtype.kind == "f" or np.abs(frame[name].to_numpy()).max(initial=0) <= 2**53
