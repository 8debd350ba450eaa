import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

FAMILIES = {
    "gaussian": sm.families.Gaussian,
    "binomial": sm.families.Binomial,
    "poisson": sm.families.Poisson,
}
_REFERENCE = Path(__file__).parent / "reference"
R = json.loads((_REFERENCE / "values.json").read_text())
ANALYSIS = json.loads((_REFERENCE / "analysis.json").read_text())
MIXED = json.loads((_REFERENCE / "mixed.json").read_text())
R_TERMS = " + ".join(f"x{j}" for j in range(1, 9))


def r_data():
    return pd.read_csv(_REFERENCE / "simulated.csv")


def pooled(formula, data, family="gaussian", fit=None, **roles):
    """statsmodels' GLM on all rows, run to full convergence."""
    family = FAMILIES[family]() if isinstance(family, str) else family
    arrays = {role: data[name] if isinstance(name, str) else name for role, name in roles.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = smf.glm(formula, data, family=family, **arrays)
        return model.fit(tol=1e-12, tol_criterion="params", maxiter=300, **(fit or {}))


def assert_close_to(results, oracle, within=1e-3):
    """The same names in order, estimates within so many SEs, and SEs within that share."""
    assert list(results.params.index) == list(oracle.params.index)
    assert (
        np.max(np.abs(results.params - oracle.params).to_numpy() / oracle.bse.to_numpy()) < within
    )
    assert_allclose(results.bse, oracle.bse, rtol=within)


def assert_same(one, other, tolerance=1e-8):
    assert list(one.params.index) == list(other.params.index)
    assert_allclose(one.params, other.params, rtol=tolerance, atol=tolerance / 10)
    assert_allclose(one.bse, other.bse, rtol=tolerance)
    assert one.nobs == other.nobs
