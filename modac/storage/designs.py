"""The records of a design: its factors, their codings, and what its transforms learned."""

import math
import re
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import Field, JsonValue, model_validator

from modac.design.columns.types import ColumnType
from modac.design.columns.values import storable
from modac.design.design import Design
from modac.design.factor import Coding, Factor
from modac.design.formula import parsing as formulas
from modac.design.formula.allow_list import uses_bands_or_bases, uses_r_functions
from modac.design.formula.scope import Scope
from modac.design.functions.transforms import MAX_DEGREE, MAX_KNOTS
from modac.design.limits import MAX_COLUMNS, MAX_LEVELS
from modac.errors import FormatError
from modac.storage.fields import (
    Count,
    Flag,
    Label,
    Number,
    Pickled,
    Record,
    Since,
    Text,
    require,
)

Numbers = Annotated[tuple[Number, ...], Field(max_length=MAX_COLUMNS)]
Knots = Annotated[tuple[Number, ...], Field(max_length=MAX_KNOTS)]


def version_of_expressions(codes: Iterable[str], objects: Collection[str]) -> int:
    """The oldest version of the formats whose readers can evaluate these expressions."""
    codes = list(codes)
    if uses_bands_or_bases(codes, objects):
        return 3
    return 2 if uses_r_functions(codes, objects) else 1


class CodingRecord(Record, builds=Coding):
    """How a factor's levels become columns."""

    suffixes: tuple[Text, ...]
    """The ends of the columns' names."""
    positions: tuple[Annotated[int, Field(strict=True, ge=-1)], ...] | None = None
    """For indicator columns: each level's column, or -1 for the baseline."""
    matrix: tuple[Numbers, ...] | None = None
    """For any other contrast: one row for each level."""

    def suits(self, levels: int) -> bool:
        width = len(self.suffixes)
        if self.positions is not None:
            shaped = len(self.positions) == levels and max(self.positions) < width
            return shaped and self.matrix is None and width <= levels
        return [len(row) for row in self.matrix or ()] == [width] * levels


class ColumnTypeRecord(Record, builds=ColumnType):
    """The type that a column is cast to before an expression sees it."""

    kind: Literal["number", "boolean", "date", "duration", "text"]
    """What it holds."""
    width: Literal["float16", "float32", "int64", "float64", "s", "ms", "us", "ns"] | None
    """A number's dtype, or the unit of a date or duration."""
    zone: Text | None
    """A date's time zone."""
    orders: Annotated[tuple[tuple[Label, ...], ...], Field(max_length=1)]
    """Its levels in their declared order, if it has any."""
    ordered: Flag
    """Whether those can be compared."""
    has_blanks: Annotated[Flag, Since(3)] = False
    """Whether it had blank text, which counts as missing. Since version 3."""


class FactorRecord(Record, builds=Factor):
    """One expression of the formula."""

    code: Text
    """The expression."""
    width: Annotated[Count, Field(ge=1, le=MAX_COLUMNS)]
    """The number of columns, if it is numeric."""
    levels: Annotated[tuple[Label, ...], Field(min_length=1, max_length=MAX_LEVELS)] | None
    """Its levels in order, if it is categorical."""
    full: CodingRecord | None
    """The coding with a column for every level."""
    reduced: CodingRecord | None
    """The coding beside an intercept."""
    absent: tuple[Label, ...]
    """Declared levels that no row had."""
    inputs: dict[str, ColumnTypeRecord] = {}  # noqa: RUF012
    """Its columns' types, where they decide its value. Since version 2."""
    counts_booleans: Annotated[Flag, Since(3)] = False
    """Whether booleans in it act as in R, where a + b counts them. Since version 3."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        count = len(self.levels or ())
        require(len(set(self.levels or ())) == count, "a level is listed twice")
        suited = (count and coding.suits(count) for coding in (self.full, self.reduced) if coding)
        require(all(suited), "a coding does not match the levels")
        return self


class ScalingState(Record):
    """What center or standardize learned."""

    shift: Numbers
    """Subtracted first."""
    scale: Numbers
    """Then divided by."""


class BSplineState(Record):
    """The arguments that fix a bs basis."""

    df: None
    """Always null: the knots decide."""
    knots: Knots
    """The inner knots."""
    lower_bound: Number
    """The lower outer knot."""
    upper_bound: Number
    """The upper outer knot."""
    degree: Annotated[Count, Field(le=MAX_DEGREE)]
    """The polynomials' degree."""
    include_intercept: Flag
    """Whether the basis spans the constant."""


class CubicState(Record):
    """The arguments that fix a cr or cc basis."""

    df: None
    """Always null: the knots decide."""
    knots: Knots
    """The inner knots."""
    lower_bound: Number
    """The lower outer knot."""
    upper_bound: Number
    """The upper outer knot."""
    constraints: tuple[Numbers, ...] | Numbers | None
    """Linear constraints on the coefficients."""


class TensorState(Record):
    """What te learned."""

    constraints: tuple[Numbers, ...] | Numbers | None
    """Linear constraints on the coefficients."""


