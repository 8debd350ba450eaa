"""Rows that are counted, or kept by cell, against NumPy on the dense matrix."""

import numpy as np
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from modac import DistributedGLM
from modac.design.encoding.compact import compact_blocks
from modac.glm import sums
from modac.glm.cell_rows import CellRows
from modac.glm.sparse import dense
from modac.numerics.equal_rows import equal_rows, equal_values
from tests import datasets

DATA = datasets.mixed(20_000, sites=12)
TERMS = [
    *("g", "h", "C(site)", "C(site):g", "C(k, Poly)", "x", "g:x", "h:z:k", "np.log(f)"),
    *("bs(cluster, df=4)", "cr(z, df=3)", "I(x > 0)", "I((x > 0) & (z < 2))", "C(site):f"),
]


@given(st.integers(0, 10**6), st.sampled_from([1, 50, 3000, 40_000]))
def test_equal_rows_are_those_of_numpy(seed, count):
    rng = np.random.default_rng(seed)
    values = rng.choice(np.r_[np.nan, np.inf, -1, rng.normal(size=count) * 1e300], 10_000)
    first, places = equal_values(values, len(values))
    assert len(first) == len(np.unique(values))
    np.testing.assert_array_equal(values[first][places], values)
    # Eight such columns overflow a single key.
    codes = np.array([(places * k) % 1000 for k in range(1, 9)])
    first, places = equal_rows([(column, 1000) for column in codes], len(values), len(values))
    assert len(first) == len(set(codes[0])) and (codes[:, first][:, places] == codes).all()
    assert equal_values(rng.normal(size=10_000), 2500) is None


def blocks_of(formula, data):
    recipe = DistributedGLM.from_formula(formula, lambda: [data], "poisson")._source.recipe
    return recipe, list(compact_blocks(recipe, data))


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from(TERMS), min_size=1, max_size=4, unique=True),
    st.sampled_from(["1", "0", "C(site)", "C(cluster)"]),
    st.sampled_from(["x", "g", "cluster", "f", "poisson"]),
)
def test_compact_rows_have_the_sums_of_the_dense_ones(terms, first, gaps):
    data = DATA.assign(**{gaps: DATA[gaps].mask(DATA.index % 31 == 0)})
    recipe, blocks = blocks_of(f"poisson ~ {first} + {' + '.join(terms)}", data)
    plain, constant = recipe.build(data)[0], recipe.design.constant_coef
    point = np.random.default_rng(0).normal(0, 0.05, len(constant))
    ours, theirs = (
        sums.expand(b, recipe.loss, point, constant)[0].uncentered() for b in (blocks, [plain])
    )
    assert sum(rows.represented for rows in blocks) == len(plain)
    assert_allclose(ours.gram, theirs.gram, rtol=1e-9, atol=1e-6)
    assert_allclose(ours.score, theirs.score, rtol=1e-9, atol=1e-6)
    assert ours.deviance == pytest.approx(theirs.deviance, rel=1e-10)


def test_rows_by_cell_can_be_spelled_out():
    recipe, (rows,) = blocks_of("poisson ~ C(cluster) + g:x + bs(k, df=4) + z", DATA)
    x, weights = recipe.build(DATA)[0].x, DATA.w.to_numpy()
    assert isinstance(rows.x, CellRows)
    assert_allclose(dense(rows.x), x)
    assert_allclose(dense(rows.x[np.array([5, 3])]), x[[5, 3]])
    assert_allclose(rows.x.sums(weights), weights @ x)
    assert_allclose(rows.x.largest(0 * x[0]).max(axis=0), np.abs(x).max(axis=0))


@pytest.mark.parametrize(
    "term",
    [
        "bs(x, df=7)",
        "bs(x, knots=[0, 0, 0, 1], degree=2)",
        "bs(x, df=3, degree=0, include_intercept=True)",
        "cr(x, df=4, lower_bound=-1, upper_bound=1, constraints='center')",
        "cc(x * 1e3 + 1e9, df=5)",
    ],
)
def test_splines_at_many_points_are_those_of_patsy(term):
    data = DATA.assign(x=DATA.x.mask(DATA.index % 7 == 0, DATA.x.round()))
    ours = DistributedGLM.from_formula(f"gaussian ~ 0 + {term}", data)._source.rows.x
    assert_allclose(ours, patsy.dmatrix(f"0 + {term}", data), atol=1e-12)
