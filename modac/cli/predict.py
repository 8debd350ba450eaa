"""The command that adds predictions to files."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import click

from modac.cli import flags
from modac.cli.command import Command
from modac.cli.paths import PATH
from modac.cli.saved import load_results
from modac.cli.writing import check_outputs, show


@click.command(cls=Command)
@click.argument("results", type=PATH)
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option(
    "-o",
    "--output",
    "out",
    type=PATH,
    required=True,
    metavar="FILE",
    help="The .parquet, .csv or .tsv file to write.",
)
@click.option("--column", default="prediction", metavar="NAME", help="The name of the new column.")
@click.option("--linear", is_flag=True, help="Predict the linear predictor, and not the mean.")
@click.option("--no-random", is_flag=True, help="Leave out the partitions' random effects.")
@click.option(
    "--offset",
    metavar="COL",
    help="The offset, if not the column that the model names; or one number.",
)
@click.option("--exposure", metavar="COL", help="The same for the exposure.")
@flags.reading
@flags.force
def predict(results: str, files: tuple[str, ...], out: str, linear: bool, **given: Any) -> None:
    """Write the rows of all the files, with a further column: the prediction of RESULTS.

    RESULTS is a file from --save. Unless it is JSON it is a pickle, so use only one that you
    trust. A row that lacks a value is kept, with an empty prediction. Columns that the model does
    not use are copied as they are.

    \b
    Example:
      modac predict model.json visits/ -o scored.parquet
    """
    check_outputs([(out, "predictions")], [results, *files], given["force"])
    from modac.cli.scored import ENDINGS, write_scored
    from modac.inference.prediction.bulk import Predict
    from modac.sources.files.pieces import Files

    if not out.lower().endswith(ENDINGS):
        raise click.UsageError(f"The name of the output must end in one of {', '.join(ENDINGS)}.")
    if not given["column"].strip():
        raise click.UsageError("--column needs a name.")
    predictor = load_results(results)._predictor
    predictor = replace(predictor, effects=None) if given["no_random"] else predictor
    task = Predict(
        predictor, True, given["offset"], given["exposure"], "linear" if linear else "mean"
    )
    pieces = Files(list(files), task.request(flags.file_options(given)))
    shifts: dict[str, Any] = {
        role: _column_or_number(given[role], pieces.columns) for role in ("offset", "exposure")
    }
    task = replace(task, **shifts).among(pieces.columns)
    rows, empty = write_scored(task, pieces, out, given["column"])
    show(f"Wrote {rows:,} rows to {out}." + f" {empty:,} of them have no prediction." * bool(empty))


def _column_or_number(text: str | None, columns: Sequence[Any]) -> str | float | None:
    if text is not None and text not in columns:
        with contextlib.suppress(ValueError):
            if math.isfinite(number := float(text)):
                return number
    return text
