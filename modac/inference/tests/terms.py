"""The table of Wald tests by term."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from modac.errors import OptionError, listing
from modac.fitting.estimate import Estimate
from modac.fitting.warnings.testability import Obstacle, standard_errors
from modac.glm import Array
from modac.inference.tests.contrasts import selection, without_spelling
from modac.inference.tests.wald import (
    JointTest,
    joint_pvalues,
    joint_test,
    read_hypothesis,
    warn_of_joint_tests,
)


def terms_table(
    estimate: Estimate,
    skip_single: bool,
    extra_constraints: Sequence[tuple[str, Any]],
    combine_terms: Sequence[str],
) -> pd.DataFrame:
    """See `DistributedGLMResults.wald_test_terms`."""
    terms, use_t = estimate.spec.terms, estimate.options.use_t
    groups = [(term, span) for term, span in terms.items() if len(span) > 1 or not skip_single]
    groups += [(text, _columns_containing(estimate, text)) for text in combine_terms]
    tests = _test_columns(estimate, [span for _, span in groups])
    tests += [
        joint_test(estimate, read_hypothesis(estimate, given).independent(), use_t)
        for _, given in extra_constraints
    ]
    labels = [label for label, _ in (*groups, *extra_constraints)]
    warn_of_joint_tests(estimate, labels, tests)

    statistics = np.array([test.statistic for test in tests])
    counts = np.array([test.df for test in tests], dtype=int)
    columns = {
        "statistic": statistics / np.maximum(counts, 1) if use_t else statistics,
        "pvalue": joint_pvalues(estimate, statistics, counts, use_t),
        "df_constraint": counts,
    }
    table = pd.DataFrame(columns, labels)
    return table.assign(df_denom=estimate.df_inference) if use_t else table


def _columns_containing(estimate: Estimate, text: str) -> Array:
    terms, wanted = estimate.spec.terms, without_spelling(text)
    spans = [span for term, span in terms.items() if wanted in without_spelling(term)]
    if not spans:
        raise OptionError(f"No term's name contains {text!r}. The terms are {listing(terms, 20)}.")
    return np.concatenate(spans)


def _test_columns(estimate: Estimate, spans: Sequence[Array]) -> list[JointTest]:
    """Test that the coefficients in each span are zero. Single ones share one computation."""
    solution, errors = estimate.solution, standard_errors(estimate)
    squares = errors.statistics(solution.coef) ** 2
    tests = []
    for span in spans:
        kept = span[~solution.aliased[span]]
        if len(kept) == 1 and errors.obstacles[kept[0]] != Obstacle.FIXED:
            tests.append(JointTest(squares[kept[0]], 1, Obstacle(errors.obstacles[kept[0]])))
        elif not len(kept):  # the fit has warned that the whole term is aliased
            tests.append(JointTest(np.nan, 0))
        else:
            hypothesis = selection(kept, estimate.spec.names)
            tests.append(joint_test(estimate, hypothesis, estimate.options.use_t))
    return tests
