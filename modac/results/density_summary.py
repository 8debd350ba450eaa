"""The summary of one confidence density."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.iolib.table import SimpleTable

from modac.design.spec import Spec
from modac.glm.families import title
from modac.inference.effects.ratios import ratio_name
from modac.inference.tests.single import as_ratios
from modac.method.arguments import flag
from modac.method.densities import PartitionInfo
from modac.tables.summaries import EscapedTable, Summary, coefficient_table


def density_summary(
    spec: Spec, info: PartitionInfo, scale: float, table: pd.DataFrame, alpha: float, eform: bool
) -> Summary:
    """Lay out a density's facts, and its `table` of mean, se, lower and upper, with z tests."""
    z = table["mean"] / table["se"]
    table = table.assign(z=z, pvalue=2 * stats.norm.sf(np.abs(z)))
    if flag("eform", eform):
        table = as_ratios(table, "mean", "se", ["lower", "upper"])
    in_order = table[["mean", "se", "z", "pvalue", "lower", "upper"]]
    coefficients = coefficient_table(in_order, alpha, use_t=False)
    coefficients[0][1].data = ratio_name(spec) if eform else "mean"

    facts = [[name, str(value)] for name, value in _facts(spec, info, scale).items()]
    top = SimpleTable(facts, title="Confidence Density", txt_fmt={"data_aligns": "lr"})
    summary = Summary()
    summary.tables += [EscapedTable.of(top, header=False), coefficients]
    notes = ["The standard errors are model-based, and from this partition alone."]
    if spec.external:
        notes = ["This estimate was made elsewhere."]
    if table["mean"].isna().any():
        notes.append("NaN marks what this partition cannot identify by itself.")
    if info.status != "ok":
        notes.append(f"The partition's status is {info.status!r}, so do not rely on these tests.")
    summary.add_extra_txt(notes)
    return summary


def _facts(spec: Spec, info: PartitionInfo, scale: float) -> dict[str, Hashable]:
    facts: dict[str, Hashable] = {"Partition:": info.label}
    if spec.external:
        return facts | {"No. Observations:": info.nobs or "not known"}
    return facts | {
        "Dep. Variable:": spec.response,
        "Model Family:": title(spec.family),
        "Link Function:": type(spec.family.link).__name__,
        "No. Observations:": info.nobs,
        "Rows Dropped:": info.dropped,
        "Lasso Penalty:": "none" if np.isnan(info.alpha) else f"{info.alpha:.4g}",
        "Scale:": f"{scale:.5g}",
    }
