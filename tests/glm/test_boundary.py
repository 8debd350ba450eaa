"""Links with a bounded range, against a constrained optimiser."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize

from modac import DistributedGLM, combine, sites
from modac.errors import ConvergenceWarning, DataError, OptionError, SeparationWarning
from modac.lasso.path import Fits
from tests.helpers import assert_close_to, pooled

F, L = sm.families, sm.families.links
with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    # Each with the range of its linear predictor.
    CASES = {
        "binomial log": (F.Binomial(L.Log()), -np.inf, 0),
        "binomial logc": (F.Binomial(L.LogC()), -np.inf, 0),
        "binomial identity": (F.Binomial(L.Identity()), 0, 1),
        "poisson identity": (F.Poisson(L.Identity()), 0, np.inf),
        "poisson sqrt": (F.Poisson(L.Sqrt()), 0, np.inf),
        "negative binomial identity": (F.NegativeBinomial(L.Identity(), 0.3), 0, np.inf),
        "gamma inverse": (F.Gamma(), 0, np.inf),
        "gamma identity": (F.Gamma(L.Identity()), 0, np.inf),
        "inverse gaussian": (F.InverseGaussian(), 0, np.inf),
        "inverse gaussian inverse": (F.InverseGaussian(L.InversePower()), 0, np.inf),
        "tweedie sqrt": (F.Tweedie(L.Power(0.5), 1.3), 0, np.inf),
    }
LOG, IDENTITY = CASES["binomial log"][0], CASES["binomial identity"][0]


def draw(name, seed, n=300):
    """The truth has a log or logit link, so that the fitted link is pressed against its edge."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"x": rng.normal(size=n), "u": rng.uniform(0.5, 2, n), "t": rng.integers(0, 2, n)}
    )
    eta = -0.8 + (0.2 + 0.5 * (seed % 3)) * data.x + 0.3 * data.u + 0.5 * data.t
    if name.startswith("binomial"):
        return data.assign(y=1.0 * (rng.logistic(size=n) < eta))
    counts, amounts = rng.poisson(np.exp(eta)), rng.gamma(3, np.exp(eta) / 3)
    if name.startswith("tweedie"):
        return data.assign(y=counts * rng.gamma(3, 10, n))
    return data.assign(y=100 * amounts if name.startswith(("gamma", "inverse")) else counts)


def constrained(x, y, name):
    """The least deviance and where it lies, by SLSQP from the middle of the range."""
    family, low, high = CASES[name]
    middle = family.link(np.array([y.mean()]))[0]
    size, hair = abs(middle), 1e-11 * abs(middle)

    def deviance(beta):
        mean = family.link.inverse(np.clip(size * x @ beta, low + hair, high - hair))
        return (family.resid_dev(y, mean) ** 2).sum()

    start = np.linalg.lstsq(x, np.full(len(y), middle / size), rcond=None)[0]
    limits = optimize.LinearConstraint(x, (low + hair) / size, (high - hair) / size)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = optimize.minimize(
            lambda beta: deviance(beta) / deviance(start),
            start,
            method="SLSQP",
            constraints=limits,
            options={"ftol": 1e-14, "maxiter": 500},
        )
    return deviance(found.x), size * found.x


def fit(formula, data, family, partitions=None, **options):
    """The results, and the text of all warnings."""
    roles = {"offset": options.pop("offset", None)}
    model = DistributedGLM.from_formula(formula, data, family, partitions=partitions, **roles)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        results = model.fit(**options)
    assert all(w.category.__module__ == "modac.errors" for w in seen), seen[0].message
    return results, " ".join(str(w.message) for w in seen)


def assert_valid(results, name):
    eta, (_, low, high) = results.predict(which="linear"), CASES[name]
    assert low <= eta.min() and eta.max() <= high
    assert 0 <= results.deviance < 1e20


