"""The results' methods for marginal effects."""

from collections.abc import Iterable, Mapping

import pandas as pd
from numpy.typing import ArrayLike

from modac.inference.effects.margins import MarginalEffects, column_effects
from modac.inference.effects.variable_effects import variable_effects
from modac.results.base import ResultsBase


class EffectMethods(ResultsBase):
    """The part of `DistributedGLMResults` that gives effects on the scale of the mean."""

    def marginal_effects(
        self,
        variables: str | Iterable[str] | Mapping[str, ArrayLike] | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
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
        atexog: Mapping[str | int, float] | ArrayLike | None = None,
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
