"""The encoder's lookups and counted rows, against patsy's dense matrix."""

import numpy as np
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from modac import DistributedGLM
from modac.design.encoding import matrix
from modac.glm import sums
from modac.glm.counting import counted
from modac.numerics.equal_rows import equal_rows, equal_values
from tests import datasets

DATA = datasets.mixed(20_000, sites=12)
TERMS = [
    *("g", "h", "C(site)", "C(site):g", "C(k, Poly)", "x", "g:x", "h:z:k", "np.log(f)"),
    *(
        "bs(cluster, df=4)",
        "cr(z, df=3)",
        "I(x > 0)",
        "I((x > 0) & (z < 2))",
        "C(site):f",
        "C(site):bs(z, df=3):x",
        "C(site, Sum)",
    ),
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


def patsys(terms, data):
    """patsy's transforms cannot learn from a column with gaps, so only plain ones get any."""
    return patsy.dmatrix(terms, data, NA_action="drop", return_type="dataframe")


@settings(max_examples=30)
@given(
    st.lists(st.sampled_from(TERMS), min_size=1, max_size=5, unique=True),
    st.sampled_from(["1", "0", "C(site)", "C(cluster)"]),
    st.sampled_from(["g", "f", "poisson"]),
    st.sampled_from([8, 2**14]),
    st.sampled_from([300, 20_000]),
)
def test_encoded_rows_are_patsys_and_so_are_their_sums(terms, first, gaps, most_codes, n):
    data, terms = DATA[:n], f"{first} + {' + '.join(terms)}"
    data = data.assign(**{gaps: data[gaps].mask(data.index % 31 == 0)})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(matrix, "_MOST_CODES", most_codes)
        patch.setattr(matrix, "LEAST_ROWS", min(most_codes, matrix.LEAST_ROWS))
        model = DistributedGLM.from_formula(f"poisson ~ {terms}", data, "poisson")
    rows, spec = model._source.rows, model._spec
    expected = patsys(terms, data)
    x = expected[data.poisson[expected.index].notna()].to_numpy()
    assert_allclose(rows.x.dense(), x, atol=1e-12)

    point = np.random.default_rng(0).normal(0, 0.01, x.shape[1])
    mu, few = np.exp(x @ point), counted(rows, len(rows))
    assert few.represented == len(x)
    for one in (rows, few):
        found = sums.expand([one], spec.loss, point, spec.constant_coef)[0].uncentered()
        assert_allclose(found.gram, x.T @ (x * mu[:, None]), rtol=1e-9, atol=1e-6)
        assert_allclose(found.score, (rows.y - mu) @ x, rtol=1e-9, atol=1e-6)


@pytest.mark.parametrize(
    "terms",
    [
        "0 + g:h + x",
        "g * h * x + C(k, Helmert):g",
        "bs(z, df=3):g:cr(x, df=3) + C(site, Treatment(3))",
        "C(cluster) + g:x + bs(k, df=4) + z",
    ],
)
def test_interactions_are_looked_up_and_equal_patsys(terms):
    x = DistributedGLM.from_formula("gaussian ~ " + terms, DATA)._source.rows.x
    assert x.lookups
    assert_allclose(x.dense(), patsy.dmatrix(terms, DATA), atol=1e-13)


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
    assert_allclose(ours.dense(), patsy.dmatrix(f"0 + {term}", data), atol=1e-12)
