"""The steps that finish an analysis: comparing models, effects of variables, and calibration."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from modac.design.encoding.checks import ROLES
from modac.errors import OptionError, UnavailableError
from modac.fitting.problem import FitProblem, require_rows
from modac.fitting.variants.updating import open_further
from modac.inference.effects.margins import MarginalEffects, column_effects
from modac.inference.effects.variable_effects import variable_effects
from modac.inference.partitions.table_one import table_one
from modac.inference.prediction.calibration import Calibration, calibration, site_calibration
from modac.inference.tests import likelihood_ratio, score
from modac.inference.tests.contrasts import coefficients
from modac.inference.tests.nesting import Fitted
from modac.results.measures import Measures
from modac.sources.execution import Execution


class Analysis(Measures):
    def _as_fitted(self, wanted: str) -> Fitted:
        return Fitted(self._estimate, self._problem, lambda: self._fitted(wanted))

    def compare_lr_test(self, restricted: Any) -> tuple[float, float, int]:
        """Test a smaller model against this one, as R's ``anova(restricted, full)`` does.

        It is the likelihood-ratio test, or the F test where the dispersion is estimated. Against
        an estimated negative binomial, the test of a Poisson model allows for the boundary at 0.

        Parameters
        ----------
        restricted : DistributedGLMResults
            A fit of a nested model to the same rows.

        Returns
        -------
        statistic, pvalue, df

        Raises
        ------
        DataError, OptionError
            If the fits are seen to be of different rows, or not to be nested.
        """
        if not hasattr(restricted, "_as_fitted"):
            raise OptionError(
                f"restricted must be modac's results, not {type(restricted).__name__}."
            )
        fits = (one._as_fitted("compare_lr_test") for one in (self, restricted))
        return likelihood_ratio.compare_lr_test(*fits)

    def drop1(self, terms: str | Iterable[str] | None = None) -> pd.DataFrame:
        """Test each term by fitting the model without it, to the same rows, as R's ``drop1`` does.

        An F test divides by the fit's own dispersion. R takes the mean deviance, which is far too
        small where most responses are 0; ``fit(scale="dev")`` gives its figure.

        Parameters
        ----------
        terms : str or list of str, optional
            By default, all that are not part of an interaction.

        Returns
        -------
        DataFrame
            By term: df, statistic, pvalue, and the deviance without it. The statistic is
            chi-squared, or F where the dispersion is estimated; ``attrs["distribution"]`` says
            which.

        Examples
        --------
        >>> import modac
        >>> data, truth = modac.simulate(2000, 3, nonzeros=2)
        >>> results = modac.DistributedGLM.from_formula("y ~ .", data, "binomial").fit()
        >>> results.drop1().statistic.round(1).to_dict()
        {'x1': 1.5, 'x2': 12.0, 'x3': 5.1}
        """
        return likelihood_ratio.drop1(self._as_fitted("drop1"), terms)

    def anova(self) -> pd.DataFrame:
        """Test the terms as they are added in turn, main effects first, as R's ``anova`` does.

        Returns
        -------
        DataFrame
            By term: df, statistic and pvalue as for `drop1`, and df_resid and the deviance with it.
        """
        return likelihood_ratio.anova(self._as_fitted("anova"))

    def score_test(
        self,
        exog_extra: Any = None,
        params_constrained: Any = None,
        hypothesis: str = "joint",
        cov_type: str | None = None,
        cov_kwds: None = None,
        k_constraints: int | None = None,
        observed: bool = True,
        return_object: bool | None = None,
    ) -> Any:
        """Make Rao's score test: of the constraints of `fit_constrained`, or of further columns.

        Parameters
        ----------
        exog_extra : array_like, optional
            Further columns, whose coefficients are 0 under the hypothesis. For data in memory.
        params_constrained : array_like, optional
            An estimate under the hypothesis, to use in place of `params`.
        hypothesis : {"joint", "separate"}
            One chi-squared test, or each coefficient's score over its standard deviation.
        cov_type : {"nonrobust", "HC0"}, optional
            By default, the fit's.
        cov_kwds : None
        k_constraints : int, optional
            The number of constraints behind `params_constrained`.
        observed : bool
            Use the observed information, and not the expected.
        return_object : bool, optional
            As in statsmodels 0.15, it has no effect.

        Returns
        -------
        statistic, pvalue
            In the form that the installed statsmodels gives them.
        """
        if cov_kwds:
            raise OptionError("score_test takes no cov_kwds.")
        point = params_constrained
        point = (
            None if point is None else coefficients(point, self._spec.names, "params_constrained")
        )
        problem, cov_type = require_rows(self._problem, "score_test"), cov_type or self.cov_type
        return score.score_test(
            self._estimate,
            problem,
            exog_extra,
            point,
            hypothesis,
            cov_type,
            k_constraints,
            observed,
        )

    def marginal_effects(self, variables: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Give each variable's average effect on the mean, through all the terms that it enters.

        For a number that is the derivative. For a factor, or a column of 0 and 1, it is the change
        from the baseline to each other level. It takes up to two passes over the rows, which count
        by their frequency weights and binomial trials.

        Parameters
        ----------
        variables : str, list of str or dict, optional
            Columns of the data; by default, all predictors. A dict gives values to compare with
            the first of them, as in ``{"age": [40, 60]}``.
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            By variable or level: estimate, se (by the delta method), statistic, pvalue, lower and
            upper; joint_statistic, joint_df and joint_pvalue, which test all of the variable's rows
            together; and the variable and contrast.

        Examples
        --------
        >>> import modac
        >>> data, truth = modac.simulate(2000, 3, nonzeros=2)
        >>> results = modac.DistributedGLM.from_formula("y ~ .", data, "binomial").fit()
        >>> results.marginal_effects("x1")[["estimate", "se"]].round(3)
            estimate    se
        x1     0.024  0.02
        """
        return variable_effects(self._estimate, self._problem, variables, alpha)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
    ) -> MarginalEffects:
        """Give the marginal effect of each column of the design, as statsmodels does.

        Rows count by their frequency weights and binomial trials, and keep their offsets. For the
        effect of a variable that enters several columns, use `marginal_effects`.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            Average the effect over the rows; take it at the columns' means, medians or 0; or, for
            data in memory, give it for every row.
        method : {"dydx", "eyex", "dyex", "eydx"}
            A derivative, an elasticity, or a semi-elasticity.
        atexog : dict or array_like, optional
            Values at which to hold some columns, by name or position; or rows of the design to
            use in place of the data's, at the mean offset.
        dummy : bool
            For columns of 0 and 1, take the change from 0 to 1. For a factor's level, that is the
            change from the baseline.
        count : bool
            For other columns of whole numbers, take half the change from one less to one more.

        Returns
        -------
        MarginalEffects

        Warns
        -----
        ModacWarning
            If a variable enters several columns, whose effects are then not the variable's.
        """
        return column_effects(self._estimate, self._problem, at, method, atexog, dummy, count)

    def calibration(
        self,
        data: Any = None,
        bins: int = 10,
        *,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        file_options: Mapping[str, Any] | None = None,
    ) -> Calibration:
        """Compare the response with its predictions, by quantiles of those, in one pass.

        Parameters
        ----------
        data : optional
            Other rows to validate on, as for `update`. By default, the rows of the fit; in a
            converged study, the groups of them that the sites have sent.
        bins : int
            The number of quantile groups. Equal predictions stay together, so there may be fewer.
        offset, exposure, freq_weights, var_weights, file_options : optional
            For `data`, as for `update`.

        Returns
        -------
        Calibration
            With a `table`, the `auc` and `brier` score of a binomial model, and a `plot`.

        Examples
        --------
        >>> import modac
        >>> data, truth = modac.simulate(2000, 3, nonzeros=2)
        >>> results = modac.DistributedGLM.from_formula("y ~ .", data, "binomial").fit()
        >>> round(results.calibration().auc, 2)
        0.65
        """
        estimate, spec = self._estimate, self._spec.forgetting_absent()
        roles = dict(zip(ROLES, (offset, exposure, freq_weights, var_weights), strict=True))
        if spec.contrasts:
            raise UnavailableError("Results about H beta alone cannot predict.")
        if data is None:
            if any(value is not None for value in (*roles.values(), file_options)):
                raise OptionError(
                    "The offset, exposure, weights and file_options belong to data. Pass that too."
                )
            if self._has_site_calibration:
                return site_calibration(estimate, bins)
            return calibration(estimate, require_rows(self._problem, "calibration"), bins, True)
        if spec.by_partition and spec.partition_column is None:
            raise UnavailableError(
                "With varying or random terms, new rows need their partition: build the model with "
                "partitions=<column>."
            )
        execution, partitions = Execution.of(), spec.partition_column if spec.by_partition else None
        source = open_further(spec, data, partitions, roles, file_options, execution, "calibration")
        return calibration(
            estimate, FitProblem(spec, estimate.options, source, execution), bins, False
        )

    @property
    def _has_site_calibration(self) -> bool:
        infos = self._estimate.combined.infos
        return self.converged and all(info.calibration is not None for info in infos)

    @property
    def table1(self) -> pd.DataFrame:
        """For a multi-site study: each site's rows, events, means, SDs and shares of levels.

        The last row is of all sites. What a site's count rule withholds is NaN.
        """
        return table_one(self._estimate)

    def plot_calibration(self, data: Any = None, bins: int = 10, ax: Any = None) -> Any:
        """Plot the table of `calibration`.

        Parameters
        ----------
        data, bins
            As for `calibration`.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        return self.calibration(data, bins).plot(ax)
