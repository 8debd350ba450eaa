"""Average marginal effects of the data's variables, through every term that they enter."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from modac.design.columns.values import as_floats, in_order, whole
from modac.design.design import Design
from modac.errors import ModacWarning, OptionError, listing, warn
from modac.fitting.estimate import Estimate
from modac.fitting.problem import FitProblem
from modac.fitting.warnings.testability import Obstacle, standard_errors, warn_of_untestable
from modac.glm import Array
from modac.inference.effects.margin_sums import Average, Effects
from modac.inference.effects.margins import rows_for_effects
from modac.inference.effects.variable_sums import Look, Seen, Vary
from modac.inference.tests.wald import JointTest, joint_pvalues, joint_test_of, warn_of_doubts
from modac.method.arguments import check_level

# A row of the table: its variable, its label, what it compares, and the effect with its gradient.
_Effect = tuple[str, str, str, Array]

# A component of the effects with this share of the largest spread is the derivatives' own error.
_DEPENDENT = 1e-7


def variable_effects(
    estimate: Estimate, problem: FitProblem | None, variables: Any, alpha: float
) -> pd.DataFrame:
    """See `DistributedGLMResults.marginal_effects`."""
    problem, design = rows_for_effects(estimate, problem, "marginal_effects"), estimate.spec.design
    if design is None:
        known = list(estimate.spec.pick(estimate.spec.constant_coef == 0))
    else:
        known = list(
            dict.fromkeys(n for c in design.predictors for n in design.expressions[c].columns)
        )
    if not isinstance(variables, Mapping):
        names = (
            known if variables is None else [variables] if isinstance(variables, str) else variables
        )
        variables = dict.fromkeys(names)
    if not variables or any(name not in known for name in variables):
        raise OptionError(
            f"variables must be some of the model's: {listing(known, 20) or 'it has none'}. Name "
            "the data's columns, not the formula's terms."
        )
    for name, values in variables.items():
        if values is not None and (np.ndim(values) != 1 or len(values) < 2 or design is None):
            raise OptionError(
                f"To compare values of {name!r}, give a list of two or more, to a model with a "
                "formula."
            )
    effects = _of_columns if design is None else _of_variables
    return _table(estimate, list(effects(estimate, problem, variables)), check_level(alpha))


def _of_columns(
    estimate: Estimate, problem: FitProblem, variables: Mapping[str, Any]
) -> Iterator[_Effect]:
    binary = ~problem.reduce_rows(Average(estimate.spec.loss), "averaging").graded
    discrete = [(j, np.array([j])) for j in np.flatnonzero(binary).tolist()]
    task = Effects(estimate.spec.loss, estimate.solution.coef, False, False, discrete)
    total = problem.reduce_rows(task, "marginal effects")
    for name in variables:
        j = estimate.spec.names.index(name)
        effect = np.append(total.effects[j], total.jacobian[j]) / total.weight
        yield name, name, "1 - 0" if binary[j] else "dy/dx", effect


def _levels(design: Design, name: str) -> list[Any] | None:
    """The variable's levels, the baseline first, if the formula takes it as a factor."""
    for code in design.predictors:
        factor, expression = design.factors[code], design.expressions[code]
        if factor.levels and expression.columns == (name,) and not expression.is_typed:
            positions = factor.coding(False).positions or ()
            baseline = factor.levels[positions.index(-1) if -1 in positions else 0]
            return [v for v in dict.fromkeys([baseline, *factor.levels]) if v not in factor.absent]
    return None


def _setting(design: Design, name: str, seen: Seen) -> Sequence[Any] | Seen:
    """A derivative for a number that enters as one; else its values, or none if they are many."""
    reading = [
        design.factors[c] for c in design.predictors if name in design.expressions[c].columns
    ]
    is_smooth = seen.low < seen.high and not any(factor.levels for factor in reading)
    return seen if is_smooth and set(seen.values or ()) != {0, 1} else in_order(seen.values or ())


def _of_variables(
    estimate: Estimate, problem: FitProblem, variables: Mapping[str, Any]
) -> Iterator[_Effect]:
    design, source = estimate.spec.design, problem.source
    assert design is not None
    execution = replace(problem.execution, title="marginal effects")
    settings: dict[str, Any] = {
        name: _levels(design, name) if values is None else list(values)
        for name, values in variables.items()
    }
    if unknown := [name for name, setting in settings.items() if setting is None]:
        seen = source.reduce_frames(Look(unknown), execution)
        settings |= {
            name: _setting(design, name, one) for name, one in zip(unknown, seen, strict=True)
        }
    _warn_of_arrays(problem, settings)
    sums = _sums(estimate, problem, settings)
    # A number through which the formula jumps is compared value by value, as a factor is.
    stepped = {
        name: in_order(setting.values or ())
        for name, setting in settings.items()
        if isinstance(setting, Seen) and not np.isfinite(sums[name]).all()
    }
    settings |= stepped
    sums |= _sums(estimate, problem, stepped)

    failed = []
    for name, setting in settings.items():
        found: list[_Effect] = []
        if isinstance(setting, Seen):
            found.append((name, name, "dy/dx", sums[name][0]))
        else:
            means, is_plain = sums[name], list(setting) == [0, 1]
            for value, mean in list(zip(setting, means, strict=True))[1:]:
                label = name if is_plain else f"{name}[T.{whole(value)}]"
                found.append(
                    (name, label, f"{whole(value)} - {whole(setting[0])}", mean - means[0])
                )
        if not (found and all(np.isfinite(effect).all() for *_, effect in found)):
            failed.append(name)
        yield from found or [(name, name, "", np.full(1 + len(estimate.spec.names), np.nan))]
    if failed:
        warn(
            f"The effects of {listing(failed)} are NaN: the formula has no derivative by them, or "
            "no value at theirs. Name values to compare, as in "
            f"variables={{{failed[0]!r}: [a, b]}}.",
            ModacWarning,
        )


