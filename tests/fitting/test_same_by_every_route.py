"""The same hard rows give the same answer from memory, files, a function and Dask."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from modac import DistributedGLM

FORMULA, ROWS, PIECES = "y ~ x + skewed + level", 1500, 3
FAMILIES = {
    "gaussian": families.Gaussian(),
    "gaussian-log": families.Gaussian(links.Log()),
    "logit": families.Binomial(),
    "probit": families.Binomial(links.Probit()),
    "cloglog": families.Binomial(links.CLogLog()),
    "poisson": families.Poisson(),
    "poisson-sqrt": families.Poisson(links.Sqrt()),
    "negative-binomial": families.NegativeBinomial(alpha=0.5),
    "estimated-alpha": "negative_binomial",
    "gamma": families.Gamma(links.Log()),
    "inverse-gaussian": families.InverseGaussian(links.Log()),
    "tweedie": families.Tweedie(var_power=1.5),
}
COVARIANCES = [
    {},
    {"cov_type": "HC1"},
    {"cov_type": "HC3"},
    {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}},
]


def hard_rows(name, seed):
    """With outliers in x, a rare level, some tiny weights and some missing values."""
    rng = np.random.default_rng(seed)
    x, skewed = rng.standard_t(4, ROWS), rng.lognormal(size=ROWS)
    mean = np.exp(1 + 0.4 * np.tanh(x) + 0.1 * np.log(skewed))
    if name in ("logit", "probit", "cloglog"):
        y = rng.binomial(1, mean / (3 + mean))
    elif name in ("gaussian", "gaussian-log", "gamma", "inverse-gaussian"):
        y = mean * rng.gamma(4, 0.25, ROWS)
    else:
        y = rng.negative_binomial(2, 2 / (2 + mean))
    columns = {
        "y": y,
        "x": np.where(rng.random(ROWS) < 0.02, np.nan, x),
        "skewed": skewed,
        "level": rng.choice(["a", "b", "rare"], ROWS, p=[0.58, 0.4, 0.02]),
        "weight": np.where(rng.random(ROWS) < 0.1, 1e-9, 1.0),
        "clinic": rng.integers(0, 80, ROWS),
    }
    return pd.DataFrame(columns)


def by_route(route, data, folder):
    pieces = [data.iloc[rows] for rows in np.array_split(np.arange(ROWS), PIECES)]
    if route == "function":
        return lambda: iter(pieces)
    if route == "dask":
        return pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=PIECES)
    for k, piece in enumerate(pieces):
        piece.to_parquet(folder / f"{k}.parquet")
    return folder


def fitted(data, name, covariance):
    """The results, and the kinds of warning that the fit and its summary gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = DistributedGLM.from_formula(
            FORMULA, data, FAMILIES[name], var_weights="weight", missing="drop"
        )
        results = model.fit(**covariance)
        results.summary()
    return results, {warning.category for warning in caught}


@pytest.mark.parametrize("route", ["files", "function", "dask"])
@pytest.mark.parametrize(("seed", "name"), list(enumerate(FAMILIES)))
def test_the_answer_does_not_depend_on_the_route(seed, name, route, tmp_path):
    data = hard_rows(name, seed)
    covariance = COVARIANCES[(seed + len(route)) % len(COVARIANCES)]
    expected, expected_warnings = fitted(data, name, covariance)
    found, found_warnings = fitted(by_route(route, data, tmp_path), name, covariance)
    assert found.converged and expected.converged
    assert found.nobs == expected.nobs == data.x.count()
    assert_allclose((found.params - expected.params) / expected.bse, 0, atol=2e-3)
    assert_allclose(found.bse, expected.bse, rtol=1e-3)
    for measure in ("deviance", "null_deviance", "pearson_chi2", "llf", "scale"):
        assert_allclose(getattr(found, measure), getattr(expected, measure), rtol=1e-4)
    assert found_warnings == expected_warnings
