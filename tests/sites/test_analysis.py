"""A whole analysis in one exchange: several models, a subset, measures of fit, and the report."""

import json
import re
import warnings
from html.parser import HTMLParser

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from modac import ConfidenceDensity, DistributedGLM, DistributedGLMResults, sites
from modac.cli import main
from modac.errors import (
    ConvergenceWarning,
    DataError,
    FormatError,
    FormulaError,
    ModacWarning,
    OptionError,
    UnavailableError,
)
from modac.storage import files
from tests import datasets
from tests.helpers import assert_close_to, pooled

LEVELS = {"g": ["a", "b", "c"]}
MODELS = ["binomial ~ x + z + g", "binomial ~ x", "binomial ~ x + g", "rare ~ z"]


def answers(plan, data, **options):
    return [sites.site(plan, rows, name=f"s{k}", **options) for k, rows in data.groupby("site")]


def converged(plan, data, **options):
    """The summaries of the round in which every model has converged."""
    for _ in range(12):
        summaries = answers(plan, data, **options)
        plan = sites.next_plan(summaries)
        if all(one.converged for one in quietly(summaries).values()):
            return summaries
    raise AssertionError("no convergence")


def quietly(summaries):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModacWarning)
        return sites.combine_all(summaries)


@pytest.fixture
def data():
    data = datasets.mixed(2400, sites=3)
    return data.assign(z=data.z.mask(data.index % 40 == 0), k=data.k.mask(data.index % 50 == 1))


def test_several_models_share_their_rows(data):
    plan = sites.plan(MODELS[0], family="binomial", levels=LEVELS, also=MODELS[1:], subset="k > 1")
    assert (plan.formulas, plan.subset) == (MODELS, "k > 1")
    summaries = converged(plan, data)
    results, rows = sites.combine_all(summaries), data[data.k > 1].dropna()
    assert list(results) == MODELS
    theirs = {formula: pooled(formula, rows, "binomial") for formula in MODELS}
    for formula, ours in results.items():
        assert_close_to(ours, theirs[formula])
        for name in ("nobs", "deviance", "llf", "aic", "bic_llf"):
            assert_allclose(getattr(ours, name), getattr(theirs[formula], name), rtol=1e-6)
        assert_allclose(ours.pearson_chi2, theirs[formula].pearson_chi2, rtol=1e-4)
        assert ours.partitions.dropped.sum() == (data.k != 1).sum() - len(rows)
    statistic, _, df = results[MODELS[0]].compare_lr_test(results[MODELS[1]])
    assert_allclose([statistic, df], [theirs[MODELS[1]].deviance - theirs[MODELS[0]].deviance, 3])
    assert (sites.combine(summaries).params == results[MODELS[0]].params).all()


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("poisson ~ x + z", "poisson", {"exposure": "time", "freq_weights": "f"}),
        ("poisson ~ x", "poisson", {"scale": "X2"}),
        ("poisson ~ x", "poisson", {"varying": "Intercept"}),
        ("wins + losses ~ x", sm.families.Binomial(sm.families.links.Probit()), {}),
        ("positive ~ x", sm.families.Gamma(sm.families.links.Log()), {"var_weights": "w"}),
        ("positive ~ x", "gamma", {}),
    ],
)
@pytest.mark.filterwarnings("ignore:Under the InversePower link")
def test_a_converged_study_has_the_pooled_measures(data, formula, family, options, tmp_path):
    plan = sites.plan(formula, family=family, **options)
    with pytest.raises(UnavailableError, match="a round that has converged"):
        _ = sites.combine(answers(plan, data)).deviance
    sites.combine(converged(plan, data)).save(tmp_path / "fit.json")
    ours = DistributedGLMResults.load(tmp_path / "fit.json")
    fit = {name: options.pop(name) for name in ("scale", "varying") if name in options}
    theirs = DistributedGLM.from_formula(formula, data, family, partitions="site", **options).fit(
        **fit
    )
    for name in ("deviance", "llf", "aic"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=2e-6)
    assert_allclose(ours.pearson_chi2, theirs.pearson_chi2, rtol=1e-4)
    bins = (one.calibration(bins=1).table for one in (ours, theirs))
    assert_allclose(next(bins), next(bins), rtol=1e-4)


