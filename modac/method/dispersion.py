"""Every rule for the dispersion phi. Densities are kept at phi = 1 until one of these applies."""

from collections.abc import Hashable, Iterable

import numpy as np

from modac.errors import DataError, listing
from modac.glm import Loss, Solution
from modac.method.densities import CombinedDensity, Density, PartitionDensity, PartitionInfo
from modac.method.options import Options


def _fixed_phi(loss: Loss, options: Options) -> float | None:
    """The common phi where it is not estimated. Partitions' own are in their weights already."""
    if isinstance(options.scale, float):
        return options.scale
    return 1.0 if options.own_scale or (options.scale is None and loss.unit_scale) else None


def is_phi_estimated(loss: Loss, options: Options) -> bool:
    return _fixed_phi(loss, options) is None


def _per_degree(total: float, density: Density, parameters: int) -> float:
    spare = density.totals.size - parameters
    return total / spare if spare > 0 else np.nan


def common_phi(
    loss: Loss, options: Options, combined: CombinedDensity, solution: Solution, first: bool = False
) -> float:
    """Pearson's statistic, or the deviance, over the residual degrees of freedom.

    In the `first` round these are the sums at each partition's own pilot, except in a linear
    model, whose residual sum of squares is known at every estimate.
    """
    if (fixed := _fixed_phi(loss, options)) is not None:
        return fixed
    exact = loss.quadratic and not (first and options.ridge)
    if first and not exact:
        total = combined.pilot_deviance if options.scale == "dev" else combined.pearson
        return _per_degree(total, combined, sum(info.fitted for info in combined.infos))
    least = solution.least(combined.quadratic.deviance)
    total = least if exact or options.scale == "dev" else combined.pearson
    return _per_degree(total, combined, solution.rank + combined.nuisance)


def partition_phi(density: Density, info: PartitionInfo) -> float:
    """The paper's phi_k: the pilot's deviance over its residual degrees of freedom."""
    return _per_degree(max(density.quadratic.deviance, 0.0), density, info.fitted)


def weighting_phi(loss: Loss, options: Options, density: Density, info: PartitionInfo) -> float:
    """What divides a partition's density in eq. 6: phi_k with ``scale="partition"``, else 1."""
    totals = density.totals
    if not (options.own_scale and totals.size):
        return 1.0
    rounding = 1e-24 * totals.response**2 / totals.weight * loss.quadratic
    if not info.scale > 0 or density.quadratic.deviance <= rounding or info.has_one_outcome:
        raise DataError(
            f"Partition {listing([info.label])}: its {info.nobs} rows leave no variation "
            "to estimate a dispersion from. Merge it with another, or use scale=None."
        )
    return info.scale


def kept_phis(options: Options, infos: Iterable[PartitionInfo]) -> dict[Hashable, float] | None:
    """The same by label, for the rounds after the first."""
    return {i.label: i.scale if i.scale > 0 else 1.0 for i in infos} if options.own_scale else None


def site_phi(loss: Loss, options: Options, density: PartitionDensity) -> float:
    """The common phi as far as one site can know it."""
    return _fixed_phi(loss, options) or _per_degree(density.pearson, density, density.info.fitted)


def rough_phi(loss: Loss, density: Density) -> float:
    """Enough to judge the length of a step in a partition's own fit."""
    return 1.0 if loss.unit_scale else density.pearson / max(density.totals.size, 1.0)
