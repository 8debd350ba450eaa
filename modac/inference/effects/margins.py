"""Marginal effects of the design's columns, as statsmodels' ``get_margeff`` has them."""

import collections
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from modac.design.spec import Spec
from modac.errors import ModacWarning, OptionError, UnavailableError, listing, warn
from modac.fitting.compatibility import features, refuse_use
from modac.fitting.estimate import Estimate
from modac.fitting.problem import FitProblem, require_rows
from modac.glm import Array
from modac.inference.effects.margin_sums import Average, Effects
from modac.inference.effects.medians import column_medians
from modac.inference.tests.wald import checked_errors, single_tests
from modac.method.arguments import one_of
from modac.sources.base import held
from modac.sources.memory.arrays import design_matrix
from modac.tables.summaries import Summary, coefficient_table

_METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


@dataclass(frozen=True, eq=False)
class MarginalEffects:
    """Marginal effects, with the attributes of statsmodels' ``DiscreteMargins``.

    Attributes
    ----------
    names : list of str
    margeff, margeff_se, tvalues, pvalues : ndarray
        With ``at="all"`` there is only `margeff`, with one row for each row of the data.
    margeff_cov : ndarray
        By the delta method, from the fit's covariance.
    margeff_options : dict
    """

    names: list[str]
    margeff: Array
    margeff_options: dict[str, Any]
    _inference: tuple[Array, ContrastResults] | None = None

    def _inferred(self) -> tuple[Array, ContrastResults]:
        if self._inference is None:
            raise UnavailableError(
                "With at='all' there is only margeff. Use at='overall' for tests."
            )
        return self._inference

    @property
    def _test(self) -> ContrastResults:
        return self._inferred()[1]

    @property
    def margeff_cov(self) -> Array:
        return self._inferred()[0]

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


def column_effects(
    estimate: Estimate,
    problem: FitProblem | None,
    at: str,
    method: str,
    atexog: Any,
    dummy: bool,
    count: bool,
) -> MarginalEffects:
    """See `DistributedGLMResults.get_margeff`."""
    spec, solution = estimate.spec, estimate.solution
    at = one_of("at", at, ("overall", "mean", "median", "zero", "all"))
    method = one_of("method", method, tuple(_METHODS))
    if (dummy or count) and (method.endswith("ex") or at == "zero"):
        raise OptionError(
            "dummy=True and count=True take a discrete change, so they need 'dydx' or 'eydx', and "
            "another point than at='zero'."
        )
    estimate.require_inference()
    refuse_use(features.MARGINAL_EFFECTS, estimate, "get_margeff")
    problem = require_rows(problem, "get_margeff")
    _warn_of_shared_variables(spec)
    fixed, given = _at_exog(atexog, spec)
    needs_sums = dummy or count or at in ("mean", "zero") or given is not None
    sums = problem.reduce_rows(Average(spec.loss), "averaging") if needs_sums else None
    discrete = _discrete(spec, ~sums.graded) if sums and dummy else []
    counts = np.flatnonzero(sums.graded & ~sums.uncounted).tolist() if sums and count else []
    logs = method.startswith("ey"), method.endswith("ex")
    effects = Effects(spec.loss, solution.coef, *logs, discrete, counts, fixed)

    # The rows at which to evaluate, with the offset last; None for all those of the data.
    points = None
    if sums and given is not None:
        given = np.column_stack([given, np.full(len(given), sums.offset / sums.weight)])
        points = getattr(np, at)(given, axis=0) if at in ("mean", "median") else given
    elif sums and at == "mean":
        points = np.append(sums.x, sums.offset) / sums.weight
    elif at == "median":
        points = column_medians(problem)
    if sums and at == "zero":
        points = np.append(sums.x * (spec.constant_coef != 0), sums.offset) / sums.weight

    shown = (spec.constant_coef == 0) | (np.count_nonzero(spec.constant_coef) > 1)
    names, blank = list(spec.pick(shown)), np.where(solution.aliased[shown], np.nan, 1.0)
    options = {"at": at, "method": method, "dummy": dummy, "count": count}
    if points is not None:
        x, offset = np.atleast_2d(points)[:, :-1], np.atleast_2d(points)[:, -1]
    elif at == "all":
        rows = held(problem.source, "at='all'").rows
        x, offset = rows.x.dense(), rows.offset
    if at == "all":
        return MarginalEffects(names, effects.by_row(x, offset)[:, shown] * blank, options)
    total = (
        problem.reduce_rows(effects, "marginal effects")
        if points is None
        else effects.of(x, offset, np.ones(len(x)))
    )
    blank /= total.weight
    effect, gradients = total.effects[shown] * blank, total.jacobian[shown] * blank[:, None]
    # Like the effects, the gradients hold an aliased coefficient at 0.
    errors = checked_errors(estimate, gradients, names, np.ones(len(effect), dtype=bool))
    cov = estimate.covariance.between(gradients, gradients)
    return MarginalEffects(names, effect, options, (cov, single_tests(estimate, effect, errors)))


def _at_exog(atexog: Any, spec: Spec) -> tuple[dict[int, float], Array | None]:
    """The columns to hold at a value, or else whole rows of the design."""
    if not isinstance(atexog, Mapping):
        return {}, None if atexog is None else design_matrix(atexog, spec.names)
    places: dict[Any, int] = {
        key: j for j, name in enumerate(spec.names) for key in (j, name, j - len(spec.names))
    }
    if unknown := [key for key in atexog if key not in places]:
        raise OptionError(
            f"atexog has {listing(unknown)}. Use positions, or the names {listing(spec.names, 20)}."
        )
    return {places[key]: float(value) for key, value in atexog.items()}, None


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
    in_offset = {spec.roles.get("offset"), spec.roles.get("exposure")}
    in_offset.update(*(design.expressions[code].columns for code in design.formula.offsets))
    uses.update([name for name in uses if name in in_offset])
    if repeated := [name for name, count in uses.items() if count > 1]:
        warn(
            f"{listing(repeated)} enter several columns, or the offset too. Each effect is of one "
            "column with the others held fixed. For the effect of the variable, use "
            "marginal_effects.",
            ModacWarning,
        )
