"""`newton.refine` by itself, against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from modac.glm import newton
from modac.glm.convergence import CLOSE, EXACT
from modac.glm.loss import Loss
from modac.glm.rows import Rows
from modac.glm.sums import Totals
from modac.method.meta_analysis import PartitionObjective
from modac.numerics.matrix import RowMatrix
from tests.glm.cases import constant_of

FAMILIES = {
    "logit": sm.families.Binomial(),
    "cauchit": sm.families.Binomial(sm.families.links.Cauchy()),
    "poisson": sm.families.Poisson(),
}


def draw(name, seed, n=300):
    rng = np.random.default_rng(seed)
    x = sm.add_constant(rng.normal(size=(n, 2)))
    mean = FAMILIES[name].link.inverse(x @ [0.2, 0.7, -0.5])
    return x, 1.0 * (rng.poisson(mean) if name == "poisson" else rng.random(n) < mean)


def refine(name, x, y, start, **options):
    rows = Rows(RowMatrix.of(x), y, np.ones(len(y)), np.zeros(len(y)))
    totals = Totals.of([rows], Loss(FAMILIES[name]))
    objective = PartitionObjective([rows], Loss(FAMILIES[name]), constant_of(x), totals)
    return newton.refine(objective, np.array(start), fallback=np.zeros(x.shape[1]), **options)


@pytest.mark.parametrize("name", FAMILIES)
@given(seed=st.integers(0, 999), start=st.tuples(*[st.floats(-4, 4)] * 3))
def test_converged_means_within_the_tolerance_from_any_start(name, seed, start):
    x, y = draw(name, seed)
    oracle = sm.GLM(y, x, FAMILIES[name]).fit(tol=1e-13, tol_criterion="params", maxiter=500)
    outcome = refine(name, x, y, start)
    assert outcome.converged
    assert not (outcome.separated | outcome.moving).any()
    assert np.abs((outcome.solution.coef - oracle.params) / oracle.bse).max() < CLOSE


def test_a_fixed_number_of_rounds_is_that_many_newton_steps():
    x, y = draw("logit", 0)
    beta = np.zeros(3)
    for rounds in (1, 2):
        model = sm.Logit(y, x)
        beta = beta - np.linalg.solve(model.hessian(beta), model.score(beta))
        outcome = refine("logit", x, y, np.zeros(3), rounds=rounds)
        assert (outcome.rounds, outcome.converged) == (rounds, False)
        assert_allclose(outcome.solution.coef, beta, rtol=1e-10)


def test_step_control_rescues_a_start_from_which_newton_diverges():
    x, y = draw("poisson", 0)
    outcome = refine("poisson", x, y, [-30.0, 0, 0], tolerance=EXACT)
    assert outcome.converged
    assert_allclose(outcome.solution.coef, sm.Poisson(y, x).fit(disp=0).params, rtol=1e-8)


@pytest.mark.parametrize("name", ["logit", "poisson"])
def test_separation_is_not_convergence(name):
    x, y = draw(name, 0)
    x[:, 2] = np.arange(len(y)) < 20
    outcome = refine(name, x, y * (1 - x[:, 2]), np.zeros(3))
    assert not outcome.converged
    assert list(outcome.separated) == [False, False, True]
