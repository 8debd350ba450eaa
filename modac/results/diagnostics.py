"""Residuals, influence and diagnostic plots, for data in memory."""

from typing import Any

import numpy as np
import pandas as pd

from modac.errors import ModacWarning, UnavailableError, warn
from modac.fitting.problem import require_rows
from modac.fitting.variants.constrained import with_free_columns
from modac.glm import Array
from modac.results.measures import null_intercept
from modac.results.prediction import Predictions
from modac.results.statsmodels_bridge import stock_results


def _from_statsmodels(name: str, about: str, refits: bool = False) -> Any:
    """A method that `refits` the model on some columns would forget the constraints."""

    def method(self: "Diagnostics", *args: Any, **kwargs: Any) -> Any:
        self._held(name)
        if refits and self._estimate.constraints:
            raise UnavailableError(f"{name} is not offered under constraints. Use the plain fit.")
        return getattr(self.to_statsmodels(), name)(*args, **kwargs)

    method.__name__, method.__doc__ = (
        name,
        f"{about}, for data in memory. See statsmodels' ``GLMResults.{name}``.",
    )
    return method


class Diagnostics(Predictions):
    def to_statsmodels(self) -> Any:
        """Give statsmodels' own results, with these estimates and this covariance.

        It is for packages that take nothing else, such as marginaleffects. The data must be in
        memory. Unlike modac's results, these hold the rows, and leave out aliased columns.

        Returns
        -------
        statsmodels GLMResults
        """
        return self._stock_results("to_statsmodels")

    def _stock_results(self, wanted: str, free_columns: bool = False) -> Any:
        estimate = self._estimate
        if self._spec.random:
            raise UnavailableError(
                f"{wanted} is not offered with random effects. Fit without them."
            )
        if self._spec.varying or estimate.options.own_scale:
            raise UnavailableError(
                "statsmodels has neither varying terms nor scale='partition'. Put the partitions' "
                "column into the formula instead."
            )
        source = self._held(wanted)
        if free_columns and estimate.constraints:
            estimate, substitute = with_free_columns(estimate)
            source = source.changed(substitute)
        return stock_results(estimate, source)

    def get_influence(self, observed: bool = True) -> Any:
        """Give the rows' influence measures, for data in memory.

        Parameters
        ----------
        observed : bool
            Use the observed information, and not the expected.

        Returns
        -------
        statsmodels GLMInfluence
            Under constraints, that of the model's free coefficients.
        """
        return self._stock_results("get_influence", True).get_influence(observed)

    def get_hat_matrix_diag(self, observed: bool = True) -> Array:
        """Give the rows' leverages, for data in memory.

        Parameters
        ----------
        observed : bool
            Use the observed information, and not the expected.

        Returns
        -------
        ndarray
        """
        return self._stock_results("get_hat_matrix_diag", True).get_hat_matrix_diag(observed)

    plot_added_variable = _from_statsmodels(
        "plot_added_variable", "Draw an added-variable plot", refits=True
    )
    plot_partial_residuals = _from_statsmodels("plot_partial_residuals", "Plot partial residuals")
    plot_ceres_residuals = _from_statsmodels(
        "plot_ceres_residuals", "Plot CERES residuals", refits=True
    )

    @property
    def mu(self) -> Array:
        """The fitted means as an array, for data in memory."""
        return np.asarray(self.predict())

    @property
    def null(self) -> Array:
        """The null model's fitted means, for data in memory."""
        offset = self._held("null").rows.offset
        return self._spec.loss.mean(
            offset + null_intercept(self._estimate, require_rows(self._problem, "null"))
        )

    def _residuals(self, kind: str, scale: float = 1.0) -> Any:
        rows, fitted, loss = (
            self._held("A residual").rows,
            self._new_rows(None, True, None, None),
            self._spec.loss,
        )
        eta, trials = self._linear(fitted), 1 if rows.trials is None else rows.trials
        mu = loss.mean(eta)
        weights = np.divide(
            rows.weights, rows.counts, out=np.zeros(len(rows)), where=rows.weights > 0
        )
        with np.errstate(all="ignore"):
            if kind == "response":
                values = (rows.y - mu) * trials
            elif kind == "working":
                values = (rows.y - mu) / loss.link.inverse_deriv(eta)
            elif kind == "anscombe":
                values = loss.family.resid_anscombe(rows.y, mu, weights, scale)
            else:
                squares = np.maximum(getattr(loss.terms(eta, rows.y), kind), 0)
                values = np.sign(rows.y - mu) * np.sqrt(weights * squares)
        return values if fitted.index is None else pd.Series(values, fitted.index)

    @property
    def resid_response(self) -> Any:
        """The response minus its fitted mean, for data in memory."""
        return self._residuals("response")

    @property
    def resid_pearson(self) -> Any:
        """Pearson's residuals, for data in memory."""
        return self._residuals("pearson")

    @property
    def resid_deviance(self) -> Any:
        """The deviance residuals, for data in memory."""
        return self._residuals("deviance")

    @property
    def resid_working(self) -> Any:
        """The residuals on the scale of the linear predictor, for data in memory."""
        return self._residuals("working")

    @property
    def resid_anscombe_unscaled(self) -> Any:
        """Anscombe's residuals at a dispersion of 1, for data in memory."""
        return self._residuals("anscombe")

    @property
    def resid_anscombe(self) -> Any:
        """Anscombe's residuals over the root of the dispersion, for data in memory."""
        return self._residuals("anscombe", self.scale)

    resid_anscombe_scaled = resid_anscombe

    def get_distribution(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        var_weights: Any = 1.0,
        n_trials: Any = 1.0,
    ) -> Any:
        """Give the distribution of the response at the estimates.

        Parameters
        ----------
        exog, exposure, offset
            As for `predict`, with data in memory.
        var_weights, n_trials : float or array_like
            The rows' variance weights and binomial trials.

        Returns
        -------
        frozen scipy distribution
        """
        loss, scale = self._spec.loss, self.scale
        if not hasattr(loss.family, "get_distribution"):
            raise UnavailableError(
                f"statsmodels has no distribution for the {type(loss.family).__name__} family."
            )
        if loss.unit_scale and scale != 1:
            warn("A quasi-likelihood has no distribution, so this is using scale=1.", ModacWarning)
        mean = loss.mean(self._linear(self._new_rows(exog, True, offset, exposure)))
        trials = {"n_trials": n_trials} if loss.binomial else {}
        return loss.family.get_distribution(
            mean, 1.0 if loss.unit_scale else scale, var_weights=var_weights, **trials
        )
