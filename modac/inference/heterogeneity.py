"""Do the partitions share their coefficients?"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from modac.errors import ModacWarning, UnavailableError, warn
from modac.fitting.estimate import Estimate
from modac.glm import Array
from modac.inference.comparison import Comparison, cochran_joint, cochran_single, wide_terms
from modac.tables.markup import without_math


@dataclass(frozen=True, eq=False, repr=False)
class Heterogeneity:
    """Cochran's Q for the hypothesis that all partitions have the same coefficients.

    Attributes
    ----------
    statistic : float
    df : int
    pvalue : float
    terms : DataFrame
        The statistic, df and pvalue of each term, with all other terms free to differ.
    partitions : DataFrame
        Each partition's `contribution` to Q and its `density` of it; and the statistic, df and
        pvalue of a test of that partition against all the others.
    contributions : DataFrame
        Each partition's part of each term's statistic; NaN where it cannot estimate the term.
    """

    statistic: float
    df: int
    pvalue: float
    terms: pd.DataFrame
    partitions: pd.DataFrame
    contributions: pd.DataFrame

    def _headline(self) -> str:
        return (
            f"Heterogeneity over {len(self.partitions)} partitions: Q = {self.statistic:.2f}, "
            f"df = {self.df}, p = {self.pvalue:.3g}"
        )

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        unlike = self.partitions.sort_values("pvalue", kind="stable").head(10)
        return [("By term", self.terms), ("Partitions least like the others", unlike)]

    def __repr__(self) -> str:
        parts = (
            f"{title}\n{table.to_string(float_format=_short, max_rows=60)}"
            for title, table in self._tables()
        )
        return "\n\n".join([self._headline(), *parts])

    def _repr_html_(self) -> str:
        parts = (
            f"<p>{title}</p>{table.to_html(float_format=_short, max_rows=60)}"
            for title, table in self._tables()
        )
        return without_math("\n".join([f"<p><b>{self._headline()}</b></p>", *parts]))


def _short(value: float) -> str:
    return f"{value:.4g}"


def _tail(statistic: Array | float, df: Array | int) -> Array:
    return np.where(np.asarray(df) > 0, stats.chi2.sf(statistic, np.maximum(df, 1)), np.nan)


def heterogeneity(estimate: Estimate, comparisons: Sequence[Comparison]) -> Heterogeneity:
    """``Q = sum_k (b_ck - beta)' J_k (b_ck - beta) / phi``, overall and by term."""
    if estimate.options.ridge and estimate.convergence.rounds == 1:
        raise UnavailableError(
            "A ridge shrinks each density, which voids the test. Take more rounds."
        )
    df = sum(comparison.rank for comparison in comparisons) - estimate.solution.rank
    if df <= 0:
        raise UnavailableError(
            "heterogeneity needs two partitions that estimate the same coefficients."
        )
    if estimate.options.cov_type != "nonrobust":
        text = "The test of heterogeneity trusts the model's variance; cov_type does not enter it."
        warn(text, ModacWarning)
    labels = pd.Index(
        [info.label for info in estimate.combined.infos], name="label", tupleize_cols=False
    )
    distance, apart, ranks, means, errors = (
        np.array([getattr(comparison, name) for comparison in comparisons])
        for name in ("distance", "against_rest", "rank_against_rest", "mean", "error")
    )
    total = float(distance.sum())
    parts = {"contribution": distance, "share": distance / total if total else 0.0}
    tests = {"statistic": apart, "df": ranks, "pvalue": _tail(apart, ranks)}
    partitions = pd.DataFrame(parts | tests, labels)
    single, single_df = cochran_single(means, errors)
    by_term = {}
    for term, span in estimate.spec.terms.items():
        column = span[np.argmin(estimate.solution.aliased[span])]
        by_term[term] = single[:, column], int(single_df[column])
    for index, term in enumerate(wide_terms(estimate)):
        by_term[term] = cochran_joint([comparison.marginals[index] for comparison in comparisons])
    contributions = pd.DataFrame({term: each for term, (each, _) in by_term.items()}, labels)
    terms = pd.DataFrame({"statistic": contributions.sum(), "df": [n for _, n in by_term.values()]})
    terms["pvalue"] = _tail(terms["statistic"].to_numpy(), terms["df"].to_numpy())
    return Heterogeneity(total, df, float(_tail(total, df)), terms, partitions, contributions)
