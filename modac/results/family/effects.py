"""The results' methods for marginal means, and for the effects of the data's variables."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from modac.inference.effects.averaging import By
from modac.inference.effects.marginal_means import marginal_means
from modac.inference.effects.variable_effects import variable_effects
from modac.inference.effects.variable_values import Variables
from modac.results.base import ResultsBase


class MarginalMethods(ResultsBase):
    """The part of a GLM's and a mixed model's results that averages predictions over rows."""

    def marginal_means(
        self,
        variables: Variables | None = None,
        alpha: float = 0.05,
        *,
        by: By = None,
        at: Mapping[str, ArrayLike] | None = None,
        data: Any = None,
    ) -> pd.DataFrame:
        """Give the mean prediction with a variable set to each of its levels in all rows.

        Rows count by their frequency weights and binomial trials, and keep their offsets. The means
        are conditional on own intercepts: each row keeps that of its partition. They are averaged
        over the normal distribution of random effects.

        Parameters
        ----------
        variables : str, list of str or dict, optional
            Columns of the data. Several are set to every combination of their levels, and by
            default none is set. A dict gives the values, as in ``{"age": [40, 60]}``.
        alpha : float
            One minus the intervals' coverage.
        by : str or list of str, optional
            Columns, in the model or not, whose subgroups are each averaged by themselves. The rows
            that lack a value there are a subgroup too.
        at : dict, optional
            Other variables to fix in all rows, each at one value or at each of a list.
        data : optional
            The rows to average over in place of the fit's, of any kind that
            `DistributedGLM.from_formula` takes. They need no response.

        Returns
        -------
        DataFrame
            By subgroup, listed `at` value and level: estimate, se (by the delta method), lower and
            upper. With own intercepts or random effects, ``attrs["partition_effects"]`` is
            "conditional" or "averaged".

        Examples
        --------
        >>> import modac
        >>> data, truth = modac.simulate(2000, 3, nonzeros=2)
        >>> results = modac.DistributedGLM.from_formula("y ~ .", data, "binomial").fit()
        >>> results.marginal_means({"x1": [0, 1]}).estimate.round(2).tolist()
        [0.48, 0.51]
        """
        return marginal_means(self._estimate, self._problem, variables, alpha, by, at, data)

    def marginal_effects(
        self,
        variables: Variables | None = None,
        alpha: float = 0.05,
        *,
        by: By = None,
        at: Mapping[str, ArrayLike] | None = None,
        data: Any = None,
        ratio: bool = False,
    ) -> pd.DataFrame:
        """Give each variable's average effect on the mean, through all the terms that it enters.

        For a number that is the derivative. For a factor, or a column of 0 and 1, it is the change
        in `marginal_means` from the baseline to each other level.

        Parameters
        ----------
        variables : str, list of str or dict, optional
            Columns of the data; by default, all predictors that `at` does not fix. A dict gives
            values to compare with the first of them, as in ``{"age": [40, 60]}``.
        alpha, by, at, data
            As for `marginal_means`.
        ratio : bool
            Divide the means, and take the tests and intervals on the log scale. For a number, give
            the factor by which the mean grows for each unit: exp(mean derivative / mean).

        Returns
        -------
        DataFrame
            By variable or level: estimate, se (by the delta method), statistic, pvalue, lower and
            upper; joint_statistic, joint_df and joint_pvalue, which test all of the variable's rows
            together; and the variable and contrast. `by` and `at` act as in `marginal_means`.

        Examples
        --------
        >>> import modac
        >>> data, truth = modac.simulate(2000, 3, nonzeros=2)
        >>> results = modac.DistributedGLM.from_formula("y ~ .", data, "binomial").fit()
        >>> results.marginal_effects("x1")[["estimate", "se"]].round(3)
            estimate    se
        x1     0.024  0.02
        """
        return variable_effects(
            self._estimate, self._problem, variables, alpha, by, at, data, ratio
        )
