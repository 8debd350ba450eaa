"""A model's terms, and the table of Wald tests of their coefficients."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import WaldTestResults

from modac.design.factor import Factor
from modac.design.spec import Spec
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
from modac.tables.noted import noted, with_note


class TermResults(WaldTestResults):
    """statsmodels' result of `wald_test_terms`, which prints any note of its table."""

    def __str__(self) -> str:
        text, note = super().__str__(), self.table.attrs.get("note")
        return text if note is None else with_note(text, note)


def term_variables(spec: Spec) -> dict[str, frozenset[str]]:
    """Give each shared term's variables, in R's order: main effects first, and no intercept."""
    if spec.design is None:
        return {name: frozenset([name]) for name in spec.pick(spec.constant_coef[spec.shared] == 0)}
    terms = sorted(filter(None, spec.design.formula.terms), key=len)
    return {":".join(term): frozenset(term) for term in terms if ":".join(term) in spec.terms}


def columns_of(spec: Spec, terms: Iterable[str]) -> Array:
    """Give the positions in ``spec.names`` of these terms' coefficients."""
    return np.concatenate([np.zeros(0, dtype=int), *(spec.terms[term] for term in terms)])


def baseline_note(spec: Spec, tested: Iterable[str]) -> str | None:
    """Say at which values the coefficients of these terms hold the variables they interact with."""
    if spec.design is None:
        return None
    variables, factors = term_variables(spec), spec.design.factors
    interactions = [frozenset(term) for term in spec.design.formula.terms if len(term) > 1]
    sentences = []
    for term in filter(variables.__contains__, tested):
        own = variables[term]
        others = {code for larger in interactions if own < larger for code in larger - own}
        if held := list(filter(None, (_held_at(factors[code]) for code in sorted(others)))):
            sentences.append(f"The tests of {term} hold {' and '.join(held)}.")
    if not sentences:
        return None
    advice = "For tests of whole terms that do not depend on a baseline, use anova(type=2)."
    return " ".join(["Note: some terms are part of an interaction.", *sentences, advice])


def _held_at(factor: Factor) -> str | None:
    """Say where a variable's columns are all 0. Under sum contrasts no level is such a baseline."""
    if factor.levels is None:
        return f"{factor.code} at a baseline of 0"
    coding = factor.coding(False).dense
    if np.allclose(coding.mean(axis=0), 0):
        return None
    zeros = [level for level, row in zip(factor.levels, coding, strict=True) if not row.any()]
    return f"{factor.code} at its baseline" + f" {listing(zeros)}" * bool(zeros)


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
    table = table.assign(df_denom=estimate.df_inference) if use_t else table
    return noted(table, baseline_note(estimate.spec, [term for term, _ in groups]))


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
