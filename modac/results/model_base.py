"""The model as statsmodels' tools see it: names always, and rows where they are in memory."""

import copy
import inspect
import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.data import PandasData
from statsmodels.genmod.families import Family
from statsmodels.genmod.generalized_linear_model import GLM

from modac.design.encoding.checks import ROLES
from modac.design.spec import Spec
from modac.errors import UnavailableError
from modac.glm import Array
from modac.glm.families import is_same, snapshot
from modac.inference.tests.contrasts import coefficients
from modac.results.changes import with_family, with_names
from modac.results.sealed import Sealed, absent, read_only
from modac.results.statsmodels_bridge import role_of, stock_model
from modac.sources.base import Source, held
from modac.sources.memory.source import MemorySource


class _Data(PandasData):
    """Lets statsmodels label its output. What has rows is built when it is asked for."""

    def __init__(self, spec: Spec, source: Source | None) -> None:
        self._spec, self._source, self._cache = spec, source, {}  # type: ignore[var-annotated]
        self._param_names = self._cov_names = None
        self.xnames, self.ynames = list(spec.names), spec.response
        self.k_constant = int(spec.constant_coef.any())
        (places,) = np.nonzero(spec.constant_coef[spec.shared])
        self.const_idx = int(places[0]) if len(places) == 1 else None

    def named(self, spec: Spec) -> Spec:
        """`spec` under the names that the user has given here; itself, if it has them already."""
        shown, names = self._spec.shared, list(self.param_names)
        had = list(itertools.compress(spec.columns, shown)) if self._spec.varying else spec.names
        if names == had and self.ynames == spec.response:
            return spec
        return with_names(spec, shown, names, self.ynames)

    def held(self, wanted: str) -> MemorySource:
        if self._spec.varying:
            raise UnavailableError(
                f"With varying terms, {wanted} is on the model that was fitted, not on "
                "results.model."
            )
        return held(self._source, wanted)

    @property
    def endog(self) -> Array:
        return read_only(self.held("endog").rows.y)

    @cached_property
    def exog(self) -> Array:
        return read_only(self.held("exog").rows.x.dense())

    @property
    def row_labels(self) -> pd.Index:
        source = self.held("row_labels")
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
        return self.held("frame").tables.whole()

    @property
    def design_info(self) -> Any:
        if self._spec.design is None:
            raise AttributeError("The model was not built from a formula.")
        return self._spec.design.info

    model_spec = design_info

    def wrap_output(self, obj: Any, how: str = "columns", names: Any = None) -> Any:
        if not self._spec.labelled:
            return obj
        # Before version 3, pandas would share a read-only array, and so be read-only too.
        is_fixed = isinstance(obj, np.ndarray) and not obj.flags.writeable
        return super().wrap_output(obj.copy() if is_fixed else obj, how, names)


def _by_row(role: str, about: str, default: Callable[[int], Array] | None = None) -> Any:
    def get(self: "ModelBase") -> Array | None:
        values = role_of(source := self.data.held(role), role)
        if values is None:
            return read_only(default(len(source.rows))) if default else None
        return read_only(np.log(values) if role == "exposure" else values)

    return property(get, doc=f"{about}, for data in memory.")


def _name_of(role: str) -> Any:
    def get(self: "ModelBase") -> str | None:
        roles = self._spec.roles
        return None if role not in roles else role if roles[role] is None else str(roles[role])

    get.__doc__ = f"The column that holds {role}, {role!r} for an array, or None."
    return property(get)


def _from_statsmodels(name: str, about: str) -> Any:
    def method(self: "ModelBase", *args: Any, **kwargs: Any) -> Any:
        self.data.held(name)
        return self._by_statsmodels(name, args, kwargs)

    method.__name__, method.__doc__ = (
        name,
        f"{about}, for data in memory. See statsmodels' ``GLM.{name}``.",
    )
    return method


