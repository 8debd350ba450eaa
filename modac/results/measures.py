"""Measures of fit. Each is exact: taken from exact sums, or from one more pass, or absent."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from modac.errors import ModacError, OptionError
from modac.fitting.estimate import Estimate
from modac.fitting.measures import FitMeasures, Measure, on_constant
from modac.fitting.objective import PooledDeviance
from modac.fitting.problem import FitProblem, check_unchanged, require_rows
from modac.fitting.variants.negative_binomial import null_log_likelihood
from modac.glm import Partition, boundary
from modac.glm.kernels import GAUSSIAN, POISSON
from modac.glm.sums import AllOf
from modac.likelihoods.glm import GLMLikelihood
from modac.method.arguments import one_of, real_number
from modac.method.partition_model import PartitionModel
from modac.results.base import ResultsBase
from modac.sources.changed import OnChangedRows


def _on_null(problem: FitProblem, task: Callable[[Partition], Any], title: str = "") -> Any:
    return problem.reduce_rows(OnChangedRows(task, on_constant), "null model", varying=False)


def null_intercept(estimate: Estimate, problem: FitProblem) -> float:
    spec, totals = estimate.spec, estimate.combined.totals
    start = totals.intercept(spec.loss)
    # The start is the answer without an offset, and for these two losses with one.
    if not spec.has_offset or spec.loss.kind in (GAUSSIAN, POISSON):
        return start
    reduce, model = functools.partial(_on_null, problem), PartitionModel(spec.loss, np.ones(1))
    objective = PooledDeviance(reduce, GLMLikelihood(model), lambda *_: estimate.scale, totals.rows)
    return boundary.maximum_likelihood(
        objective, spec.loss, totals, np.array([start])
    ).solution.coef[0]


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
            model = PartitionModel(
                spec.loss, np.ones(1), phis=problem.model_after(estimate.combined.infos).phis
            )
            point = np.array([null_intercept(estimate, problem)])
            found = _on_null(problem, Measure(model, point, estimate.scale))
            if spec.family_parameters:  # as in R, the null deviance stays at the fit's alpha
                reduce = functools.partial(_on_null, problem)
                llf = null_log_likelihood(
                    reduce, spec.loss.link, point[0], estimate.combined.totals
                )
                return replace(found, llf=llf / estimate.scale)
            return found

        return self._once("null", compute)

    def _settle_measures(self) -> None:
        """Compute what needs the rows, while they can still be read."""
        estimate, spec, problem = self._estimate, self._spec, self._problem
        is_plain = not (spec.by_partition or spec.family_parameters or estimate.options.own_scale)
        # One pass serves both models, which counts where a pass is a job on a cluster.
        if (
            problem
            and is_plain
            and not (spec.loss.quadratic or {"fitted", "null"} & set(self._known))
        ):
            with contextlib.suppress(ModacError):
                problem.source.check_unchanged()
                point = np.array([null_intercept(estimate, problem)])
                null = Measure(PartitionModel(spec.loss, np.ones(1)), point, estimate.scale)
                fitted = Measure(spec.partition_model, estimate.solution.coef, estimate.scale)
                both = AllOf([fitted, OnChangedRows(null, on_constant)])
                found = problem.reduce_rows(both, "measuring")
                self._known |= dict(zip(("fitted", "null"), found, strict=True))
        for compute in (self._fitted, self._null):
            with contextlib.suppress(ModacError):
                compute("")

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimates."""
        return self._fitted("llf").llf

    def llf_scaled(self, scale: float | None = None) -> float:
        """Give the log-likelihood at the estimates and at another dispersion.

        Parameters
        ----------
        scale : float, optional
            The dispersion. By default this gives `llf`.

        Returns
        -------
        float
        """
        if scale is None:
            return self.llf
        if real_number("scale", scale) == 0:
            raise OptionError("scale must be positive.")
        fitted = self._fitted("llf_scaled")
        if self._spec.loss.quadratic:
            return self._gaussian(fitted.deviance, scale).llf
        problem = require_rows(self._problem, "llf_scaled")
        task = Measure(self._spec.partition_model, self._estimate.solution.coef, scale)
        return problem.reduce_rows(task, "likelihood").llf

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
        """The log-likelihood of that null model. An estimated alpha is estimated anew in it."""
        return self._null("llnull").llf

    @property
    def aic(self) -> float:
        """Akaike's criterion. As in statsmodels, it counts no dispersion. It does count alpha."""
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
        crit : {"aic", "bic", "qaic"}
        scale : float, optional
            For ``"qaic"``: the overdispersion, by which the log-likelihood of counts is divided.
        dk_params : int
            Further parameters to count: 1 for an estimated dispersion gives R's value.

        Returns
        -------
        float
        """
        crit, loss = one_of("crit", crit, ("aic", "bic", "qaic")), self._spec.loss
        if (crit == "qaic") != (scale is not None) or (crit == "qaic" and not loss.unit_scale):
            raise OptionError(
                "scale goes with crit='qaic', which is for binomial models and counts."
            )
        llf = self._fitted(crit).llf
        if scale is not None:  # statsmodels has divided by the fit's own, except for a binomial
            llf *= (1.0 if loss.binomial else self._estimate.scale) / real_number("scale", scale)
        penalty = float(np.log(self._estimate.combined.totals.size)) if crit == "bic" else 2.0
        return -2 * llf + penalty * (self._estimate.df_likelihood + dk_params)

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