def check_all_methods(name, intercept, seed):
    data, family = draw(name, seed), CASES[name][0]
    formula = "y ~ x + u + t" if intercept else "y ~ 0 + x + u + t"
    x = data.assign(one=1.0)[["one", "x", "u", "t"][not intercept :]].to_numpy()
    least, where = constrained(x, data.y.to_numpy(), name)
    best, told = fit(formula, data, family, 1)
    assert_valid(best, name)
    assert best.deviance <= least * (1 + 1e-6)
    assert best.converged != ("boundary" in told)
    if best.deviance >= least * (1 - 1e-8):  # else the optimiser has stopped short
        assert_allclose(best.params, where, atol=0.01 * best.bse.max())
    for partitions, options in ((4, {}), (7, {"method": "mle"})):
        other, said = fit(formula, data, family, partitions, **options)
        assert_allclose(other.params, best.params, atol=2e-3 * best.bse.max())
        assert said == told
    for options in ({"rounds": 1}, {"rounds": 2}, {"method": "meta"}, {"method": "vote"}):
        rough, said = fit(formula, data, family, 4, **options)
        assert_valid(rough, name)
        if not said and rough.rounds == 1 and rough.method != "vote":
            assert np.abs((rough.params - best.params) / rough.bse).max() < 3


@pytest.mark.parametrize("seed", [0, 2])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_every_method_is_valid_and_the_default_finds_the_optimum(name, intercept, seed):
    check_all_methods(name, intercept, seed)


def arms(*events, n=40):
    y = np.concatenate([np.arange(n) < count for count in events])
    return pd.DataFrame(
        {"arm": np.repeat(list("abc"), n), "y": 1.0 * y, "site": np.arange(3 * n) % 2}
    )


@pytest.mark.parametrize(("family", "events"), [(LOG, 40), (IDENTITY, 40), (IDENTITY, 0)])
def test_an_arm_with_one_outcome_is_on_the_boundary_and_is_not_separation(family, events):
    results, told = fit("y ~ arm", arms(10, 20, events), family, 3)
    assert_allclose(results.predict({"arm": list("abc")}), [0.25, 0.5, events / 40], atol=1e-7)
    # R: glm(y ~ arm, binomial("log"), start = c(-1, 0, 0))
    assert_allclose(results.deviance, 100.438586, rtol=1e-8)
    assert "lies on the boundary" in told and "'arm[T.c]'" in told and "Separation" not in told
    for kept in (results, pickle.loads(pickle.dumps(results))):
        assert "(boundary)" in str(kept.summary())
    with pytest.raises(OptionError, match="boundary"):
        results.update(arms(10, 20, 30))
    assert "Separation" not in fit("y ~ arm", arms(10, 20, events), family, 3, rounds=1)[1]


def test_separation_and_a_boundary_together():
    results, told = fit("y ~ arm", arms(10, 0, 40), LOG, 3)
    assert "no finite estimate of 'arm[T.b]'." in told and "lies on the boundary" in told
    assert_allclose(results.params.iloc[[0, 2]], np.log([0.25, 4]), rtol=1e-6)


def test_site_intercepts_on_the_boundary():
    data = draw("binomial log", 2).assign(site=np.arange(300) % 2)
    results, told = fit("y ~ x + u + t", data, LOG, "site", varying="Intercept")
    expected, _ = fit("y ~ C(site) + x + u + t", data, LOG)
    assert "boundary" in told
    assert_allclose(results.params, expected.params[["x", "u", "t"]], atol=1e-5)
    assert_valid(results, "binomial log")
    once, _ = fit("y ~ x + u + t", data, LOG, "site", varying="Intercept", rounds=1)
    assert_valid(once, "binomial log")


def test_an_offset_that_makes_the_null_model_invalid():
    data = draw("binomial log", 0).assign(o=lambda d: 1.5 * d.x)
    results, _ = fit("y ~ x + u", data, LOG, 3, offset="o")
    assert_allclose(
        results.params + np.array([0, 1.5, 0]), fit("y ~ x + u", data, LOG)[0].params, atol=1e-4
    )
    assert results.deviance < results.null_deviance < 1e4


