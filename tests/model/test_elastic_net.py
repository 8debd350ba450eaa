"""The elastic net where unpenalised columns are separated, against a linear program."""

import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from modac import DistributedGLM
from modac.errors import SeparationWarning

FAMILIES = {
    "logit": families.Binomial(),
    "probit": families.Binomial(links.Probit()),
    "cloglog": families.Binomial(links.CLogLog()),
    "poisson": families.Poisson(),
    "negative binomial": families.NegativeBinomial(alpha=0.5),
    "tweedie": families.Tweedie(var_power=1.5),
}
KINDS = ("level", "baseline", "mixture", "none")
FORMULA = "y ~ g + u + v + x + z"
ALPHA = np.array([0, 0, 0, 0, 0, 0.01, 0.01])


def sample(family, kind, seed, n=150):
    """Rows in which a level, the baseline level or the difference u - v gives only zeros."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["u", "v", "x", "z"])
    data["g"] = rng.choice(list("abc"), n)
    mean = np.exp(0.6 * data.x)
    is_binary = isinstance(family, families.Binomial)
    data["y"] = rng.binomial(1, mean / (1 + mean)) if is_binary else rng.poisson(mean)
    if kind == "mixture":
        data["v"] = data.u + (rng.random(n) < 0.2) * rng.uniform(0.5, 2, n)
    zero = {"level": data.g == "c", "baseline": data.g == "a", "mixture": data.v > data.u}
    data["y"] *= ~zero[kind] if kind in zero else 1
    return data


def infinite(x, y, is_binary):
    """The columns that have a part in some direction along which the likelihood never falls."""
    side = np.where(y == 0, -1.0, (y == 1) * float(is_binary))[:, None]
    matrix, edge = x.to_numpy(), side[:, 0] != 0
    cone = {"A_ub": -(side * matrix)[edge], "b_ub": np.zeros(edge.sum()), "bounds": (-1, 1)}
    cone |= {"A_eq": matrix[~edge], "b_eq": np.zeros((~edge).sum())}
    return tuple(
        name
        for name, unit in zip(x, np.eye(x.shape[1]), strict=True)
        if any(optimize.linprog(sign * unit, **cone).fun < -1e-6 for sign in (1, -1))
    )


def fitted(data, family, alpha=ALPHA, **options):
    model = DistributedGLM.from_formula(FORMULA, data, family)
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        results = model.fit_regularized(alpha=alpha, **options)
    return results, shown


def assert_stationary(results, data, family, alpha, l1_wt, atol):
    x, coef = patsy.dmatrix(FORMULA[4:], data), results.params.to_numpy()
    eta = x @ coef
    mean = np.clip(family.link.inverse(eta), 1e-15, None)
    score = (data.y.to_numpy() - mean) * family.link.inverse_deriv(eta) / family.variance(mean)
    slope = score @ x / len(data) - alpha * (1 - l1_wt) * coef
    bound = alpha * l1_wt
    wanted = np.where(coef == 0, np.clip(slope, -bound, bound), bound * np.sign(coef))
    assert_allclose(slope, wanted, atol=atol)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", FAMILIES)
def test_separation_is_named_in_any_order_of_the_rows(name, kind):
    family, seed = FAMILIES[name], list(FAMILIES).index(name)
    data, l1_wt = sample(family, kind, seed), (1.0, 0.5, 0.0)[seed % 3]
    x = patsy.dmatrix("g + u + v", data, return_type="dataframe")
    wanted = infinite(x, data.y.to_numpy(), isinstance(family, families.Binomial))
    assert bool(wanted) == (kind != "none")
    penalised = []
    for order in range(3):
        results, shown = fitted(data.sample(frac=1, random_state=order), family, L1_wt=l1_wt)
        assert [one.category for one in shown] == [SeparationWarning] * bool(wanted)
        assert all(f"of {', '.join(map(repr, wanted))}." in str(one.message) for one in shown)
        assert results.converged == (not wanted)
        assert_stationary(results, data, family, ALPHA, l1_wt, 1e-4 if wanted else 1e-7)
        penalised.append(results.params[["x", "z"]])
    assert_allclose(penalised[1:], penalised[:1] * 2, atol=1e-7)


def test_separation_is_named_from_a_start_that_is_far_along_it():
    data = sample(FAMILIES["logit"], "level", 0)
    results, shown = fitted(data, "binomial", start_params=[0, 0, -800, 0, 0, 0, 0])
    assert [one.category for one in shown] == [SeparationWarning]
    assert_allclose(results.params[-2:], fitted(data, "binomial")[0].params[-2:], atol=1e-5)


def test_a_start_at_which_the_likelihood_is_flat_still_leads_to_the_minimum():
    data = sample(FAMILIES["logit"], "none", 0)
    results, shown = fitted(data, "binomial", start_params=[60, -60, -60, 0, 0, 0, 0])
    assert results.converged and not shown
    assert_stationary(results, data, FAMILIES["logit"], ALPHA, 1.0, 1e-7)


def test_a_penalised_column_may_separate_but_an_intercept_may_not():
    data, alpha = sample(FAMILIES["logit"], "none", 0), [0, *[1e-6] * 6]
    results, shown = fitted(data.assign(y=data.x > 0), "binomial", alpha)
    assert results.converged and not shown
    (shown,) = fitted(data.assign(y=1), "binomial", alpha)[1]
    assert "of 'Intercept'." in str(shown.message)


def test_separation_is_named_on_every_source(anywhere):
    with pytest.warns(SeparationWarning, match=r"of 'u', 'v'\."):
        data = anywhere(sample(FAMILIES["poisson"], "mixture", 1))
        DistributedGLM.from_formula(FORMULA, data, "poisson").fit_regularized(alpha=ALPHA)
