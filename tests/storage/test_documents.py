"""What users store opens whole; what they receive is read with suspicion."""

import copy
import io
import json
import os
import pickle
import re
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from modac import ConfidenceDensity, DistributedGLM, DistributedGLMResults, sites, storage
from modac.design.expressions import freezing
from modac.errors import FormatError, FormulaError, ModacError
from modac.storage import files
from tests import datasets
from tests.helpers import assert_same, pooled
from tests.samples.make import fingerprints

V1 = Path(__file__).parents[1] / "samples" / "v1"
SCHEMAS = Path(__file__).parents[2] / "docs" / "schemas"
VERSIONS = [V1, V1.with_name("v2")]
every_version = pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
LOADERS = {
    "scan": sites.Scan.load,
    "plan": sites.Plan.load,
    "density": ConfidenceDensity.load,
    "results": DistributedGLMResults.load,
}
SAMPLES = {
    "scan": "scan.json",
    "plan": "plan2.json",
    "density": "summary1-site0.json",
    "results": "results.json",
}


@pytest.mark.parametrize("name", ["results.json", "results.pickle"])
@every_version
def test_stored_results_open_whole(folder, name):
    expected = json.loads((folder / "expected.json").read_text())
    found = fingerprints(DistributedGLMResults.load(folder / name))
    for key, values in expected["results"].items():
        assert_allclose(found[key], values, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:The robust standard errors are provisional")
@every_version
def test_stored_densities_and_studies_open_whole(folder):
    expected = json.loads((folder / "expected.json").read_text())
    for density in (
        ConfidenceDensity.load(folder / "density.json"),
        pickle.loads((folder / "density.pickle").read_bytes()),
    ):
        assert_allclose(density.mean, expected["density"], rtol=1e-9)
    assert sites.Scan.load(folder / "scan.json").levels["h"] == ["no", "yes"]
    pieces = dict(list(datasets.mixed(600, sites=2).groupby("site")))
    for number in (1, 2):
        # One old summary beside one made now, from the old plan.
        fresh = sites.site(folder / f"plan{number}.json", pieces[1], name="site1")
        for second, tolerance in ((folder / f"summary{number}-site1.json", 1e-9), (fresh, 1e-3)):
            results = sites.combine([folder / f"summary{number}-site0.json", second])
            assert_allclose(results.params, expected[f"round{number}"]["params"], atol=tolerance)
            assert_allclose(
                results.bse, expected[f"round{number}"]["bse"], rtol=max(tolerance, 1e-6) * 30
            )


def test_only_what_needs_version_2_is_written_in_it(data, tmp_path):
    path = VERSIONS[1] / "voted.json"
    model = DistributedGLM.from_formula("gaussian ~ x + z + g", data, partitions="site")
    fresh = model.fit(method="vote", alpha=0.1, unshrink=True)
    loaded, batch = DistributedGLMResults.load(path), datasets.mixed(seed=1)
    assert_allclose(loaded.params, fresh.params, rtol=1e-6)
    assert_allclose(loaded.update(batch).params, fresh.update(batch).params, rtol=1e-6)
    for results, version in ((fresh, 2), (model.fit(method="vote"), 1)):
        results.save(tmp_path / "fit.json")
        document = json.loads((tmp_path / "fit.json").read_text())
        assert (document["version"], "unshrink" in document["options"]) == (version, version == 2)


@pytest.mark.parametrize("kind", storage.KINDS)
def test_the_documented_schema_is_current_and_complete(kind):
    schema = json.loads((SCHEMAS / f"{kind}.json").read_text())
    current = storage.record(kind).schema_for_files()
    for name, record in {"": current, **current["$defs"]}.items():
        if "properties" not in record:
            continue
        assert (
            record["properties"].keys()
            == (schema["$defs"][name] if name else schema)["properties"].keys()
        )
        for field, about in record["properties"].items():
            assert "description" in about or "$ref" in json.dumps(about), (name, field)
    for path in V1.parent.glob("v*/*.json"):
        document = json.loads(path.read_text())
        if document.get("format") == f"modac.{kind}":
            jsonschema.validate(document, schema)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"rounds": 1, "curvature": True},
        {"varying": "Intercept"},
        {"method": "vote"},
        {"scale": "partition"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}, "use_t": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("name", ["fit.json", "fit.pickle"])
