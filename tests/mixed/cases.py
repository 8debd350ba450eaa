"""The models of reference/mixed.R."""

import numpy as np
import statsmodels.api as sm

from modac import DistributedGLM
from modac.sources.published.estimates import common_name
from tests import datasets

links = sm.families.links
HERDS = "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
SLEEP = "Reaction ~ Days + (Days | Subject)"
_IMMUNISED = "immun ~ kid2p + mom25p + C(ord) + rural + pcInd81"
_COUNTS = "y ~ lbase + trt + (1 | subject)"
CASES = {
    "sleep intercept": ("Reaction ~ Days + (1 | Subject)", "sleep", None),
    "sleep slope": (SLEEP, "sleep", None),
    "sleep apart": ("Reaction ~ Days + (Days || Subject)", "sleep", None),
    "sleep alone": ("Reaction ~ Days + (0 + Days | Subject)", "sleep", None),
    "herds": (HERDS, "herds", "binomial"),
    "herds probit": (HERDS, "herds", sm.families.Binomial(links.Probit())),
    "herds cloglog": (HERDS, "herds", sm.families.Binomial(links.CLogLog())),
    "verbal": ("r2 ~ Anger + Gender + btype + situ + (1 | id)", "verbal", "binomial"),
    "verbal slopes": ("r2 ~ Anger + btype + situ + (1 + situ | id)", "verbal", "binomial"),
    "communities": (f"{_IMMUNISED} + (1 | comm)", "children", "binomial"),
    "mothers": (f"{_IMMUNISED} + (1 | mom)", "children", "binomial"),
    "seizures": ("y ~ lbase * trt + lage + V4 + (1 | subject)", "seizures", "poisson"),
    "seizures slopes": ("y ~ lbase * trt + period + (period | subject)", "seizures", "poisson"),
    "seizures binomial": (_COUNTS, "seizures", sm.families.NegativeBinomial(alpha=0.2)),
    "seizures estimated": (_COUNTS, "seizures", "negative_binomial"),
    "melanoma": ("deaths ~ uvb + offset(log(expected)) + (uvb | nation)", "melanoma", "poisson"),
}


def model_of(name):
    formula, data, family = CASES[name]
    return DistributedGLM.from_formula(formula, getattr(datasets, data)(), family)


def in_our_order(values, results):
    """R's named values, in the order of the results' coefficients."""

    def key(name):
        return frozenset(common_name(name).split(":"))

    known = {key(name): value for name, value in values.items()}
    return np.array([known[key(name)] for name in results.params.index])


def assert_same_mixed(one, other, within=1e-5):
    assert list(one.params.index) == list(other.params.index)
    assert np.abs((one.params - other.params) / other.bse).max() < within
    np.testing.assert_allclose(one.bse, other.bse, rtol=max(within, 1e-3))
    np.testing.assert_allclose(one.cov_re, other.cov_re, rtol=10 * within, atol=1e-12)
    np.testing.assert_allclose(one.llf, other.llf, atol=within)


def clustered(seed=0, groups=30, size=20, sd=0.7):
    """`datasets.mixed`, with responses whose intercept and slope of x vary by site."""
    data, rng = datasets.mixed(groups * size, seed, groups), np.random.default_rng([seed, 1])
    effects = sd * rng.normal(size=(2, groups))[:, data.site]
    eta = 0.2 + effects[0] + (0.4 + effects[1] / 2) * data.x.to_numpy()
    return data.assign(
        gaussian=rng.normal(eta),
        binomial=rng.binomial(1, 1 / (1 + np.exp(-eta))),
        poisson=rng.poisson(np.exp(eta)),
        positive=rng.gamma(5, np.exp(eta / 2) / 5),
    )
