"""Whether densities may be multiplied, and how their coefficients line up."""

import collections
import itertools
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sized
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from modac.density import ConfidenceDensity
from modac.design.design import Design
from modac.design.spec import Spec
from modac.errors import DataError, OptionError, listing
from modac.glm import Quadratic, custom, families
from modac.inference.effects.ratios import UNKNOWN, scale_of
from modac.inference.tests.contrasts import read_contrasts
from modac.method.densities import PartitionDensity
from modac.sources.published.estimates import common_name


def checked_densities(
    densities: Iterable[Any], contrast: Any = None
) -> Iterator[ConfidenceDensity]:
    """Each density in one order of coefficients; with `contrast`, its marginal."""
    is_held, distinct = isinstance(densities, Sized), _told_apart(_distinct(densities))
    if isinstance(densities, Mapping):
        distinct = _named_by_keys(densities)
    first = reference = next(distinct, None)
    if first is None or reference is None:
        return
    rest: Iterable[ConfidenceDensity] = itertools.chain([first], distinct)
    scale = None
    if is_held or first._spec.external:
        rest = list(rest)
        if any(one._spec.external for one in rest):
            reference, rest, scale = _with_external(rest)
    for density in rest:
        if density._spec.external and scale is None:
            raise OptionError("To combine estimates made elsewhere with others, pass a list.")
        if contrast is None or set(density.names) == set(reference.names):
            density = _like(reference, density, contrast is not None)
            density = density if contrast is None else density.marginal(contrast)
        else:
            own = _marginal(reference, density, contrast)
            density = _like(reference.marginal(contrast), own, True)
        if scale is not None:
            density = replace(density, _spec=replace(density._spec, external=scale))
        yield density


def _distinct(densities: Iterable[Any]) -> Iterator[ConfidenceDensity]:
    seen: set[Any] = set()
    alive: weakref.WeakValueDictionary[int, Quadratic] = weakref.WeakValueDictionary()
    for place, density in enumerate(densities):
        if not isinstance(density, ConfidenceDensity):
            raise OptionError(
                f"combine takes ConfidenceDensity objects, not {type(density).__name__}. Read a "
                "file with ConfidenceDensity.load, and another package's fit with from_results."
            )
        sums, own = density._sums, density._sums.quadratic
        mark: Any = density.label, own.deviance, own.score.tobytes(), own.point.tobytes()
        if density._spec.external:  # two published estimates may agree in every digit
            mark += (own.gram.tobytes(), id(density) if density.label is None else None)
        # `with_label` keeps the very same sums.
        if sums.totals.weight and (mark in seen or alive.get(id(own)) is own):
            raise DataError(f"Partition {listing([density.label])} is given twice. Remove one.")
        seen.add(mark)
        alive[id(own)] = own
        if density._spec.external and density.label is None:
            seen.add(density)  # alive, so that its id is not used again
            density = density.with_label(place)
        yield density


def _told_apart(densities: Iterable[ConfidenceDensity]) -> Iterator[ConfidenceDensity]:
    """Separate models each number their partitions from 0. The second 0 becomes "0 (model 2)"."""
    counts: collections.Counter[Any] = collections.Counter()
    for density in densities:
        counts[density.label] += 1
        if counts[density.label] > 1 and density._metadata is None:  # a site's name must stay
            density = density.with_label(f"{density.label} (model {counts[density.label]})")
        yield density


def _named_by_keys(densities: Mapping[Any, Any]) -> Iterator[ConfidenceDensity]:
    """The keys become the labels, unless each density has a label of its own."""
    checked = list(_distinct(densities.values()))
    if len({one.label for one in densities.values()} - {None}) == len(checked):
        return iter(checked)
    return (one.with_label(key) for key, one in zip(densities, checked, strict=True))


