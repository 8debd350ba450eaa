"""A study goes on while its sites upgrade at different times."""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import jsonschema
import numpy as np
import pytest
from numpy.testing import assert_allclose

from modac import ConfidenceDensity, DistributedGLMResults, sites
from modac.errors import ModacWarning
from tests import datasets
from tests.helpers import assert_close_to, pooled
from tests.samples.make import analysis_numbers

ROOT = Path(__file__).parents[2]
V1 = ROOT / "tests" / "samples" / "v1"
pytestmark = pytest.mark.filterwarnings("ignore:The robust standard errors are provisional")


def python(script, package, folder):
    """Run a script on the copy of modac that lies in `package`."""
    done = subprocess.run(
        [sys.executable, "-c", f"import modac; print(modac.__file__)\n{script}"],
        cwd=folder,
        env={**os.environ, "PYTHONPATH": str(package)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(str(package))


@pytest.mark.parametrize("name", sorted(p.name for p in V1.glob("*.json") if p.stem != "expected"))
def test_a_version_1_file_is_written_again_as_it_was(name, tmp_path):
    kinds = {"sc": sites.Scan, "pl": sites.Plan, "re": DistributedGLMResults}
    kinds.get(name[:2], ConfidenceDensity).load(V1 / name).save(tmp_path / name)
    # A formula that came in a file is held to the allow-list from then on.
    old = (V1 / name).read_text("utf-8").replace('"restricted": false', '"restricted": true')
    assert (tmp_path / name).read_text("utf-8").split("checksum")[0] == old.split("checksum")[0]


@pytest.mark.parametrize(
    "name", ["negative-binomial", "constrained", "elastic-net", "mixed", "linear-mixed"]
)
def test_the_further_fits_of_version_2_open_whole(name):
    path = V1.with_name("v2") / "fits" / f"{name}.json"
    results, expected = (
        DistributedGLMResults.load(path),
        json.loads(path.with_suffix(".expected").read_text()),
    )
    assert json.loads(path.read_text())["version"] == 2
    assert_allclose(
        [*results.params, *getattr(results, "bse", []), results.llf, results.df_resid],
        expected["numbers"],
    )
    assert len(results._notes()) >= expected["notes"] > 0


def test_a_mixed_study_and_an_external_estimate_of_version_2_open():
    folder = V1.with_name("v2") / "mixed"
    expected = json.loads((folder / "expected.json").read_text())
    with pytest.warns(ModacWarning, match="Only 2 partitions"):
        results = sites.combine(sorted(folder.glob("summary-*.json")))
    assert_allclose([*results.params, *results.cov_re.iloc[0], results.llf], expected["study"])
    rows = datasets.seizures().query("trt == 'placebo'")
    sent, again = (
        folder / "summary-placebo.json",
        sites.site(folder / "plan.json", rows, name="placebo"),
    )
    assert_allclose(again.mean, ConfidenceDensity.load(sent).mean)
    assert_allclose(ConfidenceDensity.load(folder / "external.json").cov, expected["external"])


def test_a_whole_analysis_of_version_2_opens():
    folder = V1.with_name("v2") / "analysis"
    expected = json.loads((folder / "expected.json").read_text())
    rows = datasets.absences().query("Sex == 'F'")
    for first in (folder / "summary-F.json", sites.site(folder / "plan.json", rows, name="F")):
        models = sites.combine_all([first, folder / "summary-M.json"])
        assert_allclose(
            np.hstack(list(map(analysis_numbers, models.values()))), np.hstack(expected)
        )
    stored = DistributedGLMResults.load(folder / "results.json")
    assert_allclose(analysis_numbers(stored)[:-1], expected[0][:-1])


def test_what_an_upgraded_party_sends_is_still_version_1(tmp_path):
    rows = datasets.mixed(600, sites=2).query("site == 1")
    summary = sites.site(V1 / "plan1.json", rows, name="site1")
    summary.save(tmp_path / "density.json")
    sites.next_plan([V1 / "summary1-site0.json", summary]).save(tmp_path / "plan.json")
    sent = {k: json.loads((tmp_path / f"{k}.json").read_text()) for k in ("density", "plan")}
    for kind, document in sent.items():
        jsonschema.validate(document, json.loads((V1 / "schemas" / f"{kind}.json").read_text()))
    old_plan = json.loads((V1 / "plan1.json").read_text())
    assert sent["density"]["release"]["plan"] == old_plan["checksum"]


def test_a_further_option_with_a_default_changes_no_file(tmp_path):
    package = tmp_path / "grown"
    shutil.copytree(ROOT / "modac", package / "modac")
    for name, last, added in (
        ("method/options.py", "    seed: int\n", "    depth: int = 3\n"),
        (
            "storage/models.py",
            "    min_group: Annotated[Count, Field(ge=3)]\n",
            "    depth: Count = 3\n",
        ),
    ):
        path = package / "modac" / name
        assert path.read_text("utf-8").count(last) == 1
        path.write_text(path.read_text("utf-8").replace(last, last + added), "utf-8")
    summaries = [str(V1 / f"summary1-site{k}.json") for k in (0, 1)]
    script = f"""
from modac import sites
sites.combine({summaries}).save("results.json")
sites.Plan.load({str(V1 / "plan2.json")!r}).save("plan.json")
"""
    python(script, package, tmp_path)
    assert (tmp_path / "plan.json").read_bytes() == (V1 / "plan2.json").read_bytes()
    expected = json.loads((V1 / "expected.json").read_text())["round1"]["params"]
    assert_allclose(DistributedGLMResults.load(tmp_path / "results.json").params, expected)


@pytest.fixture
def first_release(tmp_path):
    if not shutil.which("git"):
        pytest.skip("needs git")
    archive = subprocess.run(["git", "archive", "c92463c", "modac"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("needs the repository's history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(tmp_path / "release", filter="data")
    return tmp_path / "release"


def test_a_study_with_one_site_and_at_times_the_coordinator_on_0_1_0(
    first_release, data, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    formula = "binomial ~ x + g"
    data[:500].to_csv("old.csv")
    at_old_site = 'modac.sites.site("plan.json", "old.csv").save("old.json")\n'
    options = {"family": "binomial", "levels": {"g": list("abc")}, "alpha": 0.01}
    begin = f'modac.sites.plan("{formula}", **{options}).save("plan.json")\n'
    go_on = 'modac.sites.next_plan(["old.json", "new.json"]).save("plan.json")\n'
    for old_coordinator in (begin, "", go_on, ""):
        if not old_coordinator:
            sites.next_plan(["old.json", "new.json"]).save("plan.json")
        python(old_coordinator + at_old_site, first_release, tmp_path)
        sites.site("plan.json", data[500:], name="new").save("new.json")
    results = sites.combine(["old.json", "new.json"])
    assert (results.rounds, results.converged) == (4, True)
    assert_close_to(results, pooled(formula, data, "binomial"))
