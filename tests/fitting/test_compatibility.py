"""What the table of rules lists is refused, and what it does not list works."""

import itertools
import re

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import modac
from modac import DistributedGLM
from modac.errors import ModacError, OptionError
from modac.fitting.compatibility import Feature
from modac.fitting.compatibility import features as f
from modac.fitting.compatibility.rules import OF_FITS, OF_USES, Needs
from tests.fitting import compatibility_table
from tests.fitting.asking import CONSTRAINT, FACTOR, USES, arguments_for, ask, rows
from tests.helpers import pooled

# Many of these fits are rough by design, and say so. Other tests look at the warnings.
pytestmark = pytest.mark.filterwarnings("ignore::modac.errors.ModacWarning")

RULES = (*OF_FITS, *OF_USES)


def is_message_of(rule, error):
    between_fields = map(re.escape, re.split(r"\{.*?\}", rule.message))
    return type(error) is rule.error and bool(re.fullmatch(".+".join(between_fields), str(error)))


def names(value):
    return value.name.replace("`", "") if isinstance(value, Feature) else ""


def test_the_manual_shows_the_table():
    """If this fails, run ``python -m tests.fitting.compatibility_table``."""
    assert compatibility_table.PAGE.read_text("utf-8") == compatibility_table.page_with_table()


@pytest.mark.parametrize(
    ("feature", "other", "rule"),
    [(rule.feature, other, rule) for rule in RULES for other in rule.others],
    ids=names,
)
def test_each_rule_is_enforced_in_its_own_words(feature, other, rule):
    asked = [feature] if isinstance(rule, Needs) else [feature, other]
    asked += [rule.when] if rule.when else []
    if feature is f.NODES:  # without random terms, an earlier rule would speak
        asked += [f.RANDOM, f.ONE_ROUND]
    arguments = arguments_for(*(one for one in asked if one not in USES))
    results = ask(**arguments) if feature in USES else None
    with pytest.raises(ModacError) as refusal:
        USES[feature](results) if results else ask(**arguments)
    assert is_message_of(rule, refusal.value), refusal.value


MAIN_FEATURES = [
    *(f.OTHER_GLM, f.ESTIMATED_ALPHA, f.VARYING, f.RANDOM, f.ONE_TIME, f.META, f.VOTE, f.MLE),
    *(f.ONE_ROUND, f.LASSO, f.RIDGE, f.CURVATURE, f.OWN_SCALE, f.OTHER_SCALE, f.ROBUST, f.CLUSTERS),
    *(f.LEVERAGES, f.USE_T, f.START, f.CONSTRAINED, f.FIRTH),
]
# The other ways of fitting take only some of the arguments of `fit`.
_ANYWHERE = [f.OTHER_GLM, f.VARYING, f.RANDOM, f.META, f.LASSO, f.CURVATURE, f.OWN_SCALE]
OTHER_WAYS = {
    f.DENSITIES: [*_ANYWHERE, f.ONE_TIME, f.RIDGE],
    f.STUDY: [*_ANYWHERE, f.ESTIMATED_ALPHA, f.ROBUST, f.CLUSTERS, f.USE_T],
    f.REGULARIZED: [f.OTHER_GLM, f.START],
}
IMPLIED = {
    f.OTHER_GLM: {f.OTHER_FAMILY},
    f.ONE_TIME: {f.ONE_ROUND, f.SET_ROUNDS},
    f.META: {f.ONE_ROUND, f.SET_ROUNDS},
    f.VOTE: {f.ONE_ROUND, f.SET_ROUNDS},
    f.ONE_ROUND: {f.SET_ROUNDS},
    f.DENSITIES: {f.ONE_ROUND, f.SET_ROUNDS},
    f.CLUSTERS: {f.ROBUST},
    f.LEVERAGES: {f.ROBUST},
    f.OWN_SCALE: {f.OTHER_SCALE},
}


def is_listed(*asked):
    """Read the table as a user of the manual would, without the features' own tests."""
    had = set(asked).union(*(IMPLIED.get(one, ()) for one in asked))
    if f.RANDOM in had and f.ONE_ROUND not in had:
        had.add(f.QUADRATURE)
    return any(
        rule.feature in had and rule.when in (None, *had) and had.intersection(rule.others)
        for rule in OF_FITS
        if not isinstance(rule, Needs)
    )