def _with_external(
    densities: list[ConfidenceDensity],
) -> tuple[ConfidenceDensity, list[ConfidenceDensity], str]:
    """The one whose model all will take; each with its dispersion fixed; and their `scale_of`."""
    scales = {scale_of(one._spec): one.label for one in densities}
    scales.pop(UNKNOWN, None)
    if len(scales) > 1:
        raise DataError(
            f"Partitions {listing(scales.values())} cannot be combined: exp(coef) means another "
            f"thing in each ({listing(scales)}). If they do estimate the same, use from_estimate."
        )
    reference = next((one for one in densities if not one._spec.external), densities[0])
    names = {common_name(name): name for name in reference.names}

    def settled(density: ConfidenceDensity) -> ConfidenceDensity:
        spec, sums, options = density._spec, density._sums, density._options
        if spec.external:
            known = [
                n if n in reference.names else names.get(common_name(n), n) for n in spec.names
            ]
            spec = spec.renamed(known) if len(set(known)) == len(known) else spec
            options = reference._options
        elif sums.sandwich or sums.sketch or spec.varying or density._round > 1:
            raise DataError(
                f"Partition {listing([density.label])} cannot be combined with estimates made "
                "elsewhere. That takes a first round's density, without curvature, varying terms "
                "or a robust covariance. To let other terms differ, use contrast=."
            )
        elif sums.totals.size:
            if not density.scale > 0:
                raise DataError(
                    f"Partition {listing([density.label])} has too few rows for a dispersion of "
                    "its own, which it needs beside estimates made elsewhere. Leave it out."
                )
            info = replace(sums.info, scale=density.scale)
            sums = replace(sums, phi=density.scale, info=info, cells=None)
        return ConfidenceDensity(spec, replace(options, scale="partition"), sums, 1.0)

    found = list(map(settled, densities))
    return found[densities.index(reference)], found, next(iter(scales), UNKNOWN)


def _marginal(
    reference: ConfidenceDensity, density: ConfidenceDensity, contrast: Any
) -> ConfidenceDensity:
    """The reference's contrast, by the names of its coefficients, in a model with other terms."""
    texts = contrast if isinstance(contrast, list | tuple | pd.Index) else [contrast]
    if not all(isinstance(one, str | pd.DataFrame | pd.Series) for one in texts):
        raise OptionError(
            f"Partitions {listing([reference.label, density.label])} have different coefficients, "
            "so contrast must name those that they share."
        )
    rows = read_contrasts(contrast, reference._spec)
    named = pd.DataFrame(rows.matrix, rows.labels, reference.names).loc[:, rows.matrix.any(axis=0)]
    if lacking := [name for name in named.columns if name not in density.names]:
        raise DataError(
            f"Partition {listing([density.label])} has no coefficient {listing(lacking)}. Its "
            f"names are {listing(density.names, 20)}. Rename one, or leave the partition out."
        )
    return density.marginal(named)


def _like(
    first: ConfidenceDensity, density: ConfidenceDensity, any_plan: bool
) -> ConfidenceDensity:
    if difference := _difference(first, density, any_plan):
        remedy = "Make all densities from one model, or with the same declared levels and options"
        if difference.startswith("only one has the coefficients"):
            remedy += "; or name the terms that they share in contrast="
        raise DataError(
            f"Partitions {listing([first.label, density.label])} cannot be combined: "
            f"{difference}. {remedy}."
        )
    if density._spec.columns != first._spec.columns or density._spec.external:
        return replace(density, _spec=first._spec, _sums=_reordered(density, first._spec))
    return density


def _difference(a: ConfidenceDensity, b: ConfidenceDensity, any_plan: bool) -> str | None:
    if a._round != b._round:
        return f"they come from rounds {a._round} and {b._round}"
    if (a._metadata and a._metadata.plan) != (b._metadata and b._metadata.plan) and not any_plan:
        return "they answer different plans"
    one, other = a._spec, b._spec
    if one is not other:
        if odd := sorted(set(one.names) ^ set(other.names)):
            return f"only one has the coefficients {listing(odd)}"
        if one.external or other.external:  # of whose model nothing more is known
            return None
        if one.response != other.response and "y" not in {
            s.response for s in (one, other) if not (s.design or s.contrasts)
        }:
            return "their responses differ"
        if one.contrasts != other.contrasts:
            return "the terms behind their contrasts have other levels, centres or knots"
        if set(one.varying) != set(other.varying):
            return "their varying terms differ"
        if one.random != other.random:
            return "their random terms differ"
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
    return families.describe(spec.family) or (
        type(spec.family),
        type(spec.family.link),
        custom.fingerprint(spec.family),
    )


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
