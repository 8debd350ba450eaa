"""The paper's step two: multiply confidence densities."""

import functools
import operator
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from modac import families
from modac.core.shares import Pool, Share
from modac.density import ConfidenceDensity
from modac.design.recipe import Design
from modac.errors import DataError, OptionError, listing
from modac.estimate import Estimate, conclude, first_solution, one_round
from modac.options import flag
from modac.results import DistributedGLMResultsWrapper, wrap
from modac.sources.base import one_blas_thread
from modac.spec import Spec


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
    return wrap(combined(checked, flag("use_t", use_t)))


@one_blas_thread()
def combined(densities: Iterator[ConfidenceDensity], use_t: bool = False) -> Estimate:
    first = next(densities, None)
    if first is None:
        raise OptionError("combine needs at least one density.")
    # A study has few sites, and its plots and tests must work from the files alone.
    pool, releases = Pool.of(first._share, keep=first._release is not None), [first._release]
    for density in densities:
        pool += Pool.of(density._share)
        releases.append(density._release)
    spec, options = first._spec, replace(first._options, use_t=use_t or first._options.use_t)
    solution = first_solution(pool)
    if first._release is not None and first._round > 1:
        progress = first._release.stage.progress(spec, options, pool, solution, releases)
    else:
        pool, solution, progress = one_round(spec, options, pool, solution)
    if pool.sandwich is not None and pool.sandwich.clusters:
        moved = (
            s.sandwich.moved(s.quadratic.scaled(1 / s.divisor), solution.coef)
            for s in pool.shares or ()
            if s.sandwich
        )
        pool = replace(pool, sandwich=functools.reduce(operator.add, moved))
    return conclude(spec.forgetting_absent(), options, pool, solution, progress)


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
        quadratic = density._share.quadratic
        mark = (
            density.label,
            quadratic.deviance,
            quadratic.score.tobytes(),
            quadratic.point.tobytes(),
        )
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
            density = replace(density, _spec=first._spec, _share=_reordered(density, first._spec))
        yield density


def _difference(a: ConfidenceDensity, b: ConfidenceDensity) -> str | None:
    if a._round != b._round:
        return f"they come from rounds {a._round} and {b._round}"
    if (a._release and a._release.plan) != (b._release and b._release.plan):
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
        if set(one.local) != set(other.local):
            return "their varying terms differ"
        if _family(one) != _family(other):
            return "their families or links differ"
        if one.design and other.design and (part := _design_difference(one.design, other.design)):
            return part
        if one.event and other.event and one.event != other.event:
            return f"one models the event {one.event!r}, and the other {other.event!r}"
        if {"offset", "exposure"} & (set(one.roles) ^ set(other.roles)):
            return "only one has an offset or exposure"
    for name in ("method", "scale", "cov_type", "curvature", "ridge"):
        if getattr(a._options, name) != getattr(b._options, name):
            return f"they were made with different values of {name}"
    return None


def _family(spec: Spec) -> Any:
    return families.describe(spec.family) or (type(spec.family), type(spec.family.link))


def _design_difference(a: Design, b: Design) -> str | None:
    """Equal names can hide other basereleasess, centres or knots."""
    for code in a.factors.keys() & b.factors.keys():
        one, other = a.factors[code], b.factors[code]
        if (one.levels, one.reduced) != (other.levels, other.reduced):
            return (
                f"{code!r} has the levels {listing(one.levels or ())} in one and "
                f"{listing(other.levels or ())} in the other"
            )
    for key in a.states.keys() & b.states.keys():
        if a.states[key] != b.states[key]:
            return f"{key} was learned from different rows in each"
    return None


def _reordered(density: ConfidenceDensity, target: Spec) -> Share:
    share, spec = density._share, density._spec
    if share.sandwich is not None or spec.local:
        raise DataError(
            f"Partition {listing([density.label])} has its terms in another order. Use one formula."
        )
    position = {name: j for j, name in enumerate(spec.columns)}
    order = np.array([position[name] for name in target.columns])
    return replace(
        share,
        quadratic=share.quadratic.select(order),
        cells=share.cells and share.cells.select(order),
        sketch=share.sketch and share.sketch.select(order),
    )
