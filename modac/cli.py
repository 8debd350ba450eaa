"""The command line."""

import click


@click.group()
def main() -> None:
    """Fit generalized linear models on data that lie in pieces."""


@main.command()
def demo() -> None:
    """Fit the RAND Health Insurance Experiment in 10 partitions."""
    from statsmodels.datasets import randhie

    from modac import DistributedGLM

    formula = "mdvis ~ lncoins + idp + lpi + fmde + physlm + disea + hlthg + hlthf + hlthp"
    data = randhie.load_pandas().data
    results = DistributedGLM.from_formula(formula, data, "poisson", partitions=10).fit(
        cov_type="HC0"
    )
    print(results.summary())
    print(results.wald_test("hlthg = 0, hlthf = 0, hlthp = 0"))
