"""The class of a GLM's results, and what it adds to the summary."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.iolib.summary import forg as format_number
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params

from modac.errors import UnavailableError
from modac.results.family.results import NOT_KNOWN, FamilyResults
from modac.results.glm.diagnostics import DiagnosticMethods
from modac.results.glm.effects import EffectMethods
from modac.results.glm.likelihood_tests import LikelihoodTestMethods
from modac.results.results import results_for
from modac.results.summary import Facts
from modac.tables.summaries import EscapedTable

# The summary notes overdispersion only where Pearson's statistic passes both of these limits.
_OVERDISPERSION_RATIO = 1.5  # times its df; the standard errors are then about a fifth too small
_OVERDISPERSION_PVALUE = 1e-3  # so that few sound models get the note by chance


@results_for(lambda spec: spec.is_glm and not spec.random)
class DistributedGLMResults(LikelihoodTestMethods, EffectMethods, DiagnosticMethods, FamilyResults):
    """The results of `DistributedGLM.fit` and `combine`.

    They behave as statsmodels' GLM results, given data in memory where rows are needed. What cannot
    be had raises `modac.errors.UnavailableError`, an ``AttributeError`` that gives the reason.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        NaN where a coefficient is aliased.
    method : str
    rounds : int
        The number of rounds taken.
    converged : bool
        Whether the estimates are known to be within 0.001 standard errors of the pooled MLE.
        One round cannot know that, unless the model is linear.
    partitions : DataFrame
        One row for each partition.
    nobs : int
        The number of rows used.
    scale : float
        The dispersion; NaN if each partition has its own.
    df_model, df_resid : float
    constraints, k_constr
        After `fit_constrained`, the constraints and their number.

    Examples
    --------
    >>> import modac
    >>> data, truth = modac.simulate(2000, 3, nonzeros=2)
    >>> results = modac.DistributedGLM.from_formula("y ~ .", data, "binomial").fit()
    >>> results.bse.round(3).to_dict()
    {'Intercept': 0.046, 'x1': 0.087, 'x2': 0.086, 'x3': 0.087}
    """

    @property
    def fit_history(self) -> dict[str, Any]:
        """The number of Newton steps as "iteration"; and, as in statsmodels, a list of the "params"
        and of the "deviance" over the dispersion, which start with inf.
        """
        estimate = self._estimate
        last_deviance = estimate.solution.least(estimate.combined.quadratic.deviance)
        last_step = (last_deviance / (estimate.scale or 1.0), estimate.solution.coef)
        steps = [*estimate.path, last_step]
        return {
            "iteration": len(estimate.path) or self.rounds - 1,
            "deviance": [np.inf, *(deviance for deviance, _ in steps)],
            "params": [np.inf, *(coef for _, coef in steps)],
        }

    def _facts(self, response: str) -> Facts:
        selects = self._estimate.options.selects
        left, right = super()._facts(response)
        left["Covariance Type:"] = "none" if selects else self.cov_type
        right |= {
            "Df Residuals:": NOT_KNOWN if np.isnan(self.df_resid) else f"{self.df_resid:.12g}",
            "Df Model:": str(self.df_model),
            "Scale:": self._scale_as_text,
            "Log-Likelihood:": self._measure_as_text("llf"),
            "Deviance:": self._measure_as_text("deviance"),
            "Pearson chi2:": self._measure_as_text("pearson_chi2"),
            "AIC:": "none" if selects else self._measure_as_text("aic"),
        }
        return Facts(left, right)

    # A vote or an elastic net selects columns, and so has a table without standard errors.

    def _coefficients(self, xname: Sequence[str] | None, alpha: float, eform: bool) -> pd.DataFrame:
        if not self._estimate.options.selects:
            return super()._coefficients(xname, alpha, eform)
        table = self._estimates(xname, eform)
        if self.method == "vote":
            table["Votes"] = self.votes
        return table

    def _coefficient_table(self, coefficients: pd.DataFrame, alpha: float) -> EscapedTable:
        if not self._estimate.options.selects:
            return super()._coefficient_table(coefficients, alpha)
        headers = ["coef", "votes"] if self.method == "vote" else ["coef"]
        rows = [
            [format_number(coef, prec=4), *map(str, votes)]
            for coef, *votes in coefficients.itertuples(index=False)
        ]
        table = SimpleTable(rows, headers, list(coefficients.index), txt_fmt=fmt_params)
        return EscapedTable.of(table, header=True)

    # Overdispersion.

    def _notes_on_fit(self) -> list[str]:
        notes = super()._notes_on_fit()
        with contextlib.suppress(UnavailableError):  # Pearson's statistic may need the rows
            if self._ignores_overdispersion():
                notes.append(self._note_on_overdispersion())
        return notes

    def _ignores_overdispersion(self) -> bool:
        """Tell whether the standard errors assume a dispersion of 1, which the data contradict."""
        loss, options, df = self._spec.loss, self._estimate.options, self.df_resid
        assumes_unit_dispersion = options.scale is None and not (
            options.robust or options.selects or self._spec.family_parameters
        )
        if not (assumes_unit_dispersion and (loss.is_poisson or loss.binomial) and df > 0):
            return False
        # A response of 0 and 1 cannot be overdispersed. Only there is the deviance -2 llf.
        if loss.binomial and np.isclose(self.deviance, -2 * self.llf, rtol=1e-6):
            return False
        is_large = self.pearson_chi2 > _OVERDISPERSION_RATIO * df
        return is_large and stats.chi2.sf(self.pearson_chi2, df) < _OVERDISPERSION_PVALUE

    def _note_on_overdispersion(self) -> str:
        remedies = "scale='X2' or cov_type='HC0'"
        if not self._spec.loss.binomial:
            remedies = f"family='negative_binomial', {remedies}"
        return (
            f"Overdispersion: Pearson's statistic is {self.pearson_chi2 / self.df_resid:.3g} times "
            f"its degrees of freedom, so the standard errors are too small. Use {remedies}."
        )
