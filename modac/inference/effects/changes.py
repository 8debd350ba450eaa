"""The part of the design matrix that changes with some of the data's variables.

Setting a variable changes only the terms that read it. Those terms depend on few other variables,
so they are built once for each combination of those that occurs, which is called a cell. For a
factor that is in no interaction, all rows are one cell.
"""

import contextlib
import functools
import math
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from modac.design.columns.distinct import DistinctColumns, value_codes
from modac.design.columns.values import as_floats
from modac.design.design import Coded, Design
from modac.design.encoding.checks import numbers
from modac.design.encoding.encoder import column_of, with_values
from modac.design.encoding.matrix import columns_entered_by, design_matrix_of
from modac.errors import ModacError
from modac.glm import Array
from modac.inference.effects.slopes import has_jump, slopes
from modac.numerics.arrays import runs
from modac.numerics.codes import Codes, sums_by_code
from modac.numerics.equal_rows import Distinct, equal_rows, equal_values
from modac.numerics.matrix import RowMatrix

# The values that some variables are set to. Every combination of them is a scenario.
Settings = Mapping[str, Sequence[Hashable]]

# Cells pay if there are at least so many rows for each.
_ROWS_PER_CELL = 4
# Scenarios are built together until they have so many cells, since pandas has a cost for each call.
_CELLS_AT_ONCE = 2**14
# The search for a jump starts from so many even points of a variable's range.
_PROBES = 32
# The derivatives are remembered for so many sets of a variable's values.
_REMEMBERED = 16


class Part(NamedTuple):
    """Some terms of some rows. Row i has the row ``places[i]`` of `x` and of `offset`.

    Without `places`, there is either one cell for all rows, or one for each.
    """

    x: RowMatrix
    offset: Array
    places: Array | None

    @property
    def is_constant(self) -> bool:
        return len(self.x) == 1

    def _spread(self, by_cell: Array) -> Array:
        return by_cell if self.places is None else by_cell.take(self.places, axis=0)

    def predictor(self, coef: Array) -> Array:
        """``x'coef + offset`` for each row, or once if it `is_constant`."""
        return self._spread(self.x @ coef + self.offset)

    def times(self, matrix: Array) -> Array:
        return self._spread(self.x @ matrix)

    def sums_by(self, groups: Codes, values: Array) -> Array:
        """For each group, the sum of ``values[i] * x_i`` over its rows."""
        if self.is_constant:
            return np.outer(groups.sums(values), self.x.dense()[0])
        if self.places is None:
            return column_sums(self.x, groups, values)
        if len(groups.keys) > 1:
            return self.x.take(self.places).sums_by(groups, values)
        return self.x.rmatvec(sums_by_code(self.places, len(self.x), values))[None]


def column_sums(x: RowMatrix, groups: Codes, values: Array) -> Array:
    """`RowMatrix.sums_by`, by the quicker product where all rows are one group."""
    return x.rmatvec(values)[None] if len(groups.keys) == 1 else x.sums_by(groups, values)


@dataclass(frozen=True)
class ChangedTerms:
    """The terms and offsets that some of a design's expressions, the `codes`, enter.

    `roles` has the column of the offset and of the exposure, where they are among those terms.
    """

    design: Design
    codes: tuple[str, ...]
    roles: Mapping[str, Hashable] = field(default_factory=dict)

    @classmethod
    def reading(
        cls, names: Collection[str], design: Design, roles: Mapping[str, Hashable]
    ) -> "ChangedTerms":
        """Those that read any of these variables."""
        used = dict.fromkeys([*design.predictors, *design.formula.offsets])
        codes = [c for c in used if any(name in names for name in design.expressions[c].columns)]
        shifts = {role: roles[role] for role in ("offset", "exposure") if roles.get(role) in names}
        return cls(design, tuple(codes), shifts)

    @cached_property
    def columns(self) -> Array:
        """The mask of the design's columns that they fill."""
        return columns_entered_by(self.design, self.codes)

    @cached_property
    def partners(self) -> list[str]:
        """The other expressions, with which the `codes` interact."""
        entered = (term for term in self.design.formula.terms if set(term) & set(self.codes))
        return list(dict.fromkeys(c for term in entered for c in term if c not in self.codes))

    @property
    def offsets(self) -> list[str]:
        return [code for code in self.design.formula.offsets if code in self.codes]

    def variables_of(self, codes: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(n for c in codes for n in self.design.expressions[c].columns))

    def evaluate(self, frame: pd.DataFrame, codes: Sequence[str]) -> dict[str, Coded]:
        distinct = DistinctColumns(frame)
        return {code: self.design.evaluate(distinct, code) for code in codes}

    def offset(self, frame: pd.DataFrame) -> Array:
        """Their part of the offset of these rows."""
        total = np.zeros(len(frame))
        for values in self.design.encode(frame, self.offsets).values():
            total += values[:, 0]
        for role, name in self.roles.items():
            values = numbers(frame[name], name)
            total += np.log(values) if role == "exposure" else values
        return total

    def part(self, coded: Mapping[str, Coded], offset: Array) -> Part:
        """From the values of all their expressions. Where one has none, the offset is NaN."""
        coded = dict(coded)
        for code, found in coded.items():
            if not found.is_complete:
                coded[code], is_gap = found.without_gaps()
                offset = np.where(is_gap, np.nan, offset)
        x, _ = design_matrix_of(self.design, coded, len(offset), entered_by=self.codes)
        return Part(x, offset, None)


