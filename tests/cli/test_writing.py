"""What the commands write, and what they leave alone."""

import errno
import json
import os
import shlex
import stat
import subprocess
import sys
import zipfile
from pathlib import Path

import click
import pytest

from modac import DistributedGLM, sites
from modac.cli import main


@pytest.fixture(autouse=True)
def folder(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data["g"] = data.g.map({"a": "Łódź", "b": "Gdańsk", "c": "Kraków"})
    data[:600].to_csv("north.csv", index=False)
    data[600:].to_csv("south.csv", index=False)
    sites.plan("gaussian ~ x").save("plan.json")
    sites.site("plan.json", "north.csv").save("north.json")


@pytest.mark.parametrize(
    "command",
    [
        ["fit", "gaussian ~ x", "north.csv", "--save"],
        ["scan", "gaussian ~ g", "north.csv", "-o"],
        ["plan", "gaussian ~ x", "-o"],
        ["site", "plan.json", "north.csv", "-o"],
        ["combine", "north.json", "--next"],
        ["combine", "north.json", "--save"],
    ],
    ids=lambda command: f"{command[0]} {command[-1]}",
)
@pytest.mark.parametrize("name", ["mine.sav", "notes.docx", "settings.json"])
def test_only_a_file_of_the_same_kind_is_replaced_without_force(command, name, capsys):
    Path(name).write_text('{"format": "mine"}')
    assert main([*command, name]) == 2
    assert "--force" in capsys.readouterr().err
    assert Path(name).read_text() == '{"format": "mine"}'
    assert main([*command, name, "--force"]) == 0
    assert main([*command, name]) == 0


def test_not_even_force_overwrites_an_input_and_a_plot_replaces_only_a_plot():
    assert main(["fit", "gaussian ~ x", "north.csv", "--save", "north.csv", "--force"]) == 2
    assert main(["fit", "gaussian ~ x", "north.csv", "--save", "plan.json"]) == 2
    Path("report.pdf").write_bytes(b"%PDF-1.4 a report")
    forest = ["combine", "north.json", "--forest", "x"]
    assert [main([*forest, name]) for name in ("report.pdf", "a.png", "a.png")] == [2, 0, 0]


posix = pytest.mark.skipif(os.name == "nt", reason="needs modes and links")
EVERY_OUTPUT = [
    "fit 'gaussian ~ x' north.csv --save {}.pkl",
    "scan 'gaussian ~ g' north.csv -o {}.json",
    "plan 'gaussian ~ x' -o {}.json",
    "site plan.json north.csv -o {}.json",
    "combine north.json --next {}.json",
    "combine north.json --save {}.json",
    "combine north.json --report {}.html",
    "combine north.json --forest x {}.pdf",
    "predict model.json north.csv -o {}.csv",
    "predict model.json north.csv -o {}.parquet",
]


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@posix
@pytest.mark.parametrize("line", EVERY_OUTPUT)
def test_every_output_is_checked_ahead_and_replaced_in_one_step(line, monkeypatch, capsys):
    sites.combine(["north.json"]).save("model.json")
    link, target = (Path(line.split()[-1].format(name)) for name in ("link", "target"))
    target.write_text("old")
    target.chmod(0o600)
    link.symlink_to(target)
    command = [*shlex.split(line.format("link")), "--force"]

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = contents()
    assert main(shlex.split(line.format("absent/out"))) == 2
    assert capsys.readouterr().out == ""
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert main(command) == 2
    assert capsys.readouterr().err.endswith(f"modac: error: {link}: No space left on device\n")
    assert contents() == before
    assert main(command) == 0
    assert link.is_symlink()
    assert target.stat().st_size > 100
    assert stat.S_IMODE(target.stat().st_mode) == 0o600


def test_no_fit_is_begun_that_cannot_be_saved_and_none_is_lost(monkeypatch, capsys):
    command = ["fit", "gaussian ~ x", "north.csv", "--save"]
    with monkeypatch.context() as patch:
        patch.delattr(DistributedGLM, "from_formula")
        assert main([*command, "absent/fit.json"]) == 2
    monkeypatch.setitem(sys.modules["modac.storage.files"].MAX_BYTES, "results", 100)
    assert main([*command, "fit.json"]) == 2
    assert "Intercept" in capsys.readouterr().out


def test_a_mistake_in_one_output_writes_no_other():
    before = contents()
    for line in ("--forest age a.png", "--forest x a.docx", "--next ./a.json"):
        assert main(["combine", "north.json", "--save", "a.json", *line.split()]) == 2
    assert contents() == before


def test_a_plot_without_an_ending_is_checked_under_the_name_that_it_gets():
    Path("mine.png").write_text("mine")
    assert main(["combine", "north.json", "--forest", "x", "mine"]) == 2
    assert main(["combine", "north.json", "--forest", "x", "new"]) == 0
    assert Path("new.png").read_bytes().startswith(b"\x89PNG")


@posix
@pytest.mark.parametrize(
    ("given", "out"),
    [
        ("in", "in/deep/a.csv"),
        ("in/**/*.csv", "in/deep/a.csv"),
        ("i*", "in/../in/deep/a.csv"),
        ("~/in", "in/deep/a.csv"),
        ("file://{}/in/deep/a.csv", "in/deep/a.csv"),
        ("local://{}/in", "in/deep/a.csv"),
        ("simplecache::file://{}/in/deep/*", "in/deep/a.csv"),
        ("zip://a.csv::a.zip", "a.zip"),
        ("in", "south.csv"),  # which a link in the folder leads to
        ("in", "symbolic"),
        ("in", "hard"),
        ("in/deep", "in/_delta_log/0.json"),
    ],
)
def test_no_command_writes_over_what_it_reads(given, out, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("HOME", str(tmp_path))
    for folder in ("in/deep", "in/_delta_log"):
        Path(folder).mkdir(parents=True)
    Path("in/_delta_log/0.json").touch()
    Path("north.csv").rename("in/deep/a.csv")
    Path("in/b.csv").symlink_to("../south.csv")
    Path("symbolic").symlink_to("in/deep/a.csv")
    Path("hard").hardlink_to("in/deep/a.csv")
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.write("south.csv", "a.csv")
    before = contents()
    for line in ("fit y~x {} --save", "scan y~x {} -o", "site plan.json {} -o", "predict m {} -o"):
        assert main([*line.format(given.format(tmp_path)).split(), out, "--force"]) == 2
        assert "among this command's inputs" in capsys.readouterr().err
    assert contents() == before


def test_an_output_among_the_inputs_is_warned_of_if_it_would_pass_for_data(capsys):
    Path("in").mkdir()
    Path("north.csv").rename("in/a.csv")
    for _ in range(2):
        assert main(["fit", "gaussian ~ x", "in", "--save", "in/model.json"]) == 0
    assert "for data" not in capsys.readouterr().err
    for given, out, is_among in [
        ("in", "in/out.parquet", True),
        ("in/*.csv", "in/out.csv", True),
        ("in/a*.csv", "in/out.tsv", False),
        ("*.csv", "in/other.csv", False),
    ]:
        assert main(["predict", "in/model.json", given, "-o", out]) == 0
        assert ("will take it for data" in capsys.readouterr().err) == is_among


def test_on_windows_only_patterns_are_expanded(monkeypatch, capsys):
    class Windows:
        name = "nt"

        def __getattr__(self, name):
            return getattr(os, name)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["modac", *arguments, "--format", "json"])
        assert main() == 0
        return json.loads(capsys.readouterr().out)

    monkeypatch.setattr(click.core, "os", Windows())
    sites.site("plan.json", "south.csv").save("s[1].json")
    Path("north.json").rename("s1.json")
    assert run("combine", "s[1].json")["sites"] == ["south"]
    assert run("combine", "s*.json")["sites"] == ["north", "south"]


def test_replacing_another_sites_summary_is_warned_of(capsys):
    assert main(["site", "plan.json", "north.csv", "-o", "north.json"]) == 0
    assert capsys.readouterr().err == ""
    assert main(["site", "plan.json", "south.csv", "-o", "north.json"]) == 0
    assert "the summary of another site, 'north'" in capsys.readouterr().err


@pytest.mark.parametrize("style", ["json", "text"])
def test_output_that_is_redirected_under_a_windows_code_page(style):
    command = [sys.executable, "-m", "modac", "fit", "gaussian ~ g", "north.csv", "--format", style]
    output = subprocess.check_output(command, env={**os.environ, "PYTHONIOENCODING": "cp1252"})
    assert "g[T.Łódź]" in (json.loads(output)["params"] if style == "json" else output.decode())
