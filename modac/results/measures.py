"""Measures of fit. Each is exact: taken from exact sums, or from one more pass, or absent."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from modac.errors import ModacError, OptionError
from modac.fitting.measures import FitMeasures, Measure
from modac.fitting.objective import PooledObjective
from modac.fitting.problem import check_unchanged, require_rows
from modac.glm import Partition, Rows, boundary
from modac.glm.kernels import GAUSSIAN, POISSON
from modac.glm.rows import MappedPartition
from modac.method.partition_model import PartitionModel
from modac.results.base import ResultsBase


def _constant(rows: Rows) -> Rows:
    return replace(rows, x=np.ones((len(rows), 1)))


@dataclass(frozen=True)
class _OnNull:
    task: Callable[[Partition], Any]

    def __call__(self, partition: Partition) -> Any:
        return self.task(MappedPartition(partition, _constant))


class Measures(ResultsBase):
    def _fitted(self, wanted: str) -> FitMeasures:
        def compute() -> FitMeasures:
            estimate = self._estimate
            if estimate.sums_are_exact and estimate.convergence.converged:
                total = estimate.combined.quadratic.at(estimate.solution.coef)
                return self._gaussian(max(total.deviance, 0.0))
            problem = require_rows(self._problem, wanted)
            step = Measure(
                problem.model_after(estimate.combined.infos), estimate.solution.coef, estimate.scale
            )
            found = problem.reduce_rows(step, "measuring")
            check_unchanged(found.rows, self.nobs)
            return self._gaussian(found.deviance) if self._spec.loss.quadratic else found

        return self._once("fitted", compute)

    def _gaussian(self, deviance: float, scale: float | None = None) -> FitMeasures:
        """statsmodels takes a linear model's likelihood at the best dispersion, if given none."""
        totals = self._estimate.combined.totals
        with np.errstate(all="ignore"):
            variance = np.float64(deviance / totals.size if scale is None else scale)
            misfit = totals.size if scale is None else deviance / variance
            llf = (totals.log_weights - misfit - totals.size * np.log(2 * np.pi * variance)) / 2
        return FitMeasures(self.nobs, deviance, deviance, float(llf))

    def _null(self, wanted: str) -> FitMeasures:
        def compute() -> FitMeasures:
            estimate, spec = self._estimate, self._spec
            total, start = (
                estimate.combined.quadratic,
                estimate.combined.totals.intercept(spec.loss),
            )
            if (
                estimate.sums_are_exact
                and total.constant_coef.any()
                and not estimate.combined.nuisance
            ):
                return self._gaussian(
                    total.at(total.constant_coef * start).deviance, estimate.scale
                )
            problem = require_rows(self._problem, wanted)

            def reduce(task: Callable[[Partition], Any], title: str) -> Any:
                return problem.reduce_rows(_OnNull(task), "null model", varying=False)

            model, point = PartitionModel(spec.loss, np.ones(1)), np.array([start])
            # The start is the answer without an offset, and for these two losses with one.
            if spec.has_offset and spec.loss.kind not in (GAUSSIAN, POISSON):
                objective = PooledObjective(reduce, model, lambda *_: estimate.scale, self.nobs)
                totals = estimate.combined.totals
                point = boundary.maximum_likelihood(
                    objective, spec.loss, totals, point
                ).solution.coef
            model = replace(model, phis=problem.model_after(estimate.combined.infos).phis)
            return reduce(Measure(model, point, estimate.scale), "")

        return self._once("null", compute)

    def _settle_measures(self) -> None:
        """Compute what needs the rows, while they can still be read."""
        for compute in (self._fitted, self._null):
            with contextlib.suppress(ModacError):
                compute("")

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimates."""
        return self._fitted("llf").llf

    @property
    def deviance(self) -> float:
        """The deviance at the estimates."""
        return self._fitted("deviance").deviance

    @property
    def pearson_chi2(self) -> float:
        """Pearson's statistic at the estimates."""
        return self._fitted("pearson_chi2").pearson

    @property
    def null_deviance(self) -> float:
        """The deviance of the model with an intercept, the offset and the exposure."""
        return self._null("null_deviance").deviance

    @property
    def llnull(self) -> float:
        """The log-likelihood of that null model."""
        return self._null("llnull").llf

    @property
    def aic(self) -> float:
        """Akaike's criterion. As in statsmodels, the dispersion is not counted as a parameter."""
        return self.info_criteria("aic")

    @property
    def bic(self) -> float:
        """The Bayesian criterion, from the log-likelihood."""
        return self.info_criteria("bic")

    bic_llf = bic

    @property
    def bic_deviance(self) -> float:
        """The Bayesian criterion, from the deviance."""
        return self.deviance - self.df_resid * float(np.log(self._estimate.combined.totals.size))

    def info_criteria(self, crit: str, scale: float | None = None, dk_params: int = 0) -> float:
        """Give an information criterion.

        Parameters
        ----------
        crit : {"aic", "bic"}
        scale : None
            Only statsmodels' "qaic" uses it, which is not offered.
        dk_params : int
            Further parameters to count: 1 for an estimated dispersion gives R's value.

        Returns
        -------
        float
        """
        penalties = {"aic": 2.0, "bic": float(np.log(self._estimate.combined.totals.size))}
        if crit.lower() not in penalties or scale is not None:
            raise OptionError("crit must be 'aic' or 'bic', without a scale.")
        return -2 * self._fitted(crit).llf + penalties[crit.lower()] * (
            self._estimate.parameters + dk_params
        )

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """Compare the likelihood with the null model's.

        Parameters
        ----------
        kind : {"cs", "mcf"}
            Cox and Snell's measure, or McFadden's.

        Returns
        -------
        float
        """
        if kind.lower().startswith("mcf"):
            return 1 - self.llf / self.llnull
        if kind.lower() in ("cs", "lr") or kind.lower().startswith("cox"):
            return float(
                -np.expm1(2 * (self.llnull - self.llf) / self._estimate.combined.totals.size)
            )
        raise OptionError(f"kind must be 'cs' or 'mcf', not {kind!r}.")