ALL_PAIRS = [
    *itertools.combinations(MAIN_FEATURES, 2),
    *((way, other) for way, others in OTHER_WAYS.items() for other in others),
]
ALLOWED = [pair for pair in ALL_PAIRS if arguments_for(*pair) and not is_listed(*pair)]


def by_statsmodels(asked, results):
    """Fit the same model to all rows. Random intercepts are close to fixed ones, at this size."""
    formula = f"y ~ {FACTOR} + x" + " + C(site)" * bool({f.VARYING, f.RANDOM} & asked)
    roles, options = {}, {}
    if f.CONSTRAINED in asked:
        roles["offset"] = float(CONSTRAINT.partition("=")[2]) * rows().z
    else:
        formula += " + z"
    if {f.ROBUST, f.LEVERAGES} & asked:
        options = {"cov_type": "HC0"}
    if f.CLUSTERS in asked:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": rows().cluster}}
    if {f.OTHER_SCALE, f.OWN_SCALE} & asked:
        options["scale"] = "X2"
    alpha = getattr(results.family, "alpha", 0)
    family = sm.families.NegativeBinomial(alpha=alpha) if alpha else "poisson"
    return pooled(formula, rows(), family, options, **roles)


@pytest.mark.parametrize(("one", "other"), ALLOWED, ids=names)
def test_a_pair_that_is_not_listed_works(one, other):
    asked, arguments = {one, other}, arguments_for(one, other)
    results = ask(**arguments)
    oracle = by_statsmodels(asked, results)
    distance = abs(results.params["x"] - oracle.params["x"]) / oracle.bse["x"]
    if f.VOTE in asked:  # which shrinks, and has no standard errors
        assert (results.method, distance < 2) == ("vote", True)
        return

    is_exact = results.converged and not {f.RANDOM, f.OWN_SCALE} & asked
    assert distance < (2e-3 if is_exact else 0.5)
    # statsmodels' GLM has no HC3, and in a study each site has clusters of its own.
    has_same_errors = is_exact and f.LEVERAGES not in asked
    if not {f.STUDY, f.CLUSTERS} <= asked:
        assert_allclose(results.bse["x"], oracle.bse["x"], rtol=5e-3 if has_same_errors else 0.1)

    # No option is ignored.
    assert results.cov_type == arguments.get("cov_type", "nonrobust")
    assert results.use_t == (f.USE_T in asked)
    assert results.method == arguments.get("method", "modac")
    assert hasattr(results, "cov_re") == (f.RANDOM in asked)
    assert hasattr(results, "varying_params") == (f.VARYING in asked)
    assert hasattr(results, "alpha_se") == (f.ESTIMATED_ALPHA in asked)
    assert (results.params["z"] == pytest.approx(-0.2, abs=1e-12)) == (f.CONSTRAINED in asked)
    if f.ONE_ROUND in asked:
        assert results.rounds == 1
    if f.LASSO in asked and f.ESTIMATED_ALPHA not in asked:  # which keeps no record of the pilots
        assert (results.partitions.alpha == arguments["alpha"]).all()


# A use may still lack the rows, or the pooled MLE. That is the state of one fit, and is no rule.
_FOR_STATE = (
    "needs (a pass over the rows|the rows in memory|the pooled max)|cov_type must be one of"
)
_FOR_STATE += "|averages over rows"


@pytest.mark.parametrize("feature", MAIN_FEATURES, ids=names)
def test_a_use_gives_numbers_or_the_reason_why_not(feature):
    results = ask(**arguments_for(feature))
    for use, call in USES.items():
        if use in (f.REFITTING_PLOTS, f.MODEL_AT_PARAMS):  # which statsmodels computes
            continue
        try:
            assert np.isfinite(np.asarray(call(results), float)).all(), use.name
        except ModacError as error:
            is_ruled_out = any(is_message_of(rule, error) for rule in OF_USES)
            assert is_ruled_out or re.search(_FOR_STATE, str(error)), use.name


def test_rules_of_fits_do_not_bind_what_is_fitted_already():
    """`fit` refuses random terms beside varying ones, but densities may be combined so."""
    model = DistributedGLM.from_formula("y ~ x", rows(), "poisson", partitions="site")
    results = modac.combine(model.confidence_densities(varying="Intercept"), random="x")
    assert abs(results.params["x"] - 0.4) < 2 * results.bse["x"]


def test_a_fit_that_was_stopped_early_is_not_updated():
    with pytest.raises(OptionError, match="had not settled"):
        ask(maxiter=0).update(rows())
