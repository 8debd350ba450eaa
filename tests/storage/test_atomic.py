"""Every file is written whole or not at all, in the place and with the rights that it had."""

import errno
import os
import pickle
import stat
import tracemalloc
from pathlib import Path

import pytest

from modac import ConfidenceDensity, DistributedGLM, DistributedGLMResults, sites
from modac.errors import FormatError
from modac.storage import files
from modac.storage.atomic import check_writable, replacing

posix = pytest.mark.skipif(os.name == "nt", reason="needs modes, links and pipes")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def results(data):
    return DistributedGLM.from_formula("gaussian ~ g", data.replace({"g": {"c": "Łódź"}})).fit()


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space"), KeyboardInterrupt()])
def test_a_failure_leaves_the_old_file_and_nothing_else(error):
    Path("out").write_text("old")
    with pytest.raises(type(error)) as caught, replacing("out") as file:
        file.write(b"new")
        raise error
    assert getattr(caught.value, "filename", "out") == "out"
    assert (os.listdir(), Path("out").read_text()) == (["out"], "old")


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o400])
def test_a_file_keeps_its_mode_even_while_it_is_written(mode):
    Path("out").touch()
    Path("out").chmod(mode)
    with replacing("out") as file:
        assert stat.S_IMODE(os.stat(file.name).st_mode) == mode
    assert stat.S_IMODE(os.stat("out").st_mode) == mode


@posix
def test_a_new_file_has_the_usual_mode_and_may_have_the_longest_name():
    Path("usual").touch()
    files.write_bytes(name := "n" * 255, b"new")
    assert os.stat(name).st_mode == os.stat("usual").st_mode


@posix
@pytest.mark.parametrize("exists", [True, False])
def test_a_chain_of_links_is_followed(exists):
    Path("shared").mkdir()
    if exists:
        Path("shared/out").write_text("old")
    Path("shared/latest").symlink_to("out")
    Path("mine").symlink_to("shared/latest")
    files.write_bytes("mine", b"new")
    assert Path("mine").is_symlink()
    assert Path("shared/out").read_text() == "new"


@posix
def test_a_pipe_is_written_to_and_not_replaced():
    os.mkfifo("pipe")
    end = os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)
    check_writable("pipe")
    files.write_bytes("pipe", b"new")
    assert os.read(end, 9) == b"new"
    os.close(end)


@pytest.mark.parametrize("path", ["absent/out", "file/out", ".", "new/"])
def test_a_place_that_cannot_be_written_is_found_ahead(path):
    Path("file").touch()
    check_writable("fine")
    with pytest.raises(OSError) as caught:
        check_writable(path)
    assert (caught.value.filename, os.listdir()) == (path, ["file"])


@pytest.mark.parametrize("mode", [{"mode": "wb"}, {"mode": "w", "encoding": "ascii"}])
def test_an_open_file_named_json_gets_json(results, mode):
    results.save("by path.json")
    with open("fit.json", **mode) as file:
        results.save(file)
    assert Path("fit.json").read_bytes() == Path("by path.json").read_bytes()
    with open("fit.json", **mode | {"mode": mode["mode"].replace("w", "r")}) as file:
        assert DistributedGLMResults.load(file).params.equals(results.params)


def test_a_pickle_named_json_is_not_unpickled_but_opens_under_another_name(results):
    Path("fit.json").write_bytes(pickle.dumps(results))
    with open("fit.json", "rb") as file, pytest.raises(FormatError, match=r"ending \.pkl"):
        DistributedGLMResults.load(file)
    assert DistributedGLMResults.load(Path("fit.json").rename("fit.pkl")).nobs == results.nobs


def test_exactly_the_files_that_can_be_read_are_written(monkeypatch):
    plan = sites.plan("y ~ x")
    plan.save("plan.json")
    size = os.path.getsize("plan.json")
    monkeypatch.setitem(files.MAX_BYTES, "plan", size)
    plan.save("plan.json")
    with pytest.raises(FormatError, match=r"plan\.json: not written"):
        sites.plan("y ~ x + z").save("plan.json")
    assert sites.Plan.load("plan.json").formula == "y ~ x"


@pytest.mark.parametrize("line", [b"1.5,2.5\n", b'{"x": 1.5}\n', b"\xff\0\1"])
def test_a_large_file_of_data_is_refused_without_being_held(line):
    Path("data").write_bytes(line * (2**24 // len(line)))
    tracemalloc.start()
    with pytest.raises(FormatError, match="not one of modac's"):
        ConfidenceDensity.load("data")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**23


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32-be"])
def test_a_large_file_of_ours_opens_however_it_was_saved_again(encoding, monkeypatch):
    monkeypatch.setattr(files, "_SEARCHED_BYTES", 16)
    sites.plan("y ~ x").save("plan.json")
    Path("plan.json").write_text(
        Path("plan.json").read_text().replace("{", "{" + " " * 27, 1), encoding
    )
    assert sites.Plan.load("plan.json").formula == "y ~ x"
