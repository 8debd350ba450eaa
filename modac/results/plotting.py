"""The results' plots."""

import functools
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from modac.inference.partitions.own_estimates import (
    Comparison,
    OwnEstimates,
    compare_partitions,
    own_estimates,
)
from modac.inference.plots import figures as plots
from modac.inference.plots import forest
from modac.results.base import ResultsBase


class Plots(ResultsBase):
    def _check_partitions(self, wanted: str) -> None:
        """Warn once where the partitions are not the user's, and so mean nothing."""
        self._estimate.require_inference()
        if self._problem is not None and len(self._estimate.combined.infos) > 1:
            self._once("arbitrary", functools.partial(self._problem.warn_if_arbitrary, wanted))

    def _comparisons(self, wanted: str) -> list[Comparison]:
        self._check_partitions(wanted)
        compute = functools.partial(compare_partitions, self._plain, self._problem, wanted)
        return self._once("comparisons", compute)

    def plot_coefficients(
        self,
        contrast: Any = None,
        alpha: float = 0.05,
        simultaneous: str | None = None,
        ax: Any = None,
        *,
        eform: bool = False,
    ) -> Any:
        """Plot estimates with their confidence intervals.

        Parameters
        ----------
        contrast : str, list of str or array_like, optional
            Coefficients, terms or contrasts, as for `t_test`. By default, all but the intercept.
        alpha : float
            One minus the coverage.
        simultaneous : {"maxz", "scheffe", "bonferroni"}, optional
            Also draw intervals that hold together.
        ax : matplotlib Axes, optional
        eform : bool
            Mark the axis in odds, rate or risk ratios.

        Returns
        -------
        matplotlib Figure
        """
        return plots.plot_coefficients(self._estimate, contrast, alpha, simultaneous, ax, eform)

    def plot_forest(
        self, name: str, alpha: float = 0.05, ax: Any = None, *, eform: bool = False
    ) -> Any:
        """Plot each partition's estimate of one coefficient, above the combined one.

        Columns give the estimates, intervals and weights, and a caption says what is drawn. After
        further rounds it takes a pass for the partitions' own estimates, if the rows can be read.
        For a coefficient that varies at random, it adds the prediction interval.

        Parameters
        ----------
        name : str
            The coefficient.
        alpha : float
            One minus the coverage.
        ax : matplotlib Axes, optional
        eform : bool
            Mark the axis in odds, rate or risk ratios.

        Returns
        -------
        matplotlib Figure
        """
        plots.position_of(self._estimate, name)  # a typing error should not cost a pass
        self._check_partitions("plot_forest")
        last = functools.partial(self._comparisons, "plot_forest")
        own = self._own("plot_forest")
        return forest.plot_forest(self._estimate, own, last, name, alpha, ax, eform)

    def _own(self, wanted: str) -> OwnEstimates:
        def compute() -> OwnEstimates:
            plain, last = self._plain, functools.partial(self._comparisons, wanted)
            # Random effects take their part out of the dispersion.
            if self._spec.random and not self._spec.loss.quadratic:
                plain = replace(plain, scale=self._estimate.scale)
                last = functools.partial(compare_partitions, plain, self._problem, wanted)
            return own_estimates(plain, self._problem, last)

        return self._once("own", compute)

    def plot_densities(self, name: str, ax: Any = None) -> Any:
        """Plot each partition's confidence density of one coefficient, and their product.

        Parameters
        ----------
        name : str
            The coefficient.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        return plots.plot_densities(self._plain, self._comparisons("plot_densities"), name, ax)

    def plot_ellipse(self, contrast: Any, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the joint confidence region of two coefficients, and their separate intervals.

        Parameters
        ----------
        contrast : list of str or array_like
            Two coefficients or contrasts, as for `conf_region`.
        alpha : float
            One minus the coverage.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        return plots.plot_ellipse(self._estimate, contrast, alpha, ax)

    def plot_cv(self, partition: Hashable = None, ax: Any = None) -> Any:
        """Plot a partition's cross-validation curve.

        Parameters
        ----------
        partition : label, optional
            By default, the first that has a curve.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        return plots.plot_cv(self._estimate, partition, ax)
