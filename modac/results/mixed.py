"""The results of a model with random effects."""

import copy
import functools
from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params

from modac.errors import OptionError, UnavailableError
from modac.fitting.estimate import Estimate
from modac.fitting.mixed.random_effects import has_free_phi, mixed_model, without_effects
from modac.glm import Array
from modac.inference.partitions import random_effects
from modac.inference.partitions.heterogeneity import Heterogeneity
from modac.inference.partitions.random_effects import VarianceTest, random_of
from modac.inference.plots import forest
from modac.inference.prediction.predictor import NewRows
from modac.inference.tests.mixed_comparison import compare_mixed
from modac.inference.tests.nesting import Fitted
from modac.method.arguments import flag, one_of
from modac.results.results import DistributedGLMResults
from modac.sources.partitions import label_codes
from modac.tables.summaries import EscapedTable, Summary, Summary2


def _refuse(name: str, instead: str) -> NoReturn:
    raise UnavailableError(f"{name} is not offered with random effects. {instead}")


def _refused(name: str, instead: str) -> Any:
    def refuse(self: Any) -> Any:
        """Not offered with random effects."""
        _refuse(name, instead)

    return property(refuse)


class MixedResults(DistributedGLMResults):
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

    @property
    def _plain(self) -> Estimate:
        return self._once("plain", lambda: without_effects(self._estimate))

    def _by_partition(self, values: Array) -> pd.DataFrame:
        infos = self._estimate.combined.infos
        labels = pd.Index([info.label for info in infos], tupleize_cols=False)
        table = pd.DataFrame(values, labels, self._spec.random_terms.names)
        return table[[info.status != "empty" for info in infos]]

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random effects, in the units of the coefficients."""
        root, names = random_of(self._estimate).root, self._spec.random_terms.names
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
        self, name: str | None = None, alpha: float = 0.05, ax: Any = None
    ) -> Any:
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

    def heterogeneity(self) -> Heterogeneity:
        """Test the model without effects. For a random column, tau2 is this fit's own."""
        if self._spec.free_alpha:
            _refuse("With an estimated alpha, heterogeneity", "Use variance_test.")
        found, is_random = super().heterogeneity(), self._spec.random_directions.any(axis=1)
        tau2 = found.tau2.mask(is_random, random_effects.between_variances(self._estimate))
        return found.with_tau2(tau2, self._spec.terms)

    def _predicting(self, random: Any) -> Self:
        if flag("random", random):
            return self
        twin = copy.copy(self)
        twin._known["predictor"] = replace(self._predictor, effects=None)
        return twin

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
        return DistributedGLMResults.predict(self._predicting(random), exog, transform, **options)

    def get_prediction(self, *args: Any, random: bool = True, **options: Any) -> Any:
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
        return DistributedGLMResults.get_prediction(self._predicting(random), *args, **options)

    def _average(self, *arguments: Any) -> tuple[Array, Array]:
        if self._predictor.effects is not None:
            _refuse("An average prediction", "For a typical partition's, pass random=False.")
        return super()._average(*arguments)

    def _variance(self, rows: NewRows) -> Array:
        """``g' V g + z' cov z``, with ``g = x - z slope``: an effect offsets an error in beta."""
        predictor = self._predictor
        if predictor.effects is None or rows.labels is None:
            return super()._variance(rows)
        codes, labels = label_codes(rows.labels)
        places = np.array([*map(predictor.place, labels), 0])[codes]
        found, z = random_effects.effects(self._estimate), rows.x @ self._spec.random_directions
        variances = np.einsum("ni,nij,nj->n", z, found.cov[places], z)
        for span, x in rows.x.dense_slabs():
            gradients = x - np.einsum("ni,nij->nj", z[span], found.slope[places[span]])
            variances[span] += self._estimate.covariance.variances(gradients)
        return variances

    @property
    def llf(self) -> float:
        """The marginal log-likelihood; after REML, the restricted one."""
        if np.isnan(llf := random_of(self._estimate).llf):
            raise UnavailableError("Densities alone do not give a mixed model's likelihood.")
        return float(llf)

    def info_criteria(self, crit: str, scale: float | None = None, dk_params: int = 0) -> float:
        """Give ``"aic"`` or ``"bic"``. As in lme4, all variances count, the residual one too."""
        crit, estimate = one_of("crit", crit, ("aic", "bic")), self._estimate
        if scale is not None:
            raise OptionError("scale does not apply with random effects.")
        llf, model = self.llf, mixed_model(self._spec, estimate.options)
        count = estimate.parameters + model.size - model.theta.start + dk_params
        penalty = float(np.log(estimate.combined.totals.size)) if crit == "bic" else 2.0
        return -2 * llf + penalty * count

    def compare_lr_test(self, restricted: Any) -> tuple[float, float, int]:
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
        if not hasattr(restricted, "_estimate"):
            return super().compare_lr_test(restricted)
        full, smaller = (
            Fitted(one._estimate, one._problem, functools.partial(one._fitted, "compare_lr_test"))
            for one in (self, restricted)
        )
        return compare_mixed(full, smaller, lambda: self.llf - restricted.llf)

    def _fitted(self, wanted: str) -> NoReturn:
        _refuse(wanted, "Use llf, aic, wald_test_terms or compare_lr_test.")

    _null = _as_fitted = _fitted
    score_test = _refused("score_test", "Use wald_test or compare_lr_test.")
    marginal_effects = _refused("marginal_effects", "Compare predictions from get_prediction.")
    get_margeff = _refused("get_margeff", "Compare predictions from get_prediction.")
    to_statsmodels = _refused("to_statsmodels", "statsmodels' GLM has none.")
    null = _refused("null", "Fit the model without them.")
    fit_history = _refused("fit_history", "See rounds and converged.")

    @property
    def _estimator(self) -> str:
        terms = self._spec.random_terms
        if random_of(self._estimate).shape is None:
            return "REML" if terms.reml else "ML"
        return "ML, Laplace" if terms.nodes == 1 else f"ML, {terms.nodes} nodes"

    def _facts(self, yname: str | None) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
        left, right = (dict(side) for side in super()._facts(yname))
        left |= {"Method:": self._estimator, "Covariance Type:": "random effects"}
        for name in ("Df Residuals:", "Deviance:", "Pearson chi2:"):
            del right[name]
        right["BIC:"] = f"{self.bic:.7g}" if hasattr(self, "llf") else right["AIC:"]
        right["Random Effects:"] = str(len(self._spec.random_terms.names))
        right["Df of t Tests:"] = f"{self.df_resid_inference:g}" if self.use_t else "none"
        return list(left.items()), list(right.items())

    def _overdispersion(self) -> list[str]:
        return []

    def _notes(self, eform: bool = False) -> list[str]:
        estimate, random, found = self._estimate, random_of(self._estimate), []
        if np.isfinite(random.ratio):
            test = self.variance_test()
            found.append(
                f"Likelihood-ratio test of no random effects: {test.statistic:.4g}, p = "
                f"{test.pvalue:.3g}, allowing for the boundary at zero."
            )
        if not np.diag(random.root).all():
            found.append(
                "The estimate lies on the boundary: a variance is zero, or a correlation is 1 or "
                "-1. The data show no more variation between partitions than that."
            )
        if random.knapp:
            found.append("Standard errors and tests are Hartung and Knapp's.")
        is_own = estimate.options.method == "meta" or self._spec.external
        if random.shape is None and not (has_free_phi(self._spec, estimate.options) or is_own):
            found.append(
                "This combines the partitions' densities, which are approximate where they have "
                "few rows or events. Further rounds reach the pooled mixed model."
            )
        return found + super()._notes(eform)

    def summary(self, *args: Any, **options: Any) -> Summary:
        """Summarise the fit, with the effects' standard deviations and correlations."""
        summary, values = (
            super().summary(*args, **options),
            random_effects.components(self._estimate),
        )
        rows = [[f"{value:.5g}"] for value in values]
        table = SimpleTable(rows, ["estimate"], list(values.index), txt_fmt=fmt_params)
        summary.tables.append(EscapedTable.of(table, True))
        return summary

    def summary2(self, *args: Any, **options: Any) -> Summary2:
        """The same, with frames for tables."""
        summary = super().summary2(*args, **options)
        summary.add_df(random_effects.components(self._estimate).to_frame("Estimate"))
        return summary