class PolynomialState(Record):
    """What poly learned: the recurrence b_k p_(k+1) = (x - a_k) p_k - b_(k-1) p_(k-1)."""

    centres: Annotated[Numbers, Field(min_length=1, max_length=MAX_DEGREE)]
    """The a_k."""
    norms: Numbers | None
    """The root of the number of rows, then the b_k; null for plain powers."""


class NaturalState(Record):
    """The arguments that fix an ns basis."""

    knots: Knots
    """The inner knots."""
    boundary: tuple[Number, Number]
    """The outer knots."""
    intercept: Flag
    """Whether the basis spans the constant."""


class BandsState(Record):
    """What cut learned, if it was given a number of bands. Since version 3."""

    breaks: Annotated[tuple[Number, ...], Field(min_length=3, max_length=MAX_LEVELS + 1)]
    """The ends of the bands."""


_SplineState = BSplineState | CubicState | TensorState | NaturalState
_State = ScalingState | _SplineState | PolynomialState | BandsState


class OwnState(Record):
    """A user's own transform, which only a pickle can hold."""

    learner: Pickled
    """Always null in a file."""


def _lists(value: Any) -> Any:
    return [_lists(item) for item in value] if isinstance(value, tuple) else value


def _as_stored(factor: Factor) -> Factor:
    levels = factor.levels and storable(factor.levels)
    return replace(
        factor, levels=levels, absent=storable(factor.absent), inputs=factor.stored_inputs
    )


def _knowing_numbers(factor: Factor, columns: Collection[str]) -> Factor:
    """Plain types are not stored. But if ``I(a + b)`` was numeric, it added numbers.

    With that type, new rows that hold booleans are counted, and not joined by "or".
    """
    total = re.fullmatch(r"I\((\w+(?: \+ \w+)+)\)", factor.code)
    if total is None or factor.levels is not None:
        return factor
    names = (name for name in total[1].split(" + ") if name in columns)
    numbers = dict.fromkeys(names, ColumnType("number", "float64"))
    return replace(factor, inputs={**numbers, **factor.inputs})


class DesignRecord(Record):
    """How rows become columns."""

    formula: Annotated[Text, Field(max_length=formulas.MAX_LENGTH)]
    """The formula."""
    columns: tuple[Text, ...]
    """The data's columns that it reads."""
    constants: dict[str, JsonValue]
    """Numbers, texts and lists that it refers to by name."""
    objects: dict[str, Pickled]
    """Functions and modules that it refers to by name. Always null in a file."""
    restricted: Flag
    """Whether expressions are held to the allow-list. A file is read as if this were true."""
    factors: tuple[FactorRecord, ...]
    """Each expression, as it was learned."""
    states: dict[str, _State | OwnState]
    """What each stateful transform learned."""
    dropped: tuple[Text, ...] = ()
    """The formula's columns that the model leaves out. Since version 2."""
    open_breaks: Annotated[dict[str, tuple[Number | Literal["-inf", "inf"], ...]], Since(3)] = {}  # noqa: RUF012
    """Lists of breaks that it refers to by name, and that hold an infinity. Since version 3."""

    @property
    def oldest_version(self) -> int:
        codes = (factor.code for factor in self.factors)
        return max(super().oldest_version, version_of_expressions(codes, self.objects))

    @classmethod
    def of(cls, design: Design) -> Self:
        scope = design.scope
        factors = map(_as_stored, design.factors.values())
        # JSON has no infinity, so such lists are kept apart, with a word in its place.
        open_breaks = {
            name: tuple(value if math.isfinite(value) else str(value) for value in values)
            for name, values in scope.constants.items()
            if isinstance(values, list) and (math.inf in values or -math.inf in values)
        }
        named = {
            "columns": scope.columns,
            "constants": {k: v for k, v in scope.constants.items() if k not in open_breaks},
            "open_breaks": open_breaks,
            "restricted": scope.restricted,
        }
        learned = {"factors": tuple(factors), "states": design.states, "dropped": design.dropped}
        return cls.read({"formula": design.formula.text, "objects": scope.frozen} | named | learned)

    def design(self, trusted: bool) -> Design:
        formula = formulas.parse_stored(self.formula, own_offset="offset" in self.objects)
        factors = {record.code: record.build() for record in self.factors}
        uncoded = (
            factors[c].levels and not (factors[c].full and factors[c].reduced)
            for t in formula.terms
            for c in t
        )
        if set(factors) != set(formula.codes) or any(uncoded):
            raise FormatError("its factors are not those of its formula.")
        if not self.restricted:  # a plan, or its results, never saw the columns' types
            factors = {code: _knowing_numbers(one, self.columns) for code, one in factors.items()}
        breaks = {name: list(map(float, values)) for name, values in self.open_breaks.items()}
        constants = {**self.constants, **breaks}
        scope = Scope(self.columns, constants, self.objects, self.restricted or not trusted)
        states = {
            key: {name: _lists(value) for name, value in state}
            for key, state in self.states.items()
        }
        return Design(formula, scope, factors, states, self.dropped)
