"""From a frame to `Rows`, by a design that is already learned."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from modac.design.design import Design, require_columns
from modac.design.encoding.checks import (
    Columns,
    Locate,
    cluster_ids,
    complete_rows,
    make_rows,
    numbers,
)
from modac.design.encoding.matrix import dense_matrix
from modac.errors import DataError, listing
from modac.glm import Array, Loss, Rows
from modac.glm.sparse import SparseRows, taken


@dataclass(frozen=True)
class Encoder:
    """All that a worker needs to turn a piece into rows. `roles` maps each role to a column."""

    design: Design
    loss: Loss
    roles: Mapping[str, Hashable] = field(default_factory=dict)
    missing: str = "drop"
    groups: tuple[Hashable, ...] = ()

    @property
    def columns(self) -> list[Hashable]:
        """The columns to read."""
        return list(dict.fromkeys([*self.design.scope.columns, *self.roles.values(), *self.groups]))

    def build(
        self,
        frame: pd.DataFrame,
        locate: Locate | None = None,
        among: Array | None = None,
        matrix: Callable[..., Any] = dense_matrix,
    ) -> tuple[Rows, Array]:
        """The piece's complete rows, of those in the mask `among`, and the mask that chose them."""
        if not len(frame):
            frame = pd.DataFrame(columns=self.columns, dtype=float)
        roles, locate = self.role_values(frame), locate or self.locator(frame)
        encoded = self.design.encode(frame, self.design.factors)
        rows, keep = self.assemble(encoded, roles, locate, among, matrix)
        if self.groups:
            rows = replace(rows, groups=cluster_ids([frame[n] for n in self.groups], keep, locate))
        return rows, keep

    def role_values(self, frame: pd.DataFrame) -> dict[str, Array]:
        require_columns(frame, self.columns)
        return {role: numbers(frame[name], name) for role, name in self.roles.items()}

    @staticmethod
    def locator(frame: pd.DataFrame) -> Locate:
        return lambda row: f"row {listing([frame.index[row]])}"

    def assemble(
        self,
        encoded: Mapping[str, Array],
        roles: Mapping[str, Array],
        locate: Locate,
        among: Array | None,
        matrix: Callable[..., Any],
    ) -> tuple[Rows, Array]:
        """Check the values, and drop rows with a gap. A predictor with none may be left out."""
        design, response = self.design, self.design.formula.response
        columns = Columns(
            response=[(code, y) for code in response for y in np.atleast_2d(encoded[code].T)],
            roles={role: (str(self.roles[role]), values) for role, values in roles.items()},
            predictors=[(code, encoded[code]) for code in design.predictors if code in encoded],
            offsets=[(code, encoded[code][:, 0]) for code in design.formula.offsets],
        )
        # Numeric columns are as a rule complete, which building the matrix shows for free.
        factors = [(code, values) for code, values in columns.predictors if values.ndim == 1]
        x, finite = matrix(design, encoded, len(encoded[response[0]]))
        suspects = replace(columns, predictors=factors) if finite else columns
        keep = complete_rows(suspects, self.loss, self.missing, locate)
        keep = keep if among is None else keep & among
        x = x if keep.all() else x[keep] if isinstance(x, SparseRows) else taken(x, keep)
        if not finite and not (
            x.is_finite() if isinstance(x, SparseRows) else np.isfinite(x).all()
        ):
            raise DataError("An interaction's product overflows. Rescale its variables.")
        return make_rows(x, columns, keep), keep
