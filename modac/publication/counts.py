"""How many observations and events each level of a factor has."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from modac.design.design import Design
from modac.design.spec import Spec
from modac.errors import DataError, ModacWarning, warn
from modac.fitting.estimate import Estimate
from modac.fitting.problem import FitProblem, check_unchanged
from modac.glm import Array, Rows
from modac.glm.absorbed import LevelEffects, has_all
from modac.glm.sums import Several


class LevelCounts(NamedTuple):
    """One factor's counts, in the order of its levels. `events` is None where it is not known."""

    sizes: Array
    events: Array | None = None


def counts_trials(spec: Spec) -> bool:
    """Whether a row stands for its trials, which may have come as weights."""
    return spec.is_glm and spec.loss.binomial


def has_events(spec: Spec) -> bool:
    """Whether the response counts events, as it does in binomial and Poisson models."""
    return spec.is_glm and spec.loss.unit_scale and not spec.external


def total_size(estimate: Estimate) -> float:
    """What the sizes of any factor's levels add up to."""
    totals = estimate.combined.totals
    return totals.weight if counts_trials(estimate.spec) else totals.size


@dataclass(frozen=True)
class CountLevels:
    """The task. It gives the number of rows, and then each factor's sizes above its events."""

    design: Design
    codes: Sequence[str]
    counts_trials: bool
    effects: LevelEffects | None

    def __call__(self, frame: pd.DataFrame, rows: Rows) -> Several:
        has_effects = None
        if self.effects is not None:
            has_effects = has_all(self.effects.index.placed(rows.absorbed), self.effects.used)
        if has_effects is not None:
            frame, rows = frame[has_effects], rows.take(has_effects)
        sizes = rows.weights if self.counts_trials else rows.counts
        events = rows.weights * rows.y
        tables = []
        for code, levels in self.design.encode(frame, self.codes).items():
            count = len(self.design.factors[code].levels or ())
            tables.append(np.array([np.bincount(levels, part, count) for part in (sizes, events)]))
        return Several([rows.represented, *tables])


def level_counts(estimate: Estimate, problem: FitProblem | None) -> dict[str, LevelCounts]:
    """Give the counts of each factor that is a term by itself, as far as they can be known.

    They take one pass over the rows that the fit used. Without rows, only a study has any.
    """
    design = estimate.spec.design
    if design is None:
        return {}
    alone = [term[0] for term in design.formula.terms if len(term) == 1]
    codes = [code for code in alone if design.factors[code].levels]
    if problem is None or not codes:
        return _described(estimate, design, codes)
    task = CountLevels(design, codes, counts_trials(estimate.spec), problem.effects)
    try:
        problem.source.check_unchanged()
        execution = replace(problem.execution, title="counts by level")
        rows, *tables = problem.source.reduce_frames(task, execution)
        check_unchanged(rows, estimate.combined.totals.rows)
    except (DataError, OSError) as error:
        warn(f"The table has no counts by level, which need the rows. {error}", ModacWarning)
        return {}
    return {
        code: LevelCounts(sizes, events if has_events(estimate.spec) else None)
        for code, (sizes, events) in zip(codes, tables, strict=True)
    }


def _described(estimate: Estimate, design: Design, codes: Sequence[str]) -> dict[str, LevelCounts]:
    """The sizes that all sites have sent for Table 1, if they count what the fit counted."""
    sites = [
        {variable.name: variable for variable in info.description or ()}
        for info in estimate.combined.infos
    ]
    found = {}
    for code in codes:
        levels = tuple(map(str, design.factors[code].levels or ()))
        if all(code in site and site[code].levels == levels for site in sites):
            sizes = np.sum([site[code].counts for site in sites], axis=0)
            if np.isclose(sizes.sum(), total_size(estimate), rtol=1e-12):
                found[code] = LevelCounts(sizes)
    return found
