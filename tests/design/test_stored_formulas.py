"""A stored formula keeps the meaning that it had in the release that stored it."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from modac import DistributedGLM, DistributedGLMResults, sites
from modac.errors import ModacWarning, OptionError
from tests.design.helpers import reloaded
from tests.helpers import pooled
from tests.samples.formulas import MODELS, SINCE_VERSION_3, rows

SAMPLES = Path(__file__).parents[1] / "samples"
OLD, NEW = SAMPLES / "v2" / "formulas", SAMPLES / "v3" / "formulas"


def expected(folder, name):
    return np.array(json.loads((folder / "expected.json").read_text())[name], dtype=float)


def version_of(plan, folder):
    plan.save(folder / "plan.json")
    return json.loads((folder / "plan.json").read_text())["version"]


@pytest.mark.filterwarnings("ignore:.*(as pandas does|takes the blank text)")
@pytest.mark.parametrize(
    ("folder", "name"),
    [*((OLD, name) for name in MODELS), *((NEW, name) for name in MODELS | SINCE_VERSION_3)],
)
def test_a_model_predicts_what_it_predicted(folder, name, tmp_path):
    results = DistributedGLMResults.load(folder / f"{name}.json")
    again, version = reloaded(results, tmp_path)
    assert version == json.loads((folder / f"{name}.json").read_text())["version"]
    for one in (results, again):
        assert_allclose(one.predict(rows()[:12]), expected(folder, name), rtol=1e-12)


@pytest.mark.parametrize(("name", "said"), [("booleans", "means 'or'"), ("blanks", "for a value")])
def test_an_older_reading_is_pointed_out(name, said):
    with pytest.warns(ModacWarning, match=said):
        DistributedGLMResults.load(OLD / f"{name}.json").predict(rows())


def test_a_site_answers_each_plan_as_the_other_sites_do():
    with pytest.warns(ModacWarning, match="means 'or'"):
        summary = sites.site(OLD / "plan.json", rows(), name="a", record=False)
    assert_allclose(summary.mean, expected(OLD, "plan"))
    summary = sites.site(NEW / "plan.json", rows(), name="a", record=False)
    assert_allclose(summary.mean, pooled("post ~ I((1 * a + b) * x)", rows()).params)


@pytest.mark.parametrize("folder", [OLD, NEW])
def test_a_scan_of_either_release_gives_a_plan_that_counts(folder):
    plan = sites.plan("post ~ I(a + b)", [folder / "scan.json"])
    summary = sites.site(plan, rows(), name="a", record=False)
    assert_allclose(summary.mean, pooled("post ~ I(1 * a + b)", rows()).params)


@pytest.mark.parametrize(
    ("formula", "version"),
    [
        *((f"y ~ {term}", 3) for term in ("I(a + b)", "I(-a)", "I(a & x > 0)", "exp(x > 0)")),
        *((f"y ~ {term}", 3) for term in ("cut(x, c(0, 1, 2))", "log(x, 2)", "I(a == TRUE)")),
        *((f"y ~ {term}", 2) for term in ("I(a + 1)", "I(a * b)", "I(1 * a + b)", "log1p(x)")),
        ("post - pre ~ `a b` + a.b + I(k == 1 & x > 0) + I(!a)", 2),
    ],
)
def test_a_plan_shuts_out_just_the_releases_that_could_misread_it(formula, version, tmp_path):
    assert version_of(sites.plan(formula), tmp_path) == version


def test_a_compatible_plan_cannot_count_booleans(tmp_path):
    with pytest.warns(ModacWarning, match="needs columns of numbers"):
        assert version_of(sites.plan("post ~ I(x + k)", compatible=True), tmp_path) == 1
    scan = sites.scan("post ~ I(x + k) + I(a + b)", rows(), name="a")
    assert version_of(sites.plan("post ~ I(x + k)", [scan], compatible=True), tmp_path) == 1
    with pytest.raises(OptionError, match="sums of booleans"):
        sites.plan("post ~ I(a + b)", [scan], compatible=True)


def test_a_model_without_booleans_or_bands_keeps_the_oldest_version(tmp_path):
    formula = "post - pre ~ I(x + k) + exp(-x) + I(a * x) + I(k == 1 | x > 0)"
    assert reloaded(DistributedGLM.from_formula(formula, rows()).fit(), tmp_path)[1] == 1
