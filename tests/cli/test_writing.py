"""What the commands write, and what they leave alone."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from modac import sites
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
