"""Predictions on new rows, and on those of the fit where they are in memory."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base._prediction_inference import PredictionResultsBase, PredictionResultsMean
from statsmodels.genmod.families import links

from modac.design.encoding.checks import numbers
from modac.errors import DataError, ModacWarning, OptionError, UnavailableError, warn
from modac.fitting.problem import require_rows
from modac.fitting.warnings.testability import Obstacle, standard_errors, warn_of_untestable
from modac.glm import Array
from modac.inference.effects.margin_sums import MeanPrediction
from modac.inference.prediction.bulk import Predict, is_bulk, predict_in_bulk
from modac.inference.prediction.predictor import NewRows, Predictor
from modac.method.arguments import check_level, flag, one_of
from modac.results.base import ResultsBase
from modac.sources.base import held
from modac.sources.memory.frames import is_table
from modac.sources.memory.source import MemorySource
from modac.sources.partitions import per_row


def _new_observations(prediction: Any, alpha: float) -> Array:
    """The interval for a new response: ``mean +- critical value * sqrt(se^2 + dispersion)``."""
    if prediction.residual_variance is None:
        raise OptionError(
            "obs=True needs a linear model with one residual variance, no random terms and no "
            "average. For other responses, take quantiles of get_distribution."
        )
    critical = prediction.dist.isf(check_level(alpha) / 2, *prediction.dist_args)
    reach = critical * np.sqrt(prediction.var_pred + prediction.residual_variance)
    return np.column_stack([prediction.predicted - reach, prediction.predicted + reach])


class _Linear(PredictionResultsBase):
    """A prediction with a symmetric interval, under the names that statsmodels' GLM gives it."""

    residual_variance: float | None = None

    def conf_int(self, *, alpha: float = 0.05, obs: bool = False) -> Array:
        if flag("obs", obs):
            return _new_observations(self, alpha)
        return super().conf_int(alpha=check_level(alpha))

    @property
    def predicted_mean(self) -> Array:
        return self.predicted

    @property
    def se_mean(self) -> Array:
        return self.se


class _Mean(PredictionResultsMean):
    def conf_int(self, method: str = "endpoint", alpha: float = 0.05, obs: bool = False) -> Array:
        method, link = one_of("method", method, ("endpoint", "delta")), self.link
        if flag("obs", obs):
            return _new_observations(self.linpred, alpha)
        if method == "endpoint" and isinstance(link, links.Power | links.NegativeBinomial):
            ends, eta = self.linpred.conf_int(alpha=alpha), self.linpred.predicted[:, None]
            if getattr(link, "power", None) != 1:
                # The inverse link breaks or turns at 0, so the interval ends there.
                ends = np.where(ends * eta < 0, np.copysign(0.0, eta), ends)
            with np.errstate(all="ignore"):
                limits = link.inverse(ends)
            if isinstance(link, links.NegativeBinomial):
                limits = np.where(ends == 0, np.copysign(np.inf, -eta), limits)
        else:
            limits = super().conf_int(method, check_level(alpha))
        return np.sort(limits, axis=1)  # a decreasing link turns them round


class _Predicted(_Mean):
    """The mean under the names that statsmodels gives it when `which` is passed."""

    summary_frame = PredictionResultsBase.summary_frame

    @property
    def linpred_se(self) -> Array:
        return self.linpred.se

    @property
    def func(self) -> Any:
        return self.link.inverse

    @property
    def deriv(self) -> Any:
        return self.link.inverse_deriv


