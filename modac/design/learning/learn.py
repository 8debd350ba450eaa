"""Learn one design from all pieces: each is scanned alone, and the scans are added up."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import pandas as pd

from modac.design.columns.distinct import DistinctColumns
from modac.design.columns.types import ColumnType
from modac.design.columns.values import Labels
from modac.design.design import Design, require_columns
from modac.design.expressions.booleans import kind_in
from modac.design.expressions.compiling import StatefulCall
from modac.design.expressions.expression import Expression, blame
from modac.design.factor import Factor
from modac.design.formula.likely_mistakes import warn_of_likely_mistakes
from modac.design.formula.parsing import Formula
from modac.design.formula.scope import Scope
from modac.design.functions.transforms import Calls, Distribution, Evidence, State
from modac.design.learning.observed_levels import ObservedLevels, warn_of_blanks
from modac.design.limits import check_width
from modac.design.subset import Subset, simple_conditions
from modac.errors import DataError, FormulaError, ModacError, PrecisionWarning, listing, warn

# Distinct values kept for a spline's knots when the data are not in memory.
MAX_VALUES = 2**20
# So many rows show the width of a basis, which all rows need not be built for.
_FIRST_ROWS = 32


@contextlib.contextmanager
def within(label: Hashable) -> Iterator[None]:
    """Name the partition in an error of modac's. None stands for the whole data."""
    try:
        yield
    except ModacError as error:
        if label is None or str(error).startswith("Partition "):
            raise
        raise type(error)(f"Partition {listing([label])}: {error}") from error.__cause__


@dataclass(frozen=True)
class Findings:
    """What some pieces showed of the factors, and of the transforms still to be learned."""

    observed: Mapping[str, ObservedLevels] = field(default_factory=dict)
    evidence: Mapping[str, Evidence] = field(default_factory=dict)
    bounded: bool = False
    types: Mapping[tuple[str, str], ColumnType] = field(default_factory=dict)

    def __add__(self, other: "Findings") -> "Findings":
        bounded = self.bounded or other.bounded
        evidence = _merged(self.evidence, other.evidence)
        for key, item in evidence.items():
            if bounded and isinstance(item.summary, Distribution):
                evidence[key] = replace(item, summary=item.summary.thinned(MAX_VALUES))
        types = dict(self.types)
        for pair, kind in other.types.items():
            types[pair] = types[pair].joined(kind, pair[1]) if pair in types else kind
        return Findings(_merged(self.observed, other.observed), evidence, bounded, types)


