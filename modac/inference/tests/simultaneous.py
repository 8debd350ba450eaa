"""Intervals that hold together, and p-values adjusted for a whole group."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, stats
from statsmodels.stats.multitest import multipletests

from modac.errors import OptionError, UnavailableError, listing
from modac.fitting.estimate import Estimate
from modac.fitting.warnings.levels import group_doubt
from modac.fitting.warnings.testability import Obstacle
from modac.glm import Array
from modac.inference.effects.ratios import ratio_name
from modac.inference.tests.maxz import MaxZ
from modac.inference.tests.single import as_ratios
from modac.inference.tests.wald import (
    checked_errors,
    read_hypothesis,
    scheffe_radius,
    warn_of_doubts,
)
from modac.method.arguments import check_level, flag
from modac.numerics.covariance import times

_METHODS = ("maxz", "scheffe", "holm", "bonferroni", "fdr", "fdr_bh", "fdr_by")


def simultaneous(
    estimate: Estimate, contrast: Any, method: str, alpha: float, seed: int = 0, eform: bool = False
) -> pd.DataFrame:
    """See `DistributedGLMResults.simultaneous`."""
    key = str(method).lower().replace("é", "e").replace("-", "").replace("|", "")
    if key not in _METHODS:
        raise OptionError(f"method must be one of {listing(_METHODS)}, not {method!r}.")
    if flag("eform", eform):
        ratio_name(estimate.spec)  # refuses a link under which there are no ratios
    alpha, table, rows = check_level(alpha), *single_table(estimate, contrast)
    is_tested, adjusted, reach = table["pvalue"].notna(), np.full(len(table), np.nan), 0.0
    if is_tested.any():
        rows = rows if is_tested.all() else rows[is_tested]
        adjusted[is_tested], reach = _adjust(estimate, rows, table[is_tested], key, alpha, seed)
        if key != "scheffe":  # which has ample room
            doubt = group_doubt(estimate, np.flatnonzero(rows.any(axis=0)), len(rows))
            warn_of_doubts(["the whole group"], [doubt])
    value, se = table["estimate"], table["se"]
    table = table.assign(
        pvalue_adjusted=adjusted, lower=value - reach * se, upper=value + reach * se
    )
    return as_ratios(table, "estimate", "se", ["lower", "upper"]) if eform else table


def single_table(estimate: Estimate, contrast: Any) -> tuple[pd.DataFrame, Array]:
    """The estimate, standard error and test of each row of H by itself; and H."""
    hypothesis = read_hypothesis(estimate, contrast)
    if not len(hypothesis.matrix):
        raise OptionError("There is no estimated coefficient to show. Name others.")
    errors = checked_errors(estimate, hypothesis.matrix, hypothesis.labels)
    value = hypothesis.matrix @ estimate.solution.coef
    value[errors.obstacles == Obstacle.ALIASED] = np.nan
    z = errors.statistics(value - hypothesis.values)
    columns = {"estimate": value, "se": errors.values, "statistic": z}
    columns["pvalue"] = 2 * estimate.distribution.sf(np.abs(z))
    return pd.DataFrame(columns, list(hypothesis.labels)), hypothesis.matrix


def _adjust(
    estimate: Estimate, rows: Array, table: pd.DataFrame, method: str, alpha: float, seed: int
) -> tuple[Array, float]:
    """The adjusted p-values, and how many standard errors the intervals reach."""
    z = table["statistic"].to_numpy()
    df = estimate.df_inference if estimate.options.use_t else np.inf
    if method == "maxz":
        root = estimate.covariance.root(rows)
        if root is None:
            raise UnavailableError(
                "The covariance that was given is incomplete or not positive, so these statistics "
                "have no joint distribution. Use method='holm'."
            )
        root /= table["se"].to_numpy()[:, None]
        law = MaxZ(root, df, seed)
        return law.sf(np.abs(z)), law.isf(alpha)
    if method == "scheffe":
        rank = _dimension(estimate, rows)
        tail = stats.chi2.sf(z**2, rank) if np.isinf(df) else stats.f.sf(z**2 / rank, rank, df)
        return tail, scheffe_radius(estimate, rank, alpha)
    method = "fdr_bh" if method == "fdr" else method
    adjusted = multipletests(table["pvalue"].to_numpy(), method=method)[1]
    miss = alpha / len(z)  # Bonferroni's
    if method.startswith("fdr"):
        # With R discoveries among m rows, each interval may miss with the chance R alpha / m
        # (Benjamini and Yekutieli, 2005). Just the discoveries' intervals then exclude their nulls.
        miss *= max(int(np.sum(adjusted <= alpha)), 1)
    if method == "fdr_by":
        miss /= np.sum(1 / np.arange(1, len(z) + 1))
    return adjusted, estimate.distribution.isf(miss / 2)


def _dimension(estimate: Estimate, rows: Array) -> int:
    """In how many directions ``H beta`` varies. Few clusters do not lower that."""
    root = times(rows, estimate.solution.factor)
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return int(np.count_nonzero(linalg.svdvals(root, overwrite_a=True) > 1e-10))
