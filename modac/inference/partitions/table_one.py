"""Table 1 of a multi-site study: who is in it, by site."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from modac.errors import UnavailableError
from modac.fitting.estimate import Estimate
from modac.inference.plots.forest import natural_order
from modac.method.description import Variable

ALL = "(all sites)"


def _pooled(found: Sequence[Variable], sizes: Sequence[float]) -> Variable:
    first, size = found[0], np.array(sizes)
    if first.levels:
        counts = np.sum([one.counts for one in found], axis=0)
        return Variable(first.name, levels=first.levels, counts=tuple(counts))
    means, sds = np.array([(one.mean, one.sd) for one in found]).T
    mean = size @ means / size.sum()
    squares = (size - 1) @ sds**2 + size @ (means - mean) ** 2
    return Variable(first.name, mean=mean, sd=np.sqrt(squares / max(size.sum() - 1, 1)))


def _cells(variable: Variable) -> dict[str, float]:
    if not variable.levels:
        return {f"{variable.name}: mean": variable.mean, f"{variable.name}: SD": variable.sd}
    return {f"{variable.name} = {level}": share for level, share in variable.shares.items()}


def table_one(estimate: Estimate) -> pd.DataFrame:
    """See `DistributedGLMResults.table1`."""
    densities, loss = estimate.combined.densities, estimate.spec.loss
    if not (estimate.combined.keep and densities) or estimate.spec.external:
        raise UnavailableError("Table 1 is of a multi-site study. Here, see partitions.")
    rows = [{"rows used": one.info.nobs, "rows dropped": one.info.dropped} for one in densities]
    for row, one in zip(rows, densities, strict=True) if loss.unit_scale else ():
        events = one.totals.response
        row["events"] = round(events) if abs(events - round(events)) < 1e-6 else events  # type: ignore[assignment]
    rows.append({name: sum(row[name] for row in rows) for name in rows[0]})
    descriptions = [one.info.description or () for one in densities]
    if all(descriptions):
        sizes = [one.totals.size for one in densities]
        descriptions.append(
            tuple(_pooled(found, sizes) for found in zip(*descriptions, strict=True))
        )
    for row, description in zip(rows, descriptions, strict=False):
        for variable in description:
            row |= _cells(variable)  # type: ignore[arg-type]
    labels = [one.info.label for one in densities]
    return pd.DataFrame(rows, pd.Index([*labels, ALL], name="site", tupleize_cols=False))


def table_one_cells(table: pd.DataFrame) -> pd.DataFrame:
    """The same as a journal prints it: means with their SDs in brackets, and percentages.

    The sites come in the natural order of their names, above the row of all.
    """
    cells = {}
    for name, column in table.items():
        if name in ("rows used", "rows dropped", "events"):
            cells[name] = [f"{value:,.10g}" for value in column]
        elif name.endswith(": mean") and (other := f"{name[:-6]}: SD") in table:
            pairs = zip(column, table[other], strict=True)
            cells[f"{name[:-6]}, mean (SD)"] = [_mean_and_sd(*pair) for pair in pairs]
        elif not (name.endswith(": SD") and f"{name[:-4]}: mean" in table):
            cells[name] = ["" if np.isnan(share) else f"{share:.1%}" for share in column]
    order = natural_order(list(map(str, table.index[:-1])))
    return pd.DataFrame(cells, table.index).iloc[[*order, -1]]


def _mean_and_sd(mean: float, sd: float) -> str:
    if np.isnan(mean):
        return ""
    decimals = int(np.clip(2 - np.floor(np.log10(sd or abs(mean) or 1.0)), 0, 10))
    return f"{mean:,.{decimals}f} ({sd:,.{decimals}f})"