class Change:
    """Builds the terms that the `settings` change, in each scenario, for any run of rows."""

    def __init__(self, settings: Settings, design: Design, roles: Mapping[str, Hashable]) -> None:
        self.settings, self.terms = settings, ChangedTerms.reading(settings, design, roles)
        self._codes = [*self.terms.codes, *self.terms.partners]
        self._inputs = [n for n in self.terms.variables_of(self._codes) if n not in settings]
        self._for_all_rows: list[Part] | None = None

    @property
    def count(self) -> int:
        """The number of scenarios."""
        return math.prod(map(len, self.settings.values()))

    def scenarios(self) -> Iterator[dict[str, Hashable]]:
        """The variables' values in each scenario. The last variable varies fastest."""
        for choice in np.ndindex(*map(len, self.settings.values())):
            yield {
                name: self.settings[name][k] for name, k in zip(self.settings, choice, strict=True)
            }

    def parts(self, frame: pd.DataFrame) -> Iterator[Part]:
        """The changed terms of these rows, in each scenario."""
        if self._inputs:
            return self._build(frame)
        if self._for_all_rows is None:
            self._for_all_rows = list(self._build(frame))
        return iter(self._for_all_rows)

    def _build(self, frame: pd.DataFrame) -> Iterator[Part]:
        cells, places = _cells(frame, self._inputs)
        terms, size = self.terms, len(cells)
        partners = terms.evaluate(cells, terms.partners)
        shape = [len(values) for values in self.settings.values()] or [1]
        for batch in runs(self.count, max(_CELLS_AT_ONCE // size, 1)):
            # One table has the cells of each of the batch's scenarios in turn.
            scenario, cell = np.divmod(np.arange(batch.start * size, batch.stop * size), size)
            table = cells.take(cell).reset_index(drop=True)
            for name, chosen in zip(self.settings, np.unravel_index(scenario, shape), strict=False):
                table[name] = column_of(self.settings[name], chosen, frame.dtypes.get(name))
            coded = {code: values.take(cell) for code, values in partners.items()}
            coded |= terms.evaluate(table, terms.codes)
            whole = terms.part(coded, terms.offset(table))
            for span in runs(len(table), size):
                yield Part(whole.x.take(span), whole.offset[span], places)


class Derivative:
    """Builds the derivative of the terms by the variable `name`, which lies from `low` to `high`.

    By the product rule that is a sum, with one part for each expression that reads the variable.
    In each, the expression's own derivative takes its place in the terms that it enters.
    """

    def __init__(
        self, name: str, low: float, high: float, design: Design, roles: Mapping[str, Hashable]
    ) -> None:
        whole = ChangedTerms.reading([name], design, roles)
        self._name, self._roles, self._width = name, whole.roles, len(design.layout.names)
        self._terms = [ChangedTerms(design, (code,)) for code in whole.codes]
        computed = (code for code in whole.codes if design.expressions[code].bare is None)
        self._slopes = {code: _Slopes(design, code, name, low, high) for code in computed}
        self._for_all_rows: dict[str, Part] = {}

    def parts(self, frame: pd.DataFrame, fixed: Mapping[str, Hashable]) -> list[Part]:
        """Those of these rows, with other variables at `fixed` values. NaN where there is none."""
        parts = [self._part(terms, frame, fixed) for terms in self._terms]
        for role in self._roles:
            slope = 1 / as_floats(frame[self._name]) if role == "exposure" else np.ones(1)
            no_columns = RowMatrix(np.empty((len(slope), 0)), np.zeros(0, dtype=int), self._width)
            parts.append(Part(no_columns, slope, None))
        return parts

    def _part(
        self, terms: ChangedTerms, frame: pd.DataFrame, fixed: Mapping[str, Hashable]
    ) -> Part:
        (code,) = terms.codes
        if code in self._for_all_rows:
            return self._for_all_rows[code]
        is_bare = code not in self._slopes
        inputs = terms.variables_of(terms.partners if is_bare else [code, *terms.partners])
        cells, places = _cells(with_values(frame, fixed), inputs)
        slope = np.ones((len(cells), 1)) if is_bare else self._slopes[code].at(cells)
        coded = terms.evaluate(cells, terms.partners) | {code: Coded(slope)}
        part = terms.part(coded, slope[:, 0] if terms.offsets else np.zeros(len(cells)))
        if not inputs:
            self._for_all_rows[code] = part
        return part._replace(places=places)


class _Slopes:
    """The derivative of one expression's columns by a variable, from their differences."""

    def __init__(self, design: Design, code: str, name: str, low: float, high: float) -> None:
        # A column of whole or narrow numbers must not round a small step away.
        factor = design.factors[code]
        factor = replace(factor, inputs={n: kind for n, kind in factor.inputs.items() if n != name})
        self._design = replace(design, factors={code: factor})
        self._code, self._name, self._range = code, name, (low, high)
        self._others = [n for n in design.expressions[code].columns if n != name]
        self._known: dict[bytes, Array] = {}

    def at(self, frame: pd.DataFrame) -> Array:
        """A row for each of the frame's. All are NaN if the expression jumps anywhere."""
        values = as_floats(frame[self._name])
        if self._others or len(values) > _CELLS_AT_ONCE:
            return self._of(values, frame[self._others])
        # A variable with few values has the same ones in many runs of rows.
        distinct, places = np.unique(values, return_inverse=True)
        found = self._known.get(key := distinct.tobytes())
        if found is None:
            found = self._of(distinct, pd.DataFrame(index=range(len(distinct))))
            if len(self._known) < _REMEMBERED:
                self._known[key] = found
        return found[places]

    def _of(self, values: Array, others: pd.DataFrame) -> Array:
        if self._jumps(values, others) if self._others else self._jumps_by_itself:
            return np.full((len(values), self._design.factors[self._code].width), np.nan)
        return slopes(functools.partial(self._columns, others), values, *self._range).T

    def _columns(self, others: pd.DataFrame, rows: Array, values: Array) -> Array:
        moved = others.take(rows).reset_index(drop=True)
        moved[self._name] = values
        return self._design.encode(moved, [self._code])[self._code].T

    def _jumps(self, values: Array, others: pd.DataFrame) -> bool:
        # A spline of several variables may have no value at the trial points, and is smooth.
        with contextlib.suppress(ModacError):
            return has_jump(functools.partial(self._columns, others), values, *self._range)
        return False

    @cached_property
    def _jumps_by_itself(self) -> bool:
        """For an expression of this variable alone, no rows are needed to tell."""
        return self._jumps(np.linspace(*self._range, _PROBES), pd.DataFrame(index=range(_PROBES)))


def _cells(frame: pd.DataFrame, names: Sequence[str]) -> tuple[pd.DataFrame, Array | None]:
    """The distinct rows of these columns, and the `places` of a `Part`. If many, all rows."""
    if not names:
        return pd.DataFrame(index=range(1)), None
    table = frame[list(names)]
    found = _distinct_rows(table)
    if found is None:
        return table.reset_index(drop=True), None
    places = found.places if len(found.first) > 1 else None
    return table.take(found.first).reset_index(drop=True), places


def _distinct_rows(table: pd.DataFrame) -> Distinct | None:
    most, columns = len(table) // _ROWS_PER_CELL, []
    for _, column in table.items():
        codes = value_codes(column)
        found = None if codes is None else equal_values(codes, most)
        if found is None or table.shape[1] == 1:
            return found
        columns.append((found.places, len(found.first)))
    return equal_rows(columns, len(table), most)
