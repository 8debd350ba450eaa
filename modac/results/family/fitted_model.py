"""The predictions of a fitted model, with their standard errors by the delta method."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base._prediction_inference import PredictionResultsBase

from modac.design.encoding.checks import ROLES, numbers
from modac.design.spec import Spec
from modac.errors import DataError, ModacWarning, OptionError, warn
from modac.fitting.compatibility import features, refuse_use
from modac.fitting.estimate import Estimate
from modac.fitting.problem import FitProblem, require_rows
from modac.fitting.warnings.testability import Obstacle, standard_errors, warn_of_untestable
from modac.glm import Array
from modac.inference.effects.margin_sums import MeanPrediction
from modac.inference.prediction.bulk import Predict, predict_in_bulk
from modac.inference.prediction.predictor import NewRows, Predictor
from modac.method.arguments import one_of
from modac.results.family.prediction_results import (
    PredictedMean,
    PredictedMeanByWhich,
    SymmetricPrediction,
)
from modac.sources.base import held
from modac.sources.memory.frames import is_table
from modac.sources.memory.source import MemorySource
from modac.sources.opening import is_bulk
from modac.sources.partitions import per_row

# A value for each row, such as an offset: the name of a column, an array, or None for the default.
ByRow: TypeAlias = str | ArrayLike | None


def by_role(
    offset: ByRow, exposure: ByRow, freq_weights: ByRow, var_weights: ByRow
) -> dict[str, ByRow]:
    """Collect these four arguments under their names."""
    return dict(zip(ROLES, (offset, exposure, freq_weights, var_weights), strict=True))


def common_scale(estimate: Estimate) -> np.float64:
    """Give the dispersion, or NaN if each partition has its own."""
    return np.float64(np.nan if estimate.options.own_scale else estimate.scale)


@dataclass(frozen=True)
class FittedModel:
    """Evaluates an estimate on new rows, or on those of the fit, which `problem` can read.

    Throughout, `exog` is new data of any kind that `DistributedGLMResults.predict` takes, or None
    for the rows of the fit.
    """

    estimate: Estimate
    problem: FitProblem | None
    predictor: Predictor

    @property
    def spec(self) -> Spec:
        return self.estimate.spec

    # The rows.

    def in_memory(self, wanted: str) -> MemorySource:
        """Give the rows of the fit, or raise an error that says why `wanted` cannot be had."""
        source = self.problem.source if self.problem else None
        if source and self.spec.by_partition and not (source.in_memory or source.named):
            source = None  # gathered into one table, the rows would lose their partitions
        return held(source, wanted)

    def rows(
        self, exog: Any = None, transform: bool = True, offset: ByRow = None, exposure: ByRow = None
    ) -> NewRows:
        """Give the design matrix and the whole offset, which includes the log of the exposure."""
        if exog is not None:
            return self.predictor.new_rows(exog, transform, offset, exposure)
        source = self.in_memory("A fitted value or residual")
        whole_offset = self._whole_offset(source, offset, exposure)
        index = source.index[source.keep] if self.spec.labelled else None
        labels = None
        if self.spec.by_partition:
            partitions = source.dealt(self.estimate.options.seed)
            labels = pd.Series(list(partitions.labels), dtype=object).iloc[partitions.codes]
        return NewRows(source.rows.x, whole_offset, index, labels, True, source.rows.absorbed)

    def _whole_offset(self, source: MemorySource, offset: ByRow, exposure: ByRow) -> Array:
        """Give that of the fit's rows, with any `offset` or `exposure` in place of their own."""
        whole = source.rows.offset
        no_columns = pd.DataFrame(index=source.index[source.keep])
        for role, given in (("offset", offset), ("exposure", exposure)):
            if given is None:
                continue
            whole = whole + self.predictor.shift(role, given, no_columns, len(no_columns))
            if role in source.roles:
                own = source.roles[role][source.keep]
                whole = whole - (np.log(own) if role == "exposure" else own)
        return whole

    # Predictions.

    def linear_predictor(self, rows: NewRows) -> Array:
        """Give eta. It is NaN, with a warning, where it depends on an aliased coefficient."""
        eta, undetermined = self.predictor.linear(rows)
        self.predictor.warn_of_open(undetermined)
        return eta

    def predict(
        self,
        exog: Any,
        transform: bool,
        offset: ByRow = None,
        exposure: ByRow = None,
        which: str = "mean",
        file_options: Mapping[str, Any] | None = None,
    ) -> Any:
        """See `DistributedGLMResults.predict`. The kind of result follows that of `exog`."""
        which = one_of("which", which, ("mean", "linear", "var_unscaled"))
        if is_bulk(exog, offset, exposure):
            task = Predict(self.predictor, transform, offset, exposure, which)
            return predict_in_bulk(task, exog, file_options)
        if file_options:
            raise OptionError("file_options applies only where exog is a path.")
        rows = self.rows(exog, transform, offset, exposure)
        values = self.predictor.respond(self.linear_predictor(rows), which)
        return values if rows.index is None else pd.Series(values, rows.index)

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
        """See `DistributedGLMResults.get_prediction`."""
        self.estimate.require_inference()
        refuse_use(features.PREDICTION_ERRORS, self.estimate)
        if is_bulk(exog) and not is_table(exog):
            raise OptionError(
                "get_prediction takes new data in memory. For other data, use predict."
            )
        if which is not None:
            which = one_of("which", which, ("mean", "linear"))

        if average:
            self._check_average()
            task = MeanPrediction(self.spec.loss, self.estimate.solution.coef, which == "linear")
            if all(given is None for given in (exog, offset, exposure, agg_weights)):
                averages = self._average_in_a_pass(task)
            else:
                rows = self.rows(exog, transform, offset, exposure)
                averages = self._average_over(rows, task, agg_weights)
            return self._average_with_error(averages, row_labels)
        if agg_weights is not None:
            raise OptionError("agg_weights applies only with average=True.")
        return self._each_with_error(
            self.rows(exog, transform, offset, exposure), which, row_labels
        )

    def _each_with_error(
        self, rows: NewRows, which: str | None, row_labels: ArrayLike | None
    ) -> PredictionResultsBase:
        """Predict each row, with ``var(mu) = (d mu / d eta)^2 var(eta)``."""
        eta = self.linear_predictor(rows)
        eta_variance = np.where(np.isnan(eta), np.nan, self._linear_variances(rows))
        scale = common_scale(self.estimate)
        layout = self._layout(rows.index if row_labels is None else row_labels)
        linear = SymmetricPrediction(eta, eta_variance, **layout)
        if self._has_one_residual_variance:
            linear.residual_variance = scale
        if which == "linear":
            return linear

        link = self.spec.loss.link
        with np.errstate(all="ignore"):
            mean = link.inverse(eta)
            variance = link.inverse_deriv(eta) ** 2 * eta_variance
        prediction_class = PredictedMean if which is None else PredictedMeanByWhich
        return prediction_class(mean, variance, scale, linpred=linear, link=link, **layout)

    def _layout(self, row_labels: ArrayLike | None) -> dict[str, Any]:
        """Give the arguments that all of statsmodels' prediction classes take."""
        dist = "t" if self.estimate.options.use_t else "norm"
        return {"df": self.estimate.df_inference, "dist": dist, "row_labels": row_labels}

    @property
    def _has_one_residual_variance(self) -> bool:
        is_linear_model = self.spec.loss.quadratic and not self.spec.random
        is_weighted = "var_weights" in self.spec.roles or self.estimate.options.own_scale
        return is_linear_model and not is_weighted

    # Their variances.

    def _linear_variances(self, rows: NewRows) -> Array:
        """Give ``x' V x`` for each row, where V is the covariance of the estimates."""
        labels = range(len(rows.offset)) if rows.index is None else rows.index
        slabs = (x for _, x in rows.x.dense_slabs())
        return self._delta_method(slabs, labels, "the prediction for row")

    def _delta_method(
        self, slabs: Iterable[Array], labels: Sequence[object] | pd.Index, prefix: str = ""
    ) -> Array:
        """Give ``g' V g`` for each gradient g, and warn of those that have no standard error.

        The gradients are the rows of the matrices in `slabs`. The warning names each by `prefix`
        and its label. A prediction that depends on an aliased coefficient is NaN already, and one
        that the constraints fix is known exactly, so neither is warned of here.
        """
        errors_by_slab = [np.zeros(0)]  # so that there is something to join without any rows
        obstacles_by_slab = [np.zeros(0, dtype=int)]
        for gradients in slabs:
            is_estimable = np.ones(len(gradients), dtype=bool)
            errors = standard_errors(self.estimate, gradients, is_estimable)
            errors_by_slab.append(errors.values)
            obstacles_by_slab.append(errors.obstacles)
        obstacles = np.concatenate(obstacles_by_slab)
        untestable = np.flatnonzero((obstacles != Obstacle.NONE) & (obstacles != Obstacle.FIXED))
        names = [f"{prefix} {labels[row]}".strip() for row in untestable.tolist()]
        warn_of_untestable(self.estimate, names, obstacles[untestable])
        return np.concatenate(errors_by_slab) ** 2

    # The average prediction. `averages` is one array: the prediction, and then its gradient.

    def _check_average(self) -> None:
        """Refuse an average that the fixed coefficients alone cannot give."""

    def _average_in_a_pass(self, task: MeanPrediction) -> Array:
        """Average over the rows of the fit, wherever they are."""
        problem = require_rows(self.problem, "An average prediction")
        sums = problem.reduce_rows(task, "averaging")
        total_weight = sums[0]
        return sums[1:] / total_weight

    def _average_over(
        self, rows: NewRows, task: MeanPrediction, agg_weights: ArrayLike | None
    ) -> Array:
        """Average as statsmodels does: the weighted sum, divided by the number of rows."""
        eta = self.linear_predictor(rows)
        weights = np.ones(len(eta))
        if agg_weights is not None:
            given = per_row(agg_weights, "agg_weights", len(eta), rows.index)
            weights = numbers(given, "agg_weights")
        row_sums = rows.x @ np.ones(rows.x.width) + rows.offset + weights
        is_complete = ~np.isnan(row_sums)
        if not weights[is_complete].any():
            raise DataError("No row has all the values that the average prediction needs.")

        count = len(eta)
        if not is_complete.all():
            warn(
                f"The average prediction leaves out {np.sum(~is_complete):,} of {len(eta):,} rows, "
                "which lack a value.",
                ModacWarning,
            )
            # This rescales the weights that are left, so that they have the mean of all.
            count = weights[is_complete].sum() / np.nanmean(weights)
        sums = task.of(rows.x.take(is_complete), eta[is_complete], weights[is_complete])
        return sums[1:] / count

    def _average_with_error(
        self, averages: Array, row_labels: ArrayLike | None
    ) -> SymmetricPrediction:
        prediction, gradient = averages[:1], averages[1:]
        variance = self._delta_method([gradient[None]], ["the average prediction"])
        variance = np.where(np.isfinite(prediction), variance, np.nan)
        return SymmetricPrediction(prediction, variance, **self._layout(row_labels))
