"""Compile one expression of a formula, with its columns, transforms and operators made explicit."""

import ast
import copy
import numbers
import types
from collections.abc import Callable, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np

from modac.design.columns.value_labels import codes_of
from modac.design.expressions.booleans import (
    Booleans,
    Kind,
    as_conditions,
    as_number,
    holds_booleans,
)
from modac.design.expressions.traits import Traits, as_compared
from modac.design.formula.allow_list import operand, value_and_base
from modac.design.formula.r_constants import dotted_name
from modac.design.formula.scope import WRAPPERS, Scope, free_names, quoted
from modac.design.formula.tokens import TOO_DEEP
from modac.design.functions.cut import EqualBands, cut
from modac.design.functions.r_bases import transform_for
from modac.design.functions.r_functions import log_to_base
from modac.design.functions.transforms import Transform
from modac.errors import FormulaError

# The functions that the compiled code calls, beside the formula's own.
HELPERS: dict[str, Any] = {
    "_operand": operand,
    "_codes_of": codes_of,
    "_as_compared": as_compared,
    "_as_number": as_number,
    "_as_conditions": as_conditions,
    "_log": log_to_base,
}


@dataclass(frozen=True)
class StatefulCall:
    """A call such as ``center(x)``. `key` is its text; `needs` are the calls nested in it."""

    key: str
    transform: Transform
    needs: tuple[str, ...]
    code: types.CodeType


