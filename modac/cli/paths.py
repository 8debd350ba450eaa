"""Which files on this machine a command's arguments stand for."""

import contextlib
import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from urllib.parse import unquote

import click


class PathType(click.ParamType):
    """A path, in which ~ is the home folder. No shell on Windows expands that."""

    name = "text"

    def convert(self, value: str, param: object, ctx: object) -> str:
        return value if os.path.lexists(value) else os.path.expanduser(value)


PATH = PathType()


def matching(texts: Iterable[str]) -> tuple[str, ...]:
    """Expand the patterns that a shell has not. A name that a file has is never a pattern."""
    return tuple(path for text in texts for path in _matches(text) or [text])


def _matches(text: str) -> list[str]:
    return [text] if os.path.lexists(text) else sorted(glob.glob(text, recursive=True))


def _local_places(inputs: Iterable[str]) -> Iterator[str]:
    """The paths and patterns in the inputs, also within file:// and in chains like zip://a::b."""
    for text in inputs:
        for link in dict.fromkeys([text, *text.split("::")]):
            if url := re.match(r"(?:file|local)://(?:localhost)?(?:/(?=[A-Za-z]:))?(.*)", link):
                yield from map(os.path.expanduser, dict.fromkeys([url[1], unquote(url[1])]))
            elif "://" not in link:
                yield os.path.expanduser(link)


def _identity(path: str | Path) -> object:
    """The same for all names of one file: its links, and other cases of its letters."""
    with contextlib.suppress(OSError):
        status = os.stat(path)
        if status.st_ino:  # some file systems have no such numbers
            return status.st_dev, status.st_ino
    return os.path.normcase(os.path.realpath(path))


def is_same_file(one: str, other: str) -> bool:
    return _identity(one) == _identity(other)


def is_read(path: str, inputs: Iterable[str]) -> bool:
    """Whether a command that is given these inputs may read the file at `path`."""
    if "_delta_log" in Path(os.path.realpath(path)).parts:  # read for any file of its table
        return True
    wanted, exists = _identity(path), os.path.exists(path)
    for found in matching(_local_places(inputs)):
        if _identity(found) == wanted:
            return True
        if exists and os.path.isdir(found):
            same = (file for file in _files_below(found) if _identity(file) == wanted)
            if any(map(_is_data, same)):
                return True
    return False


def _files_below(folder: str) -> Iterator[Path]:
    for parent, _, names in os.walk(folder, followlinks=True):
        yield from (Path(parent, name) for name in names)


def _is_data(path: Path) -> bool:
    """Whether a file would be read for lying in a folder of data."""
    from modac.sources.files.finding.formats import format_of

    return format_of(path) is not None


def input_that_takes_in(path: str, inputs: Iterable[str]) -> str | None:
    """The folder or pattern among the inputs that would take a new file at `path` for data."""
    from fsspec.utils import glob_translate

    real = Path(os.path.realpath(path))
    for place in _local_places(inputs):
        if not os.path.lexists(place):
            pattern = glob_translate(Path(os.path.abspath(place)).as_posix())
            if re.match(pattern, Path(os.path.abspath(path)).as_posix()):
                return place
        folders = (os.path.realpath(found) for found in _matches(place) if os.path.isdir(found))
        if any(map(real.is_relative_to, folders)) and _is_data(real):
            return place
    return None