def test_results_come_back_to_the_last_bit(data, options, name, tmp_path):
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.site, "D")
    knots = [1.7, 2.2]  # noqa: F841
    formula = "poisson ~ standardize(x) + g + cr(z, knots=knots, constraints='center')"
    results = DistributedGLM.from_formula(
        formula, data, "poisson", partitions="day", offset="o"
    ).fit(**options)
    results.save(tmp_path / name)
    loaded = DistributedGLMResults.load(tmp_path / name)
    assert str(loaded.summary()) == str(results.summary())
    assert loaded.params.equals(results.params)
    assert loaded.predict(data).equals(results.predict(data))
    assert loaded.partitions.equals(results.partitions)
    assert loaded.null_deviance == results.null_deviance
    if results.method != "vote":
        assert loaded.cov_params().equals(results.cov_params())


def test_stored_results_hold_no_rows():
    sizes = []
    for n in (2000, 40_000):
        data = datasets.mixed(n)
        results, file = (
            DistributedGLM.from_formula(
                "binomial ~ x + g + center(z)", data, "binomial", partitions=4
            ).fit(),
            io.BytesIO(),
        )
        results.save(file)
        sizes.append(len(file.getvalue()))
        assert not any(value.tobytes() in file.getvalue() for value in data.x.to_numpy()[:200])
        assert sm.load(io.BytesIO(file.getvalue())).llf == copy.deepcopy(results).llf == results.llf
    assert sizes[1] < 1.02 * sizes[0]
    results.remove_data()
    assert not hasattr(results, "fittedvalues")
    assert results.deviance > 0


def test_only_a_pickle_holds_the_users_own_code(data, tmp_path, monkeypatch):
    bend = lambda v: v**2  # noqa: E731, F841
    results = DistributedGLM.from_formula("binomial ~ bend(x)", data, "binomial").fit()
    results.save(tmp_path / "fit.json")
    stored = pickle.dumps(results)
    monkeypatch.setattr(freezing.sys, "version_info", (3, 99))
    for loaded in (DistributedGLMResults.load(tmp_path / "fit.json"), pickle.loads(stored)):
        assert loaded.wald_test("bend(x)").statistic == results.wald_test("bend(x)").statistic
        with pytest.raises(FormulaError, match="bend"):
            loaded.predict(data)
    monkeypatch.undo()

    custom = DistributedGLM.from_formula(
        "binomial ~ x", data, sm.families.Binomial(sm.families.links.CDFLink(stats.laplace))
    ).fit()
    assert pickle.loads(pickle.dumps(custom)).predict(data).equals(custom.predict(data))
    with pytest.raises(FormatError, match="Use a pickle"):
        custom.save(tmp_path / "custom.json")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    density, path = ConfidenceDensity.load(V1 / "density.json"), tmp_path / "a.json"
    density.save(path)
    before = path.read_bytes()

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*a\.json"):
        density.marginal("h").save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == before


def rewritten(kind, path, change, sign=True):
    document = json.loads((V1 / SAMPLES[kind]).read_text())
    change(document)
    if sign:
        document["checksum"] = files.checksum(document)
    path.write_text(json.dumps(document))
    return path


def put(*keys, value):
    def change(document):
        for key in keys[:-1]:
            document = document[key]
        document[keys[-1]] = value

    return change


GRAM = ("share", "quadratic", "gram")


@pytest.mark.parametrize(
    ("change", "sign", "message"),
    [
        (put("share", "quadratic", "score", 0, value=1.5), False, "altered"),
        (put("share", "report", "label", value="other"), False, "altered"),
        (put("version", value=4), True, "newer format.*Upgrade"),
        (put(*GRAM, 0, 0, value=float("nan")), False, "not finite"),
        (put(*GRAM, 0, 0, value=None), True, "must be finite"),
        (put(*GRAM, 0, 1, value=3.0), True, "not symmetric positive semi-definite"),
        (put(*GRAM, 1, 1, value=-1.0), True, "not symmetric positive semi-definite"),
        (put(*GRAM, value=[[1.0]]), True, "sizes do not agree"),
        (put("share", "tally", "rows", value=-1), True, "share.tally.rows"),
        (put("model", "family", "pickled", value="cos\nsystem"), True, "model.family.pickled"),
        (put("model", "columns", 1, value="other"), True, "not those that its design builds"),
        (put("options", "seed", value=7), True, "not that of the plan"),
        (put("min_count", value=1), True, "min_count"),
    ],
)
def test_a_damaged_summary_is_refused_by_name(change, sign, message, tmp_path):
    path = rewritten("density", tmp_path / "bad.json", change, sign)
    with pytest.raises(FormatError, match=f"bad.json: .*{message}"):
        sites.combine([path, V1 / "summary1-site1.json"])


