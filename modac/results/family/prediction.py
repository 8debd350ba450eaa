"""The results' methods for predictions, fitted values and residuals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.stats.distributions import rv_frozen
from statsmodels.base._prediction_inference import PredictionResultsBase

from modac.errors import ModacWarning, UnavailableError, warn
from modac.glm import Array
from modac.inference.prediction.predictor import Predictor
from modac.results.base import ResultsBase
from modac.results.family.fitted_model import ByRow, FittedModel
from modac.results.family.residuals import residuals


class PredictionMethods(ResultsBase):
    """The part of `FamilyResults` that evaluates the model on rows. `FittedModel` does the work."""

    @property
    def _predictor(self) -> Predictor:
        return self._once("predictor", lambda: Predictor.of(self._estimate))

    @property
    def _fitted_model(self) -> FittedModel:
        return FittedModel(self._estimate, self._problem, self._predictor)

    def _known_after_renaming(self) -> dict[str, Any]:
        known = super()._known_after_renaming()
        if self._spec.design is None:
            # Without a formula, a frame of new rows is matched by the names that were fitted.
            known["predictor"] = self._predictor
        return known

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        offset: ByRow = None,
        exposure: ByRow = None,
        which: str = "mean",
        file_options: Mapping[str, Any] | None = None,
    ) -> Any:
        """Predict the mean.

        Parameters
        ----------
        exog : optional
            New data with the formula's columns, of any kind that `DistributedGLM.from_formula`
            takes; for a model of arrays, a design matrix. Files and streams are read a block at
            a time. By default the rows of the fit, if they are in memory.
        transform : bool
            If False, `exog` is a design matrix even though the model has a formula.
        offset, exposure : str, float or array_like, optional
            By default, the columns of `exog` that the model was built with. A model that got
            them as arrays needs them here.
        which : {"mean", "linear", "var_unscaled"}
            The mean, the linear predictor, or the variance function at the mean.
        file_options : dict, optional
            As for `DistributedGLM.from_formula`.

        Returns
        -------
        Series or ndarray
            NaN for a row with a missing value, or one that aliased coefficients leave open. A
            Dask DataFrame gives a Dask Series, and a Spark DataFrame gives itself with the
            further column ``prediction``. Neither is computed yet.

        Raises
        ------
        DataError
            If a factor has a level that the fit did not see.

        Examples
        --------
        >>> import modac
        >>> data, truth = modac.simulate(2000, 3, nonzeros=2)
        >>> results = modac.DistributedGLM.from_formula("y ~ .", data, "binomial").fit()
        >>> results.predict(data.head(3)).round(2).tolist()
        [0.47, 0.66, 0.63]
        """
        return self._fitted_model.predict(exog, transform, offset, exposure, which, file_options)

    def get_prediction(
        self,
        exog: Any = None,
        exposure: ByRow = None,
        offset: ByRow = None,
        transform: bool = True,
        which: str | None = None,
        average: bool = False,
        agg_weights: ArrayLike | None = None,
        row_labels: ArrayLike | None = None,
    ) -> PredictionResultsBase:
        """Predict the mean, with standard errors and confidence intervals.

        Parameters
        ----------
        exog, exposure, offset, transform
            As for `predict`, with new data in memory.
        which : {"mean", "linear"}, optional
            The mean, whose intervals are mapped from the linear predictor's; or that predictor.
            As in statsmodels, giving `which` changes the names in ``summary_frame()``.
        average : bool
            Give the mean of the predictions, with its error by the delta method. Without `exog`
            it is over the rows of the fit, wherever they are, and each counts by its frequency
            weight and its trials. Rows of `exog` that lack a value are left out, with a warning.
        agg_weights : array_like, optional
            Weights for that mean, one for each row. As in statsmodels, they should average 1.
        row_labels : array_like, optional
            Labels for the rows of ``summary_frame()``.

        Returns
        -------
        statsmodels prediction results
            In a linear model, ``conf_int(obs=True)`` gives intervals for new responses.
        """
        return self._fitted_model.get_prediction(
            exog, exposure, offset, transform, which, average, agg_weights, row_labels
        )

    def get_distribution(
        self,
        exog: Any = None,
        exposure: ByRow = None,
        offset: ByRow = None,
        var_weights: ArrayLike = 1.0,
        n_trials: ArrayLike = 1.0,
    ) -> rv_frozen:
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
        loss = self._spec.loss
        if not hasattr(loss.family, "get_distribution"):
            raise UnavailableError(
                f"statsmodels has no distribution for the {type(loss.family).__name__} family."
            )
        if loss.unit_scale and self.scale != 1:
            warn("A quasi-likelihood has no distribution, so this is using scale=1.", ModacWarning)
        scale = 1.0 if loss.unit_scale else self.scale
        model = self._fitted_model
        rows = model.rows(exog, offset=offset, exposure=exposure)
        mean = loss.mean(model.linear_predictor(rows))
        trials = {"n_trials": n_trials} if loss.binomial else {}
        return loss.family.get_distribution(mean, scale, var_weights=var_weights, **trials)

    @property
    def fittedvalues(self) -> pd.Series | Array:
        """The fitted means, for data in memory."""
        return self.predict()

    @property
    def mu(self) -> Array:
        """The fitted means as an array, for data in memory."""
        return np.asarray(self.predict())

    @property
    def resid_response(self) -> pd.Series | Array:
        """The response minus its fitted mean, for data in memory."""
        return residuals(self._fitted_model, "response")

    @property
    def resid_pearson(self) -> pd.Series | Array:
        """Pearson's residuals, for data in memory."""
        return residuals(self._fitted_model, "pearson")

    @property
    def resid_deviance(self) -> pd.Series | Array:
        """The deviance residuals, for data in memory."""
        return residuals(self._fitted_model, "deviance")

    @property
    def resid_working(self) -> pd.Series | Array:
        """The residuals on the scale of the linear predictor, for data in memory."""
        return residuals(self._fitted_model, "working")

    @property
    def resid_anscombe_unscaled(self) -> pd.Series | Array:
        """Anscombe's residuals at a dispersion of 1, for data in memory."""
        return residuals(self._fitted_model, "anscombe")

    @property
    def resid_anscombe(self) -> pd.Series | Array:
        """Anscombe's residuals over the root of the dispersion, for data in memory."""
        return residuals(self._fitted_model, "anscombe", self.scale)

    resid_anscombe_scaled = resid_anscombe
