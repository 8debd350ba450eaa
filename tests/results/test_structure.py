"""How the classes of results relate, and that a new model can build on their core."""

import ast
import copy
import graphlib
from dataclasses import replace
from pathlib import Path

import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModelResults, Model

import modac
from modac import DistributedGLM, DistributedGLMResults
from modac.errors import OptionError, UnavailableError
from modac.results import MixedResults, wrap
from modac.results import results as registry
from modac.results.core import CoreResults
from modac.results.model_data import ModelData
from modac.results.summary import Facts
from tests import datasets

ROOT = Path(modac.__file__).parents[1]


def imports_among(sources):
    """For each module, those of the others that it imports anywhere, in a function too."""
    graph = {module: set() for module in sources}
    for module, text in sources.items():
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                for alias in node.names:
                    submodule = f"{node.module}.{alias.name}"
                    graph[module].add(submodule if submodule in sources else node.module)
    return {module: imported & sources.keys() for module, imported in graph.items()}


@pytest.fixture(scope="module")
def imports():
    sources = {}
    for path in (ROOT / "modac" / "results").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        sources[module.removesuffix(".__init__")] = path.read_text("utf-8")
    return imports_among(sources)


def test_the_results_have_no_import_cycle(imports):
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("modac.results.core") < order.index("modac.results.mixed")


@pytest.mark.parametrize("line", ["import p.a", "from p import a", "from p.a import f"])
def test_a_cycle_is_found_inside_a_function_too(line):
    graph = imports_among({"p.a": "from p.b import g", "p.b": f"def g():\n    {line}"})
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph).prepare()


def test_the_core_imports_nothing_of_a_particular_model(imports):
    needed, to_visit = set(), ["modac.results.core"]
    while to_visit:
        new = imports[to_visit.pop()] - needed
        needed |= new
        to_visit += new
    parts = {module.split(".")[2] for module in needed}
    assert "base" in parts
    assert not parts & {"family", "glm", "mixed", "measures"}


@pytest.fixture(scope="module")
def plain():
    return DistributedGLM.from_formula("Reaction ~ Days", datasets.sleep()).fit()


@pytest.fixture(scope="module")
def mixed():
    return DistributedGLM.from_formula("Reaction ~ Days + (1 | Subject)", datasets.sleep()).fit()


def test_both_kinds_are_instances_of_the_documented_classes(plain, mixed):
    assert (type(plain._results), type(mixed._results)) == (DistributedGLMResults, MixedResults)
    assert issubclass(MixedResults, DistributedGLMResults)
    for kind in (DistributedGLMResults, LikelihoodModelResults):
        assert isinstance(mixed._results, kind)
    assert not isinstance(plain._results, MixedResults)


def test_mixed_results_offer_or_refuse_every_member_of_a_glms(plain, mixed):
    assert {name for name in dir(plain) if not name.startswith("_")} <= set(dir(mixed))
    for name in ("bic_deviance", "null_deviance", "pearson_chi2", "null", "fit_history"):
        with pytest.raises(UnavailableError, match="not offered with random effects"):
            getattr(mixed, name)
    for call in (
        lambda: mixed.llf_scaled(2.0),
        lambda: mixed.plot_partial_residuals("Days"),
        lambda: plain.compare_lr_test(mixed),
    ):
        with pytest.raises(UnavailableError, match="not offered with random effects"):
            call()
    with pytest.raises(OptionError, match="must be modac's results"):
        mixed.compare_lr_test("a model")
    assert mixed.llf_scaled() == mixed.llf


def test_either_class_loads_the_results_of_the_other(plain, mixed, tmp_path):
    for results, loader in ((plain, MixedResults), (mixed, DistributedGLMResults), (mixed, plain)):
        results.save(tmp_path / "fit.json")
        assert type(loader.load(tmp_path / "fit.json")._results) is type(results._results)


class NamesOnly(Model):
    def __init__(self, spec):
        self.data = ModelData(spec)


class OtherResults(CoreResults):
    """All that the results of a new model have to define."""

    _title = "Another Model"

    @classmethod
    def _model_for(cls, spec, model):
        return NamesOnly(spec)

    def _facts(self, response):
        return Facts({"Dep. Variable:": response}, {"No. Observations:": str(self.nobs)})

    def _notes_on_fit(self):
        return ["A note of its own."]


@pytest.fixture
def other(plain, monkeypatch):
    monkeypatch.setattr(registry, "_CLASSES", list(registry._CLASSES))
    registry.results_for(lambda spec: spec.response == "other")(OtherResults)
    estimate = plain._estimate
    return wrap(replace(estimate, spec=replace(estimate.spec, response="other")))


def test_a_new_model_gets_tests_and_summaries_from_the_core(other):
    theirs = smf.ols("Reaction ~ Days", datasets.sleep()).fit()
    other.use_t = True
    assert_allclose(other.conf_int().loc["Days"], theirs.conf_int().loc["Days"])
    assert_allclose(other.t_test("Days = 9").pvalue, theirs.t_test("Days = 9").pvalue)
    assert_allclose(other.f_test("Days = 0").statistic, theirs.fvalue)
    for summary in (other.summary(), other.summary2()):
        assert all(part in summary.as_text() for part in ("Another Model", "Days", "of its own"))


def test_a_new_model_is_stored_and_renamed_by_the_core(other, plain, tmp_path):
    other.model.exog_names[1] = "nights"
    for name in ("fit.json", "fit.pickle"):
        copy.copy(other).save(tmp_path / name, remove_data=True)
        loaded = DistributedGLMResults.load(tmp_path / name)
        assert type(loaded._results) is OtherResults
        assert_allclose(loaded.bse["nights"], plain.bse["Days"])


def test_a_new_model_inherits_nothing_of_a_glms(other):
    assert not isinstance(other._results, DistributedGLMResults)
    of_a_glm = {"family", "scale", "deviance", "get_prediction", "resid_pearson", "drop1", "votes"}
    assert not of_a_glm & set(dir(other))
