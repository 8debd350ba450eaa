"""The default fit of much data takes few passes: its last round brings what the results need."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from modac import DistributedGLM
from modac.errors import SeparationWarning
from modac.fitting import last_round, route
from modac.fitting.starts import pooled as pooled_fit
from modac.sources.blocks.source import BlockSource
from tests import datasets
from tests.helpers import assert_close_to, pooled

DATA = datasets.mixed(20_000)
TERMS = "x + g + C(k)"
LINKS = sm.families.links
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}


@pytest.fixture(autouse=True)
def passes(monkeypatch):
    """The titles of the passes over the kept rows, which count as many."""
    monkeypatch.setattr(pooled_fit, "LEAST_CELLS", 0)
    monkeypatch.setattr(pooled_fit.PooledStart, "by_quasi_newton", lambda self: None)
    monkeypatch.setattr("modac.fitting.starts.subsample._CHEAP_SHARE", 0.2)
    monkeypatch.setattr("modac.fitting.extra_steps.LEAST_CELLS", 0)
    titles, reduce_rows = [], BlockSource.reduce_rows

    def recorded(self, task, execution, with_codes=False):
        titles.append(execution.title)
        return reduce_rows(self, task, execution, with_codes)

    monkeypatch.setattr(BlockSource, "reduce_rows", recorded)
    return titles


def fitted(formula, data, family, fit=None, **roles):
    pieces = [data[k::3] for k in range(3)]
    model = DistributedGLM.from_formula(formula, lambda: iter(pieces), family, **roles)
    return model.fit(**(fit or {}))


def assert_like_statsmodels(results, formula, family, fit, **roles):
    if "cov_kwds" in fit:
        fit = fit | {"cov_kwds": {"groups": DATA.cluster}}
    family = sm.families.Binomial() if family == "binomial" else family
    model = smf.glm(formula, DATA, family=family, **{role: DATA[roles[role]] for role in roles})
    oracle = model.fit(tol=1e-9, tol_criterion="params", **fit)
    assert results.converged
    assert_close_to(results, oracle, 1e-5)
    for name in ("llf", "deviance", "pearson_chi2", "null_deviance", "llnull"):
        assert_allclose(getattr(results, name), getattr(oracle, name), rtol=1e-7, err_msg=name)


@pytest.mark.parametrize(
    ("response", "family", "roles", "fit"),
    [
        ("binomial", sm.families.Binomial(), {}, {}),
        ("binomial", sm.families.Binomial(), {}, CLUSTERED),
        ("binomial", sm.families.Binomial(LINKS.Probit()), {"freq_weights": "f"}, {}),
        ("binomial", sm.families.Binomial(LINKS.CLogLog()), {}, {}),
        ("poisson", sm.families.Poisson(), {}, {"cov_type": "HC0"}),
        ("poisson", sm.families.Poisson(), {"exposure": "time"}, {"scale": 2.0}),
        ("poisson", sm.families.NegativeBinomial(alpha=0.5), {"var_weights": "w"}, {}),
    ],
)
def test_three_rounds_give_the_whole_summary(passes, response, family, roles, fit):
    formula = f"{response} ~ {TERMS}"
    results = fitted(formula, DATA, family, fit, **roles)
    assert_like_statsmodels(results, formula, family, fit, **roles)
    assert passes == ["sampling", "round 1", "round 2", "round 3"]
    assert results.rounds == 3


def test_an_estimated_dispersion_takes_a_pass_for_the_likelihood(passes):
    formula, family = f"positive ~ {TERMS}", sm.families.Gamma(LINKS.Log())
    assert_like_statsmodels(fitted(formula, DATA, family), formula, family, {})
    assert passes[-2:] == ["round 3", "measuring"]


@pytest.mark.parametrize("negligible", [last_round._NEGLIGIBLE_STEP, 0.0])
def test_a_round_that_was_not_the_last_leaves_nothing_behind(monkeypatch, passes, negligible):
    """Either the second round is wrongly taken for the last, or the last step is too long."""
    if negligible:
        monkeypatch.setattr("modac.fitting.starts.approach.NEAR", 1e9)
        monkeypatch.setattr(route, "NEAR", 1e9)
    monkeypatch.setattr(last_round, "_NEGLIGIBLE_STEP", negligible or -1.0)
    formula = f"binomial ~ {TERMS}"
    results = fitted(formula, DATA, "binomial", CLUSTERED)
    assert_like_statsmodels(results, formula, "binomial", CLUSTERED)
    assert passes[-2:] == ["covariance", "measuring"]


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_separated_level_takes_few_rounds(passes, family):
    data = DATA.assign(rare=np.where(DATA.index < 40, "yes", "no"))
    data[family] = data[family].where(data.rare == "no", 0)
    with pytest.warns(SeparationWarning, match="rare"):
        results = fitted(f"{family} ~ x + g + rare", data, family)
    rest = pooled(f"{family} ~ x + g", data[40:], family)
    assert_allclose(results.params[rest.params.index], rest.params, atol=1e-6)
    assert not results.converged and len(passes) <= 10


def test_a_level_that_only_looks_separated_gets_its_estimate(monkeypatch):
    """From a start far above its one event, the steps at first shrink as they would without it."""
    data = DATA.assign(rare=1.0 * (DATA.index < 3000))
    data["poisson"] = data.poisson.where(data.rare == 0, 0).mask(data.index == 0, 1)
    monkeypatch.setattr("modac.fitting.starts.approach._LARGEST_CORRECTION", 0.0)
    results = fitted("poisson ~ x + rare", data, "poisson")
    assert results.converged
    assert_close_to(results, pooled("poisson ~ x + rare", data, "poisson"))
