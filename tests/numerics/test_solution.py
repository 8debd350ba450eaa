"""`solve` against statsmodels' weighted least squares."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from modac.numerics import sweep
from modac.numerics.solution import solve
from tests.glm.cases import least_squares, regression

seeds = given(seed=st.integers(0, 10**6), constant=st.booleans())


@seeds
def test_it_is_least_squares_from_any_point_and_in_any_units(seed, constant):
    x, y, weights = regression(seed, constant)
    oracle, units = sm.WLS(y, x, weights).fit(), np.array([1, 1e-9, 1, 1e9])
    quadratic = least_squares(x * units, y, weights, np.ones(4) / units)
    found = solve(quadratic)
    assert_allclose(found.coef * units, oracle.params, rtol=1e-8, atol=1e-10)
    root = found.factor * units[:, None]
    assert_allclose(root @ root.T, oracle.normalized_cov_params, rtol=1e-8, atol=1e-12)
    assert_allclose(found.unscaled_se * units, oracle.bse / np.sqrt(oracle.scale), rtol=1e-8)
    assert_allclose(quadratic.deviance - found.decrement, oracle.ssr, rtol=1e-8)
    assert (found.rank, found.identified.all()) == (4, True)


@seeds
def test_the_later_of_dependent_columns_is_aliased_as_in_r(seed, constant):
    x, y, weights = regression(seed, constant)
    wide = np.column_stack([x[:, :3], x[:, 1] - 2 * x[:, 2], 0 * y, x[:, 3]])
    found = solve(least_squares(wide, y, weights, np.ones(6)))
    assert list(np.flatnonzero(found.aliased)) == [3, 4]
    assert list(np.flatnonzero(found.identified)) == [0, 5]
    assert_allclose(wide @ found.null, 0, atol=1e-9)
    coef = found.without(found.aliased).coef
    assert_allclose(coef[[0, 1, 2, 5]], sm.WLS(y, x, weights).fit().params, rtol=1e-7, atol=1e-9)
    assert not coef[3:5].any()
    contrasts = np.array([[0, 1, 0, 1, 0, 0], [0, 1, 0, 0, 0, 0], [0, 2, 1, 0, 0, 0]])
    assert list(found.estimable(contrasts)) == [True, False, True]


def test_a_nearly_dependent_column_is_flagged_and_a_better_basis_restores_its_digits():
    x, y, weights = regression(0, True)
    near = x.copy()
    near[:, 3] = x[:, 2] + 1e-6 * x[:, 3]
    rough = solve(least_squares(near, y, weights))
    assert list(rough.rounding_share > 1e-6) == [False, False, False, True]
    basis = rough.better_basis()
    exact = solve(least_squares(near @ basis, y, weights)).from_basis(basis)
    assert_allclose(1e-6 * exact.coef[3], sm.WLS(y, x, weights).fit().params[3], rtol=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_a_wide_design_is_swept_in_blocks_as_it_would_be_column_by_column(seed, monkeypatch):
    rng, n, p = np.random.default_rng(seed), 400, 150
    x, y, weights = rng.normal(size=(n, p)), rng.normal(size=n), rng.uniform(0.5, 2, n)
    x[:, 0] = 1.0
    *dependent, near, other_near = rng.choice(np.arange(3, p), 14, replace=False)
    for j in sorted([*dependent, near, other_near]):
        x[:, j] = x[:, rng.choice(j, 3, replace=False)] @ rng.normal(size=3)
        x[:, j] += (j not in dependent) * 1e-4 * rng.normal(size=n)
    x[:, 1:] *= 10.0 ** rng.integers(-5, 6, p - 1)
    quadratic = least_squares(x, y, weights)
    found = solve(quadratic)
    assert list(np.flatnonzero(found.aliased)) == sorted(dependent)
    independent = x[:, ~found.aliased]
    oracle = sm.WLS(y, independent / np.abs(independent).max(axis=0), weights).fit()
    assert_allclose(x @ found.coef, oracle.fittedvalues, atol=1e-5)

    monkeypatch.setattr(sweep, "BLOCK", p)
    expected = solve(quadratic)
    assert list(found.identified) == list(expected.identified)
    assert_allclose(found.rounding_share, expected.rounding_share, rtol=1e-3)
    assert_allclose(found.unscaled_se, expected.unscaled_se, rtol=1e-3)
