import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from modac import DistributedGLM, simulate
from modac.lasso import tuning
from modac.lasso.path import Fits, Point
from modac.lasso.tuning import fold_labels
from tests.helpers import FAMILIES, R_TERMS, R, r_data


def pilot(formula, family, roles=None, **options):
    model = DistributedGLM.from_formula(formula, r_data(), family, partitions=1, **(roles or {}))
    return model.confidence_densities(alpha=0.02, **options)[0].pilot


@pytest.mark.parametrize("family", FAMILIES)
def test_equals_glmnet(family):
    formula, glmnet = f"{family} ~ {R_TERMS}", R["lasso"][family]
    assert_allclose(pilot(formula, family), glmnet["plain"], atol=1e-6)
    assert_allclose(pilot(formula, family, adaptive=True), glmnet["adaptive"], atol=1e-6)
    assert_allclose(pilot(formula + " - 1", family), glmnet["no_intercept"], atol=1e-6)
    weighted = pilot(formula, family, {"var_weights": "w", "offset": "o"})
    assert_allclose(weighted, glmnet["weighted"], atol=1e-6)


# glmnet rescales a Gaussian response before it applies the ridge part; the KKT test covers that.
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_elastic_net_equals_glmnet(family):
    found = pilot(f"{family} ~ {R_TERMS}", family, L1_wt=0.4)
    assert_allclose(found, R["lasso"][family]["elastic"], atol=1e-6)


def assert_kkt(x, y, weights, family, density, l1_wt):
    w, b = weights / weights.sum(), density.pilot.to_numpy()
    eta = x @ b
    mu = family.link.inverse(eta)
    score = w * (y - mu) * family.link.inverse_deriv(eta) / family.variance(mu)
    assert abs(score.sum()) < 1e-7
    centred = x[:, 1:] - w @ x[:, 1:]
    sd = np.sqrt(w @ centred**2)
    scaled = b[1:] * sd
    pull = score @ centred / sd - density.alpha * (1 - l1_wt) * scaled
    bound, active = density.alpha * l1_wt, scaled != 0
    assert_allclose(pull[active], bound * np.sign(scaled[active]), atol=1e-6 * density.alpha)
    assert (np.abs(pull[~active]) <= bound + 1e-6 * density.alpha).all()


@given(
    family=st.sampled_from(list(FAMILIES)),
    n=st.integers(30, 200),
    p=st.integers(3, 90),
    rho=st.sampled_from([0.0, 0.8, 0.99]),
    alpha=st.sampled_from([0.003, 0.05, 1.0, "cv"]),
    l1_wt=st.sampled_from([1.0, 0.5, 0.0]),
    seed=st.integers(0, 1000),
)
def test_meets_its_kkt_conditions(family, n, p, rho, alpha, l1_wt, seed):
    data, _ = simulate(n, p, family, rho=rho, nonzeros=3, seed=seed)
    rng = np.random.default_rng(seed)
    x = sm.add_constant(data.to_numpy()[:, 1:] * 10.0 ** rng.integers(-4, 5, p))
    x[:, -1] = x[:, 1]
    y, weights = data.y.to_numpy(), rng.uniform(0.2, 3, n)
    model = DistributedGLM(y, x, family, partitions=1, var_weights=weights)
    (density,) = model.confidence_densities(alpha=alpha, L1_wt=l1_wt)
    assert_kkt(x, y, weights, FAMILIES[family](), density, l1_wt)


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("binomial", sm.families.Binomial(sm.families.links.Probit())),
        ("positive", sm.families.Gamma(sm.families.links.Log())),
        ("poisson", sm.families.NegativeBinomial(alpha=0.5)),
    ],
)
def test_other_links_meet_their_kkt_conditions(data, response, family):
    x, y = sm.add_constant(data[["x", "z", "k", "w"]].to_numpy()), data[response].to_numpy()
    (density,) = DistributedGLM(y, x, family, partitions=1).confidence_densities()
    assert_kkt(x, y, np.ones(len(y)), family, density, 1.0)


@pytest.mark.parametrize("family", FAMILIES)
def test_cross_validation_agrees_with_separate_exact_fits(family):
    data, _ = simulate(300, 40, family, rho=0.5, nonzeros=4, effect=0.4, seed=3)
    x, y = sm.add_constant(data.to_numpy()[:, 1:]), data.y.to_numpy()
    results = DistributedGLM(y, x, family, partitions=1).fit(rounds=1)
    curve, folds = results._estimate.combined.infos[0].curve, fold_labels(len(y), 0)
    law, exact = FAMILIES[family](), np.zeros(len(curve.alphas))
    for fold in range(10):
        train = DistributedGLM(y[folds != fold], x[folds != fold], family, partitions=1)
        for index, alpha in enumerate(curve.alphas):
            b = train.confidence_densities(alpha=alpha)[0].pilot.to_numpy()
            exact[index] += law.deviance(y[folds == fold], law.fitted(x[folds == fold] @ b)) / len(
                y
            )
    assert_allclose(curve.deviance, exact, rtol=0.02)
    chosen = list(curve.alphas).index(results.partitions.alpha[0])
    assert chosen == curve.deviance.argmin()
    assert exact[chosen] < exact.min() * 1.002


def curve_of(family, n, p):
    data, _ = simulate(n, p, family, nonzeros=4, effect=0.3, seed=1)
    model = DistributedGLM(data.y, sm.add_constant(data.drop(columns="y")), family, partitions=1)
    return model.fit(rounds=1)._estimate.combined.infos[0].curve


@pytest.mark.parametrize("family", FAMILIES)
def test_most_penalties_on_the_path_take_one_step(family, monkeypatch):
    sizes, evaluate = [], Fits._evaluate
    monkeypatch.setattr(
        Fits, "_evaluate", lambda fits: sizes.append(len(fits.coef)) or evaluate(fits)
    )
    penalties = len(curve_of(family, 3000, 30).alphas)
    assert penalties <= sizes.count(tuning.FOLDS + 1) < 1.4 * penalties


@pytest.mark.parametrize("wrong", [0.0, -3.0, 1e6, np.nan])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_bad_guess_of_the_next_fit_does_not_change_the_curve(family, wrong, monkeypatch):
    expected = curve_of(family, 400, 20)

    def guess(recent):
        return Point(wrong * recent[0].coef, wrong * recent[0].gradient) if recent else None

    monkeypatch.setattr(tuning, "_next_on_path", guess)
    found = curve_of(family, 400, 20).deviance
    shared = min(len(found), len(expected.deviance))
    assert_allclose(found[:shared], expected.deviance[:shared], rtol=0.02)
    assert found.min() == pytest.approx(expected.deviance.min(), rel=0.002)


@pytest.mark.parametrize("rounds", [1, "auto"])
def test_the_seed_decides_the_result_and_the_threads_do_not(data, rounds):
    model = DistributedGLM.from_formula("binomial ~ x + z + g * h", data, "binomial", partitions=7)
    first, *others = (model.fit(rounds=rounds, seed=5, n_jobs=jobs) for jobs in (1, 2, 5, -1))
    for other in others:
        assert first.params.equals(other.params)
        assert first.cov_params().equals(other.cov_params())
    assert not first.params.equals(model.fit(rounds=rounds, seed=6).params)
