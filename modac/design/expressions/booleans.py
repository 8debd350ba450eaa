"""Booleans in an expression, read as R reads them.

pandas takes ``a + b`` of booleans for "or" and ``-a`` for "not", refuses ``a - b``, and gives
``exp(a)`` three digits. In R they count as 0 and 1. Likewise a number that is joined to a
condition by ``&`` or ``|`` is true unless it is 0, where pandas looks at its last bit.

Releases up to 0.2.0 followed pandas, and the models that they stored must go on doing so. So this
module also finds the places where the two readings can differ.
"""

import ast
import enum
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from modac.design.columns.types import ColumnType
from modac.design.formula.scope import R_NAMES, quoted


class Kind(enum.Flag):
    """What a part of an expression may give. Text and dates go with the numbers."""

    BOOLEAN = enum.auto()
    NUMBER = enum.auto()
    EITHER = BOOLEAN | NUMBER


def kind_in(types: Mapping[str, ColumnType], name: str) -> Kind:
    """The kind of a column, as far as its type is known."""
    if name not in types:
        return Kind.EITHER
    return Kind.BOOLEAN if types[name].kind == "boolean" else Kind.NUMBER


_GIVE_NUMBERS = {*R_NAMES, "center", "standardize", "scale", "poly", "ns", "bs", "cr", "cc"}
_GIVE_NUMBERS |= {"tan", "tanh", "arcsinh", "sign", "square", "power", "cut", "len"}
_GIVE_BOOLEANS = {"isin", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "between"}
# These give booleans only if all the values that they choose among are booleans.
_PASS_ON = {"I", "abs", "minimum", "maximum", "clip", "floor", "ceil", "round", "fillna", "where"}


@dataclass(frozen=True)
class Booleans:
    """Reads an expression's syntax tree.

    `kind_of` gives the kind of a column or of a caller's variable. `column` gives the name of the
    column that a node is, and `lookup` the function that it names, or else None.
    """

    kind_of: Callable[[str], Kind]
    column: Callable[[ast.AST], str | None]
    lookup: Callable[[ast.AST], Any]

    def kind(self, node: ast.AST) -> Kind:
        if (name := quoted(node)) is not None:
            return self.kind_of(name)
        match node:
            case ast.Name(id=name):
                return self.kind_of(name)
            case ast.Constant(value=value):
                return Kind.BOOLEAN if isinstance(value, bool) else Kind.NUMBER
            case ast.Compare():
                return Kind.BOOLEAN
            case ast.UnaryOp(ast.Invert() | ast.UAdd(), operand):
                return self.kind(operand)
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() | ast.BitXor(), right):
                sides = self.kind(left), self.kind(right)
                return Kind.BOOLEAN if Kind.BOOLEAN in sides else sides[0] | sides[1]
            case ast.BinOp(left, ast.Mult(), right):
                return self._kind_of_all([right, left])
            case ast.BinOp() | ast.UnaryOp(ast.USub()) | ast.Attribute(ast.Name("np")):
                return Kind.NUMBER
            case ast.Call():
                return self._kind_of_call(node)
        return Kind.EITHER

    def _kind_of_call(self, call: ast.Call) -> Kind:
        name = getattr(call.func, "attr", None) or getattr(call.func, "id", "")
        if name in _GIVE_NUMBERS:
            return Kind.NUMBER
        if name in _GIVE_BOOLEANS:
            return Kind.BOOLEAN
        if name not in _PASS_ON:
            return Kind.EITHER
        values = call.args[1:] if name == "where" else call.args
        return self._kind_of_all([*self._receiver(call), *values])

    def _kind_of_all(self, nodes: list[ast.expr]) -> Kind:
        """The kind of a result that is boolean only if all these are."""
        kind = Kind.BOOLEAN
        for node in nodes:
            own = self.kind(node)
            if own is Kind.NUMBER:
                return own
            kind |= own
        return kind

    def _receiver(self, call: ast.Call) -> list[ast.expr]:
        """The data before the dot, if the call is of a method."""
        if isinstance(call.func, ast.Attribute) and self.lookup(call.func) is None:
            return [call.func.value]
        return []

    def counted(self, node: ast.AST) -> list[ast.expr]:
        """The operands of `node` that count as 0 and 1, of those that may be booleans.

        A product of booleans stays a boolean, since "and" gives the same values.
        """
        return [one for one in self._arithmetic(node) if Kind.BOOLEAN in self.kind(one)]

    def _arithmetic(self, node: ast.AST) -> list[ast.expr]:
        match node:
            case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Div() | ast.FloorDiv(), right):
                return [left, right]
            case ast.BinOp(left, ast.Pow() | ast.Mod(), right):
                return [left, right]
            case ast.UnaryOp(ast.USub(), operand):
                return [operand]
            case ast.Call(ast.Attribute(attr="add" | "sub")) if self._receiver(node):
                return [*self._receiver(node), *node.args[:1]]
            case ast.Call(function, arguments) if _computes(self.lookup(function)):
                return arguments
        return []

    def is_logic(self, node: ast.AST) -> bool:
        """Whether this is "and", "or" or "not". A mask of bits, as in ``flags & 4``, is none."""
        match node:
            case ast.UnaryOp(ast.Invert()):
                return True
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr(), right):
                return self._reads_column(right) and self._reads_column(left)
        return False

    def _reads_column(self, node: ast.AST) -> bool:
        return any(self.column(part) is not None for part in ast.walk(node))

    def conditions(self, node: ast.expr) -> list[ast.expr]:
        """The operands that a run of ``&``, ``|`` and ``~`` joins, from left to right."""
        if not self.is_logic(node):
            return [node]
        parts = (part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr))
        return [condition for part in parts for condition in self.conditions(part)]

    def differences(self, node: ast.AST, sees_missing: bool) -> Iterator[ast.AST]:
        """The places where pandas may give another value than R, and raise no error."""
        children: Any = ast.iter_child_nodes(node)
        if isinstance(node, ast.expr) and self.is_logic(node):
            children = self.conditions(node)
            if self._logic_differs(children, sees_missing):
                yield node
        elif self.is_silent(node) and 0 < len(self.counted(node)) == len(self._arithmetic(node)):
            yield node
        for child in children:
            yield from self.differences(child, sees_missing)

    def _logic_differs(self, conditions: list[ast.expr], sees_missing: bool) -> bool:
        kinds = [self.kind(one) for one in conditions]
        booleans = [one for one, k in zip(conditions, kinds, strict=True) if Kind.BOOLEAN in k]
        if booleans and len(conditions) > 1 and any(Kind.NUMBER in kind for kind in kinds):
            return True
        # Booleans with gaps are Python's objects, which ~ turns into -1 and -2.
        return sees_missing and any(not isinstance(one, ast.Compare) for one in booleans)

    @staticmethod
    def is_silent(node: ast.AST) -> bool:
        """Whether pandas does this arithmetic on booleans in a way of its own, or else refuses."""
        return not isinstance(node, ast.BinOp) or isinstance(node.op, ast.Add)


