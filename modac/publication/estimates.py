"""One model's cells: its estimates with their intervals, and the joint test of each group."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from modac.design.spec import Spec
from modac.fitting.estimate import Estimate
from modac.fitting.warnings.testability import Obstacle, standard_errors
from modac.inference.effects.ratios import ratio_name
from modac.inference.tests.contrasts import selection
from modac.inference.tests.wald import JointTest, joint_pvalues, joint_test, warn_of_joint_tests
from modac.publication.counts import LevelCounts
from modac.publication.groups import INTERCEPT, Group, Row
from modac.publication.rounding import alone, with_interval
from modac.tables.grid import Cell

COVERAGE = 0.95

_ON_ALIASING = (
    "Some coefficients are aliased and were left out. These estimates depend on which, and may "
    "have absorbed those effects."
)


class Entry(NamedTuple):
    """A row as one model fills it. Its `size` and `events` are None where they are not known."""

    name: str
    estimate: Cell
    size: float | None = None
    events: float | None = None


@dataclass(frozen=True)
class Section:
    """A group as one model fills it: the `estimate` beside its name, and the `entries` below."""

    name: str
    estimate: Cell = field(default_factory=Cell)
    entries: dict[Hashable, Entry] = field(default_factory=dict)
    pvalue: float = np.nan
    notes: tuple[str, ...] = ()


def ratio_title(spec: Spec) -> str:
    """Name ``exp(coef)``, or refuse a link under which it is no ratio."""
    return ratio_name(spec).capitalize()


def sections_of(
    estimate: Estimate,
    groups: Sequence[Group],
    counts: dict[str, LevelCounts],
    eform: bool,
    partition: str,
) -> dict[Hashable, Section]:
    """Fill each group with its numbers. `partition` is the word for one of the partitions."""
    cells, pvalues = _Cells(estimate, groups, eform), _pvalues(estimate, groups)
    sections = {}
    for group, pvalue in zip(groups, pvalues, strict=True):
        beside = Cell(f"Varies by {partition}") if group.is_varying else Cell()
        known, entries = counts.get(group.factor or ""), {}
        replaced = _for_empty_levels(estimate, group, known)
        for row in group.rows:
            cell = replaced.get(row.key) or cells.of(row, group)
            if row.name:
                entries[row.key] = Entry(row.name, cell, *_counted(row, known))
            else:
                beside = cell
        notes = (*group.notes, *_notes(estimate, group, eform))
        sections[group.key] = Section(group.name, beside, entries, pvalue, notes)
    return sections


def _for_empty_levels(
    estimate: Estimate, group: Group, counts: LevelCounts | None
) -> dict[Hashable, Cell]:
    """Give the cells of the levels without rows.

    If the reference is one of them, the fit leaves out another level as aliased. That one is then
    the reference in effect.
    """
    design, aliased = estimate.spec.design, estimate.solution.aliased
    if design is None or group.factor is None or not aliased[list(group.columns)].any():
        return {}
    factor = design.factors[group.factor]
    is_empty = [level in factor.absent for level in factor.levels or ()]
    if counts is not None:
        is_empty = (counts.sizes == 0).tolist()
    empty = [row for row in group.rows if row.level is not None and is_empty[row.level]]
    cells: dict[Hashable, Cell] = {row.key: Cell("No rows") for row in empty}
    left_out = [row for row in group.rows if row not in empty and aliased[list(row.weights)].any()]
    if len(left_out) == 1 and any(not row.weights for row in empty):
        cells[left_out[0].key] = Cell("Reference")
    return cells


def _counted(row: Row, counts: LevelCounts | None) -> tuple[float | None, float | None]:
    if counts is None or row.level is None:
        return None, None
    return counts.sizes[row.level], None if counts.events is None else counts.events[row.level]


def _notes(estimate: Estimate, group: Group, eform: bool) -> Iterator[str]:
    solution = estimate.solution
    if eform and group.key == INTERCEPT and group.rows:
        yield "The intercept is the value at the baseline, and not a ratio."
    elif eform and group.is_further:
        yield "This parameter is shown as it is, and not as a ratio."
    # A coefficient that is not estimable by itself has a value only because others were left out.
    kept = [j for j in group.columns if not solution.aliased[j]] if solution.aliased.any() else []
    if kept and not solution.estimable(selection(kept, estimate.spec.names).matrix).all():
        yield _ON_ALIASING


def _separated(estimate: Estimate) -> set[int]:
    """The positions of the coefficients whose estimates are infinite."""
    return set(np.flatnonzero(np.isin(estimate.spec.names, estimate.convergence.separated)))


class _Cells:
    """Writes ``h'b`` for each row h, with the Wald interval ``h'b +- q se(h'b)``."""

    def __init__(self, estimate: Estimate, groups: Sequence[Group], eform: bool) -> None:
        self._estimate, self._eform, self._separated = estimate, eform, _separated(estimate)
        rows = [row for group in groups for row in group.rows]
        self._place = {tuple(row.weights.items()): k for k, row in enumerate(rows)}
        matrix = sparse.dok_array((len(rows), len(estimate.spec.names)))
        for k, row in enumerate(rows):
            for j, weight in row.weights.items():
                matrix[k, j] = weight
        self._values = matrix.tocsr() @ estimate.solution.coef
        self._errors = None
        if not estimate.options.selects:
            self._errors = standard_errors(estimate, matrix.tocsr())
            self._quantile = estimate.distribution.isf((1 - COVERAGE) / 2)

    def of(self, row: Row, group: Group) -> Cell:
        if not row.weights:
            return Cell("Reference")
        if self._separated.intersection(row.weights):
            return Cell("No finite estimate")
        k, is_ratio = self._place[tuple(row.weights.items())], self._eform and not group.is_further

        def shown(number: float) -> float:
            with np.errstate(over="ignore"):
                return float(np.exp(number) if is_ratio else number)

        value = self._values[k]
        if self._errors is None:
            return Cell(alone(shown(value)) if value else "Not selected")
        obstacle = self._errors.obstacles[k]
        if obstacle == Obstacle.ALIASED:
            return Cell("Not estimable")
        if obstacle == Obstacle.FIXED:
            return Cell(alone(shown(round(value, 12))), "(fixed)")  # without the rounding error
        if obstacle:
            return Cell(alone(shown(value)), "(no interval)")
        reach = self._quantile * self._errors.values[k]
        return with_interval(shown(value), shown(value - reach), shown(value + reach), is_ratio)


def _pvalues(estimate: Estimate, groups: Sequence[Group]) -> list[float]:
    """Test that all of each group's coefficients are 0, but for the aliased ones.

    A group with an infinite estimate has no p-value, since Wald's statistic then tends to 0.
    """
    if estimate.options.selects:
        return [np.nan] * len(groups)
    solution, use_t = estimate.solution, estimate.options.use_t
    errors, separated = standard_errors(estimate), _separated(estimate)
    squares = errors.statistics(solution.coef) ** 2
    tests = []
    for group in groups:
        kept = [j for j in group.columns if not solution.aliased[j]]
        is_fixed = (errors.obstacles[kept] == Obstacle.FIXED).all()
        if is_fixed or group.is_further or separated.intersection(group.columns):
            tests.append(JointTest(np.nan, 0))
        elif len(kept) == 1:  # the fit has given any warning about a single coefficient
            tests.append(JointTest(squares[kept[0]], 1))
        else:
            tests.append(joint_test(estimate, selection(kept, estimate.spec.names), use_t))
    warn_of_joint_tests(estimate, [group.name for group in groups], tests)
    statistics, counts = np.array([(test.statistic, test.df) for test in tests]).T
    return joint_pvalues(estimate, statistics, counts, use_t).tolist()
