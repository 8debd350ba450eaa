"""Add a batch of rows to an estimate whose own rows are gone."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from modac import fitting
from modac.core.shares import Pool, Report
from modac.errors import OptionError, listing
from modac.estimate import Estimate
from modac.options import flag, thread_count
from modac.sources.arrays import open_arrays
from modac.sources.base import Run, Source
from modac.sources.opening import open_batch


def update(
    earlier: Estimate,
    data: Any,
    partitions: Any,
    given: Mapping[str, Any],
    file_options: Any,
    n_jobs: int,
    progress: bool | None,
) -> Estimate:
    spec, options = earlier.spec.forgetting_absent(), earlier.options
    if spec.contrasts:
        raise OptionError(
            "Results about H beta cannot be updated. Combine all the densities again."
        )
    if options.cov_type == "cluster":
        raise OptionError(
            "A cluster may span old and new rows, so clustered results cannot be updated."
        )
    if earlier.progress.rounds > 1 and (
        lost := earlier.progress.separated or earlier.progress.moving
    ):
        raise OptionError(
            f"The fit has no finite estimate of {listing(lost)}, so it keeps no record of what "
            "the old rows say about them. Fit all rows anew, or start from rounds=1."
        )
    roles = {**spec.roles, **{role: value for role, value in given.items() if value is not None}}
    if needed := [role for role, value in roles.items() if value is None]:
        raise OptionError(
            f"The model got {listing(needed)} as an array, so update needs it for the new rows."
        )
    if extra := [
        role for role in ("offset", "exposure") if role in roles and role not in spec.roles
    ]:
        raise OptionError(f"The model has no {extra[0]}, so the new rows cannot have one.")
    partitions = spec.partition_column if partitions is None else partitions
    run = Run(
        thread_count(n_jobs), options.seed, None if progress is None else flag("progress", progress)
    )

    source: Source
    if spec.design is not None:
        source = open_batch(spec, data, partitions, roles, file_options, run)
    elif isinstance(data, tuple) and len(data) == 2:
        endog, exog = data
        source = open_arrays(endog, exog, spec.family, partitions, roles, spec.missing, like=spec)[
            1
        ]
    else:
        raise OptionError("For a model of arrays, new_data must be a pair (endog, exog).")

    estimate = fitting.fit(fitting.Job(spec, options, source, run), earlier)
    return replace(estimate, pool=_relabelled(estimate, earlier.pool.reports, source.named))


def _relabelled(estimate: Estimate, old: tuple[Report, ...], named: bool) -> Pool:
    """Number anonymous partitions on from the old ones; a name that comes again gets its batch."""
    pool, labels = estimate.pool, {report.label for report in old}
    new = pool.reports[len(old) :]
    if named:
        again = [report.label for report in new if report.label in labels and report.nobs]
        if again and estimate.spec.local:
            raise OptionError(
                f"Partitions {listing(again)} are in the fit already, and their varying terms "
                "cannot be shared with new rows. Fit them anew, or give the batch other labels."
            )
        batch = estimate.progress.batches
        renamed = (
            replace(r, label=f"{r.label} (batch {batch})") if r.label in labels else r for r in new
        )
        return pool.with_reports((*old, *renamed))
    start = 1 + max((label for label in labels if isinstance(label, int)), default=len(old) - 1)
    reports = old + tuple(replace(report, label=start + k) for k, report in enumerate(new))
    return pool.with_reports(reports)
