"""The class of a mixed model's results."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base._prediction_inference import PredictionResultsBase
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params

from modac.errors import OptionError, UnavailableError
from modac.fitting.compatibility import features, refuse_use
from modac.fitting.estimate import Estimate
from modac.fitting.mixed.model import mixed_model, without_effects
from modac.glm import Array
from modac.inference.partitions import random_effects
from modac.inference.partitions.heterogeneity import Heterogeneity
from modac.inference.partitions.own_estimates import OwnEstimates, compare_partitions, own_estimates
from modac.inference.partitions.random_effects import VarianceTest, random_of
from modac.inference.plots import forest
from modac.inference.tests.mixed_comparison import compare_mixed
from modac.inference.tests.nesting import Fitted
from modac.method.arguments import flag, one_of
from modac.results.family.effects import MarginalMethods
from modac.results.family.fitted_model import FittedModel
from modac.results.family.results import FamilyResults, require_results
from modac.results.glm import DistributedGLMResults
from modac.results.mixed.fitted_model import FittedMixedModel
from modac.results.mixed.notes import notes_on_random_effects
from modac.results.mixed.refusals import RefusedGLMMembers
from modac.results.results import DistributedGLMResultsWrapper, results_for
from modac.results.summary import Facts
from modac.results.wald import Axes, Figure
from modac.tables.summaries import EscapedTable, Summary, Summary2


@results_for(lambda spec: bool(spec.random))
class MixedResults(RefusedGLMMembers, MarginalMethods, FamilyResults):
    """`DistributedGLMResults` of a fit or a combination with random terms.

    `params` and all their tests are about the mean coefficients, allowing for the effects.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> from modac import DistributedGLM
    >>> firms = sm.datasets.grunfeld.load_pandas().data
    >>> model = DistributedGLM.from_formula("log(invest) ~ log(value) + (1 | firm)", firms)
    >>> model.fit().cov_re.round(2)
               Intercept
    Intercept       0.46
    """

    # The random effects.

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects, in the units of the coefficients."""
        root = random_of(self._estimate).root
        names = self._spec.random_terms.names
        return pd.DataFrame(root @ root.T, names, names)

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each partition's conditional modes: how far its coefficients lie from `params`."""
        return self._by_partition(random_effects.effects(self._estimate).mode)

    @property
    def random_effects_se(self) -> pd.DataFrame:
        """Their conditional standard deviations, which take `params` as known, as lme4's do."""
        cov = random_effects.effects(self._estimate).cov
        return self._by_partition(np.sqrt(np.diagonal(cov, axis1=1, axis2=2)))

    def _by_partition(self, values: Array) -> pd.DataFrame:
        """Label a table of partitions by random columns, and leave out the empty partitions."""
        infos = self._estimate.combined.infos
        labels = pd.Index([info.label for info in infos], tupleize_cols=False)
        table = pd.DataFrame(values, labels, self._spec.random_terms.names)
        return table[[info.status != "empty" for info in infos]]

    def conf_int_re(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give profile-likelihood intervals for the standard deviations and correlations.

        They are exact for a linear model and for a combination of densities. After quadrature
        they come from an approximation to the likelihood that needs no rows.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            With columns estimate, lower and upper.
        """
        return random_effects.component_intervals(self._estimate, alpha)

    def variance_test(self) -> VarianceTest:
        """Test by the likelihood ratio that all random effects are zero.

        Zero is on the boundary, so the p-value is from a mixture of chi-squared distributions.
        With several random columns it is conservative; `compare_lr_test` tests one of them.

        Returns
        -------
        statistic, pvalue, df
            A named tuple.
        """
        return random_effects.variance_test(self._estimate)

    def prediction_interval(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the range in which a new partition's own coefficients are expected.

        It allows for the uncertainty of the variance between partitions, so it is wider than
        ``estimate +- 1.96 sd``, where sd is ``sqrt(tau^2 + se^2)`` at the estimates.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            For each coefficient that varies at random: estimate, sd, lower and upper.
        """
        return random_effects.prediction_interval(self._estimate, alpha)

    def plot_random_effects(
        self, name: str | None = None, alpha: float = 0.05, ax: Axes = None
    ) -> Figure:
        """Draw a caterpillar plot: the partitions' effects in order, with their intervals.

        Parameters
        ----------
        name : str, optional
            The random column; by default the first.
        alpha : float
            One minus the coverage.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        return forest.plot_caterpillar(self._estimate, name, alpha, ax)

    # Comparing the partitions.

    def heterogeneity(self) -> Heterogeneity:
        """Test the model without effects. For a random column, tau2 is this fit's own."""
        test = super().heterogeneity()
        is_random = self._spec.random_directions.any(axis=1)
        tau2 = test.tau2.mask(is_random, random_effects.between_variances(self._estimate))
        return test.with_tau2(tau2, self._spec.terms)

    @property
    def _common_estimate(self) -> Estimate:
        return self._once("without effects", lambda: without_effects(self._estimate))

    def _fit_each_partition(self, wanted: str) -> OwnEstimates:
        if self._spec.loss.quadratic:
            return super()._fit_each_partition(wanted)
        # Without the effects, the dispersion would include the variation between partitions.
        estimate = replace(self._common_estimate, scale=self._estimate.scale)
        get_comparisons = functools.partial(compare_partitions, estimate, self._problem, wanted)
        return own_estimates(estimate, self._problem, get_comparisons)

    # Predictions.

    @property
    def _fitted_model(self) -> FittedModel:
        return FittedMixedModel(self._estimate, self._problem, self._predictor)

    def _model_to_predict_by(self, random: bool) -> FittedModel:
        """Give the fitted model with the random effects, or with all of them at zero."""
        if flag("random", random):
            return self._fitted_model
        return FittedModel(self._estimate, self._problem, replace(self._predictor, effects=None))

    def predict(
        self, exog: Any = None, transform: bool = True, *, random: bool = True, **options: Any
    ) -> Any:
        """Predict the mean, as `DistributedGLMResults.predict` does.

        Parameters
        ----------
        exog, transform, **options
            As there.
        random : bool
            Add the effects of each row's partition, if `exog` has the column that names it.
            Without them the prediction is for a typical partition, whose effects are zero.

        Returns
        -------
        Series or ndarray
        """
        return self._model_to_predict_by(random).predict(exog, transform, **options)

    def get_prediction(
        self, *args: Any, random: bool = True, **options: Any
    ) -> PredictionResultsBase:
        """Predict with intervals, as `DistributedGLMResults.get_prediction` does.

        Parameters
        ----------
        *args, **options
            As there.
        random : bool
            As for `predict`. With the effects, the intervals allow for their errors too.

        Returns
        -------
        statsmodels prediction results
        """
        return self._model_to_predict_by(random).get_prediction(*args, **options)

    # The likelihood.

    @property
    def llf(self) -> float:
        """The marginal log-likelihood; after REML, the restricted one."""
        llf = random_of(self._estimate).llf
        if np.isnan(llf):
            raise UnavailableError("Densities alone do not give a mixed model's likelihood.")
        return float(llf)

    def llf_scaled(self, scale: float | None = None) -> float:
        """Give `llf`. The likelihood at another `scale` is not offered with random effects."""
        if scale is not None:
            refuse_use(features.DEVIANCE, self._estimate, "llf_scaled")
        return self.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, which counts all variances."""
        return self.info_criteria("aic")

    @property
    def bic(self) -> float:
        """The Bayesian criterion, which counts all variances."""
        return self.info_criteria("bic")

    bic_llf = bic

    def info_criteria(self, crit: str, scale: float | None = None, dk_params: int = 0) -> float:
        """Give ``"aic"`` or ``"bic"``. As in lme4, all variances count, the residual one too."""
        crit = one_of("crit", crit, ("aic", "bic"))
        if scale is not None:
            raise OptionError("scale does not apply with random effects.")
        llf = self.llf
        estimate = self._estimate
        # The model's parameters are beta, then from `theta` on those of the variances.
        model = mixed_model(self._spec, estimate.options)
        variance_parameters = model.size - model.theta.start
        count = estimate.parameters + variance_parameters + dk_params
        penalty = float(np.log(estimate.combined.totals.size)) if crit == "bic" else 2.0
        return -2 * llf + penalty * count

    def compare_lr_test(self, restricted: DistributedGLMResultsWrapper) -> tuple[float, float, int]:
        """Test a model with fewer fixed terms, or with fewer random terms, against this one.

        A test of a variance allows for the boundary at zero, and so does that of a Poisson model
        against an estimated negative binomial. Linear models that differ in their fixed terms must
        be fitted with ``reml=False``.

        Parameters
        ----------
        restricted : DistributedGLMResults
            A fit to the same rows and groups. Its columns may have any names, if this model's
            can give them.

        Returns
        -------
        statistic, pvalue, df
        """
        require_results(restricted)
        # The test is of log-likelihoods. It never asks for deviances, which a mixed model lacks.
        no_deviance = functools.partial(self._for_deviance_test, "compare_lr_test")
        larger = Fitted(self._estimate, self._problem, no_deviance)
        smaller = Fitted(restricted._estimate, restricted._problem, no_deviance)
        return compare_mixed(larger, smaller, lambda: self.llf - restricted.llf)

    # The summary.

    @property
    def _method_as_text(self) -> str:
        terms = self._spec.random_terms
        is_by_quadrature = random_of(self._estimate).shape is not None
        if not is_by_quadrature:
            return "REML" if terms.reml else "ML"
        return "ML, Laplace" if terms.nodes == 1 else f"ML, {terms.nodes} nodes"

    def _facts(self, response: str) -> Facts:
        left, right = super()._facts(response)
        left["Covariance Type:"] = "random effects"
        right |= {
            "Df Model:": str(self.df_model),
            "Scale:": self._scale_as_text,
            "Log-Likelihood:": self._measure_as_text("llf"),
            "AIC:": self._measure_as_text("aic"),
            "BIC:": self._measure_as_text("bic"),
            "Random Effects:": str(len(self._spec.random_terms.names)),
            "Df of t Tests:": f"{self.df_resid_inference:g}" if self.use_t else "none",
        }
        return Facts(left, right)

    def _notes(self, eform: bool = False) -> list[str]:
        return [*notes_on_random_effects(self._estimate), *super()._notes(eform)]

    def summary(self, *args: Any, **options: Any) -> Summary:
        """Summarise the fit, with the effects' standard deviations and correlations."""
        summary = super().summary(*args, **options)
        components = random_effects.components(self._estimate)
        rows = [[f"{value:.5g}"] for value in components]
        table = SimpleTable(rows, ["estimate"], list(components.index), txt_fmt=fmt_params)
        summary.tables.append(EscapedTable.of(table, header=True))
        return summary

    def summary2(self, *args: Any, **options: Any) -> Summary2:
        """Summarise the fit as `summary` does, with frames for tables."""
        summary = super().summary2(*args, **options)
        summary.add_df(random_effects.components(self._estimate).to_frame("Estimate"))
        return summary


# The results of every fit are documented as `DistributedGLMResults`, so `isinstance` must say so.
DistributedGLMResults.register(MixedResults)
