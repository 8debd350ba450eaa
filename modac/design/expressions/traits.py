"""What an expression may do, as far as its syntax shows."""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from modac.design.columns.values import is_blank
from modac.design.formula.scope import BUILT_INS, WRAPPERS
from modac.errors import listing

# Functions and keywords that are there to treat missing values, and so must be shown them.
_SEES_MISSING = {
    *("fillna", "isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite", "nan_to_num"),
    *("fmax", "fmin", "combine_first", "ffill", "bfill", "interpolate"),
    *("fill_value", "na", "na_value", "dummy_na"),
}
# These are shown missing values if they are told to look for them.
_LOOKS_UP = {"replace", "map", "isin"}
_GROWS = {"power", "square", "multiply", "pow", "mul", "prod"}
_TAKES_NUMBERS = {"between", "clip", "eq", "ne", "lt", "le", "gt", "ge", *_LOOKS_UP}
_NEUTRAL = {*WRAPPERS, "I", "Q", "c", "where"}
# What pandas infers a column to hold, if none of its values can equal a number, or a text.
_NEVER_EQUAL = {
    "number": {"string", "bytes", "datetime64", "timedelta64", "period", "time", "interval"},
    "text": {"integer", "floating", "boolean", "bytes", "time", "interval"},
}


@dataclass
class Traits:
    """`lookup` gives the object that a dotted name refers to, or None for a part of the data.

    `sees_type` says that the value may depend on a column's dtype or on the order of its levels.
    `as_numbers` holds the nodes that stand where only a number makes sense, and `compared` says
    of some nodes whether they are compared with a "number" or a "text". `sees_blanks` says that the
    expression looks for blank text, or may do so, and must be shown it.
    """

    lookup: Callable[[ast.AST], Any]
    sees_missing: bool = False
    sees_blanks: bool = False
    sees_type: bool = False
    grows: bool = False
    may_mix_rows: bool = False
    as_numbers: set[int] = field(default_factory=set)
    compared: dict[int, str] = field(default_factory=dict)

    def note(self, node: ast.AST) -> None:
        match node:
            case ast.BinOp(left, op, right):
                self.grows |= isinstance(op, ast.Mult | ast.Pow)
                self.may_mix_rows |= isinstance(op, ast.MatMult)
                self.as_numbers |= {id(left), id(right)}
            case ast.UnaryOp(operand=operand):
                self.as_numbers.add(id(operand))
            case ast.Compare(left, [op, *_], [right, *_]):
                self.sees_type |= not isinstance(op, ast.Eq | ast.NotEq)
                self.sees_missing |= ast.dump(left) == ast.dump(right)
                self._compare(left, self._literal(right))
                self._compare(right, self._literal(left))
            case ast.Call():
                self._call(node)
            case ast.Subscript() | ast.comprehension():
                self.may_mix_rows = self.sees_type = True
            case ast.Attribute() if self.lookup(node) is None:
                self.may_mix_rows = self.sees_type = True

    def _call(self, call: ast.Call) -> None:
        name = getattr(call.func, "attr", None) or getattr(call.func, "id", "")
        function = self.lookup(call.func)
        known = isinstance(function, np.ufunc) or any(function is f for f in BUILT_INS.values())
        home = str(getattr(function, "__module__", "")).partition(".")[0]
        own = not (function is None or known or home in ("numpy", "pandas", "scipy", "builtins"))
        words = {name, *(keyword.arg for keyword in call.keywords)}
        self.sees_blanks |= own or name in ("len", "isspace")
        self.grows |= name in _GROWS
        self.may_mix_rows |= not known
        self.sees_type |= not known
        self.sees_missing |= own or name.startswith("nan") or not words.isdisjoint(_SEES_MISSING)

        # A method's data come before the dot, and a function's first among its arguments.
        method = [call.func.value] if function is None and hasattr(call.func, "value") else []
        data, *options = [*method, *call.args, *(k.value for k in call.keywords)] or [call]
        if known and name not in _NEUTRAL:
            self.as_numbers.update(map(id, (data, *options)))
        if options and name in _TAKES_NUMBERS:
            sought = self._literal(options[0])
            self.sees_missing |= name in _LOOKS_UP and any(
                v is None or v is pd.NA or v != v for v in sought
            )
            self._compare(data, sought, strict=name != "replace")
        if name == "astype" and options and re.search("int|float", ast.unparse(options[0])):
            self.as_numbers.add(id(data))

    def _compare(self, node: ast.AST, values: list[Any], strict: bool = True) -> None:
        self.sees_blanks |= any(map(is_blank, values))
        if values and all(map(_is_number, values)):
            self.as_numbers.add(id(node))
            if strict:
                self.compared[id(node)] = "number"
        elif values and strict and all(isinstance(value, str) for value in values):
            self.compared[id(node)] = "text"

    def _literal(self, node: ast.AST | None) -> list[Any]:
        """The values of a constant or a list, or a dict's keys; none for any other node."""
        match node:
            case ast.Constant(value=value):
                return [value]
            case ast.UnaryOp(ast.USub(), operand):
                return self._literal(operand)
            case ast.List(items) | ast.Tuple(items) | ast.Set(items) | ast.Dict(items):
                return [value for item in items for value in self._literal(item)]
            case ast.Call(ast.Name("c"), items):
                return [value for item in items for value in self._literal(item)]
            case ast.Call(ast.Name("float"), [ast.Constant("nan" | "NaN")]):
                return [np.nan]
        value = None if node is None else self.lookup(node)
        if isinstance(value, list | tuple | set | dict):
            return list(value)
        return (
            [value]
            if isinstance(value, str | int | float) or value is pd.NA or value is pd.NaT
            else []
        )


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and value == value


def as_compared(column: pd.Series, name: str, with_a: str) -> pd.Series:
    """Refuse a comparison that no row could ever meet, because the types differ."""
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    held = pd.api.types.infer_dtype(values, skipna=True)
    made_up = held == "floating" and np.isinf(values).all()  # as a plan's stand-in rows are
    if held.startswith("mixed") and _has_numbers_as_text(values):
        raise TypeError(f"{name!r} holds some numbers as text and others not; give it one type")
    if not made_up and held in _NEVER_EQUAL[with_a]:
        raise TypeError(
            f"{name!r} is compared with a {with_a}, but holds "
            f"{listing(column.dropna().unique(), 8)}; compare it with one of those"
        )
    return column


def _has_numbers_as_text(values: Any) -> bool:
    """Whether a column holds both numbers and texts such as "1"."""
    texts = [value for value in values if isinstance(value, str)]
    has_numbers = any(_is_number(value) for value in values)
    return has_numbers and bool(pd.notna(pd.to_numeric(texts, errors="coerce")).any())
