"""Estimates, their covariance, and the facts about a fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from modac.contrasts import by_name
from modac.core.rows import Array
from modac.errors import OptionError, UnavailableError
from modac.estimate import Estimate
from modac.fitting import Job
from modac.options import check_level
from modac.results.rowless import RowlessModel

_DESCRIPTIONS = {
    "nonrobust": "Standard errors assume that the variance function is correctly specified.",
    "HC0": "Standard errors are robust to heteroscedasticity (HC0).",
    "HC1": "Standard errors are robust to heteroscedasticity (HC1).",
    "cluster": "Standard errors are robust to correlation within clusters.",
}


class ResultsBase(LikelihoodModelResults):
    """`job` can read the rows again; it is None for combined, updated or loaded results."""

    def __init__(self, estimate: Estimate, job: Job | None, model: RowlessModel) -> None:
        # The base class would store a covariance matrix, which is derived on demand here.
        solution, options = estimate.solution, estimate.options
        self._estimate, self._spec = estimate, estimate.spec
        self._job = job if job is not None and job.source.repeatable else None
        self._known: dict[str, Any] = {}
        self._data_attr: list[str] = []
        self.initialize(model, np.where(solution.aliased, np.nan, solution.coef))
        self.family, self.use_t = estimate.spec.family, options.use_t
        self.method, self.cov_type = options.method, options.cov_type
        self.cov_kwds = {"description": _DESCRIPTIONS[options.cov_type]}
        self.scale = np.nan if options.own_scale else estimate.scale
        self.rounds, self.converged = estimate.progress.rounds, estimate.progress.converged
        self.nobs = estimate.pool.tally.rows
        self.df_model = estimate.parameters - 1
        self.df_resid = int(estimate.df_resid) if estimate.df_resid % 1 == 0 else estimate.df_resid
        if estimate.clusters:
            self.n_groups = estimate.clusters
            self.df_resid_inference = estimate.clusters - 1

    @property
    def _df(self) -> float:
        return getattr(self, "df_resid_inference", self.df_resid)

    def _require_inference(self) -> None:
        if self.method == "vote":
            raise UnavailableError(
                "method='vote' gives no standard errors, p-values or tests: an estimate after "
                "selection has no valid distribution. Use method='modac' for inference."
            )

    @property
    def _factor(self) -> Array:
        self._require_inference()
        return self._estimate.factor

    def _rows(self, wanted: str) -> Job:
        if self._job is None:
            raise UnavailableError(
                f"{wanted} needs a pass over the rows, which these results cannot read: they were "
                "combined, updated or loaded, or came from a one-time iterator."
            )
        return self._job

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
        with np.errstate(all="ignore"):
            return self.params / self.bse

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values, from the normal distribution or, with `use_t`, from Student's."""
        return 2 * self._distribution.sf(np.abs(self.tvalues))

    @property
    def _distribution(self) -> Any:
        return stats.t(self._df) if self.use_t else stats.norm

    @property
    def normalized_cov_params(self) -> Array:
        """The inverse of the information at unit dispersion."""
        self._require_inference()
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
        roots = [np.where(self._defined(h)[..., None], h @ factor, np.nan) for h in (left, right)]
        return roots[0] @ roots[1].T

    def _factor_for(self, cov_p: Any) -> Array:
        factor = self._factor
        if cov_p is None:
            return factor
        names = self._spec.names
        cov = np.nan_to_num(
            by_name(
                cov_p.loc[names]
                if hasattr(cov_p, "loc") and set(cov_p.index) == set(names)
                else cov_p,
                names,
            )
        )
        if cov.shape != (len(factor),) * 2:
            raise OptionError(f"cov_p must be a {len(factor)} by {len(factor)} matrix.")
        size = np.sqrt(np.diag(cov)) + (np.diag(cov) == 0)
        values, vectors = np.linalg.eigh(cov / np.outer(size, size))
        return size[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))

    def _defined(self, contrasts: Array) -> Array:
        """Rows that avoid the aliased coefficients, or whose value the data fix all the same."""
        solution, rows = self._estimate.solution, np.atleast_2d(contrasts)
        defined = ~rows[:, solution.aliased].any(axis=1) | solution.estimable(rows)
        return defined.reshape(contrasts.shape[:-1])

    def _contrast_results(
        self, effect: Array, sd: Array, null: Any, use_t: bool | None
    ) -> ContrastResults:
        with np.errstate(all="ignore"):
            statistic = (effect - null) / sd
        common = {"effect": effect, "sd": sd, "df_denom": self._df}
        if self.use_t if use_t is None else use_t:
            return ContrastResults(t=statistic, **common)
        return ContrastResults(statistic=statistic, distribution="norm", **common)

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
        reach = self._distribution.isf(check_level(alpha) / 2) * self.bse
        return np.column_stack([self.params - reach, self.params + reach])

    @property
    def partitions(self) -> pd.DataFrame:
        """One row for each partition: label, nobs, dropped, alpha, nonzeros, scale and status."""
        reports, own = self._estimate.pool.reports, self._estimate.options.own_scale
        return pd.DataFrame(
            {
                "label": [report.label for report in reports],
                "nobs": [report.nobs for report in reports],
                "dropped": [report.dropped for report in reports],
                "alpha": [report.alpha for report in reports],
                "nonzeros": pd.array([report.nonzeros for report in reports], dtype="Int64"),
                "scale": [report.scale if own else self.scale for report in reports],
                "status": [report.status for report in reports],
            }
        )

    @property
    def doubtful(self) -> list[str]:
        """After one round with ``curvature=True``: the coefficients that may need another."""
        if not self._estimate.progress.corrected:
            raise UnavailableError(
                "Only a single round with the curvature correction has this check."
            )
        return list(self._estimate.progress.doubtful)

    @property
    def votes(self) -> Array:
        """For ``method="vote"``: how many partitions' lassos chose each column."""
        ballot = self._estimate.pool.ballot
        if ballot is None:
            raise UnavailableError("Only method='vote' counts votes.")
        return ballot.votes

    @property
    def varying_params(self) -> pd.DataFrame:
        """Each partition's `varying` coefficients; NaN unless finite and identified."""
        reports, coef = self._estimate.pool.reports, self._estimate.solution.coef
        if not self._spec.local:
            raise UnavailableError("The fit has no varying terms.")
        values = [report.local.at(coef) for report in reports if report.local]
        return pd.DataFrame(values, [report.label for report in reports], list(self._spec.local))
