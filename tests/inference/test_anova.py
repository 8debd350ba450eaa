"""Tests of types II and III against car::Anova, which was run under sum contrasts."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from modac import DistributedGLM, DistributedGLMResults, combine
from modac.errors import AliasWarning, OptionError, PrecisionWarning, UnavailableError
from tests import datasets

R = json.loads((Path(__file__).parents[1] / "reference" / "anova.json").read_text())
MODELS = {
    "logistic": ("low ~ age * C(smoke) + C(race) * C(smoke) + lwt", "births", "binomial"),
    "linear": ("bwt ~ poly(lwt, 2) * C(race) + C(race) * C(smoke)", "births", "gaussian"),
    "three": ("Days ~ Eth * Sex * Age", "absences", "poisson"),
    "nested": ("Days ~ Eth / Age + Sex", "absences", "poisson"),
    "no_intercept": ("Days ~ 0 + Age * Eth", "absences", "poisson"),
    "rate": ("Claims ~ C(District) + Group * Age + offset(log(Holders))", "claims", "poisson"),
}
# These small studies are rightly warned of.
pytestmark = pytest.mark.filterwarnings("ignore:P-values may be too small")


def fit(name, **options):
    formula, data, family = MODELS[name]
    model = DistributedGLM.from_formula(formula, getattr(datasets, data)(), family)
    return model.fit(scale="X2" if name == "three" else None, **options)


def assert_as_in_r(table, right, rtol=1e-5):
    def variables(term):
        return frozenset(term.replace("factor(", "C(").split(":"))

    order = [list(map(variables, table.index)).index(variables(term)) for term in right["term"]]
    assert len(table) == len(order)
    assert list(table.df.iloc[order]) == right["df"]
    assert_allclose(table.statistic.iloc[order], right["statistic"], rtol)
    assert_allclose(table.pvalue.iloc[order], right["pvalue"], 100 * rtol, 1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_both_types_and_both_tests(name):
    results = fit(name)
    for test in ("wald", "lr"):
        for kind, right in zip((2, 3), R[test][name], strict=True):
            assert_as_in_r(results.anova(type=kind, test=test), right)


def test_walds_tests_use_the_fits_covariance_and_need_no_rows(tmp_path):
    fit("logistic", cov_type="HC0").save(tmp_path / "fit.json")
    loaded = DistributedGLMResults.load(tmp_path / "fit.json")
    for kind, right in zip((2, 3), R["robust"], strict=True):
        assert_as_in_r(loaded.anova(kind), right)
    with pytest.warns(match="trusts the model"), pytest.raises(UnavailableError, match="rows"):
        loaded.anova(3, "lr")


def test_a_mixed_model():
    data = datasets.verbal()
    data["Anger"] += 1 + pd.factorize(data["item"], sort=True)[0] + 3 * (data.r2 == "Y")
    results = DistributedGLM.from_formula("Anger ~ Gender * btype + (1 | item)", data).fit()
    for kind, right in zip((2, 3), R["mixed"], strict=True):
        assert_as_in_r(results.anova(kind), right, 1e-4)
    with pytest.raises(UnavailableError, match="compare_lr_test"):
        results.anova(2, "lr")


def test_an_empty_cell_lowers_the_degrees_of_freedom():
    with pytest.warns(AliasWarning):
        counts, linear = (
            DistributedGLM.from_formula("Days ~ Eth + Age * Lrn", datasets.absences(), family).fit(
                use_t=True
            )
            for family in ("poisson", "gaussian")
        )
    assert_as_in_r(counts.anova(2, "lr"), R["empty_cell"])
    # In a linear model the two tests are one, so each checks the other.
    pd.testing.assert_frame_equal(linear.anova(2), linear.anova(2, "lr"))
    with pytest.warns(AliasWarning, match="Not testable, and so NaN: 'Lrn'"):
        wald = linear.anova(3)
    assert wald.df.to_dict() == {"Eth": 1, "Age": 2, "Lrn": 0, "Age:Lrn": 2}
    pd.testing.assert_frame_equal(wald, linear.anova(3, "lr"))


@pytest.mark.parametrize("seed", range(8))
def test_no_coding_changes_the_tests(seed):
    rng, data = np.random.default_rng(seed), datasets.mixed(400, seed)
    shape = ["{g} * {h} * {k}", "{k} * x * {g}", "{h}:{g} + {k}:{h}", "0 + {g} + {h} * {k}"][
        seed % 4
    ]
    codings = ["Treatment", "Treatment(1)", "Helmert", "Poly", "Diff"]
    coded = {
        name: f"C({name}, {rng.choice(codings if name != 'k' else codings[2:])})" for name in "ghk"
    }
    summed = "gaussian ~ " + shape.format(**{name: f"C({name}, Sum)" for name in "ghk"})
    right = smf.ols(summed, data).fit().wald_test_terms(scalar=True).table
    right = right.drop(index="Intercept", errors="ignore")
    results = DistributedGLM.from_formula("gaussian ~ " + shape.format(**coded), data).fit(
        use_t=True
    )
    for test in ("wald", "lr"):
        assert_allclose(sorted(results.anova(3, test).statistic), sorted(right.statistic), 1e-7)


def test_every_source_with_weights_gaps_and_own_intercepts(anywhere):
    data = datasets.mixed(600)
    data.loc[::40, "x"] = np.nan
    model = DistributedGLM.from_formula(
        "poisson ~ g * h + x", anywhere(data), "poisson", freq_weights="f", partitions="site"
    )
    results, data = model.fit(varying="Intercept"), data.dropna()
    whole = smf.glm(
        "poisson ~ C(site) + C(g, Sum) * C(h, Sum) + x",
        data,
        family=sm.families.Poisson(),
        freq_weights=data.f,
    ).fit()
    is_tested = whole.params.index.str.fullmatch(r"C\(g, Sum\)\[S\..\]")
    assert results.anova(3).statistic["g"] == pytest.approx(
        whole.wald_test(np.eye(len(is_tested))[is_tested], scalar=True).statistic, rel=1e-3
    )
    if anywhere.kind != "spark":  # whose every pass is slow
        less = sm.GLM(
            data.poisson, whole.model.exog[:, ~is_tested], whole.family, freq_weights=data.f
        )
        fall = less.fit().deviance - whole.deviance
        assert results.anova(3, "lr").statistic["g"] == pytest.approx(fall, rel=1e-5)


@pytest.mark.filterwarnings("ignore::modac.errors.AliasWarning")
def test_a_level_without_rows_is_not_averaged_over():
    data = datasets.mixed(400)
    declared = data.assign(g=pd.Categorical(data.g, ["a", "b", "none", "c"]))
    tables = [
        DistributedGLM.from_formula("gaussian ~ g * h", d).fit().anova(3) for d in (data, declared)
    ]
    pd.testing.assert_frame_equal(*tables)


def test_constraints_combined_densities_and_arrays():
    data = datasets.mixed(400)
    model = DistributedGLM.from_formula("gaussian ~ g * h", data, partitions=3)
    combined = combine(model.confidence_densities(alpha=0))
    pd.testing.assert_frame_equal(combined.anova(3), model.fit().anova(3))
    additive = model.fit_constrained("g[T.b]:h[T.yes] = 0, g[T.c]:h[T.yes] = 0")
    with pytest.warns(PrecisionWarning, match="constraints fix that already"):
        table = additive.anova(2)
    right = DistributedGLM.from_formula("gaussian ~ g + h", data).fit().anova(2)
    pd.testing.assert_frame_equal(table[:2], right)
    arrays = DistributedGLM(data.gaussian, sm.add_constant(data[["x", "z"]])).fit()
    assert_allclose(arrays.anova(3).statistic, arrays.tvalues[1:] ** 2)


def test_defaults_and_mistakes():
    results = fit("linear", use_t=True)
    pd.testing.assert_frame_equal(results.anova(test="Wald"), results.anova("II", "wald"))
    pd.testing.assert_frame_equal(results.anova(1, "wald"), results.anova().iloc[:, :3])
    with pytest.raises(OptionError, match="1, 2 or 3"):
        results.anova(4)
    with pytest.raises(OptionError, match="'wald' or 'lr'"):
        results.anova(2, "score")


def test_tests_inside_an_interaction_say_what_they_hold():
    data = datasets.mixed(400)
    results = DistributedGLM.from_formula("gaussian ~ g * h + g:x + z", data).fit()
    note = "The tests of g hold h at its baseline 'no' and x at a baseline of 0."
    terms, pairs = results.wald_test_terms(), results.t_test_pairwise("g")
    for shown in (terms, terms.table, pairs, pickle.loads(pickle.dumps(pairs.result_frame))):
        assert note in " ".join(str(shown).split())
    assert "tests of z" not in str(terms)
    for formula in ("gaussian ~ g + h", "gaussian ~ C(g, Sum) * C(h, Sum)"):
        assert "hold" not in str(DistributedGLM.from_formula(formula, data).fit().wald_test_terms())


def test_contrasts_as_named_ratios_with_the_false_discovery_rate():
    model = DistributedGLM.from_formula(
        "low ~ C(race) + smoke + lwt", datasets.births(), "binomial"
    )
    results, right = model.fit(), R["ratios"]
    rows = ["C(race)[T.2]", "C(race)[T.3]", "C(race)[T.3] - C(race)[T.2]"]
    tests = pickle.loads(pickle.dumps(results.t_test(rows)))
    frame = tests.summary_frame(eform=True)
    assert (list(frame.index), frame.columns[0]) == (rows, "odds ratio")
    wanted = np.transpose([right[name] for name in ("estimate", "se", "lower", "upper")])
    assert_allclose(frame.iloc[:, [0, 1, 4, 5]], wanted, 1e-5)
    assert f"{right['estimate'][2]:.4f}" in str(tests.summary(eform=True))
    assert "smoke - lwt = 1" in str(results.t_test("smoke = lwt + 1"))

    table = results.simultaneous(rows, "fdr", eform=True)
    assert_allclose(table[["estimate", "se"]], wanted[:, :2], 1e-5)
    assert_allclose(table.pvalue_adjusted, right["fdr"], 1e-4)
    for method in ("fdr", "fdr_by"):
        for alpha in np.linspace(0.01, 0.2, 20):
            table = results.simultaneous(None, method, alpha)
            assert list(table.lower * table.upper > 0) == list(table.pvalue_adjusted <= alpha)


def test_ratios_need_a_link_that_gives_them_and_names_stay_text():
    data = datasets.mixed(200).assign(g=lambda d: d.g.replace("b", "<b>"))
    results = DistributedGLM.from_formula("gaussian ~ g", data).fit()
    assert "<b>" not in results.t_test("g").summary().as_html()
    with pytest.raises(OptionError, match="no ratio"):
        results.t_test("g").summary(eform=True)
    with pytest.raises(OptionError, match="no ratio"):
        results.simultaneous(eform=True)
