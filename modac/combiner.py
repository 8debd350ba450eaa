"""The paper's step two: multiply confidence densities."""

import functools
import itertools
import operator
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from modac.density import ConfidenceDensity
from modac.errors import OptionError
from modac.fitting.conclusion import conclude, give_warnings
from modac.fitting.estimate import Convergence, Estimate, Fit
from modac.fitting.feasibility import mark_range_unchecked
from modac.fitting.mixed.options import with_random
from modac.fitting.one_round import one_round
from modac.fitting.studies.alpha import judge_alpha
from modac.fitting.studies.firth import judge_firth
from modac.fitting.studies.measures import with_measures
from modac.fitting.studies.mixed import study_estimate
from modac.glm import Solution
from modac.glm.clusters import VarianceShares
from modac.glm.sandwich import Sandwich
from modac.matching import checked_densities
from modac.method.arguments import flag
from modac.method.combination import combine_densities
from modac.method.densities import CombinedDensity, PartitionDensity
from modac.results import DistributedGLMResultsWrapper, wrap
from modac.sources.execution import one_blas_thread


def combine(
    densities: Iterable[ConfidenceDensity] | Mapping[Any, ConfidenceDensity],
    contrast: Any = None,
    *,
    use_t: bool = False,
    random: Any = None,
    reml: bool | None = None,
) -> DistributedGLMResultsWrapper:
    """Combine confidence densities into one estimate (the paper's eq. 5 and 6).

    Coefficients are matched by name. The densities are summed as they come, so they may be
    given by an iterator.

    Parameters
    ----------
    densities : iterable of ConfidenceDensity, or dict
        One for each partition, all of the same model. Where labels repeat, as those of separately
        built models do, a dict's keys take their place; or else a second 0 becomes "0 (model 2)".
    contrast : array_like, DataFrame, str or list of str, optional
        H, as for `ConfidenceDensity.marginal`. Only ``H beta`` is then taken to be common to the
        partitions, and the results are about it. If it names its coefficients, the densities may
        differ in their others.
    use_t : bool
        Use t and F distributions in place of the normal and chi-squared. With `random`, this gives
        Hartung and Knapp's intervals.
    random : str, list of str or True, optional
        The coefficients or terms that vary at random between the partitions, with any covariance;
        True for all. This is a random-effects meta-analysis. For the densities of a linear model
        with one dispersion, it is the linear mixed model.
    reml : bool, optional
        With `random`, False takes maximum likelihood in place of REML.

    Returns
    -------
    DistributedGLMResults
        Without `contrast` and `random`, the same estimates as ``fit(rounds=1)``.

    Examples
    --------
    >>> import modac
    >>> data, truth = modac.simulate(2000, 3, nonzeros=2)
    >>> model = modac.DistributedGLM.from_formula("y ~ .", data, "binomial", partitions=4)
    >>> modac.combine(model.confidence_densities()).params.round(1).to_dict()
    {'Intercept': -0.1, 'x1': 0.1, 'x2': 0.3, 'x3': 0.2}
    """
    if isinstance(densities, ConfidenceDensity):
        densities = [densities]
    # A marginal has no terms left, only their columns.
    if all(isinstance(one, str | list) for one in (random, contrast)) and random == contrast:
        random = True
    arguments = {"random": random, "reml": reml}
    checked, at_hand = checked_densities(densities, contrast), isinstance(densities, Collection)
    return wrap(estimate_from(checked, flag("use_t", use_t), arguments, at_hand))


@one_blas_thread()
def estimate_from(
    densities: Iterator[ConfidenceDensity],
    use_t: bool = False,
    arguments: Mapping[str, Any] | None = None,
    at_hand: bool = False,
) -> Estimate:
    """`arguments` are those of a random-effects combination. A study's own plan needs none.

    Densities that are `at_hand` in memory cost nothing to hold, so the estimate holds them all.
    """
    first, metadata, held = next(densities, None), [], []
    if first is None:
        raise OptionError("combine needs at least one density.")
    spec, options = first._spec, replace(first._options, use_t=use_t or first._options.use_t)
    is_planned = spec.random is not None and first._metadata is not None
    if arguments is not None and (not is_planned or any(v is not None for v in arguments.values())):
        spec, is_planned = with_random(spec, options, arguments), False
        if spec.random and first._round > 1 and not spec.loss.quadratic:
            raise OptionError(
                "random= combines the sites' own estimates, so it takes the first round's "
                "summaries. For the mixed model itself, put the random terms into the plan."
            )

    def factor(density: ConfidenceDensity) -> CombinedDensity:
        metadata.append(density._metadata)
        if at_hand:
            held.append(density._sums)
        # A study has few sites, and its plots and tests must work from the files alone.
        keep = bool(density._metadata or spec.random or spec.external)
        return CombinedDensity.of(density._sums, keep=keep)

    combined, solution = combine_densities(map(factor, itertools.chain([first], densities)))
    combined = replace(combined, densities=tuple(held)) if at_hand else combined
    if spec.external:
        if options.use_t and not spec.random and not all(info.nobs for info in combined.infos):
            raise OptionError("use_t needs each estimate's nobs, or random= for Hartung and Knapp.")
        fit = Fit(combined, solution, Convergence())
    else:
        fit = one_round(spec, options, combined, solution)
    answers, alpha_se = [one for one in metadata if one], None
    if options.is_firth and answers:
        fit = judge_firth(spec, fit, answers)
    elif first._metadata is not None and first._round > 1:
        study_round = first._metadata.study_round
        fit = study_round.judge(spec, options, fit, study_round.retreat(metadata))
    else:
        fit = mark_range_unchecked(spec, fit)
    if spec.family_parameters and answers:
        fit, alpha_se = judge_alpha(spec, fit, answers)
    if spec.random:
        sent = metadata if is_planned else []
        return give_warnings(study_estimate(spec.forgetting_absent(), options, fit, sent))
    if combined.sandwich is not None and combined.sandwich.clusters:
        sites = [one for one in combined.densities or () if one.sandwich]
        sandwich = functools.reduce(operator.add, (_moved(one, fit.solution) for one in sites))
        fit = replace(fit, combined=replace(fit.combined, sandwich=sandwich))
    fit = with_measures(fit, answers) if answers and not spec.contrasts else fit
    return replace(conclude(spec.forgetting_absent(), options, fit), alpha_se=alpha_se)


def _moved(site: PartitionDensity, solution: Solution) -> Sandwich:
    """A site's clustered sandwich at the combined estimate, with its share of each variance."""
    assert site.sandwich is not None
    own, sandwich = site.quadratic.scaled(1 / site.phi), site.sandwich
    shares = VarianceShares.of_site(
        own, solution.factor, site.totals.size, 1 / (sandwich.concentration or 1.0)
    )
    return replace(sandwich.moved(own, solution.coef), shares=shares)
