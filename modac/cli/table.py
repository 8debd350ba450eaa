"""The command that makes a regression table of saved results."""

import contextlib
import os
import zipfile
from dataclasses import replace
from pathlib import Path

import click

from modac.cli import flags
from modac.cli.command import Command, wording
from modac.cli.paths import PATH, matching
from modac.cli.saved import load_results
from modac.cli.writing import check_outputs, show


@click.command(cls=Command)
@click.argument("files", nargs=-1, required=True, type=PATH, metavar="FILE...")
@click.option(
    "-o",
    "--output",
    "out",
    type=PATH,
    metavar="FILE",
    help="The .tex, .docx, .html, .md, .csv or .txt file to write. Without it, print the table.",
)
@click.option("--eform", is_flag=True, help="Show odds, rate or risk ratios.")
@click.option(
    "--title",
    "titles",
    multiple=True,
    metavar="TEXT",
    help="A model's title, in place of its file's name. Repeatable, once for each file.",
)
@click.option(
    "--label",
    "labels",
    multiple=True,
    nargs=2,
    metavar="NAME TEXT",
    help="The text to show for a variable, or for a level such as 'sex=f'. Repeatable.",
)
@flags.force
def table(
    files: tuple[str, ...],
    out: str | None,
    eform: bool,
    titles: tuple[str, ...],
    labels: tuple[tuple[str, str], ...],
    force: bool,
) -> None:
    """Make a table for publication, with the model of each FILE side by side.

    A FILE is one from --save. Unless it is JSON it is a pickle, so use only one that you trust.

    \b
    Example:
      modac table crude.json adjusted.json --eform --label bmi "Body mass index" -o table2.docx
    """
    files = matching(files)
    check_outputs([(out, "table")], files, force or (out is not None and _is_table(out)))
    from modac.publication.table import RegressionTable, regression_table, writer_for

    if out:
        writer_for(out)
    models = dict(zip(_titles(files, titles), map(load_results, files), strict=True))
    grid = regression_table(models, eform, dict(labels))._grid
    notes = tuple(note._replace(text=wording()(note.text)) for note in grid.notes)
    made = RegressionTable(replace(grid, notes=notes))
    if not out:
        show(str(made))
        return
    try:
        made.save(out)
    except ImportError as error:
        raise click.ClickException(str(error)) from None
    show(f"Wrote the table to {out}.")


def _titles(files: tuple[str, ...], given: tuple[str, ...]) -> list[str]:
    """The titles that were given; or else the files' names, with their folders if they clash."""
    if given:
        if not len(files) == len(given) == len(set(given)):
            raise click.UsageError(
                f"Give --title once for each of the {len(files)} files, and let no two be the same."
            )
        return list(given)
    if len(set(files)) < len(files):
        raise click.UsageError("A file is named twice. Name each model once.")
    names = [Path(file).stem for file in files] if len(files) > 1 else [""]
    return names if len(set(names)) == len(names) else list(files)


def _is_table(path: str) -> bool:
    """Whether the file begins as a table of modac's does. A Word file must not have been edited."""
    from modac.tables.latex import LATEX_START
    from modac.tables.web import HTML_START
    from modac.tables.word import LAST_WRITER

    if not os.path.isfile(path):
        return False
    with contextlib.suppress(zipfile.BadZipFile, KeyError), zipfile.ZipFile(path) as document:
        return f">{LAST_WRITER}<".encode() in document.read("docProps/core.xml")
    with open(path, encoding="utf-8", errors="replace") as file:
        start = file.read(4096)
    is_text = start.startswith("-" * 20) and "\nVariable  " in start
    return is_text or start.startswith(
        (LATEX_START, HTML_START, "| Variable | ", "\ufeffVariable,")
    )
