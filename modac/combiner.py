"""The paper's step two: multiply confidence densities."""

import functools
import itertools
import operator
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from modac.density import ConfidenceDensity
from modac.design.design import Design
from modac.design.spec import Spec
from modac.errors import DataError, OptionError, listing
from modac.fitting.conclusion import conclude
from modac.fitting.estimate import Estimate
from modac.fitting.feasibility import unchecked
from modac.fitting.one_round import one_round
from modac.glm import families
from modac.method.arguments import flag
from modac.method.combination import combine_densities
from modac.method.densities import CombinedDensity, PartitionDensity
from modac.results import DistributedGLMResultsWrapper, wrap
from modac.sources.base import one_blas_thread


def combine(
    densities: Iterable[ConfidenceDensity], contrast: Any = None, *, use_t: bool = False
) -> DistributedGLMResultsWrapper:
    """Combine confidence densities into one estimate (the paper's eq. 5 and 6).

    Coefficients are matched by name. The densities are summed as they come, so they may be
    given by an iterator.

    Parameters
    ----------
    densities : iterable of ConfidenceDensity
        One for each partition, all of the same model.
    contrast : array_like, DataFrame, str or list of str, optional
        H, as for `ConfidenceDensity.marginal`. Only ``H beta`` is then taken to be common to the
        partitions, and the results are about it.
    use_t : bool
        Use t and F distributions in place of the normal and chi-squared.

    Returns
    -------
    DistributedGLMResults
        Without `contrast`, the same estimates as ``fit(rounds=1)``.
    """
    if isinstance(densities, ConfidenceDensity):
        densities = [densities]
    checked = checked_densities(densities.values() if isinstance(densities, dict) else densities)
    if contrast is not None:
        checked = (density.marginal(contrast) for density in checked)
    return wrap(estimate_from(checked, flag("use_t", use_t)))


@one_blas_thread()
def estimate_from(densities: Iterator[ConfidenceDensity], use_t: bool = False) -> Estimate:
    first, metadata = next(densities, None), []
    if first is None:
        raise OptionError("combine needs at least one density.")

    def factor(density: ConfidenceDensity) -> CombinedDensity:
        metadata.append(density._metadata)
        # A study has few sites, and its plots and tests must work from the files alone.
        return CombinedDensity.of(density._sums, keep=density._metadata is not None)

    spec, options = first._spec, replace(first._options, use_t=use_t or first._options.use_t)
    combined, solution = combine_densities(map(factor, itertools.chain([first], densities)))
    fit = one_round(spec, options, combined, solution)
    if first._metadata is not None and first._round > 1:
        study_round = first._metadata.study_round
        fit = study_round.judge(spec, options, fit, study_round.retreat(metadata))
    else:
        fit = unchecked(spec, fit)
    if combined.sandwich is not None and combined.sandwich.clusters:
        moved = (
            one.sandwich.moved(one.quadratic.scaled(1 / one.phi), fit.solution.coef)
            for one in combined.densities or ()
            if one.sandwich
        )
        sandwich = functools.reduce(operator.add, moved)
        fit = replace(fit, combined=replace(fit.combined, sandwich=sandwich))
    return conclude(spec.forgetting_absent(), options, fit)


def checked_densities(densities: Iterable[Any]) -> Iterator[ConfidenceDensity]:
    """Each density in the first one's order of coefficients, if it may be multiplied with it."""
    first, seen = None, set()
    for density in densities:
        if not isinstance(density, ConfidenceDensity):
            raise OptionError(
                f"combine takes ConfidenceDensity objects, not {type(density).__name__}. Read a "
                "file with ConfidenceDensity.load."
            )
        first = first or density
        own = density._sums.quadratic
        mark = density.label, own.deviance, own.score.tobytes(), own.point.tobytes()
        if density.nobs and mark in seen:
            raise DataError(f"Partition {listing([density.label])} is given twice. Remove one.")
        seen.add(mark)
        if difference := _difference(first, density):
            raise DataError(
                f"Partitions {listing([first.label, density.label])} cannot be combined: "
                f"{difference}. Make all densities from one model, or with the same declared "
                "levels and options."
            )
        if density._spec.columns != first._spec.columns:
            density = replace(density, _spec=first._spec, _sums=_reordered(density, first._spec))
        yield density


def _difference(a: ConfidenceDensity, b: ConfidenceDensity) -> str | None:
    if a._round != b._round:
        return f"they come from rounds {a._round} and {b._round}"
    if (a._metadata and a._metadata.plan) != (b._metadata and b._metadata.plan):
        return "they answer different plans"
    one, other = a._spec, b._spec
    if one is not other:
        if odd := sorted(set(one.names) ^ set(other.names)):
            return f"only one has the coefficients {listing(odd)}"
        if one.response != other.response and "y" not in {
            s.response for s in (one, other) if not (s.design or s.contrasts)
        }:
            return "their responses differ"
        if one.contrasts != other.contrasts:
            return "the terms behind their contrasts have other levels, centres or knots"
        if set(one.varying) != set(other.varying):
            return "their varying terms differ"
        if _family(one) != _family(other):
            return "their families or links differ"
        if one.design and other.design and (part := _design_difference(one.design, other.design)):
            return part
        if one.event and other.event and one.event != other.event:
            return f"one models the event {one.event!r}, and the other {other.event!r}"
        differ = {"offset", "exposure"} & (set(one.roles) ^ set(other.roles))
        if differ or one.has_offset != other.has_offset:
            return "only one has an offset or exposure"
    for name in ("method", "scale", "cov_type", "curvature", "ridge"):
        if getattr(a._options, name) != getattr(b._options, name):
            return f"they were made with different values of {name}"
    return None


def _family(spec: Spec) -> Any:
    return families.describe(spec.family) or (type(spec.family), type(spec.family.link))


def _design_difference(a: Design, b: Design) -> str | None:
    """Equal names can hide other baselines, centres or knots."""
    for code in a.factors.keys() & b.factors.keys():
        one, other = a.factors[code], b.factors[code]
        if (one.levels, one.reduced) != (other.levels, other.reduced):
            return (
                f"{code!r} has the levels {listing(one.levels or ())} in one and "
                f"{listing(other.levels or ())} in the other"
            )
        if one.stored_inputs != other.stored_inputs and any(
            k.orders for k in (*one.inputs.values(), *other.inputs.values())
        ):
            return f"the columns behind {code!r} declare other levels in each"
    if set(a.formula.offsets) != set(b.formula.offsets):
        return "their offsets differ"
    for key in a.states.keys() & b.states.keys():
        if a.states[key] != b.states[key]:
            return f"{key} was learned from different rows in each"
    return None


def _reordered(density: ConfidenceDensity, target: Spec) -> PartitionDensity:
    sums, spec = density._sums, density._spec
    if sums.sandwich is not None or spec.varying:
        raise DataError(
            f"Partition {listing([density.label])} has its terms in another order. Use one formula."
        )
    position = {name: j for j, name in enumerate(spec.columns)}
    return sums.each("select", np.array([position[name] for name in target.columns]))
