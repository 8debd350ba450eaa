"""The rows below the coefficients: a mixed model's variances, and a negative binomial's alpha."""

import itertools
from collections.abc import Hashable, Sequence

import numpy as np
from scipy import stats

from modac.fitting.estimate import Estimate
from modac.inference.partitions.random_effects import component_intervals
from modac.publication.estimates import COVERAGE, Entry, Section
from modac.publication.groups import Group
from modac.publication.rounding import alone, with_interval
from modac.tables.grid import Cell


def variance_sections(
    estimate: Estimate, groups: Sequence[Group], eform: bool, partition: str
) -> dict[Hashable, Section]:
    """`partition` is the word for one of the partitions."""
    sections: dict[Hashable, Section] = {}
    if estimate.random:
        sections["random effects", partition] = _random_effects(estimate, groups, eform, partition)
    if estimate.spec.family_parameters:
        sections["alpha"] = Section("Overdispersion (alpha)", _alpha(estimate))
    return sections


def _random_effects(
    estimate: Estimate, groups: Sequence[Group], eform: bool, partition: str
) -> Section:
    plain = _coefficient_names(estimate, groups)
    columns = {name: plain.get(name, name) for name in estimate.spec.random_terms.names}
    names = {f"sd({column})": f"SD of {name}" for column, name in columns.items()}
    for one, other in itertools.combinations(columns, 2):
        names[f"corr({one}, {other})"] = f"Correlation of {columns[one]} and {columns[other]}"
    names["residual sd"] = "Residual SD"

    entries: dict[Hashable, Entry] = {}
    for key, value, lower, upper in component_intervals(estimate, 1 - COVERAGE).itertuples():
        if np.isnan(value):
            cell = Cell("Not estimable")
        elif np.isnan([lower, upper]).any():
            cell = Cell(alone(value), "(no interval)")
        else:
            cell = with_interval(value, lower, upper)
        entries[key] = Entry(names[key], cell)
    note = "These intervals are from the profile likelihood."
    if eform:
        note += " Standard deviations are on the scale of the linear predictor, and not ratios."
    return Section(f"Random effects by {partition}", entries=entries, notes=(note,))


def _coefficient_names(estimate: Estimate, groups: Sequence[Group]) -> dict[str, str]:
    """The table's name for each coefficient that has a row of its own."""
    return {
        estimate.spec.names[min(row.weights)]: f"{group.name} ({row.name})"
        if row.name
        else group.name
        for group in groups
        for row in group.rows
        if list(row.weights.values()) == [1]
    }


def _alpha(estimate: Estimate) -> Cell:
    """Give Wald's interval for log alpha, whose standard error is ``se / alpha``, as Stata does."""
    alpha, se = getattr(estimate.spec.family, "alpha", 0.0), estimate.alpha_se
    if not (alpha and se and np.isfinite(se)):
        return Cell(alone(alpha))
    with np.errstate(over="ignore"):
        factor = np.exp(stats.norm.isf((1 - COVERAGE) / 2) * se / alpha)
    return with_interval(alpha, alpha / factor, alpha * factor, is_positive=True)
