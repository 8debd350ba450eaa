"""Average marginal effects."""

import collections
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from modac.core.effects import Effects, averages
from modac.core.rows import Array
from modac.errors import ModacWarning, OptionError, UnavailableError, listing, warn
from modac.results.base import ResultsBase
from modac.results.summary import Summary, coefficient_table

_METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


@dataclass(frozen=True, eq=False)
class MarginalEffects:
    """Marginal effects, with the attributes of statsmodels' ``DiscreteMargins``.

    Attributes
    ----------
    names : list of str
    margeff, margeff_se, tvalues, pvalues : ndarray
    margeff_cov : ndarray
        By the delta method, from the fit's covariance.
    margeff_options : dict
    """

    names: list[str]
    margeff_cov: Array
    margeff_options: dict[str, Any]
    _test: ContrastResults

    @property
    def margeff(self) -> Array:
        return self._test.effect

    @property
    def margeff_se(self) -> Array:
        return self._test.sd

    @property
    def tvalues(self) -> Array:
        return self._test.statistic

    @property
    def pvalues(self) -> Array:
        return np.atleast_1d(self._test.pvalue)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Give the lower and upper limits at coverage ``1 - alpha``."""
        return self._test.conf_int(alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the effects, tests and ``1 - alpha`` intervals as a frame."""
        letter = "t" if self._test.distribution == "t" else "z"
        columns = [
            *(_METHODS[self.margeff_options["method"]], "Std. Err.", letter, f"Pr(>|{letter}|)"),
            *("Conf. Int. Low", "Cont. Int. Hi."),  # statsmodels' spelling
        ]
        values = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        return pd.DataFrame(np.column_stack(values), self.names, columns)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Give the effects, tests and ``1 - alpha`` intervals as a table."""
        options, summary = self.margeff_options, Summary()
        table = coefficient_table(self.summary_frame(alpha), alpha, self._test.distribution == "t")
        table[0][1].data = _METHODS[options["method"]]
        table.title = f"Marginal Effects (at={options['at']!r})"
        summary.tables.append(table)
        return summary


class Margins(ResultsBase):
    def get_margeff(
        self, at: str = "overall", method: str = "dydx", *, dummy: bool = False
    ) -> MarginalEffects:
        """Give the marginal effect of each column of the design, in a pass or two over the rows.

        Rows count by their frequency weights and binomial trials, and keep their offsets.

        Parameters
        ----------
        at : {"overall", "mean"}
            Average the effect over the rows, or take it at the average row.
        method : {"dydx", "eyex", "dyex", "eydx"}
            A derivative, an elasticity, or a semi-elasticity.
        dummy : bool
            For columns of 0 and 1, take the change from 0 to 1. For a factor's level, that is the
            change from the baseline.

        Returns
        -------
        MarginalEffects

        Warns
        -----
        ModacWarning
            If a variable enters several columns, whose effects are then not the variable's.
        """
        factor, spec, solution = self._factor, self._spec, self._estimate.solution
        if at not in ("overall", "mean"):
            raise OptionError(f"at must be 'overall' or 'mean', not {at!r}.")
        if method not in _METHODS:
            raise OptionError(f"method must be one of {listing(_METHODS)}, not {method!r}.")
        if dummy and method.endswith("ex"):
            raise OptionError(
                "A dummy has no relative change, so dummy=True needs 'dydx' or 'eydx'."
            )
        if spec.local:
            raise UnavailableError("Marginal effects are not offered with varying terms.")
        job = self._rows("get_margeff")
        self._warn_of_shared_variables()
        sums = job.reduce(averages, "averaging") if dummy or at == "mean" else None
        discrete = self._discrete(~sums.graded) if sums and dummy else []
        effects = Effects(
            spec.loss, solution.coef, method.startswith("ey"), method.endswith("ex"), discrete
        )
        if sums and at == "mean":
            total = effects.of(
                sums.x[None] / sums.weight, np.array([sums.offset / sums.weight]), np.ones(1)
            )
        else:
            total = job.reduce(effects, "marginal effects")

        shown = (spec.unit == 0) | (np.count_nonzero(spec.unit) > 1)
        blank = np.where(solution.aliased[shown], np.nan, 1 / total.weight)
        effect, root = total.effects[shown] * blank, total.jacobian[shown] @ factor * blank[:, None]
        test = self._contrast_results(effect, np.linalg.norm(root, axis=1), 0.0, None)
        return MarginalEffects(
            spec.pick(shown), root @ root.T, {"at": at, "method": method, "dummy": dummy}, test
        )

    def _discrete(self, binary: Array) -> list[tuple[int, Array]]:
        groups = {int(j): span for span in self._spec.indicator_sets for j in span}
        return [(j, groups.get(j, np.array([j]))) for j in np.flatnonzero(binary).tolist()]

    def _warn_of_shared_variables(self) -> None:
        design = self._spec.design
        if design is None:
            return
        uses: collections.Counter[str] = collections.Counter()
        for term in design.formula.terms:
            width = max((design.factors[code].width for code in term), default=1)
            uses.update({name: width for code in term for name in design.expressions[code].columns})
        if repeated := [name for name, count in uses.items() if count > 1]:
            warn(
                f"{listing(repeated)} enter several columns. Each effect is of one column with the "
                "others held fixed, not of the variable.",
                ModacWarning,
            )
