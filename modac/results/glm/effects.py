"""The results' methods for marginal effects."""

from collections.abc import Mapping

from numpy.typing import ArrayLike

from modac.inference.effects.margins import MarginalEffects, column_effects
from modac.results.family.effects import MarginalMethods


class EffectMethods(MarginalMethods):
    """The part of `DistributedGLMResults` that gives effects on the scale of the mean."""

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
