"""Tests of the differences between all pairs of a factor's levels."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import interpolate, sparse, stats
from statsmodels.stats.contrast import MultiCompResult
from statsmodels.stats.multitest import multipletests, multitest_alias

from modac.errors import OptionError, listing
from modac.fitting.compatibility import features, refuse_use
from modac.fitting.estimate import Estimate
from modac.fitting.warnings.levels import group_doubt
from modac.fitting.warnings.testability import StandardErrors, standard_errors, warn_of_untestable
from modac.glm import Array
from modac.inference.tests.contrasts import find_name
from modac.inference.tests.terms import baseline_note
from modac.inference.tests.wald import single_tests, warn_of_doubts
from modac.method.arguments import check_level
from modac.numerics.covariance import as_dense
from modac.numerics.quadratic import ROUNDING
from modac.tables.noted import noted

# The studentized range takes an integral for each value, so more values than this are interpolated.
_MOST_INTEGRALS = 60


class PairwiseResults(MultiCompResult):
    """statsmodels' result. Its matrix has a row for each pair, so it is built only on request."""

    def __init__(self, differences: "_Differences", **attributes: Any) -> None:
        self.__dict__.update(attributes, _differences=differences)

    def __repr__(self) -> str:
        return repr(self.result_frame)

    __str__ = __repr__

    @cached_property
    def contrasts(self) -> Array:
        return np.vstack([as_dense(rows) for rows in self._differences])


class _Differences:
    """The rows of H that take each level from every later one, in a block for each level."""

    def __init__(self, coding: Array, columns: Array, width: int) -> None:
        self._coding, self._columns, self._width = coding, columns, width
        self._noise = ROUNDING * np.abs(coding).max(axis=0, initial=0.0)

    def __iter__(self) -> Any:
        for level, own in enumerate(self._coding[:-1]):
            gaps = self._coding[level + 1 :] - own
            # Polynomial contrasts that are equal in theory differ by rounding error.
            pairs, places = np.nonzero(np.abs(gaps) > self._noise)
            entries = gaps[pairs, places], (pairs, self._columns[places])
            rows = sparse.csr_array(entries, (len(gaps), self._width))
            yield rows.toarray() if len(pairs) > gaps.size / 4 else rows


def pairwise_tests(
    estimate: Estimate,
    term_name: str,
    methods: Sequence[str],
    alpha: float,
    factor_labels: Sequence[str] | None,
) -> PairwiseResults:
    """See `DistributedGLMResults.t_test_pairwise`."""
    estimate.require_inference()
    refuse_use(features.PAIRWISE, estimate)
    _check_methods(methods)
    spec, solution, alpha = estimate.spec, estimate.solution, check_level(alpha)
    term, levels, coding = _factor(estimate, term_name)
    if factor_labels is not None and len(factor_labels) != len(levels):
        raise OptionError(f"factor_labels needs {len(levels)} names, one for each level.")
    labels = list(levels if factor_labels is None else factor_labels)
    names = [f"{later}-{first}" for k, first in enumerate(labels) for later in labels[k + 1 :]]

    differences = _Differences(coding, spec.terms[term], len(spec.names))
    parts = []
    for rows in differences:
        is_estimable = solution.estimable(as_dense(rows)) if solution.aliased.any() else None
        parts.append((rows @ solution.coef, *standard_errors(estimate, rows, is_estimable)))
    effects, values, obstacles = map(np.concatenate, zip(*parts, strict=True))
    warn_of_untestable(estimate, names, obstacles)
    test = single_tests(estimate, effects, StandardErrors(values, obstacles))

    frame, raw = test.summary_frame(xname=names), np.atleast_1d(test.pvalue)
    known = ~np.isnan(raw)
    warn_of_doubts([term], [group_doubt(estimate, spec.terms[term], int(known.sum()))])
    for method in methods:
        adjusted, reject = np.full(len(names), np.nan), np.zeros(len(names), dtype=bool)
        if known.any() and method.lower() == "tukey":
            compared = np.unique(np.array(np.triu_indices(len(levels), 1))[:, known])
            statistics = np.atleast_1d(test.statistic)[known]
            adjusted[known] = _tukey(estimate, statistics, raw[known], len(compared))
            reject = adjusted <= alpha
        elif known.any():
            reject[known], adjusted[known] = multipletests(raw[known], alpha, method)[:2]
        frame[f"pvalue-{method}"], frame[f"reject-{method}"] = adjusted, reject
    return PairwiseResults(
        differences,
        result_frame=noted(frame, baseline_note(spec, [term])),
        term=term_name,
        contrast_labels=names,
        term_encoding_matrix=coding,
    )


def _check_methods(methods: Sequence[str]) -> None:
    known = ["tukey", *multitest_alias]
    for method in methods:
        if not isinstance(method, str) or method.lower() not in known:
            raise OptionError(
                f"method must be 'tukey', or a correction of statsmodels' multipletests such as "
                f"'hs', 'holm', 'bonferroni' or 'fdr_bh', not {method!r}."
            )


def _factor(estimate: Estimate, term_name: str) -> tuple[str, Sequence[Any], Array]:
    """The term's own name, its levels, and the values of its columns at each level."""
    spec = estimate.spec
    factors = spec.design.factors if spec.design else {}
    known = {term: one for term, one in factors.items() if term in spec.terms and one.levels}
    term = find_name(term_name, known)
    if term is None:
        raise OptionError(
            f"{term_name!r} is not a categorical main effect. The model has "
            f"{listing(known) or 'none'}."
        )
    levels = known[term].levels or ()
    return term, levels, known[term].coding(len(spec.terms[term]) == len(levels)).dense


def _tukey(estimate: Estimate, statistics: Array, raw: Array, levels: int) -> Array:
    """Tukey and Kramer's p-values: the tail of the studentized range at ``sqrt(2) |t|``."""
    df = estimate.df_inference if estimate.options.use_t else np.inf
    ranges = np.sqrt(2) * np.abs(statistics)
    knots = np.unique(ranges)
    if len(knots) > _MOST_INTEGRALS:
        knots = np.union1d(np.linspace(0, min(knots[-1], 12), _MOST_INTEGRALS), knots[-1:])
    tails = stats.studentized_range.sf(knots, levels, df)
    # Far out the integral is only rounding error, and Bonferroni's bound takes its place.
    bound = np.minimum(2 * estimate.distribution.sf(knots / np.sqrt(2)) * len(raw), 1.0)
    tails = np.maximum(np.where(bound < 1e-9, bound, tails), np.finfo(float).tiny)
    if len(knots) > 1:
        tails = np.exp(interpolate.PchipInterpolator(knots, np.log(tails))(ranges))
    return np.clip(tails, raw, np.minimum(raw * len(raw), 1.0))
