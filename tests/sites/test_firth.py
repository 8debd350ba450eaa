"""Firth's penalty between sites, whose leverages come from the round before."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import modac
from modac import DistributedGLM, sites
from modac.errors import (
    ConvergenceWarning,
    DisclosureError,
    DisclosureWarning,
    FormatError,
)
from modac.sites.coordinator import Exchange
from modac.sites.notice import notice
from tests import datasets

SAMPLE = Path(__file__).parents[1] / "samples" / "v3" / "firth"
FORMULA = "y ~ x + rare"


def separated(seed=0, n=300, family="binomial"):
    """Three sites, at none of which a row with `rare` has an event."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "site": np.arange(n) % 3})
    data["rare"] = 1 * (np.arange(n) < 18)
    eta = -1.5 + 0.7 * data.x
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, special.expit(eta))
    return data.assign(y=y * (1 - data.rare))


def answers(plan, data, **checks):
    pieces = data.groupby("site")
    return [sites.site(plan, rows, name=f"s{k}", record=False, **checks) for k, rows in pieces]


def run(plan, data):
    """Follow the advice to its end, and give the last exchange."""
    for _ in range(30):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # of the rounds on the way
            exchange = Exchange(answers(plan, data))
        if not exchange.advice()[0]:
            return exchange
        plan = exchange.following()
    raise AssertionError("the study does not end")


@pytest.mark.parametrize(
    ("family", "link"), [("binomial", "logit"), ("binomial", "probit"), ("poisson", "log")]
)
def test_a_separated_study_reaches_the_pooled_fit(family, link):
    data, chosen = separated(family=family), modac.glm.families.make_family(family, link)
    results = run(sites.plan(FORMULA, family=chosen, method="firth"), data).results[FORMULA]
    pooled = DistributedGLM.from_formula(FORMULA, data, chosen).fit(method="firth")
    assert results.converged
    assert results.rounds <= (7 if link != "probit" else 11)
    assert_allclose((results.params - pooled.params) / pooled.bse, 0, atol=1e-3)
    assert_allclose(results.bse, pooled.bse, rtol=1e-3)
    assert_allclose(results.llf, pooled.llf, rtol=1e-6)


def test_the_first_round_says_that_it_has_no_penalty():
    sent = answers(sites.plan(FORMULA, family="binomial", method="firth"), separated())
    with pytest.warns(ConvergenceWarning, match="no penalty yet"):
        assert "maximise" not in str(sites.combine(sent).summary())


def test_a_short_step_with_stale_leverages_is_no_convergence():
    data = separated()
    plan = sites.next_plan(answers(sites.plan(FORMULA, family="binomial", method="firth"), data))
    plan = sites.next_plan(answers(plan, data))
    for _ in range(6):  # the point moves on, while the leverages stay
        point = sites.combine(answers(plan, data)).params.to_numpy()
        plan = replace(plan, _study_round=replace(plan._study_round, point=point))
    results = sites.combine(answers(plan, data))
    assert_allclose(results.params, point, atol=1e-8)
    assert not results.converged


def test_the_notice_names_the_penalised_sums_once_they_are_sent():
    plan = sites.plan(FORMULA, family="binomial", method="firth")
    first = answers(plan, separated())
    second = answers(sites.next_plan(first), separated())
    assert "penalised:" not in notice(first[0])
    assert "penalised: The score" in notice(second[0])


def test_the_usual_checks_stay_in_force():
    data = separated()
    plan = sites.next_plan(answers(sites.plan(FORMULA, family="binomial", method="firth"), data))
    with pytest.raises(DisclosureError, match="fewer than 3 rows"):
        answers(plan, data[12:])


def test_a_row_that_dominates_the_leverages_is_reported():
    data = separated().assign(y=lambda rows: 1 * (rows.index % 4 == 0))
    plan = sites.next_plan(answers(sites.plan("y ~ x", family="binomial", method="firth"), data))
    own = data[data.site == 0].copy()
    own.loc[0, "x"] = 60.0
    stale = replace(plan._study_round.leverages, point=np.zeros(2))
    plan = replace(plan, _study_round=replace(plan._study_round, leverages=stale))
    with pytest.warns(DisclosureWarning, match="90% of the site's leverage"):
        answers(plan, own)
    with pytest.raises(DisclosureError, match="90% of the site's leverage"):
        answers(plan, own, strict=True)


def test_a_plan_without_its_leverages_is_refused():
    plan = sites.next_plan(
        answers(sites.plan(FORMULA, family="binomial", method="firth"), separated())
    )
    with pytest.raises(FormatError, match="leverages do not suit"):
        replace(plan, _study_round=replace(plan._study_round, leverages=None))._document()


def test_the_stored_study_opens_and_goes_on():
    stored = modac.DistributedGLMResults.load(SAMPLE / "results.json")
    combined = sites.combine(sorted(SAMPLE.glob("summary-*.json")))
    data, plan = datasets.births(), sites.Plan.load(SAMPLE / "plan.json")
    again = sites.combine(
        sites.site(plan, rows, name=f"site{k}", record=False) for k, rows in data.groupby("smoke")
    )
    pooled = DistributedGLM.from_formula(plan.formula, data, "binomial").fit(method="firth")
    for results in (stored, combined, again):
        assert (results.method, results.converged) == ("firth", True)
        assert_allclose(results.params, pooled.params, rtol=1e-4)
    assert {json.loads(path.read_text())["version"] for path in SAMPLE.glob("*.json")} == {3}
