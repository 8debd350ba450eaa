"""What Wald tests and intervals share."""

from typing import Any

import numpy as np
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from modac.errors import OptionError, UnavailableError, listing
from modac.fitting.estimate import Estimate
from modac.glm import Array
from modac.glm.solution import triangular_root
from modac.inference.contrasts import Contrasts, read_contrasts


def testable(estimate: Estimate, given: Any) -> Contrasts:
    """Contrasts that all have a value; by default, every coefficient but the constant."""
    estimate.covariance_factor()
    solution, spec = estimate.solution, estimate.spec
    if given is None:
        constant = spec.constant_coef[spec.shared] != 0
        chosen = ~solution.aliased & ~(constant & (constant.sum() == 1) & (len(constant) > 1))
        chosen &= estimate.factor.any(axis=1) | (estimate.constraints is None)
        given = np.eye(len(chosen))[chosen]
    contrasts = read_contrasts(given, spec)
    undefined = ~estimate.defined(contrasts.matrix)
    if undefined.any():
        touched = spec.pick(solution.aliased & contrasts.matrix[undefined].any(axis=0))
        raise OptionError(
            f"The hypothesis involves {listing(touched)}, which is aliased and has no "
            "estimate. Leave it out of H."
        )
    return contrasts


def require_maximum(estimate: Estimate, wanted: str) -> None:
    """Refuse an estimate that was never meant to be the pooled MLE, or that stopped short of it."""
    state = estimate.convergence
    at_a_limit = state.rounds > 1 and (
        state.separated or state.boundary or estimate.at_rounding_limit
    )
    is_linear = estimate.sums_are_exact and state.rounds == 1
    if estimate.options.selects or not (state.converged or at_a_limit or is_linear):
        raise UnavailableError(
            f"{wanted} needs the pooled maximum likelihood estimate. Use fit(rounds='auto'), on "
            "data that can be read more than once; or between sites, take another round."
        )


def untested_removed(estimate: Estimate, contrasts: Contrasts) -> Contrasts:
    """The rows that say something which the fit's own constraints do not say already."""
    fixed = estimate.constraints
    if fixed is None:
        return contrasts
    known, kept = np.column_stack([fixed.matrix, fixed.values]), list[int]()
    for index, row in enumerate(
        np.column_stack([contrasts.independent().matrix, contrasts.values])
    ):
        both = np.vstack([known, row])
        if np.linalg.matrix_rank(both[:, :-1]) > len(known):
            known, kept = both, [*kept, index]
        elif np.linalg.matrix_rank(both) > len(known):
            raise OptionError(
                f"The hypothesis about {contrasts.labels[index]} contradicts the fit's constraints."
            )
    return Contrasts(
        contrasts.matrix[kept], contrasts.values[kept], tuple(contrasts.labels[k] for k in kept)
    )


def covariance_root(estimate: Estimate, contrasts: Contrasts, factor: Array) -> Array:
    """The lower triangular L with ``cov(H beta) = L L'``."""
    root = contrasts.independent().matrix @ factor
    lower = triangular_root(root)
    size = np.linalg.norm(root, axis=1)
    if lower.shape[1] < len(lower) or (np.abs(np.diag(lower)) < 1e-12 * size).any():
        clusters = estimate.clusters
        cause = f" With {clusters} clusters, test at most {clusters - 1} at once." * bool(clusters)
        raise OptionError(f"The covariance of these {len(root)} constraints is singular.{cause}")
    return lower


def z_or_t_test(
    estimate: Estimate, effect: Array, sd: Array, null: Any = 0.0, use_t: bool | None = None
) -> ContrastResults:
    with np.errstate(all="ignore"):
        statistic = (effect - null) / (
            np.where(sd == 0, np.nan, sd) if estimate.constraints else sd
        )
    common = {"effect": effect, "sd": sd, "df_denom": estimate.df_inference}
    if estimate.options.use_t if use_t is None else use_t:
        return ContrastResults(t=statistic, **common)
    return ContrastResults(statistic=statistic, distribution="norm", **common)


def scheffe_radius(estimate: Estimate, rank: int, alpha: float) -> float:
    """The root of the Wald statistic's critical value, for `rank` constraints."""
    if estimate.options.use_t:
        return float(np.sqrt(rank * stats.f.isf(alpha, rank, estimate.df_inference)))
    return float(np.sqrt(stats.chi2.isf(alpha, rank)))
