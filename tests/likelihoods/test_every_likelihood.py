"""What every likelihood must do. A new one needs only its line in `CASES`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from modac.glm import Loss, Rows
from modac.glm.families import make_family
from modac.glm.rows import HeldPartition
from modac.likelihoods.extended import ExtendedLikelihood
from modac.likelihoods.firth import FirthLikelihood, Leverages
from modac.likelihoods.glm import GLMLikelihood
from modac.likelihoods.mixed import MixedLikelihood
from modac.likelihoods.negative_binomial import NegativeBinomialLikelihood
from modac.method.partition_model import PartitionModel
from modac.mixed.model import MixedModel
from modac.numerics.matrix import RowMatrix
from tests.likelihoods.beta_regression import Beta

N, CONSTANT, COEF = 80, np.array([1.0, 0.0, 0.0]), np.array([0.9, 0.2, -0.1])
RESPONSES = {
    "real": lambda rng, eta: rng.normal(eta),
    "binary": lambda rng, eta: 1.0 * (rng.random(N) < expit(eta)),
    "counts": lambda rng, eta: 1.0 * rng.negative_binomial(2, 2 / (2 + np.exp(eta))),
    "positive": lambda rng, eta: rng.gamma(3, np.exp(eta) / 3),
    "shares": lambda rng, eta: rng.beta(5 * expit(eta), 5 * expit(-eta)),
}


class Case(NamedTuple):
    """Where the information is the expected one, it is not the derivative of the score.

    The rows of a likelihood that `links_rows` do not count one by one.
    """

    likelihood: object
    response: str
    point: np.ndarray = COEF
    is_observed: bool = True
    links_rows: bool = False


def model(*family, varying=None):
    return PartitionModel(Loss(make_family(*family)), CONSTANT, varying)


def with_alpha(alpha, link="log"):
    likelihood = NegativeBinomialLikelihood(model("negativebinomial", link, 1.0))
    return Case(likelihood, "counts", np.append(COEF, alpha))


def mixed(family, response, nodes, extra=None):
    intercept, free = CONSTANT[:, None], np.ones((1, 1), dtype=bool)
    marginal = MixedModel(Loss(make_family(*family)), CONSTANT, intercept, free, nodes, extra)
    point = np.append(COEF, [0.7, -0.8] if extra else [0.7])
    return Case(MixedLikelihood(marginal, np.zeros(3)), response, point, links_rows=True)


def firth(response, *family):
    return Case(FirthLikelihood(model(*family), Leverages(COEF / 2, np.eye(3) / 5)), response)


OWN_INTERCEPT = CONSTANT > 0
CASES = {
    "linear": Case(GLMLikelihood(model("gaussian")), "real"),
    "logistic": Case(GLMLikelihood(model("binomial")), "binary"),
    "Poisson": Case(GLMLikelihood(model("poisson")), "counts"),
    "probit": Case(GLMLikelihood(model("binomial", "probit")), "binary", is_observed=False),
    "gamma": Case(GLMLikelihood(model("gamma", "log")), "positive", is_observed=False),
    "own intercept": Case(
        GLMLikelihood(model("binomial", varying=OWN_INTERCEPT)), "binary", COEF[1:], links_rows=True
    ),
    "Firth logistic": firth("binary", "binomial"),
    "Firth probit": firth("binary", "binomial", "probit"),
    "Firth Poisson": firth("counts", "poisson"),
    "alpha": with_alpha(0.6),
    "large alpha": with_alpha(20.0),
    "small alpha": with_alpha(1e-3),
    "alpha, root link": with_alpha(0.6, "sqrt"),
    "alpha, own intercept": Case(
        NegativeBinomialLikelihood(model("negativebinomial", "log", 1.0, varying=OWN_INTERCEPT)),
        "counts",
        np.append(COEF[1:], 0.6),
        links_rows=True,
    ),
    "beta": Case(ExtendedLikelihood(Beta(), CONSTANT), "shares", np.append(COEF, 1.2)),
    "mixed logistic": mixed(["binomial"], "binary", 25),
    "mixed gamma": mixed(["gamma", "log"], "positive", 25, "phi"),
    "mixed alpha": mixed(["negativebinomial", "log", 1.0], "counts", 25, "alpha"),
}


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


@pytest.fixture
def rows(case):
    rng = np.random.default_rng(3)
    x = np.column_stack([np.ones(N), rng.uniform(-1, 1, N), rng.uniform(0, 3, N)])
    offset = rng.uniform(0, 0.3, N)
    y = RESPONSES[case.response](rng, x @ COEF + offset)
    counts = 1.0 * rng.integers(0, 4, N)
    return Rows(RowMatrix.of(x), y, counts, offset, freq=counts)


def expanded(case, rows, point=None, center=None):
    point = case.point if point is None else point
    sums = case.likelihood.expand(HeldPartition(0, rows), point, center, None)
    return sums.quadratic.uncentered()


def assert_same(one, other):
    assert_allclose(one.deviance, other.deviance, rtol=1e-9)
    assert_allclose(one.score, other.score, rtol=1e-5, atol=1e-6)
    assert_allclose(one.gram, other.gram, rtol=1e-5, atol=1e-5)


def test_the_score_is_the_slope_of_the_deviance(case, rows):
    here, steps = expanded(case, rows), 1e-5 * np.eye(len(case.point))
    at, below, above = (
        case.likelihood.deviances(HeldPartition(0, rows), case.point + sign * steps)
        for sign in (0, -1, 1)
    )
    assert_allclose(at, here.deviance, rtol=1e-10)
    assert_allclose(here.score, (below - above) / 4e-5, rtol=1e-5, atol=1e-5)


def test_the_information_is_the_slope_of_the_score(case, rows):
    if not case.is_observed:  # the score is linear in y, so at y = mu the two informations agree
        rows = replace(rows, y=case.likelihood.model.loss.mean(rows.predictor(case.point)))
    slopes = [
        expanded(case, rows, case.point - step).score
        - expanded(case, rows, case.point + step).score
        for step in 1e-4 * np.eye(len(case.point))
    ]
    assert_allclose(expanded(case, rows).gram, np.array(slopes) / 2e-4, rtol=1e-4, atol=1e-3)


def test_a_frequency_repeats_its_row_and_a_zero_removes_it(case, rows):
    each = rows.take(np.repeat(np.arange(N), rows.freq.astype(int)))
    repeated = replace(each, weights=np.ones(len(each)), freq=None)
    assert_same(expanded(case, rows), expanded(case, repeated))


def test_the_centre_is_only_advice(case, rows):
    center = np.zeros(len(case.point))
    center[1] = 0.4
    assert_same(expanded(case, rows, center=center), expanded(case, rows))


def test_sums_add_up_over_partitions(case, rows):
    parts = [rows, rows] if case.links_rows else [rows.take(slice(30)), rows.take(slice(30, N))]
    one, other = (
        case.likelihood.expand(HeldPartition(0, r), case.point, None, None) for r in parts
    )
    whole = expanded(case, rows).scaled(2 if case.links_rows else 1)
    assert_same((one + other).quadratic.uncentered(), whole)


@pytest.mark.parametrize("alpha", [1e-12, 1e-9, 1e-7, 1e-6, 1e-5])
def test_the_negative_binomial_passes_smoothly_into_poissons(alpha):
    rng, case = np.random.default_rng(0), with_alpha(0.0)
    x = np.column_stack([np.ones(N), rng.normal(size=(N, 2))])
    rows = Rows(RowMatrix.of(x), RESPONSES["counts"](rng, x @ COEF), np.ones(N), np.zeros(N))
    at_zero, point = expanded(case, rows), np.append(COEF, alpha)
    near, predicted = expanded(case, rows, point), at_zero.at(point)
    assert_allclose(near.deviance, predicted.deviance, rtol=1e-11)
    assert_allclose(near.score, predicted.score, rtol=1e-6)
    assert_allclose(near.gram, predicted.gram, rtol=2e-3)
