"""The results' methods for likelihood-ratio tests and score tests."""

from collections.abc import Iterable
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from modac.errors import OptionError
from modac.fitting.problem import require_rows
from modac.inference.tests import likelihood_ratio, score
from modac.inference.tests.contrasts import coefficients
from modac.inference.tests.nesting import Fitted
from modac.results.family.results import require_results
from modac.results.measures import Measures
from modac.results.results import DistributedGLMResultsWrapper


class LikelihoodTestMethods(Measures):
    """The part of `DistributedGLMResults` that compares the fit with smaller or larger models."""

    def _for_deviance_test(self, wanted: str) -> Fitted:
        """Give what a test of deviances needs of this fit. `wanted` names it, for messages."""
        return Fitted(self._estimate, self._problem, lambda: self._fitted(wanted))

    def compare_lr_test(self, restricted: DistributedGLMResultsWrapper) -> tuple[float, float, int]:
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
        require_results(restricted)
        return likelihood_ratio.compare_lr_test(
            self._for_deviance_test("compare_lr_test"),
            restricted._for_deviance_test("compare_lr_test"),
        )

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
        return likelihood_ratio.drop1(self._for_deviance_test("drop1"), terms)

    def score_test(
        self,
        exog_extra: ArrayLike | None = None,
        params_constrained: ArrayLike | None = None,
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
        point = None
        if params_constrained is not None:
            point = coefficients(params_constrained, self._spec.names, "params_constrained")
        return score.score_test(
            self._estimate,
            require_rows(self._problem, "score_test"),
            exog_extra,
            point,
            hypothesis,
            cov_type or self.cov_type,
            k_constraints,
            observed,
        )