@pytest.mark.parametrize("kind", storage.KINDS)
def test_files_that_are_no_documents(kind, tmp_path, monkeypatch):
    text, path = (V1 / SAMPLES[kind]).read_bytes(), tmp_path / "bad.json"
    monkeypatch.setattr(pickle, "loads", lambda *_: pytest.fail("unpickled"))
    for content, message in (
        (text[: len(text) // 2], "truncated"),
        (b"", "truncated"),
        ((V1 / "density.pickle").read_bytes(), "not JSON"),
        (b"[1]", "not one of modac's files"),
        (b"[" * 100_000 + b"]" * 100_000, "nested more than 16"),
        (text.replace(b'"version": 1,', b'"version": 1, "version": 1,'), "given twice"),
    ):
        path.write_bytes(content)
        with pytest.raises(FormatError, match=f"bad.json: .*{message}"):
            LOADERS[kind](path)
    path.write_bytes(b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n"))
    assert repr(LOADERS[kind](path)) == repr(LOADERS[kind](V1 / SAMPLES[kind]))
    monkeypatch.setitem(files.MAX_BYTES, kind, 100)
    with pytest.raises(FormatError, match="larger than 100 bytes"):
        LOADERS[kind](path)


@pytest.mark.parametrize("encoding", ["cp1250", "utf-16", "utf-8"])
def test_a_plan_and_a_summary_that_an_editor_has_saved_again(encoding, data, tmp_path):
    def resave(path):
        text = re.sub(r'(?<=\d)\.0(?=[],\n])(?!\]")', "", path.read_text("utf-8"))
        path.write_text(text, encoding, newline="\r\n")

    data = data.assign(g=data.g.map({"a": "Łódź", "b": "Gdańsk", "c": "Kraków"}), k=data.k / 2)
    plan = sites.plan("gaussian ~ g + C(k)", [sites.scan("gaussian ~ g + C(k)", data, name="a")])
    plan.save(tmp_path / "plan.json")
    resave(tmp_path / "plan.json")
    sites.site(tmp_path / "plan.json", data[:600], name="a").save(tmp_path / "a.json")
    resave(tmp_path / "a.json")
    results = sites.combine([tmp_path / "a.json", sites.site(plan, data[600:], name="b")])
    assert_same(results, pooled("gaussian ~ g + C(k)", data))


VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-2, 10**30)
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=4,
)


@settings(max_examples=150)
@pytest.mark.parametrize("kind", storage.KINDS)
@given(
    walk=st.lists(st.integers(0, 1000), min_size=1, max_size=6),
    value=VALUES,
    remove=st.booleans(),
    sign=st.booleans(),
)
def test_any_change_to_a_file_is_read_or_refused_cleanly(
    kind, tmp_path_factory, walk, value, remove, sign
):
    def change(document):
        for turn in walk:
            keys = list(document) if isinstance(document, dict) else range(len(document))
            parent, key = document, keys[turn % len(keys)]
            document = parent[key]
            if not (isinstance(document, dict | list) and document):
                break
        parent.pop(key) if remove else parent.__setitem__(key, value)

    path = rewritten(kind, tmp_path_factory.getbasetemp() / "changed.json", change, sign)
    try:
        LOADERS[kind](path)
    except ModacError as error:
        assert "changed.json" in str(error)
    else:
        assert sign or json.loads(path.read_text()) == json.loads((V1 / SAMPLES[kind]).read_text())


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=9))
def test_numbers_are_written_exactly(values):
    text = files.layout(files.plain({"values": np.array(values)}))
    assert np.array(json.loads(text)["values"], dtype=float).tobytes() == np.array(values).tobytes()
