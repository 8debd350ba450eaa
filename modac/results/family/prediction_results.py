"""What `get_prediction` returns: statsmodels' classes, with intervals that suit every link."""

from collections.abc import Callable

import numpy as np
from statsmodels.base._prediction_inference import PredictionResultsBase, PredictionResultsMean
from statsmodels.genmod.families import links

from modac.errors import OptionError
from modac.glm import Array
from modac.method.arguments import check_level, flag, one_of


class SymmetricPrediction(PredictionResultsBase):
    """A linear predictor or an average prediction, whose interval is symmetric about it.

    `residual_variance` is that of a linear model, if all its rows have the same.
    """

    residual_variance: float | None = None

    def conf_int(self, *, alpha: float = 0.05, obs: bool = False) -> Array:
        if flag("obs", obs):
            return self._interval_for_response(alpha)
        return super().conf_int(alpha=check_level(alpha))

    def _interval_for_response(self, alpha: float) -> Array:
        """Give ``mean +- critical value * sqrt(se^2 + dispersion)``, for a new response."""
        if self.residual_variance is None:
            raise OptionError(
                "obs=True needs a linear model with one residual variance, no random terms and no "
                "average. For other responses, take quantiles of get_distribution."
            )
        critical = self.dist.isf(check_level(alpha) / 2, *self.dist_args)
        half_width = critical * np.sqrt(self.var_pred + self.residual_variance)
        return np.column_stack([self.predicted - half_width, self.predicted + half_width])

    # statsmodels' GLM gives the values these names too.

    @property
    def predicted_mean(self) -> Array:
        return self.predicted

    @property
    def se_mean(self) -> Array:
        return self.se


class PredictedMean(PredictionResultsMean):
    """A mean. By default its interval is that of `linpred`, mapped by the inverse link."""

    def conf_int(self, method: str = "endpoint", alpha: float = 0.05, obs: bool = False) -> Array:
        method = one_of("method", method, ("endpoint", "delta"))
        if flag("obs", obs):
            return self.linpred._interval_for_response(alpha)
        if method == "endpoint" and isinstance(self.link, links.Power | links.NegativeBinomial):
            limits = self._limits_on_one_side_of_zero(alpha)
        else:
            limits = super().conf_int(method, check_level(alpha))
        return np.sort(limits, axis=1)  # a decreasing link turns them round

    def _limits_on_one_side_of_zero(self, alpha: float) -> Array:
        """Map the linear predictor's limits by an inverse link that has a pole or a turn at 0.

        An interval that crosses 0 is cut there. The signed zero tells from which side it comes.
        """
        link = self.link
        eta = self.linpred.predicted[:, None]
        eta_limits = self.linpred.conf_int(alpha=alpha)
        is_identity = getattr(link, "power", None) == 1
        if not is_identity:
            crosses_zero = eta_limits * eta < 0
            eta_limits = np.where(crosses_zero, np.copysign(0.0, eta), eta_limits)
        with np.errstate(all="ignore"):
            limits = link.inverse(eta_limits)
        if isinstance(link, links.NegativeBinomial):  # its inverse loses the sign of a zero
            limits = np.where(eta_limits == 0, np.copysign(np.inf, -eta), limits)
        return limits


class PredictedMeanByWhich(PredictedMean):
    """A mean, under the names that statsmodels gives it when ``which="mean"`` is passed."""

    summary_frame = PredictionResultsBase.summary_frame

    @property
    def linpred_se(self) -> Array:
        return self.linpred.se

    @property
    def func(self) -> Callable[[Array], Array]:
        return self.link.inverse

    @property
    def deriv(self) -> Callable[[Array], Array]:
        return self.link.inverse_deriv
