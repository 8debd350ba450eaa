"""Every public member and argument of statsmodels' GLM classes is honoured or refused.

A member or an argument that a later statsmodels adds fails these tests, until modac offers it or
it is listed here with the reason why not.
"""

import inspect

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.genmod import families

from modac import DistributedGLM
from modac.errors import UnavailableError
from modac.method.solver import IDLE
from tests import datasets

KINDS = ("model", "results", "prediction", "named prediction", "linear", "average")
# These raise UnavailableError with the reason.
REFUSED = {"model": {"mu", "scale", "scaletype", "weights"}, "results": {"mle_settings"}}
# Methods that modac takes over as they are, each with the arguments that it is known to honour.
INHERITED = {
    "f_test": {"r_matrix", "cov_p", "invcov"},  # it calls wald_test
    "initialize": {"model", "params"},  # it assigns, and so is refused
    "summary_frame": {"alpha"},
    "t_test": {"value", "alternative"},
}
# These methods hand all their arguments to statsmodels' own, on the rows in memory.
HANDED_ON = {
    "model": {
        *("predict", "score_obs", "score_factor", "hessian_factor", "loglike_mu"),
        *("estimate_scale", "estimate_tweedie_power", "get_distribution"),
    },
    "results": {"plot_added_variable", "plot_partial_residuals", "plot_ceres_residuals"},
}
# Arguments that only steer statsmodels' solvers.
WITHOUT_EFFECT = {"fit": set(IDLE), "fit_regularized": {"opt_method"}}
# Arguments that statsmodels 0.15 has removed. They raise a TypeError.
REMOVED = {"conf_int": {"cols"}, "get_prediction": {"linear"}}
# These describe each package's own way to the estimates. modac's `linpred` is always a prediction
# of its own, where statsmodels' is at times an array.
NOT_COMPARED = {"method", "fit_history", "cov_kwds", "linpred"}
NOT_COMPARED |= {"bic"}  # which is bic_deviance in statsmodels 0.14, and bic_llf in 0.15
ASSIGNABLE = {"model": {"family", "k_constant"}, "results": {"use_t", "cov_type", "cov_kwds"}}


def objects(model, data):
    results = model.fit()
    new = {"exog": data, "offset": data.o.to_numpy(), "exposure": data.time.to_numpy()}
    return {
        "model": model,
        "results": results,
        "prediction": results.get_prediction(**new),
        "named prediction": results.get_prediction(**new, which="mean"),
        "linear": results.get_prediction(**new, which="linear"),
        "average": results.get_prediction(**new, which="mean", average=True),
    }


@pytest.fixture(scope="module")
def pairs():
    data, formula = datasets.mixed(300, sites=2), "poisson ~ x + g"
    roles = {"offset": data.o, "exposure": data.time, "var_weights": data.w}
    names = {role: column.name for role, column in roles.items()}
    theirs = objects(smf.glm(formula, data, family=families.Poisson(), **roles), data)
    ours = objects(DistributedGLM.from_formula(formula, data, "poisson", **names), data)
    return {kind: (ours[kind], theirs[kind]) for kind in KINDS}


def members(theirs, methods):
    """The public methods of statsmodels' object, or else its other attributes."""
    inner = getattr(theirs, "_results", theirs)
    for name in dir(inner):
        is_method = inspect.ismethod(getattr(inner, name)) and name not in vars(inner)
        if not name.startswith("_") and is_method == methods:
            yield name


def arguments(method):
    parameters = inspect.signature(method).parameters.values()
    return {p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


@pytest.mark.parametrize("kind", KINDS)
def test_every_attribute_has_statsmodels_value_or_is_refused(pairs, kind):
    ours, theirs = pairs[kind]
    for name in members(theirs, methods=False):
        if name in REFUSED.get(kind, ()):
            with pytest.raises(UnavailableError, match=name):
                getattr(ours, name)
            continue
        found, expected = getattr(ours, name), getattr(theirs, name)
        if name in NOT_COMPARED:
            continue
        if np.asarray(expected).dtype.kind in "fib":
            assert_allclose(found, np.squeeze(expected), rtol=1e-5, atol=1e-7, err_msg=name)
        elif isinstance(expected, str | list):
            assert found == expected, name


@pytest.mark.parametrize("kind", KINDS)
def test_every_method_takes_statsmodels_arguments(pairs, kind):
    ours, theirs = (getattr(one, "_results", one) for one in pairs[kind])
    for name in members(theirs, methods=True):
        method, wanted = getattr(ours, name), arguments(getattr(theirs, name))
        if not method.__module__.startswith("modac."):
            assert wanted <= INHERITED[name], name
        elif name not in HANDED_ON.get(kind, ()):
            wanted -= WITHOUT_EFFECT.get(name, set()) | REMOVED.get(name, set())
            assert wanted <= arguments(method), name


@pytest.mark.parametrize("kind", ["model", "results"])
def test_every_other_assignment_is_refused(pairs, kind):
    ours, theirs = pairs[kind]
    for owner in (ours, getattr(ours, "_results", ours)):
        for name in set(members(theirs, methods=False)) - ASSIGNABLE[kind]:
            with pytest.raises(UnavailableError, match=f"{name} cannot be assigned"):
                setattr(owner, name, 1.0)
        owner.note = "a user's own"
        assert ours.note == "a user's own"


def test_results_cannot_be_initialised_again(pairs):
    results = pairs["results"][0]
    with pytest.raises(UnavailableError, match="params cannot be assigned"):
        results.initialize(results.model, 0 * results.params)
