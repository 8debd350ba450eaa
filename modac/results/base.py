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

from modac.errors import OptionError, UnavailableError
from modac.fitting.estimate import Estimate
from modac.fitting.problem import FitProblem
from modac.glm import Array
from modac.inference.contrasts import by_name
from modac.method.arguments import check_level
from modac.results.model_base import ModelBase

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
        self.cov_kwds = {"description": _DESCRIPTIONS[options.cov_type]}
        self.scale = np.float64(np.nan if options.own_scale else estimate.scale)
        self.rounds, self.converged = estimate.convergence.rounds, estimate.convergence.converged
        self.nobs = estimate.combined.totals.rows
        self.df_model = estimate.parameters - 1
        self.df_resid = int(estimate.df_resid) if estimate.df_resid % 1 == 0 else estimate.df_resid
        if clusters := estimate.clusters:
            self.n_groups = (
                (clusters, estimate.other_clusters) if estimate.other_clusters else clusters
            )
        if estimate.constraints:
            matrix, values = estimate.constraints.matrix, estimate.constraints.values
            self.constraints = LinearConstraints(matrix, values[:, None], estimate.spec.names)
            self.k_constr = len(values)

    # statsmodels' users and its own tools change the inference by setting the next four.

    def _set_option(self, **changes: Any) -> None:
        self._estimate = replace(self._estimate, options=replace(self._estimate.options, **changes))

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use the t and F distributions."""
        return self._estimate.options.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._set_option(use_t=bool(value))

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._estimate.options.cov_type

    @cov_type.setter
    def cov_type(self, value: str) -> None:
        self._set_option(cov_type=value)

    @property
    def cov_params_default(self) -> Array:
        """The covariance behind all standard errors and tests."""
        return self._square(self._factor)

    @cov_params_default.setter
    def cov_params_default(self, cov: Any) -> None:
        if cov is not None:
            self._estimate = replace(self._estimate, factor=self._factor_for(cov))

    @property
    def df_resid_inference(self) -> float:
        """The denominator's degrees of freedom in t and F tests."""
        return self._estimate.df_inference

    @df_resid_inference.setter
    def df_resid_inference(self, df: int) -> None:
        self._estimate = replace(self._estimate, clusters=int(df) + 1, other_clusters=0)
        self._set_option(df_correction=True)

    @property
    def _factor(self) -> Array:
        return self._estimate.covariance_factor()

    @property
    def _plain(self) -> Estimate:
        """The estimate at which the partitions' densities were taken and combined."""
        return self._estimate

    def _once(self, key: str, compute: Callable[[], Any]) -> Any:
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def _square(self, factor: Array) -> Array:
        kept = ~self._estimate.solution.aliased
        return np.where(np.outer(kept, kept), factor @ factor.T, np.nan)

    @property
    def bse(self) -> Array:
        """The standard errors; NaN where a coefficient is aliased."""
        return np.where(
            self._estimate.solution.aliased, np.nan, np.linalg.norm(self._factor, axis=1)
        )

    @property
    def tvalues(self) -> Array:
        """Each estimate over its standard error."""
        is_fixed = (self.bse == 0) & bool(self._estimate.constraints)
        with np.errstate(all="ignore"):
            return np.where(is_fixed, np.nan, self.params / self.bse)

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values, from the normal distribution or, with `use_t`, from Student's."""
        return 2 * self._estimate.distribution.sf(np.abs(self.tvalues))

    @functools.cached_property
    def normalized_cov_params(self) -> Array:
        """The inverse of the information at unit dispersion."""
        self._estimate.covariance_factor()
        return self._square(self._estimate.solution.factor)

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
        factor = self._factor_for(cov_p)
        if scale is not None and cov_p is None:
            factor = self._estimate.solution.factor * np.sqrt(scale)
        if r_matrix is None or column is not None:
            return super().cov_params(r_matrix, column, cov_p=self._square(factor), other=other)
        left = by_name(r_matrix, self._spec.names)
        right = left if other is None else by_name(other, self._spec.names)
        roots = [
            np.where(self._estimate.defined(h)[..., None], h @ factor, np.nan)
            for h in (left, right)
        ]
        return roots[0] @ roots[1].T

    def _factor_for(self, cov_p: Any) -> Array:
        factor = self._factor
        if cov_p is None:
            return factor
        names = self._spec.names
        labelled = hasattr(cov_p, "loc") and set(cov_p.index) == set(names)
        cov = np.nan_to_num(by_name(cov_p.loc[names] if labelled else cov_p, names))
        if cov.shape != (len(factor),) * 2:
            raise OptionError(f"cov_p must be a {len(factor)} by {len(factor)} matrix.")
        size = np.sqrt(np.diag(cov)) + (np.diag(cov) == 0)
        values, vectors = np.linalg.eigh(cov / np.outer(size, size))
        return size[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))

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
