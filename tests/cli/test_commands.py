import csv
import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from modac import DistributedGLMResults
from modac.cli import main
from tests import datasets
from tests.helpers import ANALYSIS, pooled


@pytest.fixture
def run(capsys, tmp_path, data, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data[:700].to_csv("a.csv", index=False)
    data[700:].to_parquet("b.parquet")

    def call(*arguments):
        return main(list(arguments)), *capsys.readouterr()

    return call


def test_demo(run):
    status, out, err = run("demo")
    data = sm.datasets.randhie.load_pandas()
    oracle = sm.GLM(data.endog, sm.add_constant(data.exog), sm.families.Poisson()).fit(
        cov_type="HC0"
    )
    assert (status, err) == (0, "")
    assert f"{oracle.params['physlm']:.4f}" in out
    assert (
        f"{oracle.wald_test('hlthg, hlthf, hlthp', scalar=True).statistic:.5g}"
        in out.splitlines()[-1]
    )


def test_json_agrees_with_statsmodels(run, data):
    status, out, err = run(
        *(
            "fit",
            "poisson ~ x + g",
            "a.csv",
            "b.parquet",
            "--family",
            "poisson",
            "--format",
            "json",
        ),
        *("--exposure", "time", "--offset", "o", "--var-weights", "w", "--cluster", "cluster"),
        *("--partition-by", "site", "--test", "g", "--save", "fit.json"),
    )
    fit = {"cov_type": "cluster", "cov_kwds": {"groups": data.cluster}}
    oracle = pooled(
        "poisson ~ x + g", data, "poisson", fit, exposure="time", offset="o", var_weights="w"
    )
    found = json.loads(out)
    assert (status, err, found["nobs"], len(found["partitions"])) == (0, "", 1200, 6)
    for name in ("params", "bse", "pvalues"):
        assert list(found[name]) == list(oracle.params.index)
        assert_allclose(list(found[name].values()), getattr(oracle, name), rtol=1e-4)
    assert_allclose(
        found["tests"][0]["statistic"],
        oracle.wald_test("g[T.b], g[T.c]", scalar=True).statistic,
        rtol=1e-4,
    )
    assert DistributedGLMResults.load("fit.json").params.to_dict() == found["params"]


def test_families_with_parameters_and_links(run, data):
    out = run(
        "fit",
        "poisson ~ x",
        "a.csv",
        "--family",
        "negative_binomial:0.5",
        "--link",
        "power:0.2",
        "--format",
        "csv",
    )[1]
    family = sm.families.NegativeBinomial(sm.families.links.Power(0.2), alpha=0.5)
    rows = list(csv.DictReader(io.StringIO(out)))
    assert_allclose(
        [float(row["coef"]) for row in rows],
        pooled("poisson ~ x", data[:700], family).params,
        rtol=1e-4,
    )


@pytest.mark.parametrize(
    ("style", "escaped"),
    [
        ("text", "=A1<b>_%"),
        ("csv", "\n'=A1<b>_%"),
        ("html", "=A1&lt;b&gt;_%"),
        ("latex", r"=A1\textless{}b\textgreater{}\_\%"),
    ],
)
def test_each_format_keeps_text_as_text(run, data, style, escaped):
    data.assign(g=data.g.replace("c", "c=A1<b>_%")).to_csv("c.csv")
    arguments = [
        "fit",
        "gaussian ~ g",
        "c.csv",
        "--format",
        style,
        "--partitions",
        "3",
        "--heterogeneity",
    ]
    status, out, _ = run(*arguments, "--test", "-1 * g[T.c=A1<b>_%] = 0")
    assert status == 0
    assert "Heterogeneity" in out
    assert ("\n'-1 * g" if style == "csv" else escaped) in out
    assert style in ("text", "csv") or "<b>" not in out


def test_a_carriage_return_in_a_level_starts_no_row(run, data):
    data.assign(g=data.g.replace("c", "c\r=1+1")).to_parquet("c.parquet")
    out = run("fit", "gaussian ~ g", "c.parquet", "--format", "csv")[1]
    terms = [row[0] for row in csv.reader(io.StringIO(out, newline=""))]
    assert terms == ["term", "Intercept", "g[T.b]", "g[T.c\r=1+1]"]


def test_warnings_and_progress_go_to_stderr(run):
    status, out, err = run(
        "fit", "gaussian ~ x + I(2 * x)", "a.csv", "--format", "json", "--progress"
    )
    assert status == 0
    assert json.loads(out)["params"]["I(2 * x)"] is None
    assert err.count("modac: warning: Aliased") == 1
    assert "round 1" in err


def test_voting_has_no_p_values(run):
    found = json.loads(
        run(
            "fit",
            "poisson ~ x + z",
            "a.csv",
            "--family",
            "poisson",
            "--partitions",
            "3",
            "--method",
            "vote",
            "--format",
            "json",
        )[1]
    )
    assert (found["pvalues"], found["votes"]["x"]) == (None, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["gaussian ~ xx", "a.csv"], "no column 'xx'"),
        (["gaussian ~ x", "nowhere.csv"], "No such file: nowhere.csv"),
        (["gaussian ~ x +", "a.csv"], "Cannot parse"),
        (["gaussian ~ x", "a.csv", "--family", "binomial"], "outside the range"),
        (["gaussian ~ x", "a.csv", "--family", "gaussian", "--link", "logit"], "does not allow"),
        (["gaussian ~ x", "a.csv", "--rounds", "many"], "rounds must be"),
        (["gaussian ~ x", "a.csv", "--partitions", "2", "--partition-by", "g"], "not both"),
        (["gaussian ~ x", "a.csv", "--test", "age = 0"], "Cannot read the constraints"),
        (["gaussian ~ x", "a.csv", "--cov-type", "cluster"], "needs --cluster"),
        (["gaussian ~ x", "a.csv", "--save", "no/folder.json"], "no/folder.json: No such file"),
        (["gaussian ~ x", "a.csv", "--formt", "csv"], "--format"),
        (["gaussian ~ x", "*.csv", "--save", "a.csv"], "would be overwritten"),
        (["gaussian ~ x", "a.csv", "--save", "."], "Is a folder"),
        (["gaussian ~ x", "a.csv", "--test", "x = 1/0"], "Cannot read the constraints"),
        (["gaussian ~ x"], "Missing argument"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(run, arguments, message):
    status, out, err = run("fit", *arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_help_loads_no_numerical_library():
    script = (
        "import sys; from modac.cli import main; main(['fit', '--help']); print('numpy' in "
        "sys.modules)"
    )
    out = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "--partition-by" in out
    assert out.endswith("False\n")


@pytest.mark.parametrize("style", ["text", "csv", "json", "html", "latex"])
def test_ratios_of_an_estimated_negative_binomial(style, tmp_path, capsys):
    datasets.absences().to_csv(tmp_path / "days.csv")
    flags = ["--family", "negative_binomial", "--eform", "--format", style]
    assert main(["fit", "Days ~ Eth + Sex + Age + Lrn", str(tmp_path / "days.csv"), *flags]) == 0
    out, err = capsys.readouterr()
    expected = ANALYSIS["negbin"]["plain"]
    ratio = np.exp(expected["coef"]["EthN"])
    assert "rate ratio" in out + err
    if style == "json":
        found = json.loads(out)
        assert_allclose(
            [found["ratios"]["Eth[T.N]"]["ratio"], 1 / found["alpha"]],
            [ratio, expected["theta"]],
            1e-4,
        )
    else:
        assert f"{ratio:.4f}"[:5] in out


@pytest.mark.parametrize("second", ["--cluster", "--second-cluster"])
def test_two_ways_of_clustering(second, tmp_path, capsys):
    datasets.firms().to_parquet(tmp_path / "firms.parquet")
    flags = ["--cluster", "firm", second, "year", "--format", "json"]
    assert main(["fit", "y ~ x", str(tmp_path / "firms.parquet"), *flags]) == 0
    assert_allclose(
        list(json.loads(capsys.readouterr().out)["bse"].values()), ANALYSIS["two_way"]["linear"]
    )


def test_a_subset_and_a_name_for_the_predictions(run, data):
    fitted = run(
        "fit", "gaussian ~ x", "a.csv", "b.parquet", "--subset", "z > 2", "--save", "m.json"
    )
    assert fitted[0] == run("predict", "m.json", "a.csv", "-o", "once.csv")[0] == 0
    status, _, err = run("predict", "m.json", "once.csv", "-o", "twice.csv")
    assert (status, "--column" in err) == (2, True)
    assert run("predict", "m.json", "once.csv", "-o", "twice.csv", "--column", "again")[0] == 0
    right = sm.OLS.from_formula("gaussian ~ x", data[data.z > 2]).fit().predict(data[:700])
    assert_allclose(pd.read_csv("twice.csv")[["prediction", "again"]], np.c_[right, right])


def test_separation_advises_the_flag_for_firths_penalty(run):
    datasets.trial().to_csv("trial.csv", index=False)
    command = "fit", "outcome ~ site + rx", "trial.csv", "--family", "binomial"
    assert "Or use --method firth," in run(*command)[2]
    status, out, err = run(*command, "--method", "firth", "--format", "json")
    found = json.loads(out)
    assert (status, err, found["method"], found["converged"]) == (0, "", "firth", True)
    assert found["bse"]["site[T.4_Case]"] < 2