@pytest.mark.parametrize("min_count", [3, 25])
def test_calibration_comes_from_groups_within_the_count_rule(data, min_count):
    plan = sites.plan("rare ~ x + z", family="binomial")
    summaries = converged(plan, data, min_count=min_count)
    for summary in summaries:
        rows, events = summary._sums.info.calibration[:, :2].T
        counts = np.r_[rows, events, rows - events]
        assert counts[counts > 0].min() >= min_count
    ours = sites.combine(summaries).calibration(bins=4)
    theirs = DistributedGLM.from_formula("rare ~ x + z", data, "binomial").fit().calibration(bins=4)
    assert_allclose(ours.brier, theirs.brier, rtol=1e-6)
    assert_allclose(ours.auc, theirs.auc, atol=0.005 if min_count == 3 else 0.02)
    assert_allclose(
        ours.table.predicted, theirs.table.predicted, rtol=0.05 if min_count == 3 else 0.2
    )


@pytest.mark.parametrize(
    ("subset", "query"),
    [
        ("x >= 0 & h == 'yes'", "x >= 0 and h == 'yes'"),
        ("x >= 0 and not h == 'a & b'", "x >= 0"),
        ("(-1 < x <= 1) || !(h != 'no')", "-1 < x <= 1 or h == 'no'"),
        ("g in ['a', 'c'] & k not in [2]", "g != 'b' and k in [1, 3, 4]"),
        ("log(z) > 0.5", "z > exp(0.5)"),
        ("flag", "x > 0"),
    ],
)
def test_ways_to_write_a_subset(data, subset, query, tmp_path):
    data = data.assign(
        flag=data.x > 0, gaussian=data.gaussian.mask(data.eval(query).eq(False), np.inf)
    )
    data.to_csv(tmp_path / "rows.csv")
    plan, rows = sites.plan("gaussian ~ w", subset=subset), data.query(query)
    for given in (data, tmp_path / "rows.csv"):
        ours = sites.combine([sites.site(plan, given, name="a")])
        assert ours.nobs == len(rows)
        assert_allclose(ours.params, pooled("gaussian ~ w", rows).params)


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        ("__import__('os').getcwd() == 1", "calls"),
        ("x.mean() > 0", "calls"),
        ("x >", "Cannot read the subset"),
        ("x = 1", "Cannot read the subset"),
        (np.ones(3), "as text"),
    ],
)
def test_a_subset_is_held_to_the_allow_list(subset, message):
    with pytest.raises(FormulaError, match=message):
        sites.plan("gaussian ~ x", subset=subset)


def test_a_subset_that_a_site_cannot_use(data, tmp_path):
    for subset, message in (
        ("x + 1", "true or false"),
        ("center(x) > 0", "by itself"),
        ("y > 0", "'y'"),
    ):
        with pytest.raises(FormulaError, match=message):
            sites.site(sites.plan("gaussian ~ x", subset=subset), data, name="a")
    with pytest.raises(DataError, match="subset has a missing value"):
        sites.site(sites.plan("gaussian ~ x", subset="k > 1", missing="raise"), data, name="a")
    sites.plan("gaussian ~ x", subset="x > 0", also="gaussian ~ w").save(tmp_path / "plan.json")
    document = json.loads((tmp_path / "plan.json").read_text())
    for part in (document, *document["also"]):
        part["stage"]["agenda"]["subset"] = "x.to_csv('out') > 0"
    for edited, message in ((document, "calls"), (document | {"also": []}, "agenda")):
        files.write(tmp_path / "plan.json", edited)
        with pytest.raises(FormatError, match=message):
            sites.Plan.load(tmp_path / "plan.json")


def test_scans_serve_all_models_within_the_subset(data):
    options = {"also": ["poisson ~ center(z) * g"], "subset": "g != 'c'"}
    scans = [
        sites.scan("gaussian ~ x", rows, name=f"s{k}", **options)
        for k, rows in data.groupby("site")
    ]
    results = sites.combine_all(answers(sites.plan("gaussian ~ x", scans, **options), data))
    rows = data[data.g != "c"].dropna(subset="z")
    assert_close_to(results[options["also"][0]], pooled(options["also"][0], rows), 1e-8)
    with pytest.raises(FormatError, match="--also"):
        sites.plan("gaussian ~ x", [sites.scan("gaussian ~ x", data, name="a")], **options)


def test_a_summary_that_lacks_a_model_is_refused(data, tmp_path):
    plan = sites.plan("gaussian ~ x", also=["gaussian ~ w", "gaussian ~ x + I(2 * x)"])
    summaries = answers(plan, data)
    with pytest.warns(ModacWarning, match=r"In 'gaussian ~ x \+ I\(2 \* x\)': Aliased"):
        sites.combine(summaries)
    summaries[0].save(tmp_path / "a.json")
    assert len(ConfidenceDensity.load(tmp_path / "a.json")._also) == 2
    document = json.loads((tmp_path / "a.json").read_text())
    files.write(tmp_path / "a.json", document | {"also": document["also"][::-1]})
    with pytest.raises(FormatError, match=r"a\.json: its model is not that of the plan"):
        sites.combine([tmp_path / "a.json", *summaries[1:]])
    for options in ({"also": "gaussian ~ x"}, {"subset": "x > 0", "compatible": True}):
        with pytest.raises(OptionError):
            sites.plan("gaussian ~ x", **options)


