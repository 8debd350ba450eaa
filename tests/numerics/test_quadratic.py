"""A `Quadratic` against the residual sum of squares that it stands for."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.glm.cases import least_squares, regression

seeds = given(seed=st.integers(0, 10**6), constant=st.booleans())


def assert_is_rss(quadratic, x, y, weights):
    for beta in np.random.default_rng(0).normal(size=(12, x.shape[1])):
        assert_allclose(quadratic.at(beta).deviance, weights @ (y - x @ beta) ** 2, rtol=1e-9)


@seeds
def test_it_is_the_same_function_about_any_point_and_centre(seed, constant):
    x, y, weights = regression(seed, constant)
    quadratic = least_squares(x, y, weights, np.arange(4.0))
    moved = quadratic.centered(constant * np.array([0.0, 5, -3, 1]))
    for form in (quadratic, quadratic.at(-np.ones(4)), moved, quadratic.uncentered()):
        assert_is_rss(form, x, y, weights)
    plain = quadratic.uncentered()
    assert_allclose(plain.gram, x.T @ (x * weights[:, None]), rtol=1e-9, atol=1e-9)
    assert_allclose(plain.score, (weights * (y - x @ np.arange(4.0))) @ x, rtol=1e-9, atol=1e-9)


@seeds
def test_the_sum_is_that_of_all_rows_whatever_the_parts_points(seed, constant):
    x, y, weights = regression(seed, constant)
    parts = [
        least_squares(x[rows], y[rows], weights[rows], np.full(4, float(k)))
        for k, rows in enumerate((slice(0, 2), slice(2, 2), slice(2, 25), slice(25, None)))
    ]
    assert_is_rss(parts[0] + parts[1] + parts[2] + parts[3], x, y, weights)
    assert_is_rss(parts[3] + (parts[1] + (parts[2].uncentered() + parts[0])), x, y, weights)


@seeds
def test_scaling_selecting_and_a_change_of_basis(seed, constant):
    x, y, weights = regression(seed, constant)
    quadratic = least_squares(x, y, weights, np.array([1.0, 2, 3, 4]))
    assert_is_rss(quadratic.scaled(0.3), x, y, 0.3 * weights)
    assert_is_rss(quadratic.select(np.array([2, 0, 3, 1])), x[:, [2, 0, 3, 1]], y, weights)
    assert_is_rss(quadratic.select(np.array([0, 1, 3])), x[:, [0, 1, 3]], y - 3 * x[:, 2], weights)
    basis = np.eye(4)
    basis[:3, 3] = [0.5, -2, 1]
    assert_is_rss(quadratic.in_basis(basis), x @ basis, y, weights)


def test_centring_keeps_the_digits_of_a_column_far_from_zero():
    x, y, weights = regression(0, True)
    spread = np.cov(x[:, 1], aweights=weights, ddof=0) * weights.sum()
    x[:, 1] += 1e8
    total = least_squares(x[:20], y[:20], weights[:20]) + least_squares(
        x[20:], y[20:], weights[20:]
    )
    assert total.centered(total.means).gram[1, 1] == pytest.approx(spread, rel=1e-6)
    assert_allclose(total.means[1:], np.average(x[:, 1:], 0, weights), rtol=1e-12)