@pytest.mark.parametrize("rounds", ["auto", 1, 2])
def test_a_model_with_no_valid_coefficients_is_refused(rounds):
    with pytest.raises(DataError, match="keep every mean within the family's range"):
        fit("y ~ 0 + x", draw("gamma", 0), "gamma", 2, rounds=rounds)


def test_a_row_of_zeros_may_stay_on_the_edge():
    x = np.arange(60) % 4
    data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).poisson(2 * x)})
    results, told = fit("y ~ 0 + x", data, CASES["poisson identity"][0], 2)
    assert (results.params["x"], told) == (pytest.approx(data.y.sum() / x.sum()), "")


@pytest.mark.parametrize("name", ["binomial identity", "binomial log", "poisson identity"])
def test_a_lasso_against_an_edge_does_bounded_work(name, monkeypatch):
    calls, evaluate = [], Fits._evaluate
    monkeypatch.setattr(Fits, "_evaluate", lambda fits: calls.append(1) or evaluate(fits))
    fit("y ~ x + u + t", draw(name, 2), CASES[name][0], 4, rounds=1, n_jobs=1)
    assert 0 < len(calls) < 4 * 800


def test_without_the_rows_one_round_says_that_it_cannot_check():
    data = draw("gamma", 0)
    with pytest.warns(ConvergenceWarning, match="cannot tell"):
        combine(DistributedGLM.from_formula("y ~ x", data, "gamma").confidence_densities())
    assert "cannot tell" in fit("y ~ x", iter([data]), "gamma")[1]


@pytest.mark.filterwarnings("ignore::modac.errors.ConvergenceWarning")
@pytest.mark.parametrize(("seed", "inside"), [(0, True), (2, False)])
def test_a_study_converges_inside_the_range_and_names_the_boundary(seed, inside):
    data = draw("binomial log", seed)
    plan = sites.plan("y ~ x + u + t", family=LOG)
    for _ in range(40):
        summaries = [sites.site(plan, data[k::2], name=str(k)) for k in (0, 1)]
        results, plan = sites.combine(summaries), sites.next_plan(summaries)
        if results.converged or "(boundary)" in str(results.summary()):
            break
    assert results.converged == inside
    assert results.predict(data).max() <= 1
    if inside:
        assert_close_to(results, pooled("y ~ x + u + t", data, LOG))
    else:
        assert "lies on the boundary" in str(results.summary())


@pytest.mark.parametrize("rounds", ["auto", 1])
@pytest.mark.parametrize("power", [1.1, 1.5, 1.7, 1.9, 1.99])
def test_a_tweedie_level_without_claims_is_separation(power, rounds):
    data = arms(10, 20, 0).assign(y=lambda d: d.y * (1 + d.index % 7) * 100)
    model = DistributedGLM.from_formula("y ~ arm", data, F.Tweedie(var_power=power), partitions=3)
    with pytest.warns(SeparationWarning, match=r"estimate of 'arm\[T.c\]'\."):
        results = model.fit(rounds=rounds)
    if rounds == "auto":
        assert_allclose(np.exp(results.params.iloc[0]), data.y[:40].mean(), rtol=1e-4)


@pytest.mark.parametrize(
    ("family", "y", "limit"),
    [
        (F.Gamma, 6.0, np.inf),
        (F.InverseGaussian, 60.0, np.inf),
        (lambda: F.Poisson(L.Sqrt()), 0.5, 0),
    ],
)
@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
def test_an_interval_that_crosses_the_edge_still_contains_its_estimate(family, y, limit):
    data = pd.DataFrame({"g": ["a"] * 20 + ["b"], "y": [1.0, 9.0] * 10 + [y]})
    predicted = fit("y ~ g", data, family())[0].get_prediction({"g": ["a", "b"]})
    low, high = predicted.conf_int().T
    assert (
        (low >= 0).all()
        and (low < predicted.predicted).all()
        and (predicted.predicted < high).all()
    )
    assert limit in (low[1], high[1])
