"""Tests of all terms: in turn (type I), by marginality (II), or each given the rest (III).

Each compares two models under sum contrasts. The larger lacks some other terms, and the smaller
lacks the tested term as well. The likelihood-ratio test fits both. Wald's test takes the difference
of the two statistics for leaving those terms out of the whole model, and so needs no rows.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

from modac.design.spec import Spec
from modac.errors import OptionError, UnavailableError, listing
from modac.fitting.estimate import Estimate
from modac.fitting.warnings.levels import joint_doubt
from modac.fitting.warnings.testability import Obstacle, joint_root
from modac.inference.tests import likelihood_ratio
from modac.inference.tests.nesting import Fitted
from modac.inference.tests.sum_contrasts import to_sum_contrasts
from modac.inference.tests.terms import columns_of, term_variables
from modac.inference.tests.wald import JointTest, joint_pvalues, warn_of_joint_tests
from modac.numerics.arrays import Array
from modac.numerics.row_space import classify_equations
from modac.numerics.solution import Solution, without_noise


def read_kind(kind: int | str | None, test: str | None) -> tuple[int, str]:
    """Give the type, from 1 to 3, and the test, ``"wald"`` or ``"lr"``, with their defaults."""
    named = None if test is None else str(test).lower()
    if named not in (None, "wald", "lr"):
        raise OptionError(f"test must be 'wald' or 'lr', not {test!r}.")
    if kind is None:
        return (2, "wald") if named == "wald" else (1, "lr")
    number = {"1": 1, "2": 2, "3": 3, "I": 1, "II": 2, "III": 3}.get(str(kind))
    if number is None:
        raise OptionError(f"type must be 1, 2 or 3, not {kind!r}.")
    return number, named or ("lr" if number == 1 else "wald")


def _left_out(spec: Spec, kind: int) -> dict[str, list[str]]:
    """Give, for each term, the terms that both of its models lack."""
    terms = term_variables(spec)
    if not terms:
        raise UnavailableError("anova finds no term to test in this model.")
    if kind == 1:
        return {term: list(terms)[place + 1 :] for place, term in enumerate(terms)}
    varying = [frozenset(term.split(":")) for term in spec.varying_terms]
    if inside := [term for term, own in terms.items() if any(own < one for one in varying)]:
        raise UnavailableError(
            f"{listing(inside)} is part of an interaction that varies by partition, so it has no "
            "test of this type. Let it vary too, or use wald_test_terms."
        )
    if kind == 2:
        return {term: [t for t in terms if own < terms[t]] for term, own in terms.items()}
    return {term: [] for term in terms}


def _change_of_coding(spec: Spec, kind: int) -> Array:
    """Give `to_sum_contrasts` for all columns. Type I is of the columns as they are, as in R."""
    if kind == 1:
        return np.eye(len(spec.columns))
    change = to_sum_contrasts(spec)
    if change[np.ix_(spec.shared, ~spec.shared)].any():
        raise UnavailableError(
            "A shared term's effect depends on terms that vary by partition, so it has no test of "
            "this type. Use wald_test_terms."
        )
    # What varies stays in every model, so its coding does not matter.
    change[~spec.shared] = np.eye(len(change))[~spec.shared]
    return change


def wald_anova(estimate: Estimate, kind: int) -> pd.DataFrame:
    """Test each term by Wald's statistic, with the fit's covariance."""
    estimate.require_inference()
    spec, use_t = estimate.spec, estimate.options.use_t
    left_out = _left_out(spec, kind)
    change = _change_of_coding(spec, kind)[np.ix_(spec.shared, spec.shared)]
    tests = [
        _wald_test(estimate, change[columns_of(spec, others)], change[spec.terms[term]])
        for term, others in left_out.items()
    ]
    warn_of_joint_tests(estimate, list(left_out), tests)

    statistics = np.array([test.statistic for test in tests])
    df = np.array([test.df for test in tests], dtype=int)
    columns = {
        "df": df,
        "statistic": statistics / np.maximum(df, 1) if use_t else statistics,
        "pvalue": joint_pvalues(estimate, statistics, df, use_t),
    }
    table = pd.DataFrame(columns, pd.Index(list(left_out), name="term"))
    table.attrs["distribution"] = "F" if use_t else "chi2"
    return table


def _wald_test(estimate: Estimate, assumed: Array, tested: Array) -> JointTest:
    """Test ``tested @ beta = 0``, given that ``assumed @ beta = 0``.

    With the rows H = [assumed; tested] and ``cov(H b) = L L'``, the entries of ``z = L^-1 H b``
    are independent, and the last ones are what the tested rows add. The statistic is the sum of
    their squares.
    """
    solution, constraints = estimate.solution, estimate.constraints
    parts = [_estimable_part(solution, rows) for rows in (assumed, np.vstack([assumed, tested]))]
    rows, is_tested = np.vstack(parts), np.repeat([False, True], [len(part) for part in parts])
    fixed, values = (constraints.matrix, constraints.values) if constraints else (rows[:0], [])
    is_new, contradicts = classify_equations(
        np.vstack([fixed, rows]), np.concatenate([values, np.zeros(len(rows))])
    )
    rows, df = rows[is_new[len(fixed) :]], int(is_tested[is_new[len(fixed) :]].sum())
    if contradicts.any():
        return JointTest(np.nan, df, Obstacle.CONTRADICTED)
    if df == 0:
        is_aliased = len(parts[0]) == len(parts[1])
        return JointTest(np.nan, 0, Obstacle.ALIASED if is_aliased else Obstacle.FIXED)
    lower = joint_root(estimate, rows)
    if isinstance(lower, Obstacle):
        return JointTest(np.nan, df, lower)
    z = linalg.solve_triangular(lower, rows @ solution.coef, lower=True)[-df:]
    return JointTest(float(z @ z), df, doubt=joint_doubt(estimate, rows, estimate.options.use_t))


def _estimable_part(solution: Solution, rows: Array) -> Array:
    """Give rows that span all the combinations of these rows which the data determine.

    A combination is determined if no null vector of the design changes it. For each null vector in
    turn, one row is used up to eliminate it from the others.
    """
    for null in solution.null.T:
        leaks = without_noise(rows @ null, np.abs(rows) @ np.abs(null))
        if leaks.any():
            pivot = np.abs(leaks).argmax()
            multiples = np.outer(leaks / leaks[pivot], rows[pivot])
            rows = without_noise(rows - multiples, np.abs(rows) + np.abs(multiples))
            rows = np.delete(rows, pivot, axis=0)
    return rows


def likelihood_ratio_anova(fit: Fitted, kind: int) -> pd.DataFrame:
    """Test each term by the fall in deviance between its two models."""
    spec = fit.estimate.spec
    left_out = _left_out(spec, kind)
    pairs = [(others, [term, *others]) for term, others in left_out.items()]
    models = list(dict.fromkeys(frozenset(terms) for pair in pairs for terms in pair if terms))
    recoded = _recoded(fit, _change_of_coding(spec, kind), models)
    refits = likelihood_ratio.refits(recoded.estimate, recoded.problem, models, "anova")
    by_model = dict(zip(models, np.column_stack(refits), strict=True))
    by_model[frozenset()] = np.array([fit.measures.deviance, 0])

    larger, smaller = (np.array([by_model[frozenset(pair[k])] for pair in pairs]) for k in (0, 1))
    falls, df = (smaller - larger).T
    table = likelihood_ratio.deviance_table(fit.estimate, list(left_out), falls, df.astype(int))
    if kind > 1:
        return table
    deviances, lost = larger.T
    return table.assign(df_resid=fit.estimate.df_resid + lost.astype(int), deviance=deviances)


def _recoded(fit: Fitted, change: Array, models: Sequence[frozenset[str]]) -> Fitted:
    """Give the fit with the coefficients ``change @ beta``, and the columns ``X @ change^-1``.

    If leaving out each model's terms means the same in either coding, the fit is left as it is.
    """
    estimate, shared = fit.estimate, fit.estimate.spec.shared
    of_shared = change[np.ix_(shared, shared)]
    lacking = [columns_of(estimate.spec, terms) for terms in models]
    if not any(np.delete(of_shared[columns], columns, axis=1).any() for columns in lacking):
        return fit
    basis = np.linalg.inv(change)
    quadratic = estimate.combined.quadratic.in_basis(basis[np.ix_(shared, shared)])
    estimate = replace(
        estimate,
        solution=estimate.solution.from_basis(of_shared),
        combined=replace(estimate.combined, quadratic=quadratic),
    )
    problem = fit.problem and replace(
        fit.problem,
        source=fit.problem.source.changed(lambda rows: replace(rows, x=rows.x.times(basis))),
    )
    return replace(fit, estimate=estimate, problem=problem)
