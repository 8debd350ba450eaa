"""A program that was written against a release keeps working."""

import json
from pathlib import Path

import pytest

from modac.cli import modac as commands
from tests.samples import surface

RELEASES = sorted((Path(__file__).parent / "samples" / "releases").glob("*.json"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)


@each_release
def test_every_released_name_and_argument_is_there(release):
    owners = surface.owners()
    for key, then in json.loads(release.read_text())["python"].items():
        label, name = key.split()
        now = surface.member(owners[label], name)
        assert now is not None, key
        assert set(then.get("bases", ())) <= set(now.get("bases", ())), key
        old, new = then.get("arguments", []), now.get("arguments", [])
        positional = [argument for argument in old if not argument.startswith("*")]
        assert new[: len(positional)] == positional, key
        old, new = ({argument.lstrip("*") for argument in each} for each in (old, new))
        assert old <= new, key
        assert all("=" in added for added in new - old), key


@each_release
def test_every_released_command_and_flag_is_there(release):
    assert "demo" in commands.commands
    released = json.loads(release.read_text())["shell"]
    current = {
        f"{name} {spelling}": about
        for name, command in commands.commands.items()
        for spelling, about in surface.flags(command).items()
    }
    for key, then in released.items():
        now = current[key]
        assert set(then.pop("choices")) <= set(now.pop("choices")), key
        assert now == then, key
    old_commands = {key.split()[0] for key in released}
    for key in current.keys() - released.keys():
        assert key.split()[0] not in old_commands or not current[key]["required"], key
