"""Average marginal effects of the data's variables, through every term that they enter."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from modac.design.columns.values import whole
from modac.errors import ModacWarning, OptionError, listing, warn
from modac.fitting.estimate import Estimate
from modac.fitting.problem import FitProblem
from modac.fitting.warnings.testability import Obstacle, StandardErrors, warn_of_untestable
from modac.glm import Array
from modac.inference.effects.averaging import Averaging, By
from modac.inference.effects.delta_method import DeltaMethod, Quantities
from modac.inference.effects.variable_values import (
    Seen,
    Values,
    Variables,
    checked_variables,
    is_smooth,
    levels_of,
    predictors_of,
)
from modac.inference.tests.wald import joint_pvalues, warn_of_doubts
from modac.method.arguments import check_level, flag
from modac.sources.execution import one_blas_thread


class _Effect(NamedTuple):
    """A row of the table in each stratum. `own` and `base` are positions among the averages.

    It compares the mean at `own` with that at `base`. Or else `own` is a derivative, and `base` the
    mean that it is the derivative of. A variable with nothing to compare has no `contrast`.
    """

    variable: str
    label: str
    contrast: str
    own: Array
    base: Array
    is_derivative: bool = False


def variable_effects(
    estimate: Estimate,
    problem: FitProblem | None,
    variables: Variables | None,
    alpha: float,
    by: By,
    at: Mapping[str, ArrayLike] | None,
    data: Any,
    ratio: bool,
) -> pd.DataFrame:
    """See `DistributedGLMResults.marginal_effects`."""
    averaging = Averaging(estimate, problem, by, at, "marginal_effects")
    alpha, ratio = check_level(alpha), flag("ratio", ratio)
    if variables is None:
        variables = [name for name in predictors_of(estimate.spec) if name not in averaging.at]
    settings = _settings(averaging, checked_variables(estimate.spec, variables, averaging.at), data)

    averages, effects = _average(averaging, settings, ratio)
    # A number through which the formula jumps is compared value by value, as a factor is.
    stepped = {
        effect.variable: seen.listed
        for effect in effects
        if isinstance(seen := settings[effect.variable], Seen) and seen.listed
        if not np.isfinite(averages.values[effect.own]).all()
    }
    if stepped:
        averages, effects = _average(averaging, settings | stepped, ratio)
    _warn_of_failures(averages, effects)

    delta = DeltaMethod(estimate, averaging.nuisance, _compared(averages, effects, ratio))
    index = averaging.index([(effect.label,) for effect in effects], [None])
    table = _table(delta, index, effects, alpha, ratio)
    table.attrs = averaging.attrs
    return table


def _settings(
    averaging: Averaging, given: Mapping[str, Values | None], data: Any
) -> dict[str, Values | Seen]:
    """For each variable, the values to compare; or for a derivative, what is seen of it."""
    design = averaging.design
    for name, values in given.items():
        if values is not None and len(values) < 2:
            raise OptionError(f"To compare values of {name!r}, give a list of two or more.")
    given = {name: values or levels_of(design, name, True) for name, values in given.items()}
    seen = averaging.open(data, given, always_set=len(given) == 1)
    return {
        name: values or (seen[name] if is_smooth(design, name, seen[name]) else seen[name].listed)
        for name, values in given.items()
    }


def _average(
    averaging: Averaging, settings: Mapping[str, Values | Seen], ratio: bool
) -> tuple[Quantities, list[_Effect]]:
    """The averages, by one pass, and the effects that are to be made of them."""
    requests = {
        name: averaging.derivative(name, one)
        if isinstance(one, Seen)
        else averaging.means({name: one})
        for name, one in settings.items()
        if isinstance(one, Seen) or len(one) > 1
    }
    averages, (plain, *others) = averaging.average([averaging.means({}), *requests.values()])
    places = dict(zip(requests, others, strict=True))

    def effects_of(name: str, setting: Values | Seen) -> Iterator[_Effect]:
        if name not in places:
            yield _Effect(name, name, "", plain[:, 0], plain[:, 0])
        elif isinstance(setting, Seen):
            contrast = "per unit" if ratio else "dy/dx"
            yield _Effect(name, name, contrast, places[name][:, 0], plain[:, 0], True)
        else:
            base, *rest = map(whole, setting)
            for k, value in enumerate(rest, 1):
                label = name if list(setting) == [0, 1] else f"{name}[T.{value}]"
                contrast = f"{value} {'/' if ratio else '-'} {base}"
                yield _Effect(name, label, contrast, places[name][:, k], places[name][:, 0])

    effects = [effect for item in settings.items() for effect in effects_of(*item)]
    return averages, effects


def _warn_of_failures(averages: Quantities, effects: Sequence[_Effect]) -> None:
    is_finite = np.isfinite(averages.values)
    failures = (
        e.variable for e in effects if not (e.contrast and is_finite[[e.own, e.base]].all())
    )
    if failed := list(dict.fromkeys(failures)):
        warn(
            f"The effects of {listing(failed)} are NaN: the formula has no derivative by them, or "
            "no value at theirs. Name values to compare, as in "
            f"variables={{{failed[0]!r}: [a, b]}}.",
            ModacWarning,
        )


def _compared(averages: Quantities, effects: Sequence[_Effect], ratio: bool) -> Quantities:
    """The effects, stratum by stratum. A ratio comes as its logarithm.

    ============  ===========  =================
    of            difference   log of the ratio
    ============  ===========  =================
    two means     ``a - b``    ``log a - log b``
    a derivative  ``a``        ``a / b``
    ============  ===========  =================
    """
    count = len(averages.values)
    own = np.column_stack([effect.own for effect in effects]).ravel()
    base = np.column_stack([effect.base for effect in effects]).ravel()
    is_derivative = np.resize([effect.is_derivative for effect in effects], len(own))
    has_contrast = np.resize([bool(effect.contrast) for effect in effects], len(own))
    a, b = np.where(has_contrast, averages.values[own], np.nan), averages.values[base]
    if ratio:
        is_undefined = (b <= 0) | ((a <= 0) & ~is_derivative)
        _warn_of_signs(np.resize([effect.label for effect in effects], len(own))[is_undefined])
        a, b = (np.where(is_undefined, np.nan, one) for one in (a, b))
        with np.errstate(all="ignore"):
            values = np.where(is_derivative, a / b, np.log(a / b))
            by_own = np.where(is_derivative, 1 / b, 1 / a)
            by_base = np.where(is_derivative, -a / b**2, -1 / b)
    else:
        values = np.where(is_derivative, a, a - b)
        by_own, by_base = np.ones(len(a)), np.where(is_derivative, 0.0, -1.0)
    entries = np.append(by_own, by_base), (np.tile(np.arange(len(own)), 2), np.append(own, base))
    return averages.chained(values, sparse.csr_array(entries, (len(own), count)))


def _warn_of_signs(labels: Array) -> None:
    if len(labels):
        warn(
            f"Some ratios of {listing(dict.fromkeys(labels.tolist()))} are NaN, since their means "
            "are not positive. Use differences.",
            ModacWarning,
        )


def _table(
    delta: DeltaMethod, index: pd.Index, effects: Sequence[_Effect], alpha: float, ratio: bool
) -> pd.DataFrame:
    """A ratio is tested on the log scale, and its interval is mapped back from there."""
    effect, distribution = delta.values, delta.estimate.distribution
    errors = delta.standard_errors(index)
    statistic, reach = errors.statistics(effect), distribution.isf(alpha / 2) * errors.values
    back = np.exp if ratio else np.asarray
    strata = len(index) // len(effects)
    variables = [one.variable for one in effects]
    with np.errstate(over="ignore"):
        columns = {
            "estimate": back(effect),
            "se": errors.values * (np.exp(effect) if ratio else 1.0),
            "statistic": statistic,
            "pvalue": 2 * distribution.sf(np.abs(statistic)),
            "lower": back(effect - reach),
            "upper": back(effect + reach),
        }
    with one_blas_thread():  # the matrices are small, and the strata may be many
        columns |= _joint_columns(delta, errors, index, variables)
    texts = {"variable": variables * strata, "contrast": [one.contrast for one in effects] * strata}
    return pd.DataFrame(columns | texts, index)


def _joint_columns(
    delta: DeltaMethod, errors: StandardErrors, index: pd.Index, variables: Sequence[str]
) -> dict[str, Array]:
    """Test each variable's effects in each stratum together, and warn of what cannot be tested."""
    estimate, names = delta.estimate, np.array(variables)
    statistics, dfs = np.full(len(index), np.nan), np.zeros(len(index), dtype=int)
    # As in the test of a term, what is aliased or fixed lowers the degrees of freedom.
    is_free = np.isfinite(delta.values) & (errors.obstacles != Obstacle.FIXED)
    single, several = errors.statistics(delta.values) ** 2, []
    is_unknown = np.isnan(errors.values) & (errors.obstacles == Obstacle.NONE)
    for name in dict.fromkeys(variables):
        for top in range(0, len(index), len(variables)):
            rows = top + np.flatnonzero(names == name)
            free = rows[is_free[rows]]
            if len(free) == 1 and np.isfinite(single[free]).all():
                statistics[rows], dfs[rows] = single[free[0]], 1
                continue
            test = delta.joint_test(free)
            statistics[rows] = np.nan if is_unknown[free].any() else test.statistic
            dfs[rows] = test.df
            if test.df > 1:
                several.append((name if index.nlevels == 1 else (*index[top][:-1], name), test))
    labels = [label for label, _ in several]
    obstacles = np.append(errors.obstacles, [test.obstacle for _, test in several])
    warn_of_untestable(estimate, [*index, *labels], obstacles)
    warn_of_doubts(labels, [test.doubt for _, test in several])
    use_t = estimate.options.use_t
    return {
        "joint_statistic": statistics / np.maximum(dfs, 1) if use_t else statistics,
        "joint_df": dfs,
        "joint_pvalue": joint_pvalues(estimate, statistics, dfs, use_t),
    }
