"""The commands of a multi-site study."""

import csv
import io
import json
import os
import re
from collections.abc import Iterable
from typing import Any

import click

from modac import storage
from modac.cli import flags
from modac.cli.command import Command, wording
from modac.cli.paths import PATH, matching
from modac.cli.writing import check_outputs, show, warn_of_another_site
from modac.method.defaults import DEFAULTS

_OUT = flags.group(
    click.option(
        "-o",
        "--output",
        "out",
        type=PATH,
        required=True,
        metavar="FILE",
        help="The JSON file to write.",
    ),
    flags.force,
)
_SITE = flags.group(
    click.option(
        "--name", "--site", metavar="NAME", help="This site's name; by default its file's."
    ),
    click.option(
        "--min-count",
        type=int,
        default=3,
        metavar="N",
        help="The fewest rows allowed in a level, a binary value or a group.",
    ),
    click.option(
        "--max-ratio",
        type=float,
        default=0.33,
        metavar="R",
        help="The most coefficients allowed for each row.",
    ),
)


_MODELS = flags.group(
    click.option(
        "--also",
        multiple=True,
        metavar="FORMULA",
        help="A further model, fitted to the same rows. Repeatable.",
    ),
    click.option(
        "--subset", metavar="EXPR", help="Use only the rows that meet this, such as 'age >= 18'."
    ),
)


def _site_arguments(given: dict[str, Any]) -> dict[str, Any]:
    return {
        "file_options": flags.file_options(given),
        **{name: given[name] for name in ("name", "min_count", "max_ratio")},
    }


@click.command(cls=Command)
@click.argument("formula")
@click.argument("file")
@_OUT
@_SITE
@_MODELS
@click.option(
    "--allow-extremes",
    is_flag=True,
    help="Send a column's smallest and largest value, where a spline needs them.",
)
@flags.reading
def scan(formula: str, file: str, out: str, allow_extremes: bool, **given: Any) -> None:
    """At a site: write the levels that FORMULA meets in FILE.

    The scan also holds the means and knots that the formula's transforms need. It is not needed
    if the plan declares all levels.
    """
    check_outputs([(out, "scan")], [file], given["force"])
    from modac import sites

    models = {name: given[name] for name in ("also", "subset")}
    found = sites.scan(
        formula, file, allow_extremes=allow_extremes, **models, **_site_arguments(given)
    )
    show(repr(found))
    warn_of_another_site(out, found.site)
    found.save(out)
    show(f"Wrote {out}.")


