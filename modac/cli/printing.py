"""Results as text, in each format."""

import contextlib
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from modac.cli.command import say, wording
from modac.errors import UnavailableError
from modac.glm import families
from modac.inference.partitions.table_one import table_one_cells
from modac.storage import files
from modac.tables import markup

_TEST_COLUMNS = ["statistic", "distribution", "df", "pvalue"]


def render(
    results: Any,
    tests: Sequence[str] = (),
    style: str = "text",
    heterogeneity: bool = False,
    eform: bool = False,
) -> str:
    """The fit and the tests as text."""
    tables = {}
    if tests:
        rows = [_test_row(results.wald_test(test)) for test in tests]
        tables["tests"] = pd.DataFrame(rows, pd.Index(tests, name="Wald test"), _TEST_COLUMNS)
    if hasattr(results, "cov_re"):
        tables["variance_components"] = results.conf_int_re().rename_axis("Random effects")
        new = results.prediction_interval()
        tables["prediction_interval"] = new.rename_axis("A new partition")
    if hasattr(results, "varying_params") and style != "csv":
        own = results.varying_params.rename(index=str)
        tables["varying_params"] = own.rename_axis("Each partition's own")
    if heterogeneity:
        test = results.heterogeneity()
        overall = pd.DataFrame(
            [[test.statistic, test.df, test.pvalue, test.i2, np.nan]],
            ["(all terms)"],
            test.terms.columns,
        )
        tables["heterogeneity"] = pd.concat([overall, test.terms]).rename_axis("Heterogeneity")
    if style == "json":
        return files.layout(files.plain(_fields(results, tables, eform)))
    if style == "csv":
        # A table of numbers has no place for these, and warnings have been given already.
        for note in results._notes(eform):
            if not note.startswith("Warning"):
                say("note", wording()(note))
        parts = [_coefficients(results, eform), *tables.values()]
        return "\n\n".join(_table(table, style) for table in parts)
    summary = results.summary(eform=eform)
    summary.extra_txt = "\n".join(map(wording(), summary._notes()))
    text = getattr(summary, f"as_{style}")()
    return "\n\n".join([text, *(_table(table, style) for table in tables.values())])


def render_study(exchange: Any, chosen: int, given: dict[str, Any]) -> str:
    """Table 1, every model, and the tests between them. `chosen` is the one that --test is for."""
    style, models = given["style"], list(exchange.results.values())
    table, nested = models[0].table1, exchange.nested_tests().rename_axis("Likelihood ratio")
    shown = style, given["heterogeneity"], given["eform"]
    parts = [
        render(results, given["tests"] if k == chosen else (), *shown)
        for k, results in enumerate(models)
    ]
    if style == "json":
        first, *others = map(json.loads, parts)
        study = {"another_round": exchange.advice()[0], "sites": exchange.sites}
        checks = list(map(wording(), exchange.warnings))
        study |= {"subset": exchange.subset, "checks": checks, "table1": _records(table)}
        study |= {"also": others, "nested_tests": _records(nested)} if others else {}
        return files.layout(files.plain(first | study))
    if len(models) > 1:
        parts = [
            f"{_heading(f'Model {k + 1}: {formula}', style)}\n\n{parts[k]}"
            for k, formula in enumerate(exchange.results)
        ]
    parts += [_table(nested, style)] * bool(len(nested))
    if style == "csv":  # whose first table has always been that of the estimates
        return "\n\n".join([*parts, *[_table(table, style)] * given["table1"]])
    cells = table_one_cells(table)
    is_upright = style == "text" and len(cells) <= cells.shape[1]
    return "\n\n".join(
        [_table((cells.T if is_upright else cells).rename_axis("Table 1"), style), *parts]
    )


def _heading(text: str, style: str) -> str:
    """As a table's only cell, so that every format escapes it."""
    return _table(pd.DataFrame(index=pd.Index([], name=text)), style)


def _records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    return [
        {"name": name, **row}
        for name, row in zip(table.index, table.to_dict("records"), strict=True)
    ]


def _test_row(test: Any) -> list[Any]:
    df = test.df_num if test.distribution == "F" else test.df_denom
    return [float(test.statistic), test.distribution, int(df), float(test.pvalue)]


def _coefficients(results: Any, eform: bool) -> pd.DataFrame:
    if results.method == "vote":
        columns = {"coef": results.params, "votes": results.votes}
    else:
        limits = results.conf_int()
        columns = {"coef": results.params, "std_err": results.bse, "statistic": results.tvalues}
        columns |= {"pvalue": results.pvalues, "lower": limits[0], "upper": limits[1]}
    if eform:
        ratios = results._coefficients(None, 0.05, True)
        columns["ratio"] = ratios.iloc[:, 0]
        if "lower" in columns:
            columns |= {"ratio_lower": ratios.iloc[:, -2], "ratio_upper": ratios.iloc[:, -1]}
    return pd.DataFrame(columns).rename_axis("term")


def _cells(table: pd.DataFrame, number: str) -> list[list[str]]:
    rows = [
        [number.format(v) if isinstance(v, float) else str(v) for v in row]
        for row in table.itertuples()
    ]
    return [[table.index.name, *map(str, table.columns)], *rows]


def _table(table: pd.DataFrame, style: str) -> str:
    if style == "csv":
        return markup.csv_table(_cells(table, "{!r}"))
    cells = _cells(table, "{:.5g}")
    if style != "text":
        return getattr(markup, f"{style}_table")(cells, None, True)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    )


def _fields(results: Any, tables: dict[str, pd.DataFrame], eform: bool) -> dict[str, Any]:
    """A quantity that cannot be had is null, as is NaN."""
    fields: dict[str, Any] = {
        "formula": getattr(results.model, "formula", None),
        "family": None if results._spec.external else families.describe(results.family),
    }
    for name in ("params", "bse", "tvalues", "pvalues", "votes"):
        fields[name] = getattr(results, name).to_dict() if hasattr(results, name) else None
    if results.method != "vote":
        fields["conf_int"] = {
            name: list(limits) for name, *limits in results.conf_int().itertuples()
        }
    if eform:
        ratios = _coefficients(results, True).filter(like="ratio")
        fields["ratios"] = ratios.rename(columns=lambda name: name.removeprefix("ratio_")).to_dict(
            "index"
        )
    if hasattr(results, "alpha_se"):
        fields |= {"alpha": results.family.alpha, "alpha_se": results.alpha_se}
    if hasattr(results, "cov_re"):
        fields["cov_re"] = results.cov_re.to_dict()
        for name in ("random_effects", "random_effects_se"):
            fields[name] = getattr(results, name).rename(index=str).to_dict("index")
        with contextlib.suppress(UnavailableError):
            fields["variance_test"] = results.variance_test()._asdict()
    plain = ("nobs", "df_model", "df_resid", "scale", "method", "rounds", "converged", "cov_type")
    fields |= {
        name: getattr(results, name, None) for name in (*plain, "llf", "deviance", "aic", "bic")
    }
    fields |= {key: _records(table) for key, table in tables.items()}
    if "varying_params" in tables:
        fields["varying_params"] = tables["varying_params"].to_dict("index")
    return fields | {
        "notes": list(map(wording(), results._notes(eform))),
        "partitions": results.partitions.to_dict("records"),
    }
