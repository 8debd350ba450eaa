"""Evaluate one expression of a formula on a piece of the data."""

import ast
import contextlib
import copy
import functools
import types
from collections.abc import Hashable, Iterator, Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from modac.design import r_syntax
from modac.design.distinct import LEAST_ROWS, distinct_values
from modac.design.r_bases import transform_for
from modac.design.schema import ColumnType, text_as_dates
from modac.design.scope import WRAPPERS, Scope, free_names, quoted, syntax_tree
from modac.design.traits import Traits, as_compared
from modac.design.transforms import Evidence, State, Transform
from modac.design.value_labels import codes_of
from modac.design.values import Value, among_all, plain, same_row, to_value
from modac.design.vetting import operand, vet
from modac.errors import FormulaError, ModacError
from modac.glm import Array

_HELPERS = {"_operand": operand, "_codes_of": codes_of, "_as_compared": as_compared}


@dataclass(frozen=True)
class StatefulCall:
    """A call such as ``center(x)``. `key` is its text; `needs` are the calls nested in it."""

    key: str
    transform: Transform
    needs: tuple[str, ...]
    code: types.CodeType


class Expression:
    """A compiled expression, which gives each row a value that depends on that row alone.

    `types` are those that its columns are cast to.
    """

    def __init__(
        self, code: str, scope: Scope, types: Mapping[str, ColumnType] | None = None
    ) -> None:
        self.code, self._scope, self._types = code, scope, types or {}
        self.calls: list[StatefulCall] = []
        self._slots: dict[str, str] = {}
        self.traits, self._as_floats, self.is_typed = Traits(self._function), False, False
        self.bare = code if code in scope.column_set and code.isidentifier() else None
        if self.bare is None:
            tree = syntax_tree(code)
            self.bare = quoted(tree.body)
        if self.bare is not None:
            self.columns: tuple[str, ...] = (self.bare,)
            return
        if scope.restricted:
            vet(code, scope.column_set, scope.constants)
            if lost := [node.id for node, _ in free_names(tree) if node.id in scope.frozen]:
                raise FormulaError(
                    f"{code!r} uses its author's own {lost[0]!r}, which a JSON file cannot hold."
                )
        self._inspect(tree)
        self._compiled = _compile(self._rewrite(tree.body))
        self.columns = tuple(self._slots)

    def _inspect(self, tree: ast.Expression) -> None:
        """Note what the expression may do, from the functions that it calls."""
        names = list(free_names(tree))
        columns = self._scope.column_set
        self._data = {id(node) for node, called in names if node.id in columns and not called}
        for node in ast.walk(tree):
            self.traits.note(node)
        for node, called in names:
            borrowed = None if called else self._function(node)
            self.traits.may_mix_rows |= isinstance(borrowed, Sized) and not isinstance(
                borrowed, str
            )
        inner = tree.body
        while (
            isinstance(inner, ast.Call) and getattr(inner.func, "id", "") in WRAPPERS and inner.args
        ):
            inner = inner.args[0]
        # A column that is only made a factor needs no type: its levels are matched by value.
        self.is_typed = not (id(inner) in self._data or quoted(inner))
        # Products of whole numbers overflow silently, but the levels of a factor must stay whole.
        self._as_floats = self.traits.grows and inner is tree.body

    def _function(self, node: ast.AST) -> Any:
        """The object that a dotted name refers to, or None for a method of the data."""
        if isinstance(node, ast.Name) and id(node) not in self._data:
            return self._scope.namespace.get(node.id)
        if isinstance(node, ast.Attribute):
            return getattr(self._function(node.value), node.attr, None)
        return None

    def _rewrite(self, node: Any) -> Any:
        """Give columns and stateful calls names of their own, which nothing else can hide."""
        column = node.id if id(node) in self._data else quoted(node)
        if column is not None:
            slot = self._slots.setdefault(column, f"_column_{len(self._slots)}")
            value: ast.expr = ast.Name(slot, ast.Load())
            if id(node) in self.traits.as_numbers:
                value = _call("_codes_of", value)
            if with_a := self.traits.compared.get(id(node)):
                value = _call("_as_compared", value, ast.Constant(column), ast.Constant(with_a))
            return value
        inner = len(self.calls)
        rewritten = copy.copy(node)
        for name, child in ast.iter_fields(node):
            if isinstance(child, ast.AST):
                setattr(rewritten, name, self._rewrite(child))
            elif isinstance(child, list):
                setattr(
                    rewritten,
                    name,
                    [self._rewrite(c) if isinstance(c, ast.AST) else c for c in child],
                )
        if self._scope.restricted and isinstance(rewritten, ast.BinOp):
            power = ast.Constant(isinstance(node.op, ast.Pow | ast.Mult) and self._as_floats)
            for side in ("left", "right"):
                setattr(rewritten, side, _call("_operand", getattr(rewritten, side), power))
        if isinstance(node, ast.Call) and (transform := transform_for(self._function(node.func))):
            rewritten.func = ast.Name(f"_call_{len(self.calls)}", ast.Load())
            needs = tuple(call.key for call in self.calls[inner:])
            self.calls.append(
                StatefulCall(ast.unparse(node), transform, needs, _compile(rewritten))
            )
        return rewritten

    def evaluate_few(
        self, frame: pd.DataFrame, states: Mapping[str, State], always: bool = False
    ) -> tuple[Value | None, Array | None]:
        """The value for the distinct inputs and each row's place among them; or for all rows.

        Unless `always`, a column that is a number as it stands is not searched.
        """
        if len(frame) < LEAST_ROWS or len(self.columns) != 1 or self.traits.may_mix_rows:
            return self.evaluate(frame, states), None
        column = frame[self.columns[0]]
        is_number = self.bare is not None and column.dtype.kind in "fiu"
        if (always or not is_number) and (found := distinct_values(column)):
            return self.evaluate(column.take(found.first).to_frame(), states), found.places
        if is_number:
            with blame(self.code):
                return self._bare(column), None
        return self.evaluate(frame, states), None

    def evaluate(self, frame: pd.DataFrame, states: Mapping[str, State]) -> Value | None:
        """The value for each row; None if no row has the inputs, so that even its kind is unknown.

        As in R, a missing input gives a missing value, also through a comparison.
        """
        with blame(self.code):
            if self.bare is not None:
                return self._bare(frame[self.bare])
            inputs, present = self._inputs(frame)
            if not present.any():
                return None
            result, inputs = self._attempt(self._compiled, inputs, frame, present, states)
            value = to_value(result)
            if len(value) != present.sum() or (
                self.traits.may_mix_rows and not self._by_row(value, inputs, states)
            ):
                raise FormulaError(
                    f"The value of {self.code!r} in one row depends on other rows, or on a vector "
                    "outside the data, so it would differ from partition to partition. Use "
                    "center() or standardize(), write the number out, or add it as a column."
                )
            return value if present.all() else among_all(value, present)

    def _bare(self, column: pd.Series) -> Value | None:
        if not len(column):
            return None
        if column.dtype in (np.float64, np.float32):
            value = column.to_numpy(dtype=float)[:, None]
            return None if np.isnan(value[0, 0]) and np.isnan(value).all() else value
        return to_value(column) if column.notna().any() else None

    def observe(
        self, call: StatefulCall, frame: pd.DataFrame, states: Mapping[str, State]
    ) -> Evidence | None:
        """What this piece tells one of the expression's transforms."""
        with blame(self.code):
            inputs, present = self._inputs(frame, self._reads(call))
            if not present.any():
                return None
            return self._attempt(call.code, inputs, frame, present, states, call)[0]

    def types_in(self, frame: pd.DataFrame, label: Hashable) -> dict[str, ColumnType]:
        """The types in which this piece would hand the expression its columns."""
        with blame(self.code):
            found = {
                name: ColumnType.of(column, label)
                for name, column in self._columns(frame)[0].items()
            }
        return {name: kind for name, kind in found.items() if kind is not None}

    def _attempt(
        self,
        code: types.CodeType,
        inputs: dict[str, pd.Series],
        frame: pd.DataFrame,
        present: Array,
        states: Mapping[str, State],
        observed: StatefulCall | None = None,
    ) -> tuple[Any, dict[str, pd.Series]]:
        """The result, and the inputs that gave it: dates may be written as text, or as objects."""
        try:
            return self._run(code, inputs, states, observed), inputs
        except (TypeError, AttributeError, ValueError) as error:
            as_dates = {slot: text_as_dates(column) for slot, column in inputs.items()}
            as_given = {
                slot: frame[name][present].reset_index(drop=True)
                if inputs[slot].dtype.kind == "M"
                else inputs[slot]
                for name, slot in self._slots.items()
                if slot in inputs
            }
            for other in (as_dates, as_given):
                if any(other[slot].dtype != inputs[slot].dtype for slot in inputs):
                    with contextlib.suppress(TypeError, AttributeError, ValueError):
                        return self._run(code, other, states, observed), other
            raise error

    def _reads(self, call: StatefulCall) -> tuple[str, ...]:
        return tuple(name for name, slot in self._slots.items() if slot in call.code.co_names)

    def _columns(
        self, frame: pd.DataFrame, names: tuple[str, ...] = ()
    ) -> tuple[dict[str, pd.Series], Array]:
        columns = {name: frame[name] for name in names or self.columns}
        present = np.ones(len(frame), dtype=bool)
        if not self.traits.sees_missing:
            for column in columns.values():
                present &= column.notna().to_numpy()
        rows = slice(None) if present.all() else present
        return {name: plain(c[rows].reset_index(drop=True)) for name, c in columns.items()}, present

    def _inputs(
        self, frame: pd.DataFrame, names: tuple[str, ...] = ()
    ) -> tuple[dict[str, pd.Series], Array]:
        (columns, present), inputs = self._columns(frame, names), {}
        for name, column in columns.items():
            if name in self._types:
                column = self._types[name].cast(column, name)
            narrow = column.dtype in (np.float32, np.float16) and name not in self._types
            widen = narrow or (self._as_floats and column.dtype == np.int64)
            inputs[self._slots[name]] = column.astype(float) if widen else column
        return inputs, present

    def _run(
        self,
        code: types.CodeType,
        inputs: Mapping[str, pd.Series],
        states: Mapping[str, State],
        observed: StatefulCall | None = None,
    ) -> Any:
        namespace = {**self._scope.namespace, **inputs, **_HELPERS}
        for index, call in enumerate(self.calls):
            if call is observed:
                namespace[f"_call_{index}"] = call.transform.observe
            elif call.key in states:
                namespace[f"_call_{index}"] = functools.partial(
                    call.transform.apply, states[call.key]
                )
        with np.errstate(all="ignore"):
            return eval(code, namespace)

    def _by_row(
        self, value: Value, inputs: Mapping[str, pd.Series], states: Mapping[str, State]
    ) -> bool:
        """Check that a few telling rows keep their value among other company."""
        rows = {0, len(value) // 2, len(value) - 1}
        for column in inputs.values():
            rows.add(int(column.isna().to_numpy().argmax()))
            if column.dtype.kind in "fiMm" and column.notna().any():
                rows |= {int(column.argmin()), int(column.argmax())}
        return all(self._keeps_value(row, value, inputs, states) for row in sorted(rows))

    def _keeps_value(
        self, row: int, value: Value, inputs: Mapping[str, pd.Series], states: Mapping[str, State]
    ) -> bool:
        def beside(nudge: int) -> bool | None:
            pair = {}
            for slot, column in inputs.items():
                twice = column.iloc[[row, row]].reset_index(drop=True)
                step = np.array([0, nudge], "m8[D]" if column.dtype.kind in "Mm" else np.int8)
                pair[slot] = twice + step if column.dtype.kind in "fiMm" else twice
            try:
                alone = to_value(self._run(self._compiled, pair, states))
            except Exception:  # the function may not be defined at the made-up value
                return None
            return len(alone) == 2 and same_row(value, row, alone, 0)

        # Made-up neighbours expose a mean, minimum or maximum even of a column that is constant
        # here.
        verdicts = [found for found in map(beside, (1, -1)) if found is not None]
        return all(verdicts) if verdicts else bool(beside(0))


def _call(helper: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(helper, ast.Load()), list(arguments), [])


def _compile(node: Any) -> types.CodeType:
    return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")


@contextlib.contextmanager
def blame(code: str) -> Iterator[None]:
    """Name the expression in whatever error its evaluation raises."""
    try:
        yield
    except (ModacError, MemoryError):
        raise
    except Exception as error:
        cause = error if isinstance(error, ValueError | TypeError) else repr(error)
        advice = r_syntax.advice(code) if isinstance(error, TypeError) else ""
        text = f"Cannot evaluate {code!r}: {str(cause).rstrip('.')}. {advice}"
        raise FormulaError(text.strip()) from error