def test_the_estimated_negative_binomial():
    data, formula = datasets.absences().eval("site = rownames % 2"), "Days ~ Eth + Sex + Age + Lrn"
    levels = {name: sorted(set(data[name])) for name in ("Eth", "Sex", "Age", "Lrn")}
    plan = sites.plan(formula, family="negative_binomial", levels=levels, also="Days ~ Eth")
    with pytest.warns(ConvergenceWarning, match="alpha has not settled"):
        assert not sites.combine(answers(plan, data, min_count=1)).converged
    ours, fewer = sites.combine_all(converged(plan, data, min_count=1)).values()
    theirs, small = (
        DistributedGLM.from_formula(f, data, "negative_binomial").fit() for f in plan.formulas
    )
    assert_close_to(ours, theirs)
    assert ours.rounds <= 7
    assert_allclose(
        [ours.family.alpha, ours.alpha_se, ours.aic, *ours.compare_lr_test(fewer)],
        [theirs.family.alpha, theirs.alpha_se, theirs.aic, *theirs.compare_lr_test(small)],
        rtol=1e-3,
    )


def test_no_overdispersion_between_sites(data):
    plan = sites.plan("wins ~ x", family="negative_binomial")
    summaries = converged(plan, data)
    with pytest.warns(ModacWarning, match="no overdispersion"):
        results = sites.combine(summaries)
    assert results.family.alpha == 0
    assert_close_to(results, pooled("wins ~ x", data, "poisson"))


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.links = [], [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for key, value in attributes if key.endswith(("src", "href"))]

    def handle_data(self, text):
        self.texts.append(text)


def test_the_shell_and_the_report(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = ["<script>alert(1)</script>", "a & $b$", "</svg><img src=x>"]
    data = data.assign(w=data.w.where(data.site != 1, data.w * 100))
    for k, rows in data.groupby("site"):
        rows.to_csv(f"{k}.csv")

    def run(*words):
        assert main(words) == 0, capsys.readouterr().err
        return capsys.readouterr()

    full, crude = "binomial ~ x + w + I(z < 2)", "binomial ~ x"
    run(
        "plan",
        full,
        "--also",
        crude,
        "--subset",
        "k > 1",
        "--family",
        "binomial",
        "-o",
        "plan.json",
    )
    summaries, advice = [f"{k}.json" for k in range(3)], ""
    while "not needed" not in advice:
        for k, name in enumerate(names):
            run("site", "plan.json", f"{k}.csv", "--name", name, "-o", f"{k}.json")
        advice = run("combine", *summaries, "--next", "plan.json").err
    found = json.loads(
        run(
            "combine",
            *summaries,
            "--format",
            "json",
            "--model",
            "2",
            "--test",
            "x",
            "--save",
            "fit.json",
        ).out
    )
    rows = data[data.k > 1].dropna()
    fall = pooled(crude, rows, "binomial").deviance - pooled(full, rows, "binomial").deviance
    assert_allclose(found["nested_tests"][0]["statistic"], fall, rtol=1e-5)
    assert ("tests" in found, "tests" in found["also"][0]) == (False, True)
    assert DistributedGLMResults.load("fit.json").model.formula == crude
    for style in ("text", "csv", "html", "latex"):
        out = run("combine", *summaries, "--format", style).out
        assert all(part in out for part in ("Model 2: binomial", "Likelihood ratio"))
        assert style != "html" or "<script>" not in out

    for _ in range(2):
        run("combine", *summaries, "--report", "report.html")
    text = (tmp_path / "report.html").read_text("utf-8")
    page = Page(text)
    assert not {"script", "img", "link"} & set(page.tags)
    assert all(link.startswith("#") for link in page.links)
    assert page.tags.count("svg") == 6
    # Each name stands in Table 1 and in the four forest plots.
    assert all("".join(page.texts).count(name) >= 5 for name in names)
    headings = ["Checks", "Table 1", "Estimates", "Heterogeneity", "Forest plots", "Calibration"]
    assert re.findall("<h2>(.*?)</h2>", text) == headings
    assert "Check its units" in text[: text.index("<h2>Table 1")]
    assert main(["combine", *summaries, "--report", "0.csv"]) == 2
