"""The state of any results, with their estimates and their covariance."""

import abc
import copy
import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base._constraints import LinearConstraints
from statsmodels.base.model import LikelihoodModelResults, Model

from modac.design.spec import Spec
from modac.errors import OptionError, UnavailableError, warn
from modac.fitting.estimate import Estimate
from modac.fitting.other_covariance import with_cov_type, with_matrix, without_given
from modac.fitting.problem import FitProblem
from modac.fitting.warnings.of_fit import inference_warnings
from modac.fitting.warnings.testability import standard_errors
from modac.inference.tests.contrasts import by_name
from modac.inference.tests.profile_intervals import profile_intervals
from modac.method.arguments import check_level, one_of, real_number
from modac.numerics.arrays import Array
from modac.numerics.covariance import FactoredCovariance
from modac.results.renaming import renamed_estimate
from modac.results.sealed import Sealed, not_offered, read_only

T = TypeVar("T")
# A matrix over the coefficients. A frame is matched to them by name, and an array by position.
Matrix: TypeAlias = ArrayLike | pd.DataFrame

_COVARIANCE_DESCRIPTIONS = {
    "nonrobust": "Standard errors assume that the variance function is correctly specified.",
    **{f"HC{k}": f"Standard errors are robust to heteroscedasticity (HC{k})." for k in range(4)},
    "cluster": "Standard errors are robust to correlation within clusters.",
}
_ASSIGN_COVARIANCE = "To change the standard errors, assign cov_params_default."
# The keys of `ResultsBase._known` under which the measures of fit of these two models are kept.
MEASURED_MODELS = ("fitted", "null")


