"""Average marginal effects."""

import collections
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from modac.design.spec import Spec
from modac.errors import ModacWarning, OptionError, UnavailableError, listing, warn
from modac.fitting.estimate import Estimate
from modac.fitting.problem import FitProblem, require_rows
from modac.glm import Array
from modac.inference.margin_sums import Effects, averages
from modac.inference.wald import z_or_t_test
from modac.tables.summaries import Summary, coefficient_table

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


def marginal_effects(
    estimate: Estimate, problem: FitProblem | None, at: str, method: str, dummy: bool
) -> MarginalEffects:
    """See `DistributedGLMResults.get_margeff`."""
    factor, spec, solution = estimate.covariance_factor(), estimate.spec, estimate.solution
    if at not in ("overall", "mean"):
        raise OptionError(f"at must be 'overall' or 'mean', not {at!r}.")
    if method not in _METHODS:
        raise OptionError(f"method must be one of {listing(_METHODS)}, not {method!r}.")
    if dummy and method.endswith("ex"):
        raise OptionError("A dummy has no relative change, so dummy=True needs 'dydx' or 'eydx'.")
    if spec.varying:
        raise UnavailableError("Marginal effects are not offered with varying terms.")
    problem = require_rows(problem, "get_margeff")
    _warn_of_shared_variables(spec)
    sums = problem.reduce(averages, "averaging") if dummy or at == "mean" else None
    discrete = _discrete(spec, ~sums.graded) if sums and dummy else []
    effects = Effects(
        spec.loss, solution.coef, method.startswith("ey"), method.endswith("ex"), discrete
    )
    if sums and at == "mean":
        total = effects.of(
            sums.x[None] / sums.weight, np.array([sums.offset / sums.weight]), np.ones(1)
        )
    else:
        total = problem.reduce(effects, "marginal effects")

    shown = (spec.constant_coef == 0) | (np.count_nonzero(spec.constant_coef) > 1)
    blank = np.where(solution.aliased[shown], np.nan, 1 / total.weight)
    effect, root = total.effects[shown] * blank, total.jacobian[shown] @ factor * blank[:, None]
    test = z_or_t_test(estimate, effect, np.linalg.norm(root, axis=1))
    return MarginalEffects(
        list(spec.pick(shown)), root @ root.T, {"at": at, "method": method, "dummy": dummy}, test
    )


def _discrete(spec: Spec, binary: Array) -> list[tuple[int, Array]]:
    groups = {int(j): span for span in spec.indicator_sets for j in span}
    return [(j, groups.get(j, np.array([j]))) for j in np.flatnonzero(binary).tolist()]


def _warn_of_shared_variables(spec: Spec) -> None:
    design = spec.design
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