class Predictions(ResultsBase):
    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        offset: Any = None,
        exposure: Any = None,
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
        which = one_of("which", which, ("mean", "linear", "var_unscaled"))
        if is_bulk(exog, offset, exposure):
            task = Predict(self._predictor, transform, offset, exposure, which)
            return predict_in_bulk(task, exog, file_options)
        if file_options:
            raise OptionError("file_options applies only where exog is a path.")
        rows = self._new_rows(exog, transform, offset, exposure)
        values = self._predictor.respond(self._linear(rows), which)
        return values if rows.index is None else pd.Series(values, rows.index)

    @property
    def fittedvalues(self) -> Any:
        """The fitted means, for data in memory."""
        return self.predict()

    def get_prediction(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        transform: bool = True,
        which: str | None = None,
        average: bool = False,
        agg_weights: Any = None,
        row_labels: Any = None,
    ) -> Any:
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
        self._estimate.require_inference()
        link = self._spec.loss.link
        if self._spec.varying:
            raise UnavailableError("get_prediction is not offered with varying terms. Use predict.")
        if is_bulk(exog) and not is_table(exog):
            raise OptionError(
                "get_prediction takes new data in memory. For other data, use predict."
            )
        is_linear = which is not None and one_of("which", which, ("mean", "linear")) == "linear"
        common: dict[str, Any] = {
            "df": self._estimate.df_inference,
            "dist": "t" if self.use_t else "norm",
        }
        if average:
            value, gradient = self._average(
                (exog, transform, offset, exposure), is_linear, agg_weights
            )
            variance = self._variances_of([gradient[None]], ["the average prediction"])
            return _Linear(value, variance + 0 * value, row_labels=row_labels, **common)
        if agg_weights is not None:
            raise OptionError("agg_weights applies only with average=True.")
        rows = self._new_rows(exog, transform, offset, exposure)
        eta = self._linear(rows)
        variance = np.where(np.isnan(eta), np.nan, self._variance(rows))
        common["row_labels"] = rows.index if row_labels is None else row_labels
        linear = _Linear(eta, variance, **common)
        if self._has_one_residual_variance:
            linear.residual_variance = self.scale
        if is_linear:
            return linear
        with np.errstate(all="ignore"):
            mean, variance = link.inverse(eta), link.inverse_deriv(eta) ** 2 * variance
        kind = _Mean if which is None else _Predicted
        return kind(mean, variance, self.scale, linpred=linear, link=link, **common)

    def _variance(self, rows: NewRows) -> Array:
        labels = range(len(rows.offset)) if rows.index is None else rows.index
        return self._variances_of(
            (x for _, x in rows.x.dense_slabs()), labels, "the prediction for row"
        )

    def _variances_of(self, slabs: Iterable[Array], labels: Any, prefix: str = "") -> Array:
        """By the delta method, from gradients that come a slab at a time.

        What aliasing leaves open is NaN already, and a value that the constraints fix is known
        exactly, so neither needs a warning here.
        """
        values, obstacles = [np.zeros(0)], [np.zeros(0, dtype=int)]
        for gradients in slabs:
            errors = standard_errors(self._estimate, gradients, np.ones(len(gradients), dtype=bool))
            values.append(errors.values)
            obstacles.append(errors.obstacles * (errors.obstacles != Obstacle.FIXED))
        found = np.concatenate(obstacles)
        places = np.flatnonzero(found)
        named = [f"{prefix} {labels[k]}".strip() for k in places]
        warn_of_untestable(self._estimate, named, found[places])
        return np.concatenate(values) ** 2

    @property
    def _has_one_residual_variance(self) -> bool:
        spec = self._spec
        is_weighted = "var_weights" in spec.roles or self._estimate.options.own_scale
        return spec.loss.quadratic and not (is_weighted or spec.random)

    def _average(self, data: tuple[Any, ...], is_linear: bool, weights: Any) -> tuple[Array, Array]:
        task = MeanPrediction(self._spec.loss, self._estimate.solution.coef, is_linear)
        if all(part is None for part in (data[0], *data[2:], weights)):
            total = require_rows(self._problem, "An average prediction").reduce_rows(
                task, "averaging"
            )
            return total[1:2] / total[0], total[2:] / total[0]
        rows = self._new_rows(*data)
        eta = self._linear(rows)
        weights = (
            np.ones(len(eta))
            if weights is None
            else per_row(weights, "agg_weights", len(eta), rows.index)
        )
        weights, x = numbers(weights, "agg_weights"), rows.x
        is_complete = ~np.isnan(x @ np.ones(x.width) + rows.offset + weights)
        if not weights[is_complete].any():
            raise DataError("No row has all the values that the average prediction needs.")
        if not is_complete.all():
            warn(
                f"The average prediction leaves out {np.sum(~is_complete):,} of {len(eta):,} rows, "
                "which lack a value.",
                ModacWarning,
            )
        total = task.of(x.take(is_complete), eta[is_complete], weights[is_complete])
        count = len(eta)
        if not is_complete.all():  # the weights that are left take on the mean of all
            count = weights[is_complete].sum() / np.nanmean(weights)
        return total[1:2] / count, total[2:] / count

    @property
    def _predictor(self) -> Predictor:
        return self._once("predictor", lambda: Predictor.of(self._estimate))

    def _linear(self, rows: NewRows) -> Array:
        eta, count = self._predictor.linear(rows)
        self._predictor.warn_of_open(count)
        return eta

    def _held(self, wanted: str) -> MemorySource:
        source = self._problem.source if self._problem else None
        # Rows that are gathered later would be split anew.
        is_split_anew = (
            source and not (source.in_memory or source.named) and self._spec.by_partition
        )
        return held(None if is_split_anew else source, wanted)

    def _new_rows(self, exog: Any, transform: bool, offset: Any, exposure: Any) -> NewRows:
        """Without `exog`, the rows of the fit, with any other offset or exposure given."""
        if exog is not None:
            return self._predictor.new_rows(exog, transform, offset, exposure)
        source, labels = self._held("A fitted value or residual"), None
        index, total = source.index[source.keep], source.rows.offset
        for role, given in (("offset", offset), ("exposure", exposure)):
            if given is not None:
                own = (
                    source.roles[role][source.keep]
                    if role in source.roles
                    else float(role == "exposure")
                )
                given = self._predictor.shift(role, given, pd.DataFrame(index=index), len(index))
                total = total + given - (np.log(own) if role == "exposure" else own)
        if self._spec.by_partition:
            dealt = source.dealt(self._estimate.options.seed)
            labels = pd.Series(list(dealt.labels), dtype=object).iloc[dealt.codes]
        return NewRows(source.rows.x, total, index if self._spec.labelled else None, labels, True)
