"""What the commands write: to files that may hold something else, and to any console."""

import codecs
import contextlib
import json
import os
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import click

from modac.cli import paths
from modac.cli.command import say
from modac.storage.atomic import check_writable

_RASTERS = (b"\xff\xd8\xff", b"II*\0")


def _kind_of(path: str) -> tuple[str | None, Any]:
    """Which of modac's files this is, if any; and its content, if it is JSON."""
    with open(path, "rb") as file:
        data = file.read(2**24)
        whole = not file.read(1)
    if data.startswith(b"\x80") and b"restore_results" in data[:200]:
        return "results", None
    if data.startswith((b"\x89PNG", b"%PDF", b"<?xml", b"%!PS")) and b"atplotlib" in data:
        return "plot", None
    if b'<meta name="generator" content="modac report">' in data[:200]:
        return "report", None
    if data.startswith(_RASTERS):
        return "plot", None
    if re.match(rb'[^\n]*[,\t]"?prediction"?\r?\n', data) or _ends_in_predictions(path, data):
        return "predictions", None
    with contextlib.suppress(ValueError, AttributeError, RecursionError):
        content = json.loads(data if whole else data.partition(b",")[0] + b"}")
        if str(content.get("format")).startswith("modac."):
            return content["format"].removeprefix("modac."), content
    return None, None


def _ends_in_predictions(path: str, data: bytes) -> bool:
    if not data.startswith(b"PAR1"):
        return False
    import pyarrow.parquet as pq

    with contextlib.suppress(ValueError, OSError):
        return pq.read_schema(path).names[-1:] == ["prediction"]
    return False


def check_outputs(
    outputs: Iterable[tuple[str | None, str]], inputs: Sequence[str], force: bool
) -> None:
    """Check, before any work, that each file may and can be written.

    `outputs` are paths, each with the kind of file that it is to be. Nothing that the command reads
    is ever written over, and a file of another kind only with `force`.
    """
    wanted = [(out, kind) for out, kind in outputs if out]
    for place, (out, kind) in enumerate(wanted):
        check_writable(out)
        if any(paths.is_same_file(out, earlier) for earlier, _ in wanted[:place]):
            raise click.UsageError(
                f"{out} is named twice, and would be overwritten. Give each output its own name."
            )
        if paths.is_read(out, inputs):
            raise click.UsageError(
                f"{out} is among this command's inputs, and would be overwritten. Choose another "
                "name."
            )
        if not force and os.path.isfile(out) and os.path.getsize(out) and _kind_of(out)[0] != kind:
            raise click.UsageError(
                f"{out} is not a {kind} file of modac's, and would be overwritten. Choose another "
                "name, or pass --force."
            )
        if among := paths.input_that_takes_in(out, inputs):
            say(
                "warning",
                f"{out} will lie among the files of {among!r}, so the next command that reads "
                "those will take it for data. Move it, or write it elsewhere.",
            )


def warn_of_another_site(out: str, site: str) -> None:
    """Call it before a scan or a summary is written."""
    if not os.path.isfile(out):
        return
    kind, content = _kind_of(out)
    with contextlib.suppress(KeyError, TypeError):
        other = content["site"] if kind == "scan" else content["share"]["report"]["label"]
        if other != site:
            from modac.errors import ModacWarning, warn

            what = "scan" if kind == "scan" else "summary"
            warn(
                f"{out} held the {what} of another site, {other!r}, and is replaced.", ModacWarning
            )


def show(text: str, is_json: bool = False) -> None:
    """Print. Redirected on Windows, stdout has a code page that lacks most letters."""
    encoding = codecs.lookup(getattr(sys.stdout, "encoding", None) or "utf-8").name
    if is_json and encoding != "utf-8":
        text = re.sub(r"[^\0-\x7f]+", lambda match: json.dumps(match[0])[1:-1], text)
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        click.echo(text.encode("utf-8", "backslashreplace"))
    else:
        click.echo(text)