def _declared(texts: Iterable[str]) -> dict[str, list[Any]]:
    """Read 'col=a,b,c'. Levels are numbers or booleans if all are, as in a data file."""
    levels: dict[str, list[Any]] = {}
    for text in texts:
        name, equals, rest = (part.strip() for part in text.partition("="))
        if not (equals and rest) or name in levels:
            raise click.UsageError(
                f"--levels takes 'column=a,b,c', once for each column, not {text!r}."
            )
        words = [word.strip() for word in next(csv.reader([rest], skipinitialspace=True))]
        literals = [word.lower() for word in words]
        typed = all(re.fullmatch(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?", w) for w in words) or set(
            literals
        ) <= {"true", "false"}
        levels[name] = [json.loads(word) for word in literals] if typed else words
    return levels


@click.command(cls=Command)
@click.argument("formula")
@click.argument("scans", type=PATH, nargs=-1, metavar="[SCAN]...")
@_OUT
@click.option(
    "--levels",
    multiple=True,
    metavar="'COL=A,B,C'",
    help="A column's levels, the baseline first. Repeatable.",
)
@flags.model
@click.option(
    "--method",
    type=click.Choice(["modac", "meta", "firth"]),
    default=DEFAULTS["method"],
    help="Correct each site's lasso, or take its MLE. firth adds a penalty for rare events.",
)
@flags.inference
@_MODELS
@click.option("--compatible", is_flag=True, help="Write a plan that modac 0.1.0 can answer.")
def plan(
    formula: str, scans: tuple[str, ...], out: str, levels: tuple[str, ...], **given: Any
) -> None:
    """At the coordinator: write the plan that all sites will follow.

    Without scans, a column whose levels are not declared is taken to be numeric. With
    --cov-type cluster and no --cluster, each site is one cluster.

    \b
    Example:
      modac plan 'died ~ age + sex' --family binomial --levels 'sex=f,m' -o plan.json
    """
    scans = matching(scans)
    check_outputs([(out, "plan")], scans, given["force"])
    from modac import sites

    arguments = flags.model_arguments(given) | flags.inference_arguments(given)
    arguments |= {name: given[name] for name in ("also", "subset", "compatible")}
    made = sites.plan(formula, scans, levels=_declared(levels), **arguments)
    made.save(out)
    show(f"{made!r}\nWrote {out}.")


@click.command(cls=Command)
@click.argument("plan", type=PATH)
@click.argument("file")
@_OUT
@_SITE
@click.option(
    "--strict",
    is_flag=True,
    help="Refuse, and not only warn, if a small cell or an earlier release reveals a few rows.",
)
@click.option(
    "--record",
    type=PATH,
    metavar="FILE",
    help="This site's record of its releases; by default the user's own.",
)
@flags.reading
def site(plan: str, file: str, out: str, strict: bool, **given: Any) -> None:
    """At a site: answer PLAN with a summary of the rows in FILE.

    The disclosure checks come first, and if one fails nothing is written.
    """
    from modac import sites
    from modac.errors import overheard
    from modac.sites.notice import notice, warn_of_codes
    from modac.sites.releases import default_path

    inputs = [plan, file, given["record"] or str(default_path(file))]
    check_outputs([(out, "density")], inputs, given["force"])
    with overheard() as warnings:
        record = given["record"] or True
        summary = sites.site(plan, file, strict=strict, record=record, **_site_arguments(given))
        warn_of_codes(summary)
    show(notice(summary, len(warnings)))
    warn_of_another_site(out, str(summary.label))
    summary.save(out)
    show(f"Wrote {out}.")


def _combined(paths: tuple[str, ...], given: dict[str, Any]) -> tuple[Any, Any]:
    """The round of a study and its results; or no round, and the results of any densities."""
    from modac import ConfidenceDensity, combiner
    from modac.sites.coordinator import Exchange
    from modac.sites.receiving import loose_densities

    densities = {path: ConfidenceDensity.load(path) for path in paths}
    is_asked = any(given[name] for name in ("contrast", "random", "ml", "use_t"))
    if not (is_asked or any(one._spec.external for one in densities.values())):
        gathered = Exchange(paths, densities.__getitem__)
        if not 1 <= given["model"] <= len(gathered.results):
            raise click.UsageError(f"--model must be from 1 to {len(gathered.results)}.")
        return gathered, list(gathered.results.values())[given["model"] - 1]
    contrast, random = list(given["contrast"]) or None, flags.random_arguments(given)
    return None, combiner.combine(
        loose_densities(paths, densities), contrast, use_t=given["use_t"], **random
    )


@click.command(cls=Command)
@click.argument("summaries", type=PATH, nargs=-1, required=True, metavar="SUMMARY...")
@click.option(
    "--next",
    "following",
    type=PATH,
    metavar="FILE",
    help="Write the plan for another round, and say whether one is worth it.",
)
@click.option(
    "--forest",
    type=(str, PATH),
    metavar="COEF FILE",
    help="Draw a coefficient's forest plot into an image file.",
)
@click.option(
    "--report", type=PATH, metavar="FILE", help="Write the checks, tables and plots as a web page."
)
@click.option(
    "--model", type=int, default=1, metavar="N", help="The model for --test, --forest and --save."
)
@click.option("--table1", is_flag=True, help="Add Table 1 to CSV output. Other formats have it.")
@click.option(
    "--contrast",
    multiple=True,
    metavar="TERM",
    help="Combine only this term or coefficient; the others may differ. Repeatable.",
)
@flags.random
@click.option("--use-t", is_flag=True, help="Use t and F; with --random, Hartung and Knapp's.")
@flags.output
def combine(
    summaries: tuple[str, ...], following: str | None, forest: tuple[str, str] | None, **given: Any
) -> None:
    """At the coordinator: combine one round's summaries into results.

    A SUMMARY may also be a CSV file with an estimate from elsewhere: one row for each coefficient,
    with its name, its estimate and its row of the covariance. R writes one with

    \b
      write.csv(cbind(estimate = coef(fit), vcov(fit)), "north.csv")
    """
    summaries, image = matching(summaries), forest and _image_name(forest[1])
    outputs = [
        (following, "plan"),
        (given["save"], "results"),
        (image or None, "plot"),
        (given["report"], "report"),
    ]
    check_outputs(outputs, summaries, given["force"])
    from modac.cli.printing import render, render_study
    from modac.sites.reporting import write_report
    from modac.storage.files import write_bytes

    needs_plan = following or given["report"] or given["table1"] or given["model"] != 1
    if needs_plan:
        wording().withdraw("--use-t", "--random")
    gathered, results = _combined(summaries, given)
    if gathered:
        text = render_study(gathered, given["model"] - 1, given)
    elif needs_plan:
        raise click.UsageError(
            "--next, --report, --table1 and --model are for a plan's own summaries, so they take "
            "no CSV file, --contrast, --random or --use-t. For a mixed model, give --random to "
            "modac plan."
        )
    else:
        text = render(
            results, given["tests"], given["style"], given["heterogeneity"], given["eform"]
        )
    # Whatever can be refused comes first, so that a mistake writes nothing.
    next_plan = gathered.following() if following else None
    picture = _forest(results, forest[0], image, given["eform"]) if forest and image else None
    if given["report"]:
        write_report(gathered, given["report"], wording())
    if given["save"]:
        results.save(given["save"])
    if image and picture:
        write_bytes(image, picture)
    if next_plan:
        next_plan.save(following)
    show(text, given["style"] == "json")
    if following:
        click.echo(f"{wording()(gathered.advice()[1])} Wrote {following}.", err=True)


def _image_name(path: str) -> str:
    """As in matplotlib, a name without an ending gets that of PNG."""
    return path if os.path.splitext(path)[1][1:] else f"{path.rstrip('.')}.png"


def _forest(results: Any, coefficient: str, path: str, eform: bool) -> bytes:
    """A forest plot, in the format that the ending of `path` names."""
    picture = io.BytesIO()
    try:
        figure = results.plot_forest(coefficient, eform=eform)
        figure.savefig(picture, format=os.path.splitext(path)[1][1:].lower(), dpi=150)
    except (ImportError, ValueError) as error:
        raise click.UsageError(wording()(str(error))) from None
    return picture.getvalue()


@click.command(cls=Command)
@click.argument("kind", type=click.Choice([*storage.KINDS, "notice"]))
def schema(kind: str) -> None:
    """Print the JSON Schema of a kind of file. A summary is a density.

    The notice lists, in words, every field that a summary can hold.
    """
    if kind == "notice":
        from modac.sites.notice import every_field

        return show(every_field())
    click.echo(json.dumps(storage.record(kind).schema_for_files(), indent=2))
