"""The series for long vectors, against NumPy's and SciPy's own functions."""

import numpy as np
import pytest
from scipy import special

from modac.numerics import elementary

SIZE = 2**14
DRAWN = np.random.default_rng(0).uniform(-1, 1, SIZE)
ALL_SIZES = np.concatenate([10.0 ** (250 * DRAWN), 10.0**DRAWN, 1 + 1e-9 * DRAWN, [1.0]])
CASES = {
    "exp": (elementary.exp, np.exp, np.concatenate([DRAWN, 30 * DRAWN, [0.0]])),
    "log": (elementary.log, np.log, ALL_SIZES),
    "log1p": (elementary.log1p, np.log1p, np.concatenate([ALL_SIZES, DRAWN, 1e-20 * DRAWN, [0]])),
    "erfcx": (elementary.erfcx, special.erfcx, np.append(ALL_SIZES, 0.0)),
}


@pytest.mark.parametrize("name", CASES)
def test_a_series_has_full_precision(name):
    ours, theirs, x = CASES[name]
    np.testing.assert_allclose(ours(x), theirs(x), rtol=2e-14)
    columns = np.column_stack([x, x[::-1]])
    np.testing.assert_allclose(ours(columns.T), theirs(columns.T), rtol=2e-14)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("odd", [np.nan, np.inf, -np.inf, 0.0, -1.0, -720.0, 720.0, 5e-324])
def test_values_at_the_ends_of_the_range_are_the_librarys(name, odd):
    ours, theirs, _ = CASES[name]
    x = np.append(np.abs(DRAWN), odd)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(ours(x), theirs(x), rtol=2e-14, atol=5e-324)


@pytest.mark.parametrize("odd", [3.0, 2.5, -2.0, 1e12])
def test_a_function_of_counts_is_that_of_each(odd):
    y = np.append(np.random.default_rng(0).poisson(4, 100), odd)
    np.testing.assert_array_equal(elementary.of_counts(np.sin, y), np.sin(y))
