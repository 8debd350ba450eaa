"""The marginal likelihood against plain integration, and its derivatives against differences."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from modac import DistributedGLM
from modac.glm import Loss, Rows
from modac.likelihoods.mixed import MixedLikelihood
from modac.mixed import batches
from modac.mixed.batches import GroupBatch
from modac.mixed.model import MixedModel
from modac.numerics.matrix import RowMatrix
from tests.mixed.cases import assert_same_mixed, clustered

families, links = sm.families, sm.families.links
LOSSES = {
    "logit": (families.Binomial(), "binomial", None),
    "poisson": (families.Poisson(), "poisson", None),
    "probit": (families.Binomial(links.Probit()), "binomial", None),
    "cloglog": (families.Binomial(links.CLogLog()), "binomial", None),
    "gamma": (families.Gamma(links.Log()), "positive", "phi"),
    "alpha": (families.NegativeBinomial(alpha=0.5), "poisson", "alpha"),
}


@given(
    st.sampled_from(list(LOSSES)),
    st.sampled_from([(1, 1), (1, 2), (1, 7), (2, 1), (3, 1)]),
    st.integers(0, 1000),
)
def test_the_score_and_information_are_the_derivatives(name, shape, seed):
    (family, response, extra), (q, nodes) = LOSSES[name], shape
    data, rng = clustered(seed, 3, 20), np.random.default_rng(seed)
    x = np.column_stack([np.ones(60), data.x, data.z, data.w])
    rows = Rows(
        RowMatrix.of(x), 1.0 * data[response].to_numpy(), 1.0 * data.f.to_numpy(), data.o.to_numpy()
    )
    batch = GroupBatch(range(5), (rows,), np.array([1, 9, 0, 20, 30]))
    model = MixedModel(Loss(family), np.eye(4)[0], np.eye(4)[:, :q], np.tri(q) > 0, nodes, extra)
    point = model.pack(rng.normal(size=4) / 5, np.tril(rng.normal(size=(q, q))) / 2, 0.7)

    def at(point):
        likelihood = MixedLikelihood(model, center=np.array([0, 0.5, 2, 1]))
        return likelihood.expand(batch, point).quadratic.uncentered()

    found, h = at(point), 2e-5
    sides = [(at(point - step), at(point + step)) for step in h * np.eye(len(point))]
    score = [(below.deviance - above.deviance) / (4 * h) for below, above in sides]
    information = [(below.score - above.score) / (2 * h) for below, above in sides]
    assert_allclose(found.score, score, atol=1e-5 * np.abs(score).max())
    assert_allclose(found.gram, information, atol=1e-4 * np.abs(information).max())


DENSITIES = {
    "gamma": (families.Gamma(links.Log()), lambda y, m, s: stats.gamma.logpdf(y, 1 / s, 0, m * s)),
    "inverse gaussian": (
        families.InverseGaussian(links.Log()),
        lambda y, m, s: stats.invgauss.logpdf(y, m * s, 0, 1 / s),
    ),
    "log normal mean": (
        families.Gaussian(links.Log()),
        lambda y, m, s: stats.norm.logpdf(y, m, s**0.5),
    ),
    "inverse link": (families.Gamma(), lambda y, m, s: stats.gamma.logpdf(y, 1 / s, 0, m * s)),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_a_family_with_a_dispersion_maximises_the_integrated_likelihood(name):
    (family, logpdf), data = DENSITIES[name], clustered(1, 12, 15, 0.3)
    results = DistributedGLM.from_formula("positive ~ x + (1 | site)", data, family).fit()
    grid, member = np.linspace(-6, 6, 301), np.eye(12)[data.site]

    def llf(point):
        eta = (point[0] + point[1] * data.x.to_numpy())[:, None] + point[2] * grid
        with np.errstate(all="ignore"):
            rows = logpdf(data.positive.to_numpy()[:, None], family.link.inverse(eta), point[3])
        groups = member.T @ np.nan_to_num(rows, nan=-1e6, neginf=-1e6) + stats.norm.logpdf(grid)
        return special.logsumexp(groups + np.log(grid[1] - grid[0]), axis=1).sum()

    point = np.r_[results.params, np.sqrt(results.cov_re.iloc[0, 0]), results.scale]
    assert_allclose(results.llf, llf(point), atol=1e-5)
    hessian = sm.tools.numdiff.approx_hess(point, llf)
    score = optimize.approx_fprime(point, llf, 1e-8)
    assert score @ np.linalg.solve(-hessian, score) < 1e-6
    assert_allclose(results.bse, np.sqrt(np.diag(np.linalg.inv(-hessian)))[:2], rtol=1e-3)
    plain = optimize.minimize(
        lambda v: -llf([v[0], v[1], 0, np.exp(v[2])]), [*point[:2], -1.5], method="Nelder-Mead"
    )
    assert_allclose(results.variance_test().statistic, 2 * (results.llf + plain.fun), atol=1e-3)


@pytest.mark.parametrize("reml", [True, False])
def test_the_linear_model_is_statsmodels_mixedlm(reml):
    data = clustered(2)
    ours = DistributedGLM.from_formula("gaussian ~ x + g + (x | site)", data).fit(reml=reml)
    theirs = sm.MixedLM.from_formula("gaussian ~ x + g", data, re_formula="x", groups="site").fit(
        reml=reml, gtol=1e-8
    )
    assert_allclose([ours.llf, ours.scale], [theirs.llf, theirs.scale], rtol=1e-5)
    assert_allclose(ours.params, theirs.fe_params, rtol=1e-4)
    assert_allclose(ours.cov_re, theirs.cov_re, rtol=1e-3)
    assert_allclose(ours.random_effects.loc[3], theirs.random_effects[3], rtol=1e-3)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_frequency_weights_repeat_rows(family):
    data, formula = clustered(3), f"{family} ~ x + (x | site)"
    weighted = DistributedGLM.from_formula(formula, data, family, freq_weights="f").fit()
    repeated = DistributedGLM.from_formula(formula, data.loc[data.index.repeat(data.f)], family)
    assert_same_mixed(weighted, repeated.fit())


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_units_and_centres_do_not_matter(family):
    data = clustered(4).eval("year = 2000 + 5 * x").eval("tiny = x / 1e6")
    fits = [
        DistributedGLM.from_formula(f"{family} ~ z + {x} + ({x} | site)", data, family).fit(
            reml=False
        )
        for x in ("x", "year", "tiny")
    ]
    for fit, factor in zip(fits[1:], (5, 1e-6), strict=True):
        assert fit.converged
        assert_allclose(fit.llf, fits[0].llf, atol=1e-5)
        assert_allclose(fit.tvalues.iloc[1:], fits[0].tvalues.iloc[1:], rtol=1e-3)
        assert_allclose(fit.fittedvalues, fits[0].fittedvalues, atol=1e-3, rtol=1e-3)
        slopes = (one.conf_int_re().iloc[1] for one in (fit, fits[0]))
        assert_allclose(factor * next(slopes), next(slopes), rtol=5e-3)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_groups_that_are_read_in_parts(family, monkeypatch):
    model = DistributedGLM.from_formula(f"{family} ~ x + (1 | site)", clustered(5, 10, 50), family)
    whole = model.fit(n_jobs=1)
    assert (model.fit(n_jobs=2).params == whole.params).all()
    monkeypatch.setattr(batches, "BATCH_ROWS", 16)
    monkeypatch.setattr(batches, "_KEPT_ROWS", 30)
    monkeypatch.setattr(batches, "_HELD_CELLS", 500)
    assert_same_mixed(model.fit(), whole, 1e-9)


@pytest.mark.filterwarnings("ignore:The variance of .* degrees of freedom")
@given(
    st.sampled_from(["binomial", "poisson"]), st.integers(0, 10**4), st.sampled_from([0, 0.5, 3])
)
def test_small_and_uneven_data_converge_above_the_plain_fit(family, seed, sd):
    data = clustered(seed, 15, 8, sd)
    data = data[data[family] < 1e4]
    model = DistributedGLM.from_formula(f"{family} ~ x", data, family, partitions="site")
    one, two = model.fit(random="Intercept", nodes=1), model.fit(random="1 + x")
    assert one.converged
    assert two.converged
    assert two.llf > one.llf - 1e-5 > model.fit().llf - 2e-5
