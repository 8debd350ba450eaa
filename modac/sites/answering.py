"""A site's answer to a plan."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from modac.core import newton, separation
from modac.core.rows import Partition
from modac.core.shares import Share
from modac.core.steps import Deviances, NextRound, outcome_status
from modac.density import ConfidenceDensity
from modac.design.learn import within
from modac.design.recipe import Design
from modac.design.rowcheck import Recipe
from modac.fitting import first_step
from modac.sites.disclosure import MAX_RATIO, MIN_COUNT, Checks, check_summary
from modac.sites.local import LocalData, site_name
from modac.sites.planning import Plan
from modac.sources.base import one_blas_thread
from modac.sources.files.cells import MISSING_WORDS
from modac.sources.files.request import Request
from modac.sources.opening import request_for
from modac.sources.streamed import FramePartition
from modac.study import Release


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
    spec, stage, design = plan._spec, plan._stage, plan._spec.design
    assert design is not None
    label, place = site_name(data, name)
    recipe = Recipe(design, spec.loss, spec.roles, spec.missing, stage.groups)
    request = request_for(design.formula.codes, stage.groups, spec.roles, file_options)
    local = LocalData(data, _with_levels(request, design))
    frames = local.frames(recipe.columns)

    with one_blas_thread(), within(label):
        check_summary(frames, recipe, checks)
        partition = FramePartition(label, frames, recipe, local.whole)
        fingerprint = _fingerprint(partition)
        share, deviances = _share(plan, partition, fingerprint, checks)
    release = Release(
        plan._checksum,
        stage,
        fingerprint,
        place,
        strict=strict,
        deviances=deviances,
        **checks.recorded,
    )
    return ConfidenceDensity(spec, plan._options, share, _scale(plan, share), stage.round, release)


def _with_levels(request: Request, design: Design) -> Request:
    """Tell the reader which columns are factors, and in which a word for missing is a level."""
    levels = {
        design.expressions[c].columns[0]: f.levels
        for c, f in design.factors.items()
        if f.levels and f.levels != (False, True)
    }
    literal = [name for name, found in levels.items() if not MISSING_WORDS.isdisjoint(found)]
    return replace(request, labels=request.labels.union(levels), literal=frozenset(literal))


def _fingerprint(partition: Partition) -> str:
    """Rounded, so that the order of the rows and the machine's arithmetic do not change it."""
    sums = sum(
        np.r_[len(rows), rows.y.sum(), np.abs(rows.x).sum(axis=0)] for rows in partition.blocks
    )
    return hashlib.sha256(
        " ".join(f"{value:.6g}" for value in np.ravel(sums)).encode()
    ).hexdigest()[:16]


def _share(
    plan: Plan, partition: Partition, fingerprint: str, checks: Checks
) -> tuple[Share, np.ndarray]:
    spec, options, stage = plan._spec, plan._options, plan._stage
    robust = options.robust and replace(options.robust, closed=True)
    options = replace(options, min_group=max(options.min_group, checks.min_count))
    first = replace(first_step(spec, options), robust=robust)
    if stage.point is None or stage.origin is None:
        return (first(partition).shares or ())[0], np.zeros(0)

    setting = spec.setting
    if options.own_scale:
        known = [m.scale for m in stage.members if m.fingerprint == fingerprint and m.scale > 0]
        scale = known[0] if known else first(partition).reports[0].scale
        setting = replace(setting, scales={partition.label: scale})
    share = (NextRound(setting, stage.point, robust=robust)(partition).shares or ())[0]
    report = replace(
        share.report,
        status=outcome_status(spec.loss, share.tally.weight, share.tally.response),
        scale=share.divisor if options.own_scale else np.nan,
    )
    cells = None
    if spec.loss.zero_is_boundary:
        surveys = [separation.Survey.of(rows).cells for rows in partition.blocks]
        cells = sum(surveys[1:], surveys[0])
    deviances = Deviances(setting, newton.along(stage.origin, stage.point))(partition)
    return replace(share, report=report, cells=cells), np.minimum(deviances, 1e300)


def _scale(plan: Plan, share: Share) -> float:
    """The dispersion as far as one site can know it; `combine` finds the common one."""
    rule = plan._options.scale
    if isinstance(rule, float):
        return rule
    if rule == "partition" or (rule is None and plan._spec.loss.unit_scale):
        return 1.0
    spare = share.tally.size - share.report.fitted
    return share.pearson / spare if spare > 0 else np.nan


def describe(summary: ConfidenceDensity) -> str:
    """What a summary releases, for the person who is about to send it."""
    share, release = summary._share, summary._release
    assert release is not None
    p, ratio = (
        len(summary.names),
        "no limit" if release.max_ratio is None else f"{release.max_ratio:g}",
    )
    lines = [
        f"Site {summary.label!r}, round {summary._round} of plan {release.plan[:8]}, will release:",
        f"  its name, and that {summary.nobs:,} rows were used and {share.report.dropped:,} "
        "dropped",
        f"  {p} coefficients, the means of {p} columns, and their {p} by {p} weighted "
        "cross-products",
        "  the sums of the weights and the response, the deviance and Pearson's statistic",
    ]
    optional = {
        "for each 0/1 column, its count and its events": share.cells,
        "its cross-validation curve": share.report.curve,
        f"its own coefficients of {', '.join(summary._spec.local)}": share.report.local,
        "the cross-products of its scores, for a robust covariance": share.sandwich,
        f"its deviance at {len(release.deviances)} other estimates": len(release.deviances),
    }
    lines += [f"  {text}" for text, present in optional.items() if present]
    if share.sketch is not None:
        sizes = share.sketch.groups[0].rows
        smallest = f", of at least {sizes.min()} rows each" if len(sizes) else ""
        lines.append(
            "  cross-products at a second estimate, and the columns' means and SDs in "
            f"{len(sizes)} groups{smallest}"
        )
    lines.append(
        f"Checks passed: min-count {release.min_count}, max-ratio "
        f"{ratio}{', strict' * release.strict}."
    )
    return "\n".join(lines)
