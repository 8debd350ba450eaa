"""Do the partitions share their coefficients?"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from modac.core.agreement import Compare, CompareAgain, Standing, cochran_joint, cochran_single
from modac.core.rows import Array
from modac.core.steps import FirstRound, NextRound
from modac.errors import ModacWarning, UnavailableError, warn
from modac.estimate import first_solution
from modac.results.base import ResultsBase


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
        Each partition's `contribution` to Q and its `share` of it; and the statistic, df and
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
        return "\n".join([f"<p><b>{self._headline()}</b></p>", *parts])


def _short(value: float) -> str:
    return f"{value:.4g}"


def _tail(statistic: Array | float, df: Array | int) -> Array:
    return np.where(np.asarray(df) > 0, stats.chi2.sf(statistic, np.maximum(df, 1)), np.nan)


class Agreement(ResultsBase):
    def _wide_terms(self) -> dict[str, Array]:
        kept = ~self._estimate.solution.aliased
        spans = {term: span[kept[span]] for term, span in self._spec.terms.items()}
        return {term: span for term, span in spans.items() if len(span) > 1}

    def _last_round(self) -> FirstRound | NextRound:
        job, estimate = self._rows("The last round"), self._estimate
        if job.options.rounds == 1:
            return job.first_step()
        return NextRound(job.setting(estimate.pool.reports), estimate.pool.quadratic.point)

    def _standings(self, wanted: str) -> tuple[Standing, ...]:
        def compute() -> tuple[Standing, ...]:
            estimate = self._estimate
            # Q measures from the densities' own product, which the correction has moved away from.
            pooled = (
                first_solution(estimate.pool) if estimate.progress.corrected else estimate.solution
            )
            compare = Compare(pooled, estimate.scale, list(self._wide_terms().values()))
            if estimate.pool.shares is not None:
                return tuple(map(compare, estimate.pool.shares))
            job = self._rows(f"With so many large densities that they were not kept, {wanted}")
            found = dict(job.reduce(CompareAgain(self._last_round(), compare), "comparing"))
            return tuple(found[report.label] for report in estimate.pool.reports)

        self._require_inference()
        return self._once("standings", compute)

    def heterogeneity(self) -> Heterogeneity:
        """Test that the partitions share their coefficients, overall and by term.

        It compares the densities of the last round. After further rounds these are taken at the
        pooled estimate, which makes it Rao's score test; after one round it is a Wald test of the
        bias-corrected estimates. Varying terms are not tested.

        Returns
        -------
        Heterogeneity
        """
        estimate = self._estimate
        if estimate.options.ridge and self.rounds == 1:
            raise UnavailableError(
                "A ridge shrinks each density, which voids the test. Take more rounds."
            )
        standings = self._standings("heterogeneity")
        df = sum(standing.rank for standing in standings) - estimate.solution.rank
        if df <= 0:
            raise UnavailableError(
                "heterogeneity needs two partitions that estimate the same coefficients."
            )
        if self.cov_type != "nonrobust":
            warn(
                "The test of heterogeneity trusts the model's variance; cov_type does not enter "
                "it.",
                ModacWarning,
            )
        labels = pd.Index(
            [report.label for report in estimate.pool.reports], name="label", tupleize_cols=False
        )
        distance, apart, ranks, means, errors = (
            np.array([getattr(standing, name) for standing in standings])
            for name in ("distance", "against_rest", "rank_against_rest", "mean", "error")
        )
        total = float(distance.sum())
        partitions = pd.DataFrame(
            {
                "contribution": distance,
                "share": distance / total if total else 0.0,
                "statistic": apart,
                "df": ranks,
                "pvalue": _tail(apart, ranks),
            },
            labels,
        )
        single, single_df = cochran_single(means, errors)
        by_term = {}
        for term, span in self._spec.terms.items():
            column = span[np.argmin(estimate.solution.aliased[span])]
            by_term[term] = single[:, column], int(single_df[column])
        for index, term in enumerate(self._wide_terms()):
            by_term[term] = cochran_joint([standing.marginals[index] for standing in standings])
        contributions = pd.DataFrame({term: parts for term, (parts, _) in by_term.items()}, labels)
        terms = pd.DataFrame(
            {"statistic": contributions.sum(), "df": [n for _, n in by_term.values()]}
        )
        terms["pvalue"] = _tail(terms["statistic"].to_numpy(), terms["df"].to_numpy())
        return Heterogeneity(total, df, float(_tail(total, df)), terms, partitions, contributions)