def _sums(estimate: Estimate, problem: FitProblem, settings: Mapping[str, Any]) -> dict[str, Array]:
    """For each variable, the mean derivative or the mean at each value, with their gradients."""
    spec, design = estimate.spec, estimate.spec.design
    assert design is not None
    sloped = {name for name, setting in settings.items() if isinstance(setting, Seen)}
    counts = [1 if name in sloped else len(setting) for name, setting in settings.items()]
    if not any(counts):
        return dict.fromkeys(settings, np.empty(0))
    # A column of whole or narrow numbers must not round a small step away.
    factors = {
        code: replace(
            factor, inputs={n: kind for n, kind in factor.inputs.items() if n not in sloped}
        )
        for code, factor in design.factors.items()
    }
    design, execution = replace(design, factors=factors), problem.execution
    task = Vary(design, spec.loss, estimate.solution.coef, settings, spec.roles)
    total = problem.source.reduce_frames(task, replace(execution, title="marginal effects"))
    parts = np.split(total.effects / total.weight, np.cumsum(counts)[:-1])
    return dict(zip(settings, parts, strict=True))


def _warn_of_arrays(problem: FitProblem, names: Iterable[str]) -> None:
    """An offset or exposure that came as an array stays as it is, whatever it was made from."""
    source = problem.source.in_memory
    if source is None:
        return
    unnamed = [role for role in ("offset", "exposure") if problem.spec.roles.get(role, "") is None]
    for role, name in itertools.product(unnamed, names):
        column = source.tables.column(name)
        if not pd.api.types.is_numeric_dtype(column):
            continue
        given, values = source.roles[role][source.keep], as_floats(column)[source.keep]
        with np.errstate(all="ignore"):
            is_log = np.allclose(given, np.log(values), atol=0)
        if is_log or np.allclose(given, values, atol=0):
            remedy = f"offset(log({name})) in the formula" if is_log else f"{role}={name!r}"
            warn(
                f"The {role} was made from {name!r}, but came as an array, so the effect of "
                f"{name!r} holds it fixed. To let it change too, use {remedy}.",
                ModacWarning,
            )


def _table(estimate: Estimate, effects: Sequence[_Effect], alpha: float) -> pd.DataFrame:
    """The delta method: an effect with gradient g has the variance ``g' V g``."""
    variables, labels, contrasts, vectors = (np.array(part) for part in zip(*effects, strict=True))
    gradients, distribution = vectors[:, 1:], estimate.distribution
    is_estimable = estimate.solution.estimable(np.nan_to_num(gradients))
    effect = np.where(is_estimable, vectors[:, 0], np.nan)
    errors = standard_errors(estimate, gradients, is_estimable)
    statistic, reach = errors.statistics(effect), distribution.isf(alpha / 2) * errors.values
    columns = {"estimate": effect, "se": errors.values, "statistic": statistic}
    columns |= {"pvalue": 2 * distribution.sf(np.abs(statistic)), "lower": effect - reach}
    table = pd.DataFrame(columns | {"upper": effect + reach}, labels.tolist())

    # As in the test of a term, what is aliased or fixed lowers the degrees of freedom.
    is_free = np.isfinite(effect) & (errors.obstacles != Obstacle.FIXED)
    joint = {}
    for name in dict.fromkeys(variables.tolist()):
        own = (variables == name) & is_free
        joint[name] = _joint(estimate, effect[own], gradients[own])
    several = {name: test for name, test in joint.items() if test.df > 1}
    obstacles = np.append(errors.obstacles, [test.obstacle for test in several.values()])
    warn_of_untestable(estimate, [*labels.tolist(), *several], obstacles)
    warn_of_doubts(list(several), [test.doubt for test in several.values()])

    statistics, dfs = np.array([joint[name][:2] for name in variables]).T
    use_t = estimate.options.use_t
    return table.assign(
        joint_statistic=statistics / np.maximum(dfs, 1) if use_t else statistics,
        joint_df=dfs.astype(int),
        joint_pvalue=joint_pvalues(estimate, statistics, dfs, use_t),
        variable=variables,
        contrast=contrasts,
    )


def _joint(estimate: Estimate, effects: Array, gradients: Array) -> JointTest:
    """Wald's test that all of a variable's effects are zero.

    There may be more effects than coefficients behind them, so it tests their principal components.
    """
    root = gradients @ estimate.solution.factor
    sizes = np.linalg.norm(root, axis=1)
    if not sizes.any():
        return JointTest(np.nan, 0)
    weights = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    directions, spread, _ = np.linalg.svd(root * weights[:, None], full_matrices=False)
    components = directions[:, spread > _DEPENDENT * spread[0]].T * weights
    rows, gaps = components @ gradients, components @ effects
    return joint_test_of(estimate, rows, gaps, estimate.options.use_t)
