"""Estimates, their covariance, and the facts about a fit."""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base._constraints import LinearConstraints
from statsmodels.base.model import LikelihoodModelResults

from modac.errors import OptionError, UnavailableError, warn
from modac.fitting.estimate import Estimate
from modac.fitting.other_covariance import with_cov_type, with_matrix, without_given
from modac.fitting.problem import FitProblem
from modac.fitting.warnings.of_fit import inference_cautions
from modac.fitting.warnings.testability import standard_errors
from modac.glm import Array
from modac.inference.tests.contrasts import by_name
from modac.method.arguments import check_level, real_number
from modac.numerics.covariance import FactoredCovariance
from modac.results.model_base import ModelBase
from modac.results.sealed import read_only

_DESCRIPTIONS = {
    "nonrobust": "Standard errors assume that the variance function is correctly specified.",
    **{f"HC{k}": f"Standard errors are robust to heteroscedasticity (HC{k})." for k in range(4)},
    "cluster": "Standard errors are robust to correlation within clusters.",
}


class ResultsBase(LikelihoodModelResults):
    """`problem` can read the rows again; it is None for combined, updated or loaded results."""

    def __init__(self, estimate: Estimate, problem: FitProblem | None, model: ModelBase) -> None:
        # The base class would store a covariance matrix, which is derived on demand here.
        solution, options = estimate.solution, estimate.options
        self._estimate, self._spec = estimate, estimate.spec
        self._problem = problem if problem is not None and problem.source.repeatable else None
        self._known: dict[str, Any] = dict(estimate.measures)
        self._data_attr: list[str] = []
        self.initialize(model, np.where(solution.aliased, np.nan, solution.coef))
        self.family, self.method = estimate.spec.family, options.method
        if estimate.spec.free_alpha and estimate.spec.loss.is_poisson:
            self.family = copy.copy(self.family)
            self.family.alpha = 0.0
        self._describe_covariance()
        self.scale = np.float64(np.nan if options.own_scale else estimate.scale)
        self.rounds, self.converged = estimate.convergence.rounds, estimate.convergence.converged
        self.nobs = estimate.combined.totals.rows
        self.df_model = estimate.parameters - 1
        self.df_resid = int(estimate.df_resid) if estimate.df_resid % 1 == 0 else estimate.df_resid
        if estimate.constraints:
            matrix, values = estimate.constraints.matrix, estimate.constraints.values
            self.constraints = LinearConstraints(matrix, values[:, None], estimate.spec.names)
            self.k_constr = len(values)

    # statsmodels' users and its own tools change the inference by setting the next five.

    def _describe_covariance(self) -> None:
        other = "Standard errors rest on a covariance that was given."
        is_own = self._estimate.given is None
        self.cov_kwds = {"description": _DESCRIPTIONS[self.cov_type] if is_own else other}

    def _change_covariance(self, estimate: Estimate) -> None:
        """Take the estimate, and warn of what the earlier one gave no cause for."""
        earlier, self._estimate = self._estimate, estimate
        known = {str(caution) for caution in inference_cautions(earlier)}
        for caution in inference_cautions(estimate):
            if str(caution) not in known:
                warn(str(caution), type(caution))

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use the t and F distributions."""
        return self._estimate.options.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        options = replace(self._estimate.options, use_t=bool(value))
        self._change_covariance(replace(self._estimate, options=options))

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
        self._change_covariance(with_cov_type(self._estimate, self._problem, value))
        self._describe_covariance()

    @property
    def cov_params_default(self) -> Array:
        """The covariance behind all standard errors and tests."""
        return self._without_aliased(self._estimate.covariance.matrix)

    @cov_params_default.setter
    def cov_params_default(self, cov: Any) -> None:
        estimate, name = self._estimate, self.cov_type
        if cov is None:  # statsmodels' way to ask for the covariance that cov_type names
            self._change_covariance(without_given(estimate, self._problem))
            self._describe_covariance()
            return
        # A changed sandwich keeps its name, as when statsmodels scales one.
        is_named = estimate.given is not None or estimate.options.robust is not None
        matrix = self._as_matrix(cov)
        self._change_covariance(with_matrix(estimate, matrix, name if is_named else "given"))

    @property
    def df_resid_inference(self) -> float:
        """The denominator's degrees of freedom in t and F tests."""
        return self._estimate.df_inference

    @df_resid_inference.setter
    def df_resid_inference(self, df: float | None) -> None:
        if df is not None and not real_number("df_resid_inference", df):
            raise OptionError("df_resid_inference must be positive.")
        self._change_covariance(replace(self._estimate, given_df=None if df is None else float(df)))

    @property
    def n_groups(self) -> int | tuple[int, int]:
        """The number of clusters, or of two ways of clustering the number of each."""
        first, second = self._estimate.clusters, self._estimate.other_clusters
        if not first:
            raise UnavailableError("Only a clustered covariance has n_groups.")
        return (first, second) if second else first

    @n_groups.setter
    def n_groups(self, counts: int | tuple[int, int]) -> None:
        first, second, *_ = *map(int, np.atleast_1d(counts)), 0
        changes = {"clusters": first, "other_clusters": second, "effective_clusters": None}
        self._estimate = replace(self._estimate, **changes)  # type: ignore[arg-type]

    def _as_matrix(self, cov: Any) -> Array:
        """A covariance in the order of the coefficients. A frame is matched by name."""
        names = self._spec.names
        is_labelled = hasattr(cov, "loc") and set(cov.index) == set(names)
        return np.atleast_2d(by_name(cov.loc[names] if is_labelled else cov, names))

    def _under(self, cov_p: Any) -> Estimate:
        """The estimate with this covariance in place of its own, if one is given."""
        if cov_p is None:
            return self._estimate
        return with_matrix(self._estimate, self._as_matrix(cov_p))

    @property
    def _plain(self) -> Estimate:
        """The estimate at which the partitions' densities were taken and combined."""
        return self._estimate

    def _once(self, key: str, compute: Callable[[], Any]) -> Any:
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def _without_aliased(self, cov: Array) -> Array:
        kept = ~self._estimate.solution.aliased
        return np.where(np.outer(kept, kept), cov, np.nan)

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

    @functools.cached_property
    def normalized_cov_params(self) -> Array:
        """The inverse of the information at unit dispersion."""
        self._estimate.require_inference()
        cov = FactoredCovariance(self._estimate.solution.factor).matrix
        return read_only(self._without_aliased(cov))

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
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
        estimate = self._under(cov_p)
        covariance = estimate.covariance
        if scale is not None and cov_p is None:
            covariance = FactoredCovariance(estimate.solution.factor * np.sqrt(scale))
        if r_matrix is None or column is not None:
            whole = self._without_aliased(covariance.matrix)
            return super().cov_params(r_matrix, column, cov_p=whole, other=other)
        left = by_name(r_matrix, self._spec.names)
        right = left if other is None else by_name(other, self._spec.names)
        cov = covariance.between(np.atleast_2d(left), np.atleast_2d(right))
        is_defined = np.outer(estimate.defined(left), estimate.defined(right))
        return np.where(is_defined, cov, np.nan).reshape(left.shape[:-1] + right.shape[:-1])[()]

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Give a confidence interval for each coefficient by itself.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        ndarray
            The lower and upper limits. See `simultaneous` for intervals that hold together.
        """
        reach = self._estimate.distribution.isf(check_level(alpha) / 2) * self.bse
        return np.column_stack([self.params - reach, self.params + reach])

    @property
    def partitions(self) -> pd.DataFrame:
        """One row for each partition: label, nobs, dropped, alpha, nonzeros, scale and status."""
        infos, own = self._estimate.combined.infos, self._estimate.options.own_scale
        return pd.DataFrame(
            {
                "label": [info.label for info in infos],
                "nobs": [info.nobs for info in infos],
                "dropped": [info.dropped for info in infos],
                "alpha": [info.alpha for info in infos],
                "nonzeros": pd.array([info.nonzeros for info in infos], dtype="Int64"),
                "scale": [info.scale if own else self.scale for info in infos],
                "status": [info.status for info in infos],
            }
        )

    @property
    def alpha_se(self) -> float:
        """The standard error of an estimated ``family.alpha``; NaN if that is 0."""
        if not self._spec.free_alpha:
            raise UnavailableError("Only family='negative_binomial' estimates alpha.")
        return np.nan if self._estimate.alpha_se is None else self._estimate.alpha_se

    @property
    def fit_history(self) -> dict[str, Any]:
        """The number of Newton steps as "iteration"; and, as in statsmodels, a list of the "params"
        and of the "deviance" over the dispersion, which start with inf.
        """
        estimate = self._estimate
        last = estimate.solution.least(estimate.combined.quadratic.deviance)
        path = [*estimate.path, (last / (estimate.scale or 1.0), estimate.solution.coef)]
        deviances, points = ([np.inf, *part] for part in zip(*path, strict=True))
        return {
            "iteration": len(estimate.path) or self.rounds - 1,
            "deviance": deviances,
            "params": points,
        }

    @property
    def doubtful(self) -> list[str]:
        """After one round with ``curvature=True``: the coefficients that may need another."""
        if not self._estimate.convergence.corrected:
            raise UnavailableError(
                "Only a single round with the curvature correction has this check."
            )
        return list(self._estimate.convergence.doubtful)

    @property
    def distance(self) -> float:
        """For a one-time iterator's default fit: how far from the pooled MLE it may be.

        It estimates a bound on the largest error of a coefficient, in standard errors.
        """
        distance = self._estimate.convergence.distance
        if distance is None:
            raise UnavailableError(
                "Only a one-time iterator's fit that a sample has corrected has a distance."
            )
        return distance

    @property
    def votes(self) -> Array:
        """For ``method="vote"``: how many partitions' lassos chose each column."""
        votes = self._estimate.combined.votes
        if votes is None:
            raise UnavailableError("Only method='vote' counts votes.")
        return votes.counts

    @property
    def varying_params(self) -> pd.DataFrame:
        """Each partition's `varying` coefficients; NaN unless finite and identified."""
        infos, coef = self._estimate.combined.infos, self._estimate.solution.coef
        if not self._spec.varying:
            raise UnavailableError("The fit has no varying terms.")
        values = [info.varying.at(coef) for info in infos if info.varying]
        return pd.DataFrame(values, [info.label for info in infos], list(self._spec.varying))
