"""The numbers in a regression table, against R, pandas and the results' own tests."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import modac
from modac import ConfidenceDensity, DistributedGLM, DistributedGLMResults, regression_table, sites
from modac.errors import ModacWarning, OptionError, PrecisionWarning
from modac.publication import side_by_side
from modac.publication.rounding import pvalue_text, with_interval
from tests import datasets
from tests.likelihoods.beta_regression import DistributedBetaModel

R = json.loads((Path(__file__).parents[1] / "reference" / "tables.json").read_text())
ESTIMATE, RATIO = "Estimate (95% CI)", "Odds ratio (95% CI)"


def fit(formula, data, family="binomial", model=(), **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModacWarning)
        return DistributedGLM.from_formula(formula, data, family, **dict(model)).fit(**options)


def frame_of(results, **options):
    return regression_table(results, **options).to_frame()


def notes_of(results, **options):
    return " ".join(frame_of(results, **options).attrs["notes"])


def assert_shows(cell, numbers, error=0.0):
    """Each number in the cell is the expected one, give or take its `error`, and rounded."""
    texts = re.findall(r"-?\d+\.?\d*", cell)
    for text, number in zip(texts, numbers, strict=True):
        last_digit = 10.0 ** -len(text.partition(".")[2])
        assert abs(float(text) - number) <= 0.501 * last_digit + error, cell


def counts_in(column):
    return [float(text.replace(",", "")) for text in column if text]


REAL = {
    "births": ("low ~ factor(race) * factor(smoke) + cut(age, c(13, 19, 25, 45)) + ns(lwt, 3)", {}),
    "claims": ("Claims ~ factor(District) + Age + offset(log(Holders))", {"family": "poisson"}),
    "herds": ("cbind(incidence, size - incidence) ~ factor(period)", {}),
    "crashes": (
        "severe ~ dvcat + airbag * ageOFocc + occRole",
        {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}},
    ),
}
R_TERMS = {
    "Intercept": "(Intercept)",
    **{name: f"factor({name.lower()})" for name in ("Race", "Smoke", "Period")},
    "Race \N{MULTIPLICATION SIGN} Smoke": "factor(race):factor(smoke)",
    "Airbag \N{MULTIPLICATION SIGN} ageOFocc": "airbag:ageOFocc",
    "Lwt (spline, 3 df)": "ns(lwt, 3)",
    "District": "factor(District)",
    "Dvcat": "dvcat",
    "Airbag": "airbag",
}


@pytest.mark.filterwarnings("ignore::modac.errors.PrecisionWarning")
@pytest.mark.parametrize("name", REAL)
def test_real_data_give_the_numbers_of_r(name, monkeypatch):
    (formula, options), expected = REAL[name], R[name]
    data = getattr(datasets, name)()
    if name == "crashes":
        data["airbag"] = pd.Categorical(data.airbag, ["airbag", "none"])
    monkeypatch.setattr(side_by_side, "pvalue_text", repr)
    table = frame_of(fit(formula, data, **options), eform=True)
    variables = [v for v in table.index.unique("Variable") if table.loc[v, "p-value"].iloc[0]]
    assert len(variables) == len(expected["pvalue"])
    for variable in variables:
        is_band = (name, variable) == ("births", "Age")
        term = "cut(age, c(13, 19, 25, 45))" if is_band else R_TERMS.get(variable, variable)
        rows = table.loc[variable]
        assert_allclose(float(rows["p-value"].iloc[0]), expected["pvalue"][term], 1e-4)
        cells = [cell for cell in rows.iloc[:, 2] if "(" in cell]
        limits = np.exp(expected["limits"])[np.array(expected["term"]) == term]
        for cell, numbers in zip(cells, [] if "spline" in variable else limits, strict=True):
            assert_shows(cell, numbers)
    assert counts_in(table.loc[variables[1], "N"]) == expected["sizes"]
    assert counts_in(table.loc[variables[1], "Events"]) == expected["events"]


def test_variance_components_have_the_intervals_of_lme4():
    results = fit("Reaction ~ Days + (Days | Subject)", datasets.sleep(), None, reml=False)
    table = frame_of(results)[ESTIMATE]
    names = ["SD of Intercept", "Correlation of Intercept and Days", "SD of Days", "Residual SD"]
    for name, limits in zip(names, R["sleep"], strict=True):
        interval = table["Random effects by Subject", name].partition(" ")[2]
        assert_shows(interval, limits, error=1e-4)  # lme4 interpolates its profile
    assert table["Groups", ""] == "18"


def test_alpha_has_its_interval_on_the_log_scale():
    data = datasets.absences()
    theirs = sm.NegativeBinomial.from_formula("Days ~ Eth", data).fit(method="newton", disp=0)
    alpha, reach = theirs.params["alpha"], 1.96 * theirs.bse["alpha"] / theirs.params["alpha"]
    table = frame_of(fit("Days ~ Eth", data, "negative_binomial"), eform=True)
    cell = table["Rate ratio (95% CI)"]["Overdispersion (alpha)", ""]
    assert_shows(cell, alpha * np.exp([0, -reach, reach]))


def test_counts_are_of_the_rows_that_the_fit_used(anywhere, data):
    data = data.assign(x=data.x.mask(data.index % 7 == 0), f=data.f * (data.index % 5 > 0))
    results = fit("wins + losses ~ g + x", anywhere(data), model={"freq_weights": "f"})
    table, used = frame_of(results), data.dropna(subset="x")
    assert counts_in(table.loc["G", "N"]) == list((used.k * used.f).groupby(used.g).sum())
    assert counts_in(table.loc["G", "Events"]) == list((used.wins * used.f).groupby(used.g).sum())
    totals = table.loc[["Observations", "Trials", "Events"], ESTIMATE]
    assert counts_in(totals) == [used.f.sum(), used.f @ used.k, used.f @ used.wins]


def test_variance_weights_are_no_counts_in_a_linear_model(data):
    table = frame_of(fit("gaussian ~ g", data, None, {"var_weights": "w"}, use_t=True))
    assert counts_in(table.loc["G", "N"]) == list(data.groupby("g").size())
    assert "Events" not in table
    theirs = sm.WLS.from_formula("gaussian ~ g", data, weights=data.w).fit()
    assert_shows(table[ESTIMATE]["G", "c"], [theirs.params.iloc[2], *theirs.conf_int().iloc[2]])


def test_results_without_rows_lose_only_the_counts(data, tmp_path):
    data.to_csv(tmp_path / "rows.csv", index=False)
    formula = "binomial ~ C(g, Sum) * x + cut(z, c(1, 2, 3))"
    results = fit(formula, tmp_path / "rows.csv", cov_type="HC1")
    whole = frame_of(fit(formula, data, cov_type="HC1"))
    results.save(tmp_path / "fit.json")
    loaded = frame_of(DistributedGLMResults.load(tmp_path / "fit.json"))
    pd.testing.assert_frame_equal(loaded, whole.drop(columns=["N", "Events"]))
    data[:100].to_csv(tmp_path / "rows.csv", index=False)
    with pytest.warns(ModacWarning, match="no counts by level"):
        pd.testing.assert_frame_equal(frame_of(results), loaded)


@pytest.mark.filterwarnings("ignore::modac.errors.ModacWarning")
def test_a_study_has_the_sizes_that_its_sites_described(data):
    plan = sites.plan("binomial ~ g + x", family="binomial", levels={"g": ["a", "b", "c"]})
    sent = [sites.site(plan, rows, name=f"s{k}") for k, rows in data.groupby(data.site % 2)]
    table = frame_of(modac.combine(sent))
    assert counts_in(table.loc["G", "N"]) == list(data.groupby("g").size())
    assert "Events" not in table
    assert "confidence densities" in table.attrs["notes"][0]


@pytest.mark.parametrize("coding", ["Treatment('b')", "Sum", "Poly", "Diff", "Helmert"])
@pytest.mark.parametrize("formula", ["{} + x", "0 + {}", "{} * h", "{} * x", "{}:h", "h / {}"])
def test_each_coding_shows_its_coefficients_and_their_joint_test(coding, formula, monkeypatch):
    results = fit("binomial ~ " + formula.format(f"C(g, {coding})"), datasets.mixed())
    monkeypatch.setattr(side_by_side, "pvalue_text", repr)
    table = frame_of(results)
    assert table.index.is_unique
    pvalues = sorted(float(text) for text in table["p-value"] if text)
    assert_allclose(pvalues, sorted(results.wald_test_terms().table["pvalue"]))
    for value, limits in zip(results.params, results.conf_int().to_numpy(), strict=True):
        assert with_interval(value, *limits).plain in set(table[ESTIMATE])


def test_rows_mean_what_they_are_called(data):
    means = data.groupby(["g", "h"]).gaussian.mean().unstack()
    gap = means["yes"] - means["no"]
    expected = [
        ("g * h", "c \N{MULTIPLICATION SIGN} yes", gap.c - gap.a),
        ("g / h", "c: yes vs no", gap.c),
        ("0 + g:h", "b, yes", means["yes"].b),
        ("g:h", "yes: c vs a", means["yes"].c - means["yes"].a),
        ("g:h", "yes vs no, with G at its baseline (a)", gap.a),
        ("C(g, Sum) * h", "c", means["no"].c - means["no"].mean()),
        ("C(g, Sum) * h", "c \N{MULTIPLICATION SIGN} yes", gap.c - gap.mean()),
        ("C(g, Diff) * h", "c vs b", means["no"].c - means["no"].b),
    ]
    for formula, row, value in expected:
        table = frame_of(fit(f"gaussian ~ {formula}", data, None)).droplevel("Variable")
        assert_shows(table[ESTIMATE][row].split()[0], [value])


def test_a_term_inside_an_interaction_has_a_footnote(data):
    notes = notes_of(fit("binomial ~ relevel(g, 'b') * x + h", data))
    assert "holds X at its baseline of 0" in notes
    assert "holds G at its baseline (b)" in notes
    assert "baseline" not in notes_of(fit("binomial ~ g + x + h:z", data))
    assert "no reference" not in notes_of(fit("binomial ~ C(g, [[1, 0], [0, 2], [3, 3]])", data))
    assert "not that they are equal" in notes_of(fit("binomial ~ 0 + g", data))


def test_aliased_and_separated_coefficients_get_no_numbers(data):
    data = data.assign(twice=2 * data.x, y=data.binomial * (data.g != "c"))
    table = frame_of(fit("y ~ g + x + twice", data))
    assert list(table.loc[("Twice", "")][[ESTIMATE, "p-value"]]) == ["Not estimable", ""]
    assert table[ESTIMATE]["G", "c"] == "No finite estimate"
    assert table["p-value"]["G", ""] == ""
    assert "Warning: Separation" in " ".join(table.attrs["notes"])


def test_an_empty_reference_level_is_not_passed_off_as_the_reference(data):
    results = fit("binomial ~ g + x", data.assign(x=data.x.mask(data.g == "a")))
    meant = fit("binomial ~ relevel(g, 'c') + x", data[data.g != "a"])
    cells = frame_of(results)[ESTIMATE]["G"]
    assert cells["a"] == "No rows"
    assert list(cells[["b", "c"]]) == list(frame_of(meant)[ESTIMATE]["G"][["b", "c"]])
    results.remove_data()  # the counts are kept
    assert frame_of(results)[ESTIMATE]["G", "c"] == "Reference"
    assert "Some coefficients are aliased" in notes_of(results)


def test_a_test_that_the_clusters_cannot_carry_is_left_out(data):
    results = fit("binomial ~ C(k)", data, cov_type="cluster", cov_kwds={"groups": "g"})
    with pytest.warns(PrecisionWarning, match="at most 2 constraints"):
        table = frame_of(results)
    assert table["p-value"]["K", ""] == ""
    assert "at most 2 constraints" in " ".join(table.attrs["notes"])


def test_a_fit_that_stopped_short_says_so(data):
    assert "more rounds" in notes_of(
        fit("poisson ~ x", data, "poisson", {"partitions": 8}, rounds=1)
    )


def test_constraints_and_selection(data):
    model = DistributedGLM.from_formula("binomial ~ g + x + o + w", data, "binomial", partitions=3)
    results = model.fit_constrained("x = 0.5, g[T.b] = g[T.c]")
    table = frame_of(results)
    assert list(table.loc[("X", "")][[ESTIMATE, "p-value"]]) == ["0.50 (fixed)", ""]
    assert table["p-value"]["G", ""] == pvalue_text(results.pvalues["g[T.b]"])
    for selected in (model.fit(method="vote"), model.fit_regularized(alpha=0.03)):
        table = frame_of(selected, eform=True)
        assert list(table) == ["N", "Events", "Odds ratio"]
        left_out = (table["Odds ratio"] == "Not selected").sum()
        assert left_out == (selected.params == 0).sum() > 0
        assert_shows(table["Odds ratio"]["X", ""], [np.exp(selected.params["x"])])


def test_own_intercepts_and_dropped_columns(data):
    options = {"partitions": "site", "drop_cols": ["g[T.b]"]}
    results = fit("binomial ~ g + x", data, model=options, varying="Intercept")
    cells = frame_of(results)[ESTIMATE]
    assert cells["Intercept", ""] == "Varies by site"
    assert list(cells["G"][["a", "b"]]) == ["Reference", "Reference"]
    assert_shows(cells["G", "c"], [results.params["g[T.c]"], *results.conf_int().loc["g[T.c]"]])


def test_a_further_parameter_is_neither_a_ratio_nor_tested(data):
    results = DistributedBetaModel.from_formula("I(w / 3) ~ g + x", data).fit()
    table = frame_of(results, eform=True)
    assert_shows(table[RATIO]["X", ""].split()[0], [np.exp(results.params["x"])])
    further = table.loc[results.params.index[-1].replace("_", " ").capitalize(), ""]
    assert_shows(further[RATIO], [results.params.iloc[-1], *results.conf_int().iloc[-1]])
    assert further["p-value"] == ""
    assert counts_in(table.loc["G", "N"]) == list(data.groupby("g").size())


def test_estimates_from_elsewhere_claim_no_family_or_size():
    trials = [ConfidenceDensity.from_estimate({"drug": b}, 0.08, label=b) for b in (-0.2, -0.6)]
    table = frame_of(modac.combine(trials), eform=True)
    assert list(table.index) == [("Drug", "")]
    assert_shows(table.iloc[0, 0], np.exp(-0.4 + 0.2 * np.array([0, -1.96, 1.96])))
    assert "Gaussian" not in table.attrs["notes"][0]


def test_ratios_are_refused_where_they_mean_nothing(data):
    models = {"Odds": fit("binomial ~ x", data), "Linear": fit("gaussian ~ x", data, None)}
    with pytest.raises(OptionError, match="Linear: Under the Identity link"):
        regression_table(models, eform=True)


@given(st.floats(-12, 12), st.floats(-5, 1), st.sampled_from([-1, 1]))
def test_an_interval_is_told_from_its_estimate_at_any_scale(size, relative, sign):
    value = sign * 10**size
    reach = abs(value) * 10**relative
    cell = with_interval(value, value - reach, value + reach)
    shown = [float(text) for text in (cell.text, *cell.interval.strip("()").split(", "))]
    assert shown[1] < shown[0] < shown[2]
    assert_allclose(shown, [value, value - reach, value + reach], rtol=0, atol=0.51 * reach)