class ResultsBase(Sealed, LikelihoodModelResults, abc.ABC):
    """Holds an estimate. Subclasses add methods that are functions of these three attributes.

    Attributes
    ----------
    _estimate
        The outcome of the fit. It is replaced when the user assigns a covariance or new names.
    _problem
        The model with its rows, for what takes another pass over them. It is None for combined,
        updated or loaded results, and for a one-time iterator.
    _known
        What `_once` has computed so far.
    """

    _assignable = ("cov_kwds",)
    _default_remedy = "It follows from the fit, so fit again with other arguments."
    _remedies: ClassVar[Mapping[str, str]] = {
        "params": "For results at other coefficients, use fit(start_params=..., maxiter=0).",
        "scale": "Pass scale= to fit.",
        "df_resid": "For the degrees of freedom of tests, assign df_resid_inference.",
        "normalized_cov_params": _ASSIGN_COVARIANCE,
        "bse": _ASSIGN_COVARIANCE,
        "tvalues": _ASSIGN_COVARIANCE,
        "pvalues": _ASSIGN_COVARIANCE,
    }

    mle_settings = not_offered("mle_settings", "it runs none of statsmodels' solvers. See method.")
    mle_retvals = not_offered("mle_retvals", "see converged and fit_history.")

    def __init__(
        self, estimate: Estimate, problem: FitProblem | None = None, model: Model | None = None
    ) -> None:
        # statsmodels' constructor would store a covariance matrix, which is derived on demand here.
        self._estimate = estimate
        if problem is not None and estimate.absorbed is not None:
            problem = replace(problem, effects=estimate.absorbed.for_passes)
        self._problem = problem if problem is not None and problem.source.repeatable else None
        self._known: dict[str, Any] = dict(estimate.measures)
        self._data_attr: list[str] = []  # statsmodels' list of the attributes that hold rows

        solution = estimate.solution
        params = read_only(np.where(solution.aliased, np.nan, solution.coef))
        self.initialize(self._model_for(estimate.spec, model), params)
        self._describe_covariance()
        self.method = estimate.options.method
        self.rounds = estimate.convergence.rounds
        self.converged = estimate.convergence.converged
        self.nobs = estimate.combined.totals.rows
        self.df_resid = int(estimate.df_resid) if estimate.df_resid % 1 == 0 else estimate.df_resid
        if estimate.constraints:
            matrix, values = estimate.constraints.matrix, estimate.constraints.values
            self.constraints = LinearConstraints(matrix, values[:, None], estimate.spec.names)
            self.k_constr = len(values)
        self._seal()

    @classmethod
    @abc.abstractmethod
    def _model_for(cls, spec: Spec, model: Model | None) -> Model:
        """Give the object to show as ``results.model``. Its `data` must be a `ModelData`.

        `model` is the one that was fitted. Results that hold no rows have none.
        """

    @property
    def _spec(self) -> Spec:
        return self._estimate.spec

    def _once(self, key: str, compute: Callable[[], T]) -> T:
        """Compute a value the first time that it is asked for, and keep it."""
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def _settle_measures(self) -> None:
        """Compute and keep any measures of fit that need the rows, while those can be read."""

    # The estimates.

    @property
    def bse(self) -> Array:
        """The standard errors; NaN where a coefficient cannot be tested, and 0 if it is fixed."""
        return standard_errors(self._estimate).values

    @property
    def tvalues(self) -> Array:
        """Each estimate over its standard error."""
        return standard_errors(self._estimate).statistics(self.params)

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values, from the normal distribution or, with `use_t`, from Student's."""
        return 2 * self._estimate.distribution.sf(np.abs(self.tvalues))

    def conf_int(self, alpha: float = 0.05, *, method: str = "wald") -> Array:
        """Give a confidence interval for each coefficient by itself.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        method : {"wald", "profile"}
            ``"profile"`` gives the values that a likelihood-ratio test would not reject, as R's
            ``confint`` does, and after ``fit(method="firth")`` those of the penalised likelihood.
            It takes several passes over the rows. Under separation, a limit may be infinite.

        Returns
        -------
        ndarray
            The lower and upper limits. See `simultaneous` for intervals that hold together.
        """
        alpha = check_level(alpha)
        if one_of("method", method, ("wald", "profile")) == "profile":
            return profile_intervals(self._estimate, self._problem, alpha)
        half_width = self._estimate.distribution.isf(alpha / 2) * self.bse
        return np.column_stack([self.params - half_width, self.params + half_width])

    @functools.cached_property
    def normalized_cov_params(self) -> Array:
        """The inverse of the information at unit dispersion."""
        self._estimate.require_inference()
        cov = FactoredCovariance(self._estimate.solution.factor).matrix
        return read_only(self._nan_where_aliased(cov))

    def cov_params(
        self,
        r_matrix: Matrix | None = None,
        column: ArrayLike | None = None,
        scale: float | None = None,
        cov_p: Matrix | None = None,
        other: Matrix | None = None,
    ) -> Array:
        """Give the covariance of the estimates, or of linear combinations of them.

        Parameters
        ----------
        r_matrix, other : array_like, optional
            Give ``r_matrix @ cov @ other.T``; `other` defaults to `r_matrix`.
        column : int or array_like, optional
            Give the covariance of these coefficients only.
        scale : float, optional
            Use this dispersion with the model-based covariance.
        cov_p : array_like, optional
            Use this covariance in place of the fitted one.

        Returns
        -------
        ndarray
            NaN wherever an aliased coefficient enters.
        """
        estimate = self._with_covariance(cov_p)
        covariance = estimate.covariance
        if scale is not None and cov_p is None:
            covariance = FactoredCovariance(estimate.solution.factor * np.sqrt(scale))
        if r_matrix is None or column is not None:
            whole = self._nan_where_aliased(covariance.matrix)
            return super().cov_params(r_matrix, column, cov_p=whole, other=other)

        left = by_name(r_matrix, self._spec.names)
        right = left if other is None else by_name(other, self._spec.names)
        cov = covariance.between(np.atleast_2d(left), np.atleast_2d(right))
        is_defined = np.outer(estimate.defined(left), estimate.defined(right))
        cov = np.where(is_defined, cov, np.nan)
        # As in a matrix product, a vector on either side drops an axis, and two give a number.
        return cov.reshape(left.shape[:-1] + right.shape[:-1])[()]

    def _nan_where_aliased(self, cov: Array) -> Array:
        is_estimated = ~self._estimate.solution.aliased
        return np.where(np.outer(is_estimated, is_estimated), cov, np.nan)

    def _with_covariance(self, cov_p: Matrix | None) -> Estimate:
        """Give the estimate, with `cov_p` in place of its own covariance if that is not None."""
        if cov_p is None:
            return self._estimate
        return with_matrix(self._estimate, self._in_order(cov_p))

    def _in_order(self, cov: Matrix) -> Array:
        """Put the rows and columns of a covariance into the order of the coefficients."""
        names = self._spec.names
        if isinstance(cov, pd.DataFrame | pd.Series) and set(cov.index) == set(names):
            cov = cov.loc[names]
        return np.atleast_2d(by_name(cov, names))

    # statsmodels' users, and its own tools, change the inference by assigning these five.

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use the t and F distributions."""
        return self._estimate.options.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        options = replace(self._estimate.options, use_t=bool(value))
        self._change_inference(replace(self._estimate, options=options))

    @property
    def cov_type(self) -> str:
        """The kind of covariance.

        Setting it to ``"nonrobust"`` or to one of HC0 to HC3 computes that covariance. Any other
        name is for the covariance that is set as `cov_params_default`.
        """
        given = self._estimate.given
        return self._estimate.options.cov_type if given is None else given.cov_type

    @cov_type.setter
    def cov_type(self, value: str) -> None:
        self._change_inference(with_cov_type(self._estimate, self._problem, value))
        self._describe_covariance()

    @property
    def cov_params_default(self) -> Array:
        """The covariance behind all standard errors and tests."""
        return self._nan_where_aliased(self._estimate.covariance.matrix)

    @cov_params_default.setter
    def cov_params_default(self, cov: Matrix | None) -> None:
        estimate = self._estimate
        if cov is None:  # statsmodels' way to ask for the covariance that cov_type names
            self._change_inference(without_given(estimate, self._problem))
            self._describe_covariance()
            return
        # A changed sandwich keeps its name, as when statsmodels scales one.
        keeps_name = estimate.given is not None or estimate.options.robust is not None
        name = self.cov_type if keeps_name else "given"
        self._change_inference(with_matrix(estimate, self._in_order(cov), name))

    @property
    def df_resid_inference(self) -> float:
        """The denominator's degrees of freedom in t and F tests."""
        return self._estimate.df_inference

    @df_resid_inference.setter
    def df_resid_inference(self, df: float | None) -> None:
        if df is not None and real_number("df_resid_inference", df) == 0:
            raise OptionError("df_resid_inference must be positive.")
        self._change_inference(replace(self._estimate, given_df=None if df is None else float(df)))

    @property
    def n_groups(self) -> int | tuple[int, int]:
        """The number of clusters, or of two ways of clustering the number of each."""
        first, second = self._estimate.clusters, self._estimate.other_clusters
        if not first:
            raise UnavailableError("Only a clustered covariance has n_groups.")
        return (first, second) if second else first

    @n_groups.setter
    def n_groups(self, counts: int | tuple[int, int]) -> None:
        first, *others = (int(count) for count in np.atleast_1d(counts))
        self._estimate = replace(
            self._estimate,
            clusters=first,
            other_clusters=others[0] if others else 0,
            effective_clusters=None,
        )

    def _change_inference(self, estimate: Estimate) -> None:
        """Replace the estimate, and give the warnings that the old one did not call for."""
        old, self._estimate = self._estimate, estimate
        already_given = {str(warning) for warning in inference_warnings(old)}
        for warning in inference_warnings(estimate):
            if str(warning) not in already_given:
                warn(str(warning), type(warning))

    def _describe_covariance(self) -> None:
        if self._estimate.given is None:
            description = _COVARIANCE_DESCRIPTIONS[self.cov_type]
        else:
            description = "Standard errors rest on a covariance that was given."
        self.cov_kwds = {"description": description}

    # Other changes, and copies.

    def __setattr__(self, name: str, value: Any) -> None:
        # statsmodels sets this to None when it gives results a robust covariance.
        if name == "normalized_cov_params" and value is None and self.cov_type != "nonrobust":
            self._set_sealed(name, None)
        else:
            super().__setattr__(name, value)

    def _follow_changes(self) -> None:
        """Take over any names that the user has changed in place on the model."""
        spec = self.model.data.with_current_names(self._spec)
        if spec is self._spec:
            return
        self._known = self._known_after_renaming()
        self._estimate = renamed_estimate(self._estimate, spec)
        if self._problem is not None:
            self._problem = replace(self._problem, spec=spec)

    def _known_after_renaming(self) -> dict[str, Any]:
        """Give the part of `_known` that stays valid when the coefficients get new names."""
        return {key: value for key, value in self._known.items() if key in MEASURED_MODELS}

    def __copy__(self) -> Self:
        # The default would go by way of `__reduce__`, which lets go of the rows.
        duplicate = object.__new__(type(self))
        duplicate.__dict__.update(vars(self), _known=dict(self._known))
        return duplicate

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return copy.copy(self)  # nothing that the two share is ever changed
