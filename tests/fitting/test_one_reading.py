"""The default fit of a one-time iterator."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from modac import DistributedGLM, DistributedGLMResults
from modac.errors import SeparationWarning, UnavailableError
from tests import datasets
from tests.helpers import assert_close_to, assert_same, pooled

FORMULA = "x + z + C(g, levels=['a', 'b', 'c'])"


def streamed(formula, data, family, height, **options):
    pieces = (data[top : top + height] for top in range(0, len(data), height))
    return DistributedGLM.from_formula(formula, pieces, family).fit(**options)


def distance(results, oracle):
    return np.max(np.abs(results.params - oracle.params) / oracle.bse)


def test_flights_in_their_own_order_land_within_a_tenth_of_a_standard_error():
    data = datasets.flights()
    factors = (f"C({n}, levels={sorted(set(data[n]))})" for n in ("month", "carrier", "origin"))
    formula = f"I(arr_delay > 15) ~ {' + '.join(factors)} + np.log(distance) + dep_time"
    results = streamed(formula, data, "binomial", 20_000)
    oracle = DistributedGLM.from_formula(formula, data, "binomial").fit(method="mle")
    assert distance(results, oracle) < min(results.distance, 0.1) and results.distance < 0.5
    assert_allclose(results.bse, oracle.bse, rtol=0.01)
    assert (results.rounds, results.converged, results.nobs) == (1, False, oracle.nobs)
    assert f"within {results.distance:.2g} standard errors" in str(results.summary())


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("binomial", "binomial"),
        ("poisson", "poisson"),
        ("positive", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_a_small_sample_of_sorted_rows_knows_its_distance(response, family):
    data, formula = datasets.mixed(30_000).sort_values("z"), f"{response} ~ {FORMULA}"
    results = streamed(formula, data, family, 1500, sample_rows=3000)
    assert distance(results, pooled(formula, data, family)) < results.distance < 0.4
    again = streamed(formula, data, family, 1500, sample_rows=3000, n_jobs=1)
    assert again.params.equals(results.params)


def test_few_rows_give_the_mle_which_is_stored_and_updated(data, tmp_path):
    formula, batch = f"poisson ~ {FORMULA}", datasets.mixed(seed=1)
    results = streamed(formula, data, "poisson", 300)
    assert_close_to(results, pooled(formula, data, "poisson"))
    results.save(tmp_path / "fit.json")
    loaded = DistributedGLMResults.load(tmp_path / "fit.json")
    assert loaded.distance == results.distance
    assert_same(loaded.update(batch), results.update(batch))
    paper = streamed(formula, data, "poisson", 300, rounds=1)
    assert_allclose(results.heterogeneity().statistic, paper.heterogeneity().statistic, rtol=0.1)


def test_without_a_sample_it_is_the_papers_estimate(data):
    formula = f"binomial ~ {FORMULA}"
    results = streamed(formula, data, "binomial", 300, sample_rows=0)
    assert_same(results, streamed(formula, data, "binomial", 300, rounds=1))
    with pytest.raises(UnavailableError, match="one-time iterator"):
        _ = results.distance


def test_separation_is_named(data):
    data.loc[data.g == "c", "binomial"] = 0
    with pytest.warns(SeparationWarning, match=r"T\.c"):
        results = streamed(f"binomial ~ {FORMULA}", data, "binomial", 300)
    rest = pooled("binomial ~ x + z + g", data[data.g != "c"], "binomial")
    assert_allclose(results.params[["x", "z"]], rest.params[["x", "z"]], atol=1e-4)


def test_rare_levels_that_come_late_do_not_run_away():
    data = datasets.mixed(40_000, seed=2)
    data["g"] = np.where(data.index % 4000 == 7, "c", np.where(data.g == "c", "a", data.g))
    data.loc[(data.g == "c") & (data.index < 30_000), "binomial"] = 0
    data.loc[(data.g == "c") & (data.index > 30_000), "binomial"] = 1
    results = streamed(f"binomial ~ {FORMULA}", data, "binomial", 2000, sample_rows=2000)
    assert distance(results, pooled(f"binomial ~ {FORMULA}", data, "binomial")) < 0.1


def test_few_distinct_rows_give_the_mle_even_when_sorted_by_the_response():
    data = datasets.mixed(40_000).sort_values("binomial")
    formula = "binomial ~ k + C(g, levels=['a', 'b', 'c'])"
    results = streamed(formula, data, "binomial", 3000, sample_rows=1000)
    assert_close_to(results, pooled(formula, data, "binomial"))