def _computes(function: Any) -> bool:
    """Whether this is a function of NumPy's that needs numbers, as ``np.exp`` does."""
    if not isinstance(function, np.ufunc):
        return False
    return function is np.add or not any(types.startswith("?") for types in function.types)


def holds_booleans(value: Any) -> bool:
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype):
        return holds_booleans(dtype.categories)
    if dtype is None:
        return isinstance(value, bool)
    if dtype == np.dtype(object) and np.ndim(value) == 1:
        return pd.api.types.infer_dtype(value, skipna=True) == "boolean"
    return dtype.kind == "b"


def as_number(value: Any, as_float: bool = False) -> Any:
    """Booleans as 0 and 1, with NaN for a missing one. Anything else stays as it is."""
    if not holds_booleans(value):
        return value
    if isinstance(value, pd.Series) and value.dtype != np.dtype(bool):
        value = value.astype(object)
        if value.isna().any():
            return value.where(value.notna(), np.nan).astype(float)
    number = float if as_float else np.int64
    return number(value) if isinstance(value, bool) else value.astype(number)


def as_conditions(*values: Any) -> tuple[Any, ...]:
    """All values as booleans, if one of them is. Whole numbers alone keep their bits."""
    if not any(holds_booleans(value) or _has_no_type(value) for value in values):
        return values
    return tuple(map(_as_condition, values))


def _has_no_type(value: Any) -> bool:
    """Whether a column has only gaps, or the infinities on which a plan tries its expressions."""
    if not isinstance(value, pd.Series) or value.dtype.kind not in "fO":
        return False
    return bool(value.isna().all() or (value.dtype.kind == "f" and np.isinf(value).all()))


def _as_condition(value: Any) -> Any:
    if np.ndim(value) != 1 or getattr(value, "dtype", None) == np.dtype(bool):
        return value
    column = pd.Series(value)
    numbers = as_number(column) if column.notna().any() else pd.Series(np.nan, column.index)
    if numbers.dtype.kind not in "fiu":
        raise TypeError("&, | and ~ need conditions or numbers")
    is_true, is_missing = numbers != 0, numbers.isna()
    # pandas' nullable booleans follow R's rules: missing or true is true.
    return is_true.astype("boolean").mask(is_missing) if is_missing.any() else is_true
