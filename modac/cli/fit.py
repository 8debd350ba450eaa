"""The commands that fit a model on this machine."""

from typing import Any

import click

from modac.cli import flags
from modac.cli.command import Command
from modac.cli.writing import check_outputs, show
from modac.method.defaults import DEFAULTS


@click.command(cls=Command)
def demo() -> None:
    """Fit the RAND Health Insurance Experiment in partitions."""
    from statsmodels.datasets import randhie

    from modac import DistributedGLM
    from modac.cli.printing import render

    formula = "mdvis ~ lncoins + idp + lpi + fmde + physlm + disea + hlthg + hlthf + hlthp"
    model = DistributedGLM.from_formula(
        formula, randhie.load_pandas().data, "poisson", partitions=10
    )
    click.echo(f"Doctor visits in the RAND Health Insurance Experiment\n{formula}\n")
    click.echo(render(model.fit(cov_type="HC0"), ["hlthg = 0, hlthf = 0, hlthp = 0"]))


@click.command(cls=Command)
@click.argument("formula")
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@flags.model
@click.option(
    "--subset", metavar="EXPR", help="Use only the rows that meet this, such as 'age >= 18'."
)
@click.option(
    "--absorb",
    multiple=True,
    metavar="COL",
    help="Give this column's levels fixed effects, but no coefficients. Repeatable.",
)
@click.option("--partition-by", metavar="COL", help="One partition for each value of this column.")
@click.option(
    "--partitions", type=int, metavar="K", help="Split the rows at random into K partitions."
)
@click.option(
    "--method",
    type=click.Choice(["modac", "meta", "vote", "mle", "firth"]),
    default=DEFAULTS["method"],
    help="How to combine the partitions. firth adds a penalty for rare events.",
)
@click.option(
    "--rounds",
    default=DEFAULTS["rounds"],
    callback=flags.number_if_possible,
    metavar="N",
    help="1 is the paper's estimator; auto goes on to the pooled MLE.",
)
@click.option(
    "--votes",
    type=float,
    metavar="OMEGA",
    help="With --method vote: the votes that a column must exceed.",
)
@click.option("--unshrink", is_flag=True, help="With --method vote: the form of Table 1.")
@click.option(
    "--l1-wt",
    "L1_wt",
    type=float,
    default=DEFAULTS["L1_wt"],
    metavar="SHARE",
    help="The elastic net's share of L1 penalty.",
)
@click.option("--adaptive", is_flag=True, help="Use the adaptive lasso.")
@click.option(
    "--sample-rows",
    type=int,
    default=DEFAULTS["sample_rows"],
    metavar="N",
    help="Hold about N rows, to spare passes; 0 for none.",
)
@click.option(
    "--ridge",
    type=float,
    default=DEFAULTS["ridge"],
    metavar="TAU",
    help="A ridge term for the bias correction.",
)
@flags.inference
@click.option("--second-cluster", metavar="COL", help="The same as a second --cluster.")
@flags.reading
@flags.output
@click.option(
    "--jobs",
    "n_jobs",
    type=int,
    default=-1,
    metavar="N",
    help="Threads; -1 is one for each core.",
)
@click.option(
    "--progress/--no-progress", default=None, help="By default, shown for long work on a terminal."
)
def fit(formula: str, files: tuple[str, ...], **given: Any) -> None:
    """Fit FORMULA to the rows of all the files.

    A FILE may be Parquet, CSV or TSV (compressed too), JSON Lines, Arrow, Stata, SPSS, SAS or xlsx;
    a folder or pattern of them; or a Delta table. Each file is a partition, unless --partition-by
    or --partitions says otherwise.

    \b
    Examples:
      modac fit 'died ~ age + C(region)' visits/ --family binomial
      modac fit 'claims ~ age' a.csv b.csv --family poisson --exposure years --cov-type HC1
      modac fit 'died ~ age + (1 | hospital)' visits/ --family binomial
      modac fit 'y ~ x + g' data.parquet --partition-by site --test g --format json
    """
    if given["partition_by"] is not None and given["partitions"] is not None:
        raise click.UsageError("Give --partition-by or --partitions, not both.")
    check_outputs([(given["save"], "results")], files, given["force"])
    options = flags.inference_arguments(given)
    if options["cov_type"] == "cluster" and not given["cluster"]:
        raise click.UsageError("--cov-type cluster needs --cluster COL.")

    from modac import DistributedGLM
    from modac.cli.printing import render
    from modac.inference.effects.ratios import ratio_name
    from modac.inference.tests.contrasts import read_contrasts

    model = DistributedGLM.from_formula(
        formula,
        list(files),
        partitions=given["partition_by"] or given["partitions"],
        file_options=flags.file_options(given),
        eval_env={},
        absorb=given["absorb"],
        subset=given["subset"],
        **flags.model_arguments(given),
    )
    for test in given["tests"]:  # a typing error should not cost a long fit
        read_contrasts(test, model._spec).independent()
    if given["eform"]:
        ratio_name(model._spec)
    results = model.fit(n_jobs=given["n_jobs"], progress=given["progress"], **options)
    try:
        if given["save"]:
            results.save(given["save"])
    finally:  # a full disk should not cost the fit
        shown = given["tests"], given["style"], given["heterogeneity"], given["eform"]
        show(render(results, *shown), given["style"] == "json")
