"""The command that adds predictions to files."""

import pickle
from dataclasses import replace
from typing import Any

import click

from modac.cli import flags
from modac.cli.writing import check_outputs, show


@click.command()
@click.argument("results")
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option(
    "-o",
    "--output",
    "out",
    required=True,
    metavar="FILE",
    help="The .parquet, .csv or .tsv file to write.",
)
@click.option("--linear", is_flag=True, help="Predict the linear predictor, and not the mean.")
@click.option("--no-random", is_flag=True, help="Leave out the partitions' random effects.")
@click.option("--offset", metavar="COL", help="The offset, if not the column that the model names.")
@click.option("--exposure", metavar="COL", help="The same for the exposure.")
@flags.reading
@flags.force
def predict(results: str, files: tuple[str, ...], out: str, linear: bool, **given: Any) -> None:
    """Write the rows of all the files, with a further column: the prediction of RESULTS.

    RESULTS is a file from --save. Unless it is JSON it is a pickle, so use only one that you
    trust. A row that lacks a value is kept, with an empty prediction.

    \b
    Example:
      modac predict model.json visits/ -o scored.parquet
    """
    check_outputs([(out, "predictions")], [results, *files], given["force"])
    from modac import DistributedGLMResults
    from modac.cli.scored import ENDINGS, open_all_columns, write_scored
    from modac.inference.bulk_prediction import Predict

    if not out.lower().endswith(ENDINGS):
        raise click.UsageError(f"The name of the output must end in one of {', '.join(ENDINGS)}.")
    try:
        predictor = DistributedGLMResults.load(results)._predictor
    except (pickle.UnpicklingError, EOFError, AttributeError, IndexError, KeyError, ImportError):
        raise click.UsageError(
            f"{results} holds no results of modac's. Give the file from --save first."
        ) from None
    predictor = replace(predictor, effects=None) if given["no_random"] else predictor
    task = Predict(
        predictor, True, given["offset"], given["exposure"], "linear" if linear else "mean"
    )
    pieces = open_all_columns(task, list(files), flags.file_options(given), out)
    check_outputs([(out, "predictions")], pieces.paths, True)
    rows, empty = write_scored(task.among(pieces.columns), pieces, out)
    show(f"Wrote {rows:,} rows to {out}." + f" {empty:,} of them have no prediction." * bool(empty))
