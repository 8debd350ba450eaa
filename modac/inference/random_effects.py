"""What an estimate says of its random effects, which `MixedResults` documents."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from modac.errors import OptionError, UnavailableError
from modac.fitting.estimate import Estimate, RandomFit
from modac.fitting.random_effects import has_free_phi, normal_model
from modac.glm import Array
from modac.inference.nesting import check_same_rows
from modac.method.arguments import check_level
from modac.mixed.densities import GroupEffects
from modac.mixed.profile import Profile


class VarianceTest(NamedTuple):
    """A likelihood-ratio test of random terms, on `df` variances and covariances."""

    statistic: float
    pvalue: float
    df: int


def random_of(estimate: Estimate) -> RandomFit:
    assert estimate.random is not None
    return estimate.random


def effects(estimate: Estimate) -> GroupEffects:
    random = random_of(estimate)
    return random.densities.at(estimate.solution.coef).effects(random.root, estimate.scale)


def between_variances(estimate: Estimate) -> Array:
    """Each coefficient's variance between partitions: the diagonal of ``A L L' A'``."""
    return np.square(estimate.spec.random_directions @ random_of(estimate).root).sum(axis=1)


def _pairs(estimate: Estimate) -> list[tuple[int, int]]:
    free = estimate.spec.random_terms.free
    return [(i, j) for i, j in itertools.combinations(range(len(free)), 2) if free[j, i]]


def components(estimate: Estimate) -> pd.Series:
    """The standard deviations and correlations, and a linear model's residual one."""
    names, root = estimate.spec.random_terms.names, random_of(estimate).root
    sd = np.linalg.norm(root, axis=1)
    found = {f"sd({name})": value for name, value in zip(names, sd, strict=True)}
    for i, j in _pairs(estimate):
        rho = np.clip(root[i] @ root[j] / sd[i] / sd[j], -1, 1) if sd[i] * sd[j] else np.nan
        found[f"corr({names[i]}, {names[j]})"] = rho
    if has_free_phi(estimate.spec, estimate.options):
        found["residual sd"] = np.sqrt(estimate.scale)
    return pd.Series(found, dtype=float)


def component_intervals(estimate: Estimate, alpha: float) -> pd.DataFrame:
    spec, random, combined = estimate.spec, random_of(estimate), estimate.combined
    rise, is_free = stats.chi2.isf(check_level(alpha), 1), has_free_phi(spec, estimate.options)
    size, phi = combined.totals.size - combined.nuisance, None if is_free else estimate.scale
    reml = spec.random_terms.reml and random.shape is None
    model = normal_model(spec, size, random.densities, estimate.solution, phi, reml)
    profile = Profile(model, random.root, estimate.scale, random.shape)
    limits = [profile.sd(j, rise) for j in range(len(random.root))]
    limits += [profile.correlation(i, j, rise) for i, j in _pairs(estimate)]
    limits += [profile.residual_sd(rise)] if is_free else []
    values = components(estimate)
    return pd.DataFrame(limits, values.index, ["lower", "upper"]).assign(estimate=values)[
        ["estimate", "lower", "upper"]
    ]


def _on_the_boundary(statistic: float, df: int) -> VarianceTest:
    """The tail of an equal mixture of chi-squared on ``df - 1`` and df (Stram and Lee, 1994).

    That is the limit for one further random term, and a bound from above for several.
    """
    statistic = max(float(statistic), 0.0)
    tails = stats.chi2.sf(statistic, df) + (stats.chi2.sf(statistic, df - 1) if df > 1 else 0.0)
    return VarianceTest(statistic, float(tails / 2) if statistic > 1e-6 else 1.0, df)


def variance_test(estimate: Estimate) -> VarianceTest:
    random = random_of(estimate)
    if np.isnan(random.ratio):
        raise UnavailableError("The model without effects has not settled. Take another round.")
    count = int(estimate.spec.random_terms.free.sum())
    return _on_the_boundary(random.ratio * random.root.any(), count)


def prediction_interval(estimate: Estimate, alpha: float) -> pd.DataFrame:
    """``beta +- c sqrt(tau^2 + se^2)``, with c from the distribution of the fit's own tests."""
    spec, solution = estimate.spec, estimate.solution
    shown = spec.random_directions.any(axis=1) & ~solution.aliased
    sd = np.sqrt(between_variances(estimate) + np.square(estimate.factor).sum(axis=1))
    reach = estimate.distribution.isf(check_level(alpha) / 2) * sd
    columns = {"estimate": solution.coef, "sd": sd}
    columns |= {"lower": solution.coef - reach, "upper": solution.coef + reach}
    return pd.DataFrame(columns, spec.names)[shown]


def _covariances(estimate: Estimate) -> set[frozenset[str]]:
    blocks = estimate.spec.random.blocks if estimate.spec.random else ()
    return {frozenset(pair) for block in blocks for pair in itertools.product(block, block)}


def compare_mixed(big: Estimate, small: Estimate, gain: Callable[[], float]) -> tuple[Any, ...]:
    """The test of fewer fixed terms, or of fewer random ones. `gain` is in the log-likelihood."""
    check_same_rows(big, small, big.combined.quadratic.deviance)
    offsets = [one.combined.totals.offset for one in (big, small)]
    if big.spec.free_alpha != small.spec.free_alpha or not np.isclose(offsets[0], offsets[1]):
        raise OptionError("The models must have the same family and offset. Compare them by aic.")
    if lacking := set(small.spec.names) - set(big.spec.names) or (
        {name for pair in _covariances(small) - _covariances(big) for name in pair}
    ):
        raise OptionError(
            f"The restricted model is not nested in this one: only it has {sorted(lacking)}. "
            "Compare them by aic."
        )
    fixed = big.solution.rank - small.solution.rank
    random = len(_covariances(big) - _covariances(small))
    if bool(fixed) == bool(random):
        raise OptionError("Let the models differ in their fixed terms or their random terms alone.")
    if small.random is None:
        return tuple(variance_test(big))
    sizes = [[info.nobs for info in one.combined.infos if info.nobs] for one in (big, small)]
    terms = big.spec.random_terms, small.spec.random_terms
    if sizes[0] != sizes[1]:
        raise OptionError("The models' random effects are of different partitions.")
    if terms[0].nodes != terms[1].nodes:
        raise OptionError(f"Fit both models with nodes={min(one.nodes for one in terms)}.")
    if big.spec.loss.quadratic and (terms[0].reml != terms[1].reml or (fixed and terms[0].reml)):
        raise OptionError(
            "Restricted likelihoods compare only random terms, under the same fixed ones. Fit both "
            "models with reml=False."
        )
    statistic = max(2 * gain(), 0.0)
    variances = {pair for pair in _covariances(big) - _covariances(small) if len(pair) == 1}
    if variances:
        return tuple(_on_the_boundary(statistic, random))
    return statistic, float(stats.chi2.sf(statistic, fixed + random)), fixed + random
