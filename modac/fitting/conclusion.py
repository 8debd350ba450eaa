"""From the last round to an estimate with its covariance."""

import functools
from dataclasses import replace

import numpy as np

from modac.design.spec import Spec
from modac.errors import DataError, PrecisionWarning, listing, warn
from modac.fitting.estimate import Estimate, Fit
from modac.fitting.warnings.of_fit import fit_warnings
from modac.glm import Array
from modac.glm.sandwich import Sandwich
from modac.method.densities import CombinedDensity
from modac.method.dispersion import common_phi
from modac.method.options import Options
from modac.numerics.codes import GroupTotals

# With so many clusters or rows behind each coefficient, their exact numbers change no warning.
_PLENTY = 200
# A repair that adds this share to a variance changes its standard error by 0.1%.
_NOTABLE_REPAIR = 2e-3


def conclude(spec: Spec, options: Options, fit: Fit) -> Estimate:
    """Find the dispersion and the covariance, and warn once of all that the user must know."""
    combined, solution = fit.combined, fit.solution
    is_first = fit.convergence.rests_on_own_pilots
    scale = common_phi(spec.loss, options, combined, solution, is_first) if spec.is_glm else 1.0
    factor = solution.factor * np.sqrt(scale)
    estimate = Estimate(
        spec, options, _to_keep(combined), solution, fit.convergence, scale, factor, path=fit.path
    )
    estimate = replace(estimate, absorbed=fit.absorbed)
    if fit.voted:  # which has no covariance
        estimate = replace(estimate, solution=fit.voted, factor=np.zeros((len(spec.names), 0)))
    elif combined.sandwich is not None:
        estimate = _with_robust_covariance(estimate, combined.sandwich)
    if fit.measure is not None:
        measures = fit.measure(estimate.combined, estimate.solution, scale)
        estimate = replace(estimate, measures=measures)
    return give_warnings(estimate)


def give_warnings(estimate: Estimate) -> Estimate:
    """Warn of all that the user must know about the estimate, and pass it on."""
    for warning in fit_warnings(estimate):
        warn(str(warning), type(warning))
    return estimate


def _to_keep(combined: CombinedDensity) -> CombinedDensity:
    """Leave out the sums that come close to raw rows, or that are of no further use."""
    densities = tuple(replace(one, sandwich=None, sketch=None) for one in combined.densities or ())
    sandwich = combined.sandwich
    if sandwich is not None:
        shows_each_cluster = isinstance(sandwich.meat, GroupTotals)
        sandwich = None if shows_each_cluster else replace(sandwich.for_x(), shares=None)
    return replace(combined, ranges=None, densities=densities or None, sandwich=sandwich)


def _with_robust_covariance(estimate: Estimate, sandwich: Sandwich) -> Estimate:
    correction = functools.partial(small_sample_factor, estimate)
    factor, counts, repair = sandwich.factor(estimate.solution.factor, correction)
    if repaired := estimate.spec.pick(repair > _NOTABLE_REPAIR):
        warn(
            "The two-way covariance has negative eigenvalues, which were set to zero. That "
            f"raises the standard errors of {listing(repaired)}. Few clusters, or dummies for "
            "them, are the usual cause. As in R, the amount depends on the columns' units.",
            PrecisionWarning,
        )
    return replace(
        estimate,
        factor=factor,
        clusters=counts[0],
        other_clusters=sum(counts[1:]),
        effective_clusters=_effective_clusters(sandwich),
    )


def _effective_clusters(sandwich: Sandwich) -> Array | None:
    """How many clusters in effect inform each coefficient; None if all have plenty."""
    if sandwich.shares is None:
        return None
    effective = sandwich.shares.effective_number
    # A coefficient without variance has an infinite number, which a file cannot hold.
    return np.minimum(effective, _PLENTY**2) if effective.min() < _PLENTY else None


def small_sample_factor(estimate: Estimate, clusters: int) -> float:
    """``n / (n - k)`` for HC1, and ``G / (G - 1) (n - 1) / (n - k)`` for G clusters.

    As in fixest, k leaves out absorbed effects that lie within clusters: G allows for those.
    """
    options, n, k = estimate.options, estimate.combined.totals.size, estimate.parameters
    k -= estimate.absorbed.nested if estimate.absorbed else 0
    if options.cov_type == "cluster" and clusters < 2:
        raise DataError("cov_type='cluster' needs at least two clusters. Check the groups column.")
    if options.cov_type in ("HC0", "HC2", "HC3") or not options.use_correction:
        return 1.0
    if n <= k:
        return np.nan
    if options.cov_type == "HC1":
        return n / (n - k)
    return clusters / (clusters - 1) * (n - 1) / (n - k)
