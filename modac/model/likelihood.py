"""The model's likelihood at any coefficients. Each call is a pass over the rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from modac.errors import OptionError, UnavailableError
from modac.fitting.derivatives import Differentiate, LikelihoodSums
from modac.fitting.measures import Measure
from modac.fitting.problem import FitProblem
from modac.glm import Array, Loss, Totals, solve
from modac.glm.families import make_family
from modac.inference.tests import score as score_tests
from modac.inference.tests.contrasts import coefficients
from modac.method.arguments import real_number
from modac.method.options import check_options
from modac.method.partition_model import PartitionModel
from modac.method.steps import NextRound
from modac.results.model_base import ModelBase
from modac.sources.execution import Execution


class Likelihood(ModelBase):
    def _passes(self, wanted: str) -> FitProblem:
        if self._source is None or not self._source.repeatable:
            raise UnavailableError(
                f"{wanted} needs a pass of its own over the rows, and a one-time iterator can be "
                "read only once. Pass a function that returns it."
            )
        self._source.check_unchanged()
        spec = replace(self._spec, random=None)
        return FitProblem(spec, check_options({}, spec.loss, True), self._source, Execution.of())

    @cached_property
    def _size(self) -> tuple[Totals, int]:
        problem, constant_coef = self._passes("The model's size"), self._spec.constant_coef
        linear = PartitionModel(Loss(make_family("gaussian")), constant_coef)
        found = problem.reduce_rows(NextRound(linear, 0 * constant_coef), "counting")
        return found.totals, solve(found.quadratic).rank

    @property
    def nobs(self) -> int:
        """The number of rows that are used."""
        return self._size[0].rows

    @property
    def wnobs(self) -> float:
        """The number of observations, which counts the frequency weights."""
        return self._size[0].size

    @property
    def df_model(self) -> int:
        """The rank of the design, less 1."""
        return self._size[1] - 1

    @property
    def df_resid(self) -> float:
        """The observations, less the rank of the design."""
        return self.wnobs - self._size[1]

    def _point(self, params: Any) -> Array:
        return coefficients(params, list(self._definite().columns), "params")

    def _derivatives(self, params: Any, information: str | None = None) -> LikelihoodSums:
        task = Differentiate(self._spec.loss, self._point(params), information)
        return self._passes("The likelihood").reduce_rows(task, "derivatives")

    def _scale(self, scale: Any, pearson: Callable[[], float]) -> float:
        if scale is not None:
            return real_number("scale", float(scale))
        return 1.0 if self._spec.loss.unit_scale else pearson() / self.df_resid

    def loglike(self, params: Any, scale: float | None = None) -> float:
        """Give the log-likelihood.

        Parameters
        ----------
        params : array_like
            The coefficients. NaN, as for an aliased one, counts as 0.
        scale : float, optional
            The dispersion. By default 1 where the family fixes it, and otherwise Pearson's
            estimate at `params`.

        Returns
        -------
        float
            NaN if some mean is outside the family's range.
        """
        problem, scale = (
            self._passes("loglike"),
            self._scale(scale, lambda: self._derivatives(params).pearson),
        )
        task = Measure(problem.spec.partition_model, self._point(params), scale)
        return problem.reduce_rows(task, "likelihood").llf

    def score(self, params: Any, scale: float | None = None) -> Array:
        """Give the gradient of the log-likelihood.

        Parameters
        ----------
        params, scale
            As for `loglike`.

        Returns
        -------
        ndarray
        """
        sums = self._derivatives(params)
        return sums.score / self._scale(scale, lambda: sums.pearson)

    def hessian(
        self, params: Any, scale: float | None = None, observed: bool | None = None
    ) -> Array:
        """Give the second derivatives of the log-likelihood.

        Parameters
        ----------
        params, scale
            As for `loglike`.
        observed : bool, optional
            If False, give their expectation.

        Returns
        -------
        ndarray
        """
        sums = self._derivatives(params, "observed" if observed or observed is None else "expected")
        return -sums.information / self._scale(scale, lambda: sums.pearson)

    def information(self, params: Any, scale: float | None = None) -> Array:
        """As in statsmodels, this is ``hessian(params, scale, observed=False)``, sign included."""
        return self.hessian(params, scale, observed=False)

    def score_test(
        self,
        params_constrained: Any,
        k_constraints: int | None = None,
        exog_extra: Any = None,
        observed: bool = True,
    ) -> tuple[float, float, int]:
        """Make Rao's score test at an estimate under the hypothesis.

        Parameters
        ----------
        params_constrained : array_like
            That estimate.
        k_constraints : int, optional
            The number of constraints that it was made under.
        exog_extra : array_like, optional
            Further columns, whose coefficients are 0 under the hypothesis. For data in memory.
        observed : bool
            Use the observed information, and not the expected.

        Returns
        -------
        statistic, pvalue, df
        """
        problem, point, df = (
            self._passes("score_test"),
            self._point(params_constrained),
            k_constraints or 0,
        )
        if exog_extra is not None:
            problem, point = score_tests.with_extra_columns(problem, point, exog_extra)
        elif k_constraints is None:
            raise OptionError("score_test needs k_constraints or exog_extra.")
        sums, _ = score_tests.differentiate(problem, point, observed)
        root = score_tests.inverse_root(sums.information)
        df += 0 if exog_extra is None else root.shape[1] - self._size[1]
        statistic = float(np.sum((sums.score @ root) ** 2)) / self._scale(
            None, lambda: sums.pearson
        )
        return statistic, float(stats.chi2.sf(statistic, df)), df
