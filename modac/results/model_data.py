"""The ``model.data`` that statsmodels' tools read: names always, and rows if they are in memory."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.data import PandasData

from modac.design.spec import Spec
from modac.errors import UnavailableError
from modac.numerics.arrays import Array
from modac.results.renaming import renamed_spec
from modac.results.sealed import read_only
from modac.sources.base import Source, held
from modac.sources.memory.source import MemorySource


class ModelData(PandasData):
    """Lets statsmodels label its output. The arrays of rows are built when they are asked for.

    Users rename the coefficients by changing `xnames`, and the response by changing `ynames`.
    """

    def __init__(self, spec: Spec, source: Source | None = None) -> None:
        # statsmodels' own constructor needs the rows, so its attributes are set here.
        self._spec = spec
        self._source = source
        self._cache: dict[str, Any] = {}
        self._param_names = self._cov_names = None
        self.xnames = list(spec.names)
        self.ynames = spec.response
        self.k_constant = int(spec.constant_coef.any())
        constant_columns = np.flatnonzero(spec.constant_coef[spec.shared])
        self.const_idx = int(constant_columns[0]) if len(constant_columns) == 1 else None

    def with_current_names(self, spec: Spec) -> Spec:
        """Give `spec` the names that stand here now. If it has them, return the same object."""
        is_shown = self._spec.shared  # `xnames` leaves out the varying columns
        names = list(self.param_names)
        old_names = spec.names
        if self._spec.varying:
            old_names = list(itertools.compress(spec.columns, is_shown))
        if names == old_names and self.ynames == spec.response:
            return spec
        return renamed_spec(spec, is_shown, names, self.ynames)

    def in_memory(self, wanted: str) -> MemorySource:
        """Give the rows in memory, or raise an error that says why `wanted` cannot be had."""
        if self._spec.varying:
            raise UnavailableError(
                f"With varying terms, {wanted} is on the model that was fitted, not on "
                "results.model."
            )
        return held(self._source, wanted)

    @property
    def endog(self) -> Array:
        return read_only(self.in_memory("endog").rows.y)

    @cached_property
    def exog(self) -> Array:
        return read_only(self.in_memory("exog").rows.x.dense())

    @property
    def row_labels(self) -> pd.Index:
        source = self.in_memory("row_labels")
        return source.index[source.keep]

    @property
    def orig_endog(self) -> pd.Series:
        return pd.Series(self.endog, self.row_labels, name=self.ynames)

    @property
    def orig_exog(self) -> pd.DataFrame:
        return pd.DataFrame(self.exog, self.row_labels, self.xnames)

    @cached_property
    def frame(self) -> pd.DataFrame:
        if self._spec.design is None:
            raise UnavailableError("The model was not built from a formula, so it has no frame.")
        return self.in_memory("frame").tables.whole()

    @property
    def design_info(self) -> patsy.DesignInfo:
        if self._spec.design is None:
            raise AttributeError("The model was not built from a formula.")
        return self._spec.design.info

    model_spec = design_info  # its name since statsmodels 0.15

    def wrap_output(
        self, obj: Any, how: str = "columns", names: Sequence[str] | None = None
    ) -> Any:
        """Label an array as a Series or a frame, unless the model has ``labelled=False``."""
        if not self._spec.labelled:
            return obj
        # Before version 3, pandas would share a read-only array, and so be read-only too.
        if isinstance(obj, np.ndarray) and not obj.flags.writeable:
            obj = obj.copy()
        return super().wrap_output(obj, how, names)