def _merged(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    return {**first, **{k: first[k] + v if k in first else v for k, v in second.items()}}


@dataclass(frozen=True)
class Scanner:
    """The task that scans one piece for some expressions, given the states learned so far.

    `inputs` are the settled types of each expression's columns. With `typing`, it finds those.
    It sees only the rows of the `subset`.
    """

    codes: tuple[str, ...]
    scope: Scope
    states: Mapping[str, State]
    bounded: bool = False
    inputs: Mapping[str, Mapping[str, ColumnType]] = field(default_factory=dict)
    typing: bool = False
    subset: Subset | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k != "expressions"}

    @cached_property
    def expressions(self) -> list[Expression]:
        return [Expression(code, self.scope, self.inputs.get(code) or None) for code in self.codes]

    @property
    def columns(self) -> list[str]:
        names = [name for expression in self.expressions for name in expression.columns]
        return list(dict.fromkeys([*names, *(self.subset.columns if self.subset else ())]))

    @property
    def unlearned(self) -> dict[str, StatefulCall]:
        return {c.key: c for e in self.expressions for c in e.calls if c.key not in self.states}

    def __call__(self, label: Hashable, frame: pd.DataFrame) -> Findings:
        observed: dict[str, ObservedLevels] = {}
        evidence: dict[str, Evidence] = {}
        with within(label):
            frame = self.subset.inside(frame) if self.subset else frame
            if len(frame):
                require_columns(frame, self.columns)
                if self.typing:
                    found = ((e.code, e.types_in(frame, label)) for e in self.expressions)
                    types = {(code, name): kinds[name] for code, kinds in found for name in kinds}
                    return Findings(types=types)
                for expression in self.expressions:
                    self._look(expression, label, frame, observed, evidence)
        return Findings(observed, evidence, self.bounded)

    def _look(
        self,
        expression: Expression,
        label: Hashable,
        frame: pd.DataFrame,
        observed: dict[str, ObservedLevels],
        evidence: dict[str, Evidence],
    ) -> None:
        waiting = [call for call in expression.calls if call.key not in self.states]
        for call in waiting:
            ready = call.key not in evidence and all(key in self.states for key in call.needs)
            if ready and (found := expression.observe(call, frame, self.states)) is not None:
                if self.bounded and isinstance(found.summary, Calls):
                    raise FormulaError(
                        f"{call.key} is a stateful transform of your own, which needs the data in "
                        "memory. Compute it as a column, or use a plain function."
                    )
                evidence[call.key] = found
        if waiting:
            return
        value, places = None, None
        if expression.calls and not expression.traits.may_mix_rows:
            value = expression.evaluate(frame.iloc[:_FIRST_ROWS], self.states)
        if value is None or isinstance(value, Labels):
            value, places = expression.evaluate_few(DistinctColumns(frame), self.states)
        if value is not None:
            seen = ObservedLevels.of(expression.code, label, value, places)
            observed[expression.code] = replace(seen, computed=expression.is_typed)

    def learned(self, scan: Findings) -> dict[str, State]:
        """The states, with those that the scan's evidence settles."""
        states = dict(self.states)
        for key, item in scan.evidence.items():
            if scan.bounded and not getattr(item.summary, "exact", True):
                warn(
                    f"{key} has over {MAX_VALUES:,} distinct values, so its knots are approximate "
                    "quantiles. The fit is exact for those knots. Give knots= to choose them.",
                    PrecisionWarning,
                )
            with blame(key):
                states[key] = self.unlearned[key].transform.learn(item.options, item.summary)
        return states


class Scannable(Protocol):
    """Data in pieces, as the design sees them."""

    @property
    def in_memory(self) -> bool: ...

    @property
    def repeatable(self) -> bool: ...

    @property
    def same_categories(self) -> bool:
        """Whether the categories of the first piece's Categoricals stand for all pieces."""

    @property
    def same_types(self) -> bool:
        """The same for the first piece's dtypes."""

    def glance(self, scanner: Scanner) -> Findings:
        """The scan of some first rows."""

    def scan(self, scanner: Scanner) -> Findings:
        """The sum of the scans of all pieces."""


def typing_scanner(codes: Iterable[str], scope: Scope) -> Scanner:
    typed = tuple(code for code in codes if Expression(code, scope).is_typed)
    return Scanner(typed, scope, {}, typing=True)


def settled_inputs(scanner: Scanner, found: Findings) -> dict[str, dict[str, ColumnType]]:
    return {
        e.code: {
            name: found.types[e.code, name].settled(name, e.traits.sees_type)
            for name in e.columns
            if (e.code, name) in found.types
        }
        for e in scanner.expressions
    }


def _learn_inputs(scanner: Scanner, data: Scannable) -> dict[str, dict[str, ColumnType]]:
    """The first rows settle a column's type, unless a later piece could change what they mean."""
    if not scanner.codes:
        return {}
    found = data.scan(scanner) if data.in_memory else data.glance(scanner)

    def is_open(expression: Expression, name: str) -> bool:
        kind, sees_type = found.types.get((expression.code, name)), expression.traits.sees_type
        if kind is None:
            return not data.same_categories
        if kind.orders:
            return sees_type and not data.same_categories
        narrow = kind.width not in (None, "float64") and (sees_type or kind.width != "int64")
        return narrow and not data.same_types

    if not data.in_memory and any(
        is_open(e, name) for e in scanner.expressions for name in e.columns
    ):
        found = data.scan(scanner)
    return settled_inputs(scanner, found)


def learn_subset(code: str, scope: Scope, data: Scannable) -> Subset:
    """Learn the types of a condition's columns, and check it on the first rows."""
    parts = simple_conditions(code)
    inputs = _learn_inputs(typing_scanner(parts, scope), data)
    scanner = Scanner(parts, scope, {}, inputs=inputs)
    observed = data.glance(scanner).observed.values()
    is_logical = all(not seen.width and set(seen.counts) <= {False, True} for seen in observed)
    if scanner.unlearned or not is_logical:
        raise FormulaError(
            f"The subset {code!r} must be true or false for each row by itself, as 'age >= 18' is."
        )
    factors = {
        part: Factor(part, levels=(False, True), inputs=inputs.get(part, {})) for part in parts
    }
    return Subset(code, Design(Formula(code, parts, ()), scope, factors, {}))


