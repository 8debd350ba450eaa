"""A site's answer to a plan."""

import functools
import hashlib
import os
import textwrap
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from modac.density import ConfidenceDensity
from modac.design.encoding.encoder import Encoder
from modac.design.learning.learn import within
from modac.errors import DataError
from modac.fitting.studies import alpha_sums
from modac.fitting.studies.alpha import site_quadratic
from modac.fitting.studies.measures import site_measures
from modac.fitting.studies.mixed import mixed_answer
from modac.fitting.studies.rounds import AT_AN_EDGE, SiteMetadata
from modac.glm import Partition, newton
from modac.glm.rows import dense_slabs
from modac.likelihoods.firth import FirthLikelihood
from modac.likelihoods.glm import GLMLikelihood
from modac.method.densities import PartitionDensity
from modac.method.description import Variable
from modac.method.dispersion import site_phi
from modac.method.partition_model import PartitionModel
from modac.method.steps import FirstRound, MeasureEdgeDistances, NextRound
from modac.sites.chosen import ChosenRows, Eligible
from modac.sites.describing import calibration_groups, describe_variables
from modac.sites.disclosure import MAX_RATIO, MIN_COUNT, Checks, check_leverages, check_summary
from modac.sites.local import LocalData, group_values, own_inputs, site_name
from modac.sites.planning import Plan
from modac.sites.releases import Release, ReleaseLog
from modac.sites.subset import open_subset
from modac.sources.blocks.reading import BlockReader, Piece, ReadAgain
from modac.sources.blocks.sorted_rows import SortedRows, most_held
from modac.sources.execution import one_blas_thread
from modac.sources.opening import for_design, request_for