class Compiled:
    """An expression's code, and what its syntax shows.

    Attributes
    ----------
    slots
        For each column, the name under which `code` expects it.
    calls
        The stateful calls. `code` expects the k-th one's function as ``_call_k``.
    is_typed
        Whether the value can depend on the columns' types.
    as_floats
        Whether whole numbers must be made floats first.
    """

    def __init__(self, text: str, tree: ast.expr, scope: Scope, counts_booleans: bool) -> None:
        self.tree, self._text, self._scope = tree, text, scope
        self._counts_booleans = counts_booleans
        self.slots: dict[str, str] = {}
        self.calls: list[StatefulCall] = []
        try:
            self._inspect()
            self._booleans = self.booleans(lambda _: Kind.EITHER)
            self.code = _compile(self._rewrite(tree))
        except RecursionError:
            raise FormulaError(TOO_DEEP) from None
        except SyntaxError as error:  # such as an argument that is given twice
            raise FormulaError(f"Cannot evaluate {text!r}: {error.msg}.") from None

    def _inspect(self) -> None:
        """Note what the expression may do, from the functions that it calls."""
        names = list(free_names(self.tree))
        columns = self._scope.column_set
        self._data = {id(node) for node, called in names if node.id in columns and not called}
        self.traits = Traits(self._function)
        for node in ast.walk(self.tree):
            self.traits.note(node)
        for node, called in names:
            borrowed = None if called else self._function(node)
            is_vector = isinstance(borrowed, Sized) and not isinstance(borrowed, str)
            self.traits.may_mix_rows |= is_vector
        inner = self.tree
        while (
            isinstance(inner, ast.Call) and getattr(inner.func, "id", "") in WRAPPERS and inner.args
        ):
            inner = inner.args[0]
        # A column that is only made a factor needs no type: its levels are matched by value.
        self.is_typed = self._column(inner) is None
        # Products of whole numbers overflow silently, but the levels of a factor must stay whole.
        self.as_floats = self.traits.grows and inner is self.tree

    def _function(self, node: ast.AST) -> Any:
        """The object that a dotted name refers to, or None for a method of the data."""
        if isinstance(node, ast.Name) and id(node) not in self._data:
            return self._scope.namespace.get(node.id)
        if isinstance(node, ast.Attribute):
            return getattr(self._function(node.value), node.attr, None)
        return None

    def _column(self, node: Any) -> str | None:
        """The name of the column that the node is, if it is one."""
        return node.id if id(node) in self._data else quoted(node)

    def booleans(self, kind_of_column: Callable[[str], Kind]) -> Booleans:
        """A reader of `tree`, for columns of these kinds."""

        def kind_of(name: str) -> Kind:
            if name in self._scope.column_set:
                return kind_of_column(name)
            return Kind.BOOLEAN if holds_booleans(self._scope.namespace.get(name)) else Kind.NUMBER

        return Booleans(kind_of, self._column, self._function)

    def _rewrite(self, node: Any) -> Any:
        """Give columns and stateful calls names of their own, which nothing else can hide."""
        if (column := self._column(node)) is not None:
            return self._rewrite_column(node, column)
        if self._counts_booleans and self._booleans.is_logic(node):
            return self._rewrite_logic(node)
        # What pandas refuses to do with booleans, no stored model can depend on.
        counts = self._counts_booleans or not self._booleans.is_silent(node)
        counted = self._booleans.counted(node) if counts else []
        earlier_calls, rewritten = len(self.calls), copy.copy(node)
        for field, value in ast.iter_fields(node):
            parts = list(value) if isinstance(value, list) else [value]
            for k, part in enumerate(parts):
                if isinstance(part, ast.AST):
                    parts[k] = self._rewrite(part)
                if part in counted:
                    parts[k] = _call("_as_number", parts[k], ast.Constant(self.as_floats))
            setattr(rewritten, field, parts if isinstance(value, list) else parts[0])
        if self._scope.restricted and isinstance(node, ast.BinOp):
            power = ast.Constant(isinstance(node.op, ast.Pow | ast.Mult) and self.as_floats)
            rewritten.left = _call("_operand", rewritten.left, power)
            rewritten.right = _call("_operand", rewritten.right, power)
        if isinstance(node, ast.Call):
            return self._rewrite_call(node, rewritten, self.calls[earlier_calls:])
        return rewritten

    def _rewrite_column(self, node: ast.expr, column: str) -> ast.expr:
        slot = self.slots.setdefault(column, f"_column_{len(self.slots)}")
        value: ast.expr = ast.Name(slot, ast.Load())
        if id(node) in self.traits.as_numbers:
            value = _call("_codes_of", value)
        if with_a := self.traits.compared.get(id(node)):
            value = _call("_as_compared", value, ast.Constant(column), ast.Constant(with_a))
        return value

    def _rewrite_logic(self, node: ast.expr) -> ast.expr:
        """``a & ~b`` as ``(lambda p, q: p & ~q)(*_as_conditions(a, b))``."""
        conditions = self._booleans.conditions(node)
        names = {one: f"_condition_{k}" for k, one in enumerate(conditions)}

        def joining(part: Any) -> ast.expr:
            if part in names:
                return ast.Name(names[part], ast.Load())
            if isinstance(part, ast.UnaryOp):
                return ast.UnaryOp(part.op, joining(part.operand))
            return ast.BinOp(joining(part.left), part.op, joining(part.right))

        parameters = ast.arguments([], list(map(ast.arg, names.values())), None, [], [], None, [])
        values = ast.Starred(_call("_as_conditions", *map(self._rewrite, conditions)), ast.Load())
        return ast.Call(ast.Lambda(parameters, joining(node)), [values], [])

    def _rewrite_call(
        self, call: ast.Call, rewritten: ast.Call, nested: list[StatefulCall]
    ) -> ast.expr:
        """`rewritten` is the call with its arguments rewritten, among which are the `nested`."""
        function = self._function(call.func)
        if transform := self._transform(call, function):
            rewritten.func = ast.Name(f"_call_{len(self.calls)}", ast.Load())
            needs = tuple(one.key for one in nested)
            self.calls.append(
                StatefulCall(ast.unparse(call), transform, needs, _compile(rewritten))
            )
        if not isinstance(function, np.ufunc):
            return rewritten
        if dotted_name(call.func) == "log" and (operands := value_and_base(rewritten)):
            return _call("_log", *operands)
        # NumPy would take a further argument for an array to overwrite.
        if len(call.args) > function.nin or any(one.arg == "base" for one in call.keywords):
            remedy = "For another base, write log(x, 2)" if function is np.log else "Remove it"
            raise FormulaError(
                f"{self._text!r} gives {function.__name__} an argument too many. {remedy}."
            )
        return rewritten

    def _transform(self, call: ast.Call, function: Any) -> Transform | None:
        """How to learn the call's state; None if it has none."""
        if function is not cut:
            return transform_for(function)
        breaks = [*call.args[1:2], *(one.value for one in call.keywords if one.arg == "breaks")]
        match breaks:
            case [ast.Constant()]:
                return EqualBands(cut)
            case [ast.Name() as name] if isinstance(self._function(name), numbers.Real):
                return EqualBands(cut)
        return None


def _call(helper: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(helper, ast.Load()), list(arguments), [])


def _compile(node: Any) -> types.CodeType:
    return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
