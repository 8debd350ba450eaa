"""A site's answer to a plan."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from modac.density import ConfidenceDensity
from modac.design.learn import within
from modac.design.recipe import Recipe
from modac.errors import DataError
from modac.fitting.mixed_study import mixed_answer
from modac.fitting.study import AT_AN_EDGE, SiteMetadata
from modac.glm import Partition, newton
from modac.method.densities import PartitionDensity
from modac.method.dispersion import site_phi
from modac.method.steps import Deviances, FirstRound, MeasureClearance, NextRound
from modac.sites.disclosure import MAX_RATIO, MIN_COUNT, Checks, check_summary
from modac.sites.local import LocalData, group_values, own_inputs, site_name
from modac.sites.planning import Plan
from modac.sources.base import one_blas_thread
from modac.sources.opening import for_design, request_for
from modac.sources.streamed import FramePartition


def site(
    plan: Plan | str | os.PathLike[str],
    data: Any,
    *,
    name: str | None = None,
    min_count: int = MIN_COUNT,
    max_ratio: float = MAX_RATIO,
    strict: bool = False,
    file_options: Mapping[str, Any] | None = None,
) -> ConfidenceDensity:
    """At a site: check what the plan would reveal, then compute the summary to send back.

    Parameters
    ----------
    plan : Plan or path
    data : DataFrame or path
        The site's rows.
    name : str, optional
        The site's name; by default its file's.
    min_count : int
        Refuse if a level, a binary outcome or a binary column's value occurs in fewer rows, and
        put at least this many in each group of a curvature sketch.
    max_ratio : float
        Refuse a model with more coefficients than this for each row.
    strict : bool
        Also refuse where the cross-products of two binary columns reveal a smaller cell than
        `min_count`. Otherwise that is a warning.
    file_options : dict, optional
        As for `DistributedGLM.from_formula`.

    Returns
    -------
    ConfidenceDensity
        Its `save` writes the file to send.

    Raises
    ------
    DisclosureError
        If a check fails.
    """
    checks = Checks(min_count, max_ratio, strict)
    plan = plan if isinstance(plan, Plan) else Plan.load(plan)
    spec, study_round, design = plan._spec, plan._study_round, plan._spec.design
    assert design is not None
    label, place = site_name(data, name)
    groups = () if study_round.groups is None else (study_round.groups,)
    recipe = Recipe(design, spec.loss, spec.roles, spec.missing, groups)
    request = request_for(design.formula.codes, study_round.groups, spec.roles, file_options)
    local = LocalData(data, for_design(request, design))
    frames = local.frames(recipe.columns)

    with one_blas_thread(), within(label):
        column = spec.partition_column
        if spec.random and column and len(found := group_values(data, column, file_options)) > 1:
            raise DataError(
                f"{column!r} has {len(found):,} values here, but in a study each site is one "
                "group. Split the rows by it, and answer once for each, under its own name."
            )
        inputs = own_inputs(design.formula, design.scope, frames)
        factors = {c: replace(f, inputs=inputs.get(c, {})) for c, f in design.factors.items()}
        recipe = replace(recipe, design=replace(design, factors=factors))
        check_summary(frames, recipe, checks)
        partition = FramePartition(label, frames, recipe, local.whole)
        fingerprint = _fingerprint(partition)
        density, deviances = _answer(plan, partition, fingerprint, checks)
        center = density.quadratic.center
        mixed = mixed_answer(spec, plan._options, study_round, partition, center)
    recorded = {**checks.recorded, "strict": strict, "deviances": deviances, "mixed": mixed}
    metadata = SiteMetadata(plan._checksum, study_round, fingerprint, place, **recorded)
    phi = site_phi(spec.loss, plan._options, density)
    return ConfidenceDensity(spec, plan._options, density, phi, study_round.round, metadata)


def _fingerprint(partition: Partition) -> str:
    """Rounded, so that the order of the rows and the machine's arithmetic do not change it."""
    sums = sum(
        np.r_[len(rows), rows.y.sum(), np.abs(rows.x).sum(axis=0)] for rows in partition.blocks
    )
    return hashlib.sha256(
        " ".join(f"{value:.6g}" for value in np.ravel(sums)).encode()
    ).hexdigest()[:16]


def _answer(
    plan: Plan, partition: Partition, fingerprint: str, checks: Checks
) -> tuple[PartitionDensity, np.ndarray]:
    spec, options, study_round = plan._spec, plan._options, plan._study_round
    robust = options.robust and replace(options.robust, closed=True)
    options = replace(options, min_group=max(options.min_group, checks.min_count))
    model, first = spec.partition_model, FirstRound(spec.partition_model, options, robust)
    if study_round.point is None or study_round.origin is None:
        return (first(partition).densities or ())[0], np.zeros(0)

    own = np.nan
    if options.own_scale:
        members = (m for m in study_round.members if m.fingerprint == fingerprint and m.scale > 0)
        own = next((m.scale for m in members), None) or first(partition).infos[0].scale
        model = replace(model, phis={partition.label: own})
    step = NextRound(model, study_round.point, robust=robust, cells=True)
    (density,) = step(partition).densities or ()
    deviances = Deviances(model, newton.along(study_round.origin, study_round.point))(partition)
    info = replace(density.info, scale=own)
    if spec.loss.edges and MeasureClearance(model, study_round.point)(partition).is_close:
        info = replace(info, status=AT_AN_EDGE)
    return replace(density, info=info), np.minimum(deviances, 1e300)


def describe(summary: ConfidenceDensity) -> str:
    """What a summary releases, for the person who is about to send it."""
    density, metadata = summary._sums, summary._metadata
    assert metadata is not None
    p, ratio = (
        len(summary.names),
        "no limit" if metadata.max_ratio is None else f"{metadata.max_ratio:g}",
    )
    lines = [
        f"Site {summary.label!r}, round {summary._round} of plan {metadata.plan[:8]}, will "
        "release:",
        f"  its name, and that {summary.nobs:,} rows were used and {density.info.dropped:,} "
        "dropped",
        f"  {p} coefficients, the means of {p} columns, and their {p} by {p} weighted "
        "cross-products",
        "  the sums of the weights and the response, the deviance and Pearson's statistic",
    ]
    optional = {
        "for each 0/1 column, its count and its events": density.cells,
        "its cross-validation curve": density.info.curve,
        f"its own coefficients of {', '.join(summary._spec.varying)}": density.info.varying,
        "the cross-products of its scores, for a robust covariance": density.sandwich,
        f"its deviance at {len(metadata.deviances)} other estimates": len(metadata.deviances),
        "the same sums at its own random effects, and its marginal likelihood with two "
        "derivatives": metadata.mixed,
    }
    lines += [f"  {text}" for text, present in optional.items() if present]
    if density.sketch is not None:
        sizes = density.sketch.groups[0].rows
        smallest = f", of at least {sizes.min()} rows each" if len(sizes) else ""
        lines.append(
            "  cross-products at a second estimate, and the columns' means and SDs in "
            f"{len(sizes)} groups{smallest}"
        )
    lines.append(
        f"Checks passed: min-count {metadata.min_count}, max-ratio "
        f"{ratio}{', strict' * metadata.strict}."
    )
    return "\n".join(lines)