def learn(formula: Formula, scope: Scope, data: Scannable, subset: Subset | None = None) -> Design:
    """Learn the design that patsy would learn from the pooled data, or from their `subset`.

    Data in memory are always scanned, which finds clashes between pieces early. Elsewhere the
    first rows settle what they can, and one scan does the rest, unless transforms are nested.
    """
    states: dict[str, State] = {}
    factors: dict[str, Factor] = {}
    observed: dict[str, ObservedLevels] = {}
    typed = replace(typing_scanner(formula.codes, scope), subset=subset)
    inputs = _learn_inputs(typed, data)

    def drops_unused(seen: ObservedLevels) -> bool:
        # As in R, a Categorical loses the levels that lie outside the subset.
        is_cut_down = subset is not None and not seen.fixed and seen.code not in formula.response
        return is_cut_down or getattr(seen.contrast, "drops_unused", False)

    def settle(scan: Findings, accept: Callable[[ObservedLevels], bool], complete: bool) -> None:
        for code, seen in scan.observed.items():
            if accept(seen):
                observed[code] = seen
                factors[code] = seen.factor(formula, complete, drops_unused(seen))

    def is_settled(seen: ObservedLevels) -> bool:
        # Whether a level is unused shows only in all rows.
        drops = drops_unused(seen) and data.repeatable
        declared = seen.fixed or (seen.declared is not None and data.same_categories)
        return seen.width is not None or (declared and not drops)

    def pending() -> Scanner:
        codes = tuple(code for code in formula.codes if code not in factors)
        return Scanner(codes, scope, states, not data.in_memory, inputs, subset=subset)

    glance = not data.in_memory
    while (scanner := pending()).codes:
        before = len(states) + len(factors)
        if glance:
            scan = data.glance(scanner)
            settle(scan, is_settled, complete=False)
            scan = Findings(evidence={k: e for k, e in scan.evidence.items() if e.summary is None})
        else:
            scan = data.scan(scanner)
            settle(scan, lambda seen: True, complete=True)
        states = scanner.learned(scan)
        stuck = len(states) + len(factors) == before
        if stuck and not glance:
            rows = f"row where {subset.code}" if subset else "row"
            raise DataError(
                f"No {rows} has a value of {listing(scanner.codes)}. Check that there are such "
                "rows, and that the column is not all missing."
            )
        glance = not data.in_memory and not stuck
    factors = with_codings(formula, factors, observed)
    for expression in typed.expressions:
        code, types = expression.code, inputs[expression.code]
        counts = counts_booleans(expression, types)
        factors[code] = replace(factors[code], inputs=types, counts_booleans=counts)
    warn_of_inputs(formula, scope, inputs)
    return Design(formula, scope, factors, states)


def with_codings(
    formula: Formula, factors: Mapping[str, Factor], observed: Mapping[str, ObservedLevels]
) -> dict[str, Factor]:
    """The factors in the formula's order, with contrasts once the design is seen to fit."""
    check_width(formula.terms, factors)
    predictors = {code for term in formula.terms for code in term}
    return {
        code: observed[code].coded(factors[code]) if code in predictors else factors[code]
        for code in formula.codes
    }


def counts_booleans(expression: Expression, types: Mapping[str, ColumnType]) -> bool:
    """Whether pandas' reading of booleans could give another value, for columns of these types."""
    return bool(expression.differences(functools.partial(kind_in, types)))


def warn_of_inputs(
    formula: Formula, scope: Scope, inputs: Mapping[str, Mapping[str, ColumnType]]
) -> None:
    """Warn of what the formula may not mean, given the types of its expressions' columns."""
    warn_of_likely_mistakes(formula, scope, inputs)
    blank = (name for types in inputs.values() for name in types if types[name].has_blanks)
    for name in dict.fromkeys(blank):
        warn_of_blanks(name)
