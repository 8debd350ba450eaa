"""From a frame to `Rows`, by a design that is already learned."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from modac.design.design import Design, require_columns
from modac.design.matrix import dense_matrix
from modac.design.rowcheck import Columns, Locate, cluster_ids, complete_rows, make_rows, numbers
from modac.errors import DataError, listing
from modac.glm import Array, Loss, Rows


@dataclass(frozen=True)
class Recipe:
    """All that a worker needs to turn a piece into rows. `roles` maps each role to a column."""

    design: Design
    loss: Loss
    roles: Mapping[str, Hashable] = field(default_factory=dict)
    missing: str = "drop"
    groups: Hashable = None

    @property
    def columns(self) -> list[Hashable]:
        """The columns to read."""
        groups = [] if self.groups is None else [self.groups]
        return list(dict.fromkeys([*self.design.scope.columns, *self.roles.values(), *groups]))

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
        design = self.design
        require_columns(frame, self.columns)
        encoded = design.encode(frame, design.factors)
        response = design.formula.response
        columns = Columns(
            response=[(code, y) for code in response for y in np.atleast_2d(encoded[code].T)],
            roles={
                role: (str(name), numbers(frame[name], name)) for role, name in self.roles.items()
            },
            predictors=[(code, encoded[code]) for code in design.predictors],
            offsets=[(code, encoded[code][:, 0]) for code in design.formula.offsets],
        )
        locate = locate or (lambda row: f"row {listing([frame.index[row]])}")
        # Numeric columns are as a rule complete, which building the matrix shows for free.
        factors = [(code, values) for code, values in columns.predictors if values.ndim == 1]
        x, finite = matrix(design, encoded, len(frame))
        suspects = replace(columns, predictors=factors) if finite else columns
        keep = complete_rows(suspects, self.loss, self.missing, locate)
        keep = keep if among is None else keep & among
        x = x if keep.all() else x[keep]
        if not finite and not np.isfinite(getattr(x, "values", x)).all():
            raise DataError("An interaction's product overflows. Rescale its variables.")
        groups = None if self.groups is None else cluster_ids(frame[self.groups], keep, locate)
        return make_rows(x, columns, keep, groups), keep