class ModelBase(Sealed, GLM):
    """The model of results that were combined or loaded, and the base of `DistributedGLM`."""

    _assignable = ("family", "k_constant")
    _remedies = {  # noqa: RUF012
        "": "It follows from the model's arguments, so build the model again with others.",
        "exog_names": "Change it in place, as in model.exog_names[:] = names.",
        "endog_names": "Assign model.data.ynames instead.",
        "df_resid": "For the degrees of freedom of tests, assign results.df_resid_inference.",
        **dict.fromkeys(("scale", "scaletype"), "Pass scale= to fit."),
    }

    def __init__(self, spec: Spec, source: Source | None = None) -> None:
        self._source = source
        self._data_attr: list[str] = []
        self._show(spec)
        self.k_constant = self.data.k_constant
        if spec.design is not None:
            self.formula = spec.formula
        self._seal()

    def _show(self, spec: Spec) -> None:
        """Give the user a family and names of their own, which they may change in place."""
        self._current, self._family_seen = spec, snapshot(spec.family)
        self.family: Any = snapshot(spec.family)
        self.__dict__["data"] = _Data(spec, self._source)  # which users cannot assign

    @property
    def _spec(self) -> Spec:
        """The model as it is now, with any family and names that the user has assigned."""
        spec = self.data.named(self._current)
        if not is_same(self.family, self._family_seen):
            spec = with_family(spec, self.family)
            if not isinstance(self.family, Family):  # it came as a name or a class
                self.family = snapshot(spec.family)
            self._family_seen = snapshot(self.family)
        if spec is not self._current:
            self._current = spec
            self.__dict__.pop("_stock", None)
        return spec

    def _with(self, spec: Spec) -> "ModelBase":
        """The model as one fit has it: without its varying terms, or with its estimate of alpha."""
        twin = copy.copy(self)
        twin._show(spec)
        twin._current = replace(spec, varying=())
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_stock"}

    @cached_property
    def _stock(self) -> GLM:
        return stock_model(self._definite(), self.data.held("This"))

    def _by_statsmodels(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Call a method of statsmodels' model, which takes coefficients only by position."""
        columns = list(self._definite().columns)
        method = getattr(self._stock, name)
        given = inspect.signature(method).bind(*args, **kwargs).arguments
        if "params" in given:
            given["params"] = coefficients(given["params"], columns, "params")
        return method(**given)

    def _definite(self) -> Spec:
        if self._spec.random:
            raise UnavailableError("With random terms, the model offers fit alone.")
        if self._spec.free_alpha and np.isnan(getattr(self.family, "alpha", 0.0)):
            raise UnavailableError("alpha is not estimated yet. Use results.model, after a fit.")
        return self._spec

    @property
    def endog(self) -> Array:
        """The response of the rows that are used, for data in memory. Counts give a proportion."""
        return self.data.endog

    @property
    def exog(self) -> Array:
        """The design matrix of the rows that are used, for data in memory."""
        return self.data.exog

    @property
    def n_trials(self) -> Array:
        """Each row's binomial trials, or else 1, for data in memory."""
        rows = self.data.held("n_trials").rows
        return read_only(np.ones(len(rows)) if rows.trials is None else rows.trials)

    offset = _by_row("offset", "The offset or None")
    exposure = _by_row("exposure", "As in statsmodels, the logarithm of the exposure, or None")
    freq_weights = _by_row("freq_weights", "The frequency weights", np.ones)
    var_weights = _by_row("var_weights", "The variance weights", np.ones)
    offset_name, exposure_name = _name_of("offset"), _name_of("exposure")
    freq_weights_name, var_weights_name = _name_of("freq_weights"), _name_of("var_weights")

    # statsmodels leaves these on the model after a fit.
    mu = absent("model.mu", "a fit leaves the model as it was. Use results.mu.")
    scale = absent("model.scale", "a fit leaves the model as it was. Use results.scale.")
    scaletype = absent("model.scaletype", "each fit and each method takes its own scale=.")
    weights = absent("model.weights", "use hessian_factor(params, scale=1, observed=False).")

    @property
    def iweights(self) -> Array:
        """The product of the frequency and variance weights, for data in memory."""
        return read_only(self.freq_weights * self.var_weights)

    def initialize(self) -> None:
        """Do nothing: the model's sizes are computed when they are asked for."""

    def predict(self, params: Any, exog: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Predict at given coefficients, for data in memory. See statsmodels' ``GLM.predict``."""
        self.data.held("predict")
        return self._by_statsmodels("predict", (params, exog, *args), kwargs)

    score_obs = _from_statsmodels("score_obs", "Give each row's score")
    score_factor = _from_statsmodels("score_factor", "Give each row's score by its predictor")
    hessian_factor = _from_statsmodels("hessian_factor", "Give each row's weight in the Hessian")
    loglike_mu = _from_statsmodels("loglike_mu", "Give the log-likelihood of fitted means")
    estimate_scale = _from_statsmodels("estimate_scale", "Give the dispersion at fitted means")
    estimate_tweedie_power = _from_statsmodels("estimate_tweedie_power", "Estimate a Tweedie power")
    get_distribution = _from_statsmodels("get_distribution", "Give the response's distribution")

    def _get_init_kwds(self) -> dict[str, Any]:
        """statsmodels' plots and solvers call this to build the model again with other columns."""
        source = self.data.held("Rebuilding the model")
        roles = {role: role_of(source, role) for role in ROLES}
        if source.rows.trials is not None:
            roles["var_weights"] = self.var_weights * self.n_trials
        return {"family": self._definite().family, **roles, "labelled": False}
