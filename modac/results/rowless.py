"""A statsmodels model that has names and a design, but no rows."""

import copy
from typing import Any

import numpy as np
from statsmodels.base.data import PandasData
from statsmodels.base.model import Model

from modac.design.spec import Spec


class _Names(PandasData):
    """Lets statsmodels label its output."""

    def __init__(self, spec: Spec) -> None:
        self._spec, self._cache = spec, {}  # type: ignore[var-annotated]
        self._param_names = self._cov_names = None
        self.endog = self.orig_endog = np.empty(0)
        self.exog = self.orig_exog = np.empty((0, len(spec.names)))
        self.xnames, self.ynames = list(spec.names), spec.response
        self.k_constant = int(spec.constant_coef.any())

    @property
    def design_info(self) -> Any:
        if self._spec.design is None:
            raise AttributeError("The model was not built from a formula.")
        return self._spec.design.info

    model_spec = design_info


class RowlessModel(Model):
    """The model of results that were combined or loaded, and the base of `DistributedGLM`."""

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self.data = _Names(spec)
        self.family, self.k_constant = spec.family, self.data.k_constant
        self.endog, self.exog = self.data.endog, self.data.exog
        self._data_attr: list[str] = []
        self._init_keys: list[str] = []
        if spec.design is not None:
            self.formula = spec.design.formula.text

    def _renamed(self, spec: Spec) -> "RowlessModel":
        twin = copy.copy(self)
        twin.data = _Names(spec)
        return twin
