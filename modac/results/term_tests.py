"""The results' method that tests all terms."""

import pandas as pd

from modac.errors import UnavailableError
from modac.inference.tests.anova import likelihood_ratio_anova, read_kind, wald_anova
from modac.inference.tests.nesting import Fitted
from modac.results.base import ResultsBase


class TermTests(ResultsBase):
    """The part of `CoreResults` that gives a table of the analysis of variance."""

    def _for_deviance_test(self, wanted: str) -> Fitted:
        """Give what a test of deviances needs of this fit. `wanted` names it, for messages."""
        raise UnavailableError(
            f"{wanted} has no likelihood-ratio tests for this model. Use Wald's, which are the "
            "default for types 2 and 3."
        )

    def anova(self, type: int | None = None, test: str | None = None) -> pd.DataFrame:
        """Test every term of the model.

        Parameters
        ----------
        type : {1, 2, 3}, optional
            Type 1 adds the terms in turn, main effects first, as R's ``anova`` does. Type 2 tests
            each term in the model without the interactions that contain it. Type 3 tests it in the
            whole model, averaged over the levels of the factors that it interacts with. Those two
            equal ``car::Anova`` under sum contrasts, whatever coding the formula has. The default
            is 1, or 2 if ``test="wald"``.
        test : {"wald", "lr"}, optional
            Wald's test uses the fit's covariance and needs no rows. The likelihood-ratio test fits
            the smaller models. By default, type 1 takes the second, and the other types the first.

        Returns
        -------
        DataFrame
            By term: df, statistic and pvalue. ``attrs["distribution"]`` says whether the statistic
            is chi-squared or F. Likelihood-ratio tests of type 1 also have df_resid and the
            deviance after each term.

        Examples
        --------
        >>> import modac
        >>> data, truth = modac.simulate(2000, 3, nonzeros=2)
        >>> results = modac.DistributedGLM.from_formula("y ~ x1 * x2", data, "binomial").fit()
        >>> results.anova(type=2).df.to_dict()
        {'x1': 1, 'x2': 1, 'x1:x2': 1}
        """
        kind, test = read_kind(type, test)
        if test == "wald":
            return wald_anova(self._estimate, kind)
        return likelihood_ratio_anova(self._for_deviance_test("anova"), kind)
