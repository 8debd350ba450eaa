"""The fit of a model with ``absorb=``."""

from dataclasses import replace

import numpy as np

from modac.design.spec import Spec
from modac.errors import DataError, listing
from modac.fitting.absorbed.deviance import RUNAWAY_STEP, ProfileDeviance
from modac.fitting.absorbed.effects import FixedEffects
from modac.fitting.absorbed.levels import Levels, find_levels
from modac.fitting.absorbed.newton import fit_with_effects
from modac.fitting.absorbed.passes import model_within, nested_factors
from modac.fitting.absorbed.sums import UNSOLVED, ProfileExpansion
from modac.fitting.estimate import Fit
from modac.fitting.extra_steps import TINY_CELLS
from modac.fitting.problem import FitProblem
from modac.glm import Array
from modac.glm.convergence import CLOSE, EXACT
from modac.likelihoods.negative_binomial import AlphaStep, AlphaSums, family_at, mean_count
from modac.numerics.solution import without_noise

# Under this alpha no count has a weight above 1, so none can hold the fit at a maximum near 0.
_FIRST_ALPHA = 1.0
# Alpha and the means are fitted in turn, at most so often.
_MOST_TURNS = 100


def fit_absorbed(problem: FitProblem) -> tuple[Fit, Spec, float | None]:
    """Give the fit, its model with any estimated alpha filled in, and alpha's standard error."""
    problem = replace(problem, effects=None)  # those of an earlier fit
    spec, table = problem.spec, problem.source.partition_table(problem.execution)
    levels = find_levels(problem.reduce_rows, spec.loss)
    if not levels.of_used.weight:
        raise DataError(
            f"No row is left to fit: within every level of {listing(spec.absorbed)}, all rows have "
            "the same outcome. Absorb coarser factors."
        )
    if spec.loss.edges and np.isinf(levels.limits).any():
        raise DataError(
            f"Some levels of {listing(spec.absorbed)} have a single outcome, which puts their "
            f"means on the edge of the {type(spec.loss.link).__name__} link's range. Use the "
            "logit or the log link, or leave out those levels."
        )
    alpha_se = None
    if spec.family_parameters:
        spec, found, last, alpha_se = _with_alpha(_with_precision(problem, levels), levels)
    else:
        found, last = _fit(_with_precision(problem, levels), levels)

    assert found.within is not None
    nuisance = found.combined.nuisance
    effects = _fixed_effects(found, last, levels, problem)
    if problem.options.cov_type == "cluster":
        nested = nested_factors(problem.reduce_with_codes, found.within.effects)
        others = [k for k in range(len(spec.absorbed)) if k not in nested]
        effects = replace(effects, nested=nuisance - max(last.dummies.rank(others), 1))
    first, *rest = table.infos(spec.loss)
    combined = replace(found.combined, infos=(replace(first, nuisance=nuisance), *rest))
    within = replace(found.within, reduce=problem.reduce_with_codes)
    return replace(found, combined=combined, within=within, absorbed=effects), spec, alpha_se


def _with_precision(problem: FitProblem, levels: Levels) -> FitProblem:
    """Go on to all digits, as ``method="mle"`` does, where that is cheap or has been asked for."""
    is_small = levels.of_used.rows * len(problem.spec.names) < TINY_CELLS
    if (is_small and problem.source.has_cheap_passes) or problem.solver.tolerance is not None:
        return replace(problem, options=replace(problem.options, method="mle"))
    return problem


def _fit(
    problem: FitProblem, levels: Levels, earlier: Fit | None = None
) -> tuple[Fit, ProfileExpansion]:
    """Give the fit under a fixed family, and its last pass."""
    effects, start = None, problem.solver.start
    if earlier is not None and earlier.within is not None:
        effects, start = earlier.within.effects, earlier.solution.coef
    objective = ProfileDeviance(problem, problem.reduce_rows, levels, levels.of_used, effects)
    found = fit_with_effects(problem, objective, start)
    assert objective.last is not None
    return found, objective.last


def _with_alpha(
    problem: FitProblem, levels: Levels
) -> tuple[Spec, Fit, ProfileExpansion, float | None]:
    """Fit the negative binomial's means and its alpha in turn, as R's glm.nb does.

    Their estimates are uncorrelated, so few turns are needed.
    """
    alpha, found, rounds = _FIRST_ALPHA, None, 0
    for _ in range(_MOST_TURNS):
        family = family_at(problem.spec.family.link, alpha)
        fixed = replace(problem, spec=replace(problem.spec, family=family))
        found, last = _fit(fixed, levels, found)
        rounds += found.convergence.rounds
        assert found.within is not None
        task = AlphaSums(model_within(fixed.spec.loss, len(fixed.spec.names)), found.solution.coef)
        score, information = found.within.at(found.solution)(task, "alpha")
        step = AlphaStep(alpha, score, information, mean_count(levels.of_used))
        is_settled = step.length <= (EXACT if problem.options.method == "mle" else CLOSE)
        if is_settled or not found.convergence.converged:
            break
        alpha = step.next_alpha
    assert found is not None
    state = replace(found.convergence, rounds=rounds)
    if not is_settled:
        state = replace(state, converged=False, moving=(*state.moving, "alpha"))
    return fixed.spec, replace(found, convergence=state, path=()), last, step.standard_error


def _fixed_effects(
    found: Fit, last: ProfileExpansion, levels: Levels, problem: FitProblem
) -> FixedEffects:
    assert found.within is not None
    effects, null, dummies = found.within.effects, found.solution.null, last.dummies
    # An aliased column's coefficient can change if the effects make up for it.
    of_levels = -without_noise(effects.means @ null, np.abs(effects.means) @ np.abs(null))
    later = range(1, len(dummies.spans))
    if later:
        of_levels, null = (
            np.column_stack([of_levels, _null_vector(last)]),
            np.pad(null, ((0, 0), (0, 1))),
        )
    may_separate = bool(later) and any(problem.spec.loss.separates) and found.convergence.converged
    return FixedEffects(
        index=levels.index,
        values=np.where(levels.is_finite, effects.at(found.solution.coef), levels.limits),
        null_of_levels=of_levels,
        null_of_coef=null,
        rows_left_out=levels.of_all.rows - levels.of_used.rows,
        is_separated=bool(may_separate and np.abs(last.steps).max() > RUNAWAY_STEP),
        sets=tuple(dummies.connected_sets(0, factor) for factor in later),
    )


def _null_vector(last: ProfileExpansion) -> Array:
    """Draw a change of the effects that changes no row's predictor.

    Being random, it stands for all such changes: whatever any of them moves, it moves too.
    """
    dummies = last.dummies
    change = np.random.default_rng(0).normal(size=(len(dummies.weights), 1))
    size = dummies.weights @ change**2
    return (change - dummies.solve(dummies @ change, UNSOLVED * size)) * (dummies.weights > 0)[
        :, None
    ]
