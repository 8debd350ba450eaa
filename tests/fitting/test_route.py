import logging

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

from modac import DistributedGLM, simulate


def test_the_log_tells_which_way_was_taken(caplog):
    data, _ = simulate(600, 3, nonzeros=2)
    with caplog.at_level(logging.INFO, "modac"):
        DistributedGLM.from_formula("y ~ .", data, "binomial").fit(rounds=1)
    (message,) = caplog.messages
    assert "own pilot" in message


@pytest.mark.filterwarnings("ignore::modac.errors.ModacWarning")
def test_an_iterator_of_unlike_pieces_has_the_pooled_dispersion():
    """Each piece's own line fits it better than the pooled one does."""
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 3, 20_000))
    data = pd.DataFrame(
        {"x": x, "y": np.exp(x + 0.1 * np.sin(4 * x)) * rng.gamma(100, 0.01, len(x))}
    )
    family = sm.families.Gamma(sm.families.links.Log())
    pieces = (data[start : start + 2000] for start in range(0, len(data), 2000))
    results = DistributedGLM.from_formula("y ~ x", pieces, family).fit()
    assert_allclose(results.bse, smf.glm("y ~ x", data, family=family).fit().bse, rtol=0.01)


def test_an_update_does_not_need_the_old_files(tmp_path):
    data, _ = simulate(3000, 3, nonzeros=2)
    paths = [tmp_path / f"{k}.parquet" for k in range(2)]
    for k, path in enumerate(paths):
        data[1000 * k : 1000 * (k + 1)].to_parquet(path)
    results = DistributedGLM.from_formula("y ~ .", paths, "binomial").fit()
    for path in paths:
        path.unlink()
    assert results.update(data[2000:]).nobs == 3000


@pytest.mark.filterwarnings("ignore:.*reject too often")
@pytest.mark.parametrize("pieces", [1, 2, 4])
def test_a_finite_estimate_with_a_slowly_settling_error_is_no_separation(pieces):
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"x": rng.lognormal(size=80)})
    data["y"] = rng.binomial(1, special.expit(data.x - 1.5))
    formula, frames = "y ~ bs(x, df=4)", [data[k::pieces] for k in range(pieces)]
    results = DistributedGLM.from_formula(formula, lambda: iter(frames), "binomial").fit()
    assert results.converged
    expected = smf.glm(formula, data, family=sm.families.Binomial()).fit()
    assert_allclose(results.bse, expected.bse, rtol=1e-3)


def test_slow_scoring_gives_way_to_the_observed_information(caplog):
    """Two huge values of x, at which the outcome is the unlikely one, make scoring crawl."""
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=3000), [25, 25])
    y = np.append(rng.random(3000) < -np.expm1(-np.exp(3 * x[:3000])), [0, 0])
    family = sm.families.Binomial(sm.families.links.CLogLog())
    with caplog.at_level(logging.INFO, "modac"):
        results = DistributedGLM(y, sm.add_constant(x), family, labelled=False).fit()
    assert any("observed information" in message for message in caplog.messages)
    assert results.converged

    design = sm.add_constant(x)
    rate = np.exp(design @ results.params)
    score = design.T @ np.where(y, rate / np.expm1(rate), -rate)
    expected = design.T * (rate**2 / np.expm1(rate)) @ design
    assert score @ np.linalg.solve(expected, score) < 1e-6
    assert_allclose(results.cov_params(), np.linalg.inv(expected), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::modac.errors.ModacWarning")
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_few_rows_for_each_column_still_take_quasi_newton_steps(family, caplog, monkeypatch):
    monkeypatch.setattr("modac.fitting.starts.pooled.LEAST_CELLS", 1000)
    data, _ = simulate(800, 80, family, nonzeros=4)
    y, x = data.y, sm.add_constant(data.drop(columns="y"))
    weights = np.arange(len(y)) % 3 + 1
    with caplog.at_level(logging.INFO, "modac"):
        results = DistributedGLM(y, x, family, freq_weights=weights).fit()
    assert any("quasi-Newton" in message for message in caplog.messages)
    expected = sm.GLM(y, x, results.family, freq_weights=weights).fit()
    assert np.abs((results.params - expected.params) / expected.bse).max() < 1e-3
    assert_allclose(results.bse, expected.bse, rtol=1e-3)
