"""Fewer nodes for large groups give the likelihood that many would."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from modac import DistributedGLM
from modac.glm import Loss, Rows
from modac.mixed import quadrature
from modac.mixed.batches import GroupBatch
from modac.mixed.model import MixedModel
from modac.numerics.matrix import RowMatrix
from tests.mixed.cases import assert_same_mixed

families, links = sm.families, sm.families.links
FAMILIES = {
    "logit": families.Binomial(),
    "probit": families.Binomial(links.Probit()),
    "cloglog": families.Binomial(links.CLogLog()),
    "poisson": families.Poisson(),
    "negative binomial": families.NegativeBinomial(alpha=0.5),
    "gamma": families.Gamma(links.Log()),
}


def drawn(rng, family, eta):
    mean = family.link.inverse(eta)
    if isinstance(family, families.Binomial):
        return 1.0 * rng.binomial(1, mean)
    if isinstance(family, families.Gamma):
        return mean * rng.gamma(3, 1 / 3, len(eta))
    return 1.0 * rng.poisson(mean * rng.gamma(2, 0.5, len(eta)))


def one_group(name, size, intercept, sd, column, seed):
    """Its quadrature with up to 25 nodes, and its penalised deviance as a function of u."""
    rng, family = np.random.default_rng(seed), FAMILIES[name]
    x, loss = np.column_stack([np.ones(size), rng.standard_t(6, size) / 2]), Loss(family)
    fixed, z = x @ [intercept, 0.3], x[:, column]
    y = drawn(rng, family, fixed + sd * rng.normal() * z)
    model = MixedModel(loss, np.eye(2)[0], np.eye(2)[:, [column]], np.ones((1, 1), bool), 25)
    batch = GroupBatch([0], (Rows(RowMatrix.of(x), y, np.ones(size), np.zeros(size)),))
    at = model.unpack(np.array([intercept, 0.3, sd]))
    return quadrature.AdaptiveQuadrature(batch, model, at, np.zeros(2)), (fixed, sd * z, y)


@given(
    st.sampled_from(list(FAMILIES)),
    st.sampled_from([3, 30, 300, 3000]),
    st.sampled_from([-4.0, -1.0, 0.0]),
    st.sampled_from([0.02, 0.3, 1.0]),
    st.integers(0, 1),
    st.integers(0, 10**6),
)
def test_fewer_nodes_agree_with_the_trapezoid_rule(name, size, intercept, sd, column, seed):
    found, (fixed, z, y) = one_group(name, size, intercept, sd, column, seed)
    if len(found.t) == 25:
        return
    loss, step = found.at.loss, 0.25 * found.width[0]
    u = found.modes.u[0] + step * np.arange(-48, 49)
    deviances = loss.deviance(fixed + np.outer(u, z), y).sum(axis=1)
    integral = special.logsumexp(-(deviances + u**2) / 2) + np.log(step / np.sqrt(2 * np.pi))
    rows = Rows(RowMatrix.of(np.empty((size, 0))), y, np.ones(size), np.zeros(size))
    saturated = loss.loglike(rows, fixed, 1.0) + loss.deviance(fixed, y).sum() / 2
    assert_allclose(found.llf, saturated + integral, rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize(("size", "sd", "nodes"), [(20_000, 1.0, 4), (1000, 1.0, 7), (2, 3.0, 25)])
def test_the_larger_the_group_the_fewer_the_nodes(size, sd, nodes):
    assert len(one_group("logit", size, -1.0, sd, 0, seed=0)[0].t) == nodes


@pytest.mark.parametrize("name", ["logit", "gamma"])
def test_a_mixture_of_sizes_gives_the_fit_with_all_nodes(name, monkeypatch):
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(32), [9000, 9000, *[200] * 5, *[3] * 25])
    data = pd.DataFrame({"site": site, "x": rng.normal(size=len(site))})
    eta = (data.x / 2 - 1 + rng.normal(size=32)[site]).to_numpy()
    data["y"] = drawn(rng, FAMILIES[name], eta)
    model = DistributedGLM.from_formula("y ~ x + (1 | site)", data, FAMILIES[name])
    results = model.fit()
    monkeypatch.setattr(quadrature, "nodes_needed", lambda parts, modes, at, most: most)
    assert_same_mixed(results, model.fit(), 1e-6)
