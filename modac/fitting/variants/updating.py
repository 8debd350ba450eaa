"""Add a batch of rows to an estimate whose own rows are gone.

The old rows enter through their combined confidence density, which is a quadratic approximation
of their deviance. `fit` adds it to the sums of the new rows in every round. For a linear model
the approximation is exact.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from modac.design.spec import Spec
from modac.errors import OptionError, listing
from modac.fitting.compatibility import features, refuse_use
from modac.fitting.estimate import Convergence, Estimate
from modac.fitting.fit import fit
from modac.fitting.problem import FitProblem
from modac.method.densities import PartitionInfo
from modac.sources.base import Source
from modac.sources.execution import Execution
from modac.sources.memory.arrays import open_arrays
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
    """Estimate from the rows of `earlier` and those of `data`, with the same design and options.

    `given` is as for `open_further`, and the rest as for `DistributedGLMResults.update`.
    """
    refuse_use(features.UPDATE, earlier)
    _check_density_stands_for_rows(earlier.convergence)

    spec, options = earlier.spec.forgetting_absent(), earlier.options
    if partitions is None:
        partitions = spec.partition_column
    execution = Execution.of(n_jobs, options.seed, progress)
    source = open_further(
        spec, data, partitions, given, file_options, execution, "update", spec.subset
    )
    estimate = fit(FitProblem(spec, options, source, execution), earlier)

    # The partitions of the batch come after the old ones, and need labels that differ from theirs.
    old = earlier.combined.infos
    new = estimate.combined.infos[len(old) :]
    relabelled = _with_distinct_names(old, new, estimate) if source.named else _numbered(old, new)
    return replace(estimate, combined=estimate.combined.with_infos((*old, *relabelled)))


def open_further(
    spec: Spec,
    data: Any,
    partitions: Any,
    given: Mapping[str, Any],
    file_options: Any,
    execution: Execution,
    wanted: str,
    condition: str | None = None,
) -> Source:
    """Open further rows of a model that is built already, and encode them by its design.

    `given` has the offset, exposure and weights of these rows. None stands for the column that the
    model was built with. `wanted` names the method that the user called, for messages. With a
    `condition`, only the rows that meet it are used.
    """
    roles = dict(spec.roles)
    roles.update({role: value for role, value in given.items() if value is not None})
    if lacking := [role for role, value in roles.items() if value is None]:
        raise OptionError(
            f"The model got {listing(lacking)} as an array, so {wanted} needs it for the new rows."
        )
    for role in ("offset", "exposure"):
        if role in roles and role not in spec.roles:
            raise OptionError(f"The model has no {role}, so the new rows cannot have one.")

    if spec.design is not None:
        return open_batch(spec, data, partitions, roles, file_options, execution, condition)
    if not (isinstance(data, tuple) and len(data) == 2):
        raise OptionError("For a model of arrays, the new data must be a pair (endog, exog).")
    endog, exog = data
    _, source = open_arrays(endog, exog, spec.family, partitions, roles, spec.missing, like=spec)
    return source


def _check_density_stands_for_rows(convergence: Convergence) -> None:
    """Refuse a fit that ended where a quadratic is no good approximation of the deviance."""
    # As an estimate runs off to infinity, its information goes to 0. The first round's pilots are
    # finite, and so keep theirs.
    if convergence.separated and convergence.rounds > 1:
        raise OptionError(
            f"The fit has no finite estimate of {listing(convergence.separated)}, so it keeps no "
            "record of what the old rows say about them. Fit all rows anew, or start from rounds=1."
        )
    if convergence.moving and convergence.rounds > 1:
        raise OptionError(
            f"The estimates of {listing(convergence.moving)} had not settled, so the fit's density "
            "cannot stand for the old rows. Fit all rows anew, or start from rounds=1."
        )
    if convergence.boundary:
        raise OptionError(
            "The fit lies on the boundary of the link's range, where a density cannot stand for "
            "the old rows. Fit all rows anew."
        )


def _numbered(old: Sequence[PartitionInfo], new: Sequence[PartitionInfo]) -> list[PartitionInfo]:
    """Label new partitions that have no names with the numbers that follow the old ones."""
    numbers = [info.label for info in old if isinstance(info.label, int)]
    first = max(numbers) + 1 if numbers else len(old)
    return [replace(info, label=number) for number, info in enumerate(new, first)]


def _with_distinct_names(
    old: Sequence[PartitionInfo], new: Sequence[PartitionInfo], estimate: Estimate
) -> list[PartitionInfo]:
    """Add the batch's number to each name that an old partition has, as in "north (batch 2)"."""
    taken = {info.label for info in old}
    repeated = [info.label for info in new if info.label in taken and info.nobs]
    if repeated and estimate.spec.varying:
        raise OptionError(
            f"Partitions {listing(repeated)} are in the fit already, and their varying terms "
            "cannot be shared with new rows. Fit them anew, or give the batch other labels."
        )
    batch = estimate.convergence.batches
    return [
        replace(info, label=f"{info.label} (batch {batch})") if info.label in taken else info
        for info in new
    ]