def site(
    plan: Plan | str | os.PathLike[str],
    data: Any,
    *,
    name: str | None = None,
    min_count: int = MIN_COUNT,
    max_ratio: float = MAX_RATIO,
    strict: bool = False,
    record: str | os.PathLike[str] | bool = True,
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
        Refuse if a level or a binary outcome occurs in fewer rows, or if fewer differ from a
        column's commonest value. Put at least this many in each group that is sent.
    max_ratio : float
        Refuse a model with more coefficients than this for each row.
    strict : bool
        Also refuse where the cross-products of two binary columns reveal a smaller cell than
        `min_count`, or where the rows differ from an earlier release's by fewer than that.
        Otherwise these are warnings.
    record : path or bool
        The site's own file in which its releases are recorded. By default, the user's state folder
        has one for each folder of data, and a table in memory is remembered while it exists.
        False keeps no record.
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

    Examples
    --------
    >>> from modac import simulate, sites
    >>> data, truth = simulate(2000, 3, nonzeros=2)
    >>> plan = sites.plan("y ~ x1 + x2", family="binomial")
    >>> sites.site(plan, data, name="north").nobs
    2000
    """
    checks = Checks(min_count, max_ratio, strict)
    plan = plan if isinstance(plan, Plan) else Plan.load(plan)
    label, place = site_name(data, name)
    local, eligible = _open(plan, data, file_options)
    log = ReleaseLog(data, record)
    with one_blas_thread(), within(label):
        _check_one_group(plan, data, file_options)
        chosen = ChosenRows(eligible, [_encoder(one, eligible) for one in plan._models])
        piece = Piece(label, chosen, local.whole)
        pairs = zip(plan._models, chosen.encoders, strict=True)
        readers = [_reader(one, encoder) for one, encoder in pairs]
        problems = [text for one in readers for text in check_summary(chosen, one, checks)]
        remedy = "Merge levels, ask for a term to be dropped, or go without --strict."
        checks.caution(problems, remedy)
        release = Release.of(chosen, _columns(readers), _title(plan), data)
        checks.caution(log.problems(release, checks), "Or go without --strict.")
        partitions = (_partition(one, piece) for one in readers)
        first, *others = (
            _summary(one, partition, chosen.dropped, place, checks)
            for one, partition in zip(plan._models, partitions, strict=True)
        )
        if plan._study_round.agenda:
            first = _described(first, describe_variables(chosen, checks))
    log.add(release)
    return replace(first, _also=tuple(others))


def _title(plan: Plan) -> str:
    return textwrap.shorten(plan.formula, 200) + f" where {plan.subset}" * bool(plan.subset)


def _encoder(plan: Plan, frames: Iterable[pd.DataFrame] | None = None) -> Encoder:
    """With `frames`, its expressions know the types of the site's own columns."""
    spec, design = plan._spec, plan._spec.design
    assert design is not None
    if frames is not None:
        inputs = own_inputs(design.formula, design.scope, frames)
        factors = {c: replace(f, inputs=inputs.get(c, {})) for c, f in design.factors.items()}
        design = replace(design, factors=factors)
    return Encoder(design, spec.loss, spec.roles, spec.missing)


def _reader(plan: Plan, encoder: Encoder) -> BlockReader:
    groups = plan._study_round.groups
    return BlockReader(encoder, clusters=() if groups is None else (groups,))


def _partition(reader: BlockReader, piece: Piece) -> Partition:
    """The site's rows are kept in no temporary file, so those that are many are read again."""
    blocks, width = ReadAgain(reader, piece), len(reader.encoder.design.layout.names)
    limit = most_held(width, piece.whole)
    rows, found = SortedRows.of(list(blocks) if piece.whole else blocks, reader.clusters, limit)
    found.enforce(None)
    return rows.partitions()[0]()


def _columns(readers: Iterable[BlockReader]) -> list[Hashable]:
    return list(dict.fromkeys(name for reader in readers for name in reader.columns))


def _open(plan: Plan, data: Any, file_options: Any) -> tuple[LocalData, Eligible]:
    encoders = list(map(_encoder, plan._models))
    codes = [code for one in encoders for code in one.design.formula.codes]
    codes += [plan.subset] if plan.subset else []
    request = request_for(codes, plan._study_round.groups, plan._spec.roles, file_options)
    local = LocalData(data, functools.reduce(for_design, (r.design for r in encoders), request))
    return local, open_subset(plan.subset, local, _columns(map(_reader, plan._models, encoders)))


def _check_one_group(plan: Plan, data: Any, file_options: Any) -> None:
    for column in {one._spec.partition_column for one in plan._models} - {None}:
        if len(found := group_values(data, column, file_options)) > 1:
            raise DataError(
                f"{column!r} has {len(found):,} values here, but in a study each site is one "
                "group. Split the rows by it, and answer once for each, under its own name."
            )


def _summary(
    plan: Plan, partition: Partition, dropped: int, place: str | None, checks: Checks
) -> ConfidenceDensity:
    """The answer for one of the plan's models."""
    spec, options, study_round = plan._spec, plan._options, plan._study_round
    fingerprint = _fingerprint(partition)
    density, deviances, model = _answer(plan, partition, fingerprint, checks)
    info, point, agenda = (
        replace(density.info, dropped=dropped),
        study_round.point,
        study_round.agenda,
    )
    further: dict[str, Any] = {
        "mixed": mixed_answer(spec, options, study_round, partition, density.quadratic.center)
    }
    if spec.family_parameters and study_round.joint_alpha:
        further["with_alpha"] = site_quadratic(spec, study_round, partition, density.totals)
    elif spec.family_parameters:
        further["alpha_sums"] = alpha_sums.of_site(spec, density.quadratic.point, partition)
    if (leverages := study_round.leverages) is not None and point is not None:
        check_leverages(partition.blocks, spec.loss, leverages, checks)
        penalised = FirthLikelihood(model, leverages).expand(partition, point, None, None)
        further["penalised"] = penalised.quadratic
    if agenda and point is not None and not spec.random:
        if not spec.loss.quadratic:  # whose sums have them already
            further["measures"] = site_measures(model, point, agenda.phi, partition)
        coef = model.coefficients(partition, point)[0]
        info = replace(info, calibration=calibration_groups(partition, spec.loss, coef, checks))
    recorded = {**checks.recorded, "strict": checks.strict, "deviances": deviances, **further}
    metadata = SiteMetadata(plan._checksum, study_round, fingerprint, place, **recorded)
    density, phi = replace(density, info=info), site_phi(spec.loss, options, density)
    return ConfidenceDensity(spec, options, density, phi, study_round.round, metadata)


def _described(summary: ConfidenceDensity, variables: tuple[Variable, ...]) -> ConfidenceDensity:
    sums = summary._sums
    return replace(summary, _sums=replace(sums, info=replace(sums.info, description=variables)))


def _fingerprint(partition: Partition) -> str:
    """Rounded, so that the order of the rows and the machine's arithmetic do not change it."""
    sums = sum(
        np.r_[len(rows), rows.y.sum(), np.abs(x).sum(axis=0)]
        for rows, x in dense_slabs(partition.blocks)
    )
    return hashlib.sha256(
        " ".join(f"{value:.6g}" for value in np.ravel(sums)).encode()
    ).hexdigest()[:16]


def _answer(
    plan: Plan, partition: Partition, fingerprint: str, checks: Checks
) -> tuple[PartitionDensity, np.ndarray, PartitionModel]:
    spec, options, study_round = plan._spec, plan._options, plan._study_round
    robust = options.robust and replace(options.robust, closed=True)
    options = replace(options, min_group=max(options.min_group, checks.min_count))
    model, first = spec.partition_model, FirstRound(spec.partition_model, options, robust)
    if study_round.point is None or study_round.origin is None:
        return (first(partition).densities or ())[0], np.zeros(0), model

    own = np.nan
    if options.own_scale:
        members = (m for m in study_round.members if m.fingerprint == fingerprint and m.scale > 0)
        own = next((m.scale for m in members), None) or first(partition).infos[0].scale
        model = replace(model, phis={partition.label: own})
    step = NextRound(model, study_round.point, robust=robust, cells=True)
    (density,) = step(partition).densities or ()
    way_back = newton.along(study_round.origin, study_round.point)
    leverages = study_round.leverages
    likelihood = GLMLikelihood(model) if leverages is None else FirthLikelihood(model, leverages)
    deviances = likelihood.deviances(partition, way_back)
    info = replace(density.info, scale=own)
    if spec.loss.edges and MeasureEdgeDistances(model, study_round.point)(partition).is_close:
        info = replace(info, status=AT_AN_EDGE)
    return replace(density, info=info), np.minimum(deviances, 1e300), model
