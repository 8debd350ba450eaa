"""Evaluate one expression of a formula on a piece of the data."""

import ast
import contextlib
import copy
import functools
import types
from collections.abc import Iterator, Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from modac.design.scope import BUILT_INS, Scope, free_names, quoted, syntax_tree
from modac.design.transforms import Evidence, State, Transform, transform_for
from modac.design.values import Value, among_all, plain, same_row, to_value
from modac.design.vetting import operand, vet
from modac.errors import FormulaError, ModacError

# Functions that are there to treat missing values, and so must be shown them.
_SEES_MISSING = {
    *("fillna", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num"),
    *("fmax", "fmin", "combine_first", "nansum", "nanmean", "nanmax", "nanmin"),
}
_GROWS = {"power", "square", "multiply", "pow", "mul", "prod"}


@dataclass(frozen=True)
class StatefulCall:
    """A call such as ``center(x)``. `key` is its text; `needs` are the calls nested in it."""

    key: str
    transform: Transform
    needs: tuple[str, ...]
    code: types.CodeType


class Expression:
    """A compiled expression, which gives each row a value that depends on that row alone."""

    def __init__(self, code: str, scope: Scope) -> None:
        self.code, self._scope = code, scope
        self.calls: list[StatefulCall] = []
        self._slots: dict[str, str] = {}
        self._sees_missing = self._as_floats = self._may_mix_rows = False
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
        grows = False
        for node in ast.walk(tree):
            if isinstance(node, ast.BinOp):
                grows |= isinstance(node.op, ast.Mult | ast.Pow)
                self._may_mix_rows |= isinstance(node.op, ast.MatMult)
            elif isinstance(node, ast.Call):
                name = getattr(node.func, "attr", None) or getattr(node.func, "id", "")
                function = self._function(node.func)
                known = isinstance(function, np.ufunc) or any(
                    function is f for f in BUILT_INS.values()
                )
                home = str(getattr(function, "__module__", "")).partition(".")[0]
                own = (
                    function is not None
                    and not known
                    and home not in ("numpy", "pandas", "scipy", "builtins")
                )
                grows |= name in _GROWS
                self._sees_missing |= own or name in _SEES_MISSING
                self._may_mix_rows |= not known
            elif isinstance(node, ast.Subscript | ast.comprehension):
                self._may_mix_rows = True
            elif isinstance(node, ast.Attribute):
                self._may_mix_rows |= self._function(node) is None
        for node, called in names:
            borrowed = None if called else self._function(node)
            self._may_mix_rows |= isinstance(borrowed, Sized) and not isinstance(borrowed, str)
        # Products of whole numbers overflow silently, but the levels of a factor must stay whole.
        is_factor = isinstance(tree.body, ast.Call) and getattr(tree.body.func, "id", "") == "C"
        self._as_floats = grows and not is_factor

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
            return ast.Name(slot, ast.Load())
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
                guarded = ast.Call(
                    ast.Name("_operand", ast.Load()), [getattr(rewritten, side), power], []
                )
                setattr(rewritten, side, guarded)
        if isinstance(node, ast.Call) and (transform := transform_for(self._function(node.func))):
            rewritten.func = ast.Name(f"_call_{len(self.calls)}", ast.Load())
            needs = tuple(call.key for call in self.calls[inner:])
            self.calls.append(
                StatefulCall(ast.unparse(node), transform, needs, _compile(rewritten))
            )
        return rewritten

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
            value = to_value(self._run(self._compiled, inputs, states))
            if len(value) != present.sum() or (
                self._may_mix_rows and not self._by_row(value, inputs, states)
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
            return self._run(call.code, inputs, states, call) if present.any() else None

    def _reads(self, call: StatefulCall) -> tuple[str, ...]:
        return tuple(name for name, slot in self._slots.items() if slot in call.code.co_names)

    def _inputs(
        self, frame: pd.DataFrame, names: tuple[str, ...] = ()
    ) -> tuple[dict[str, pd.Series], Any]:
        columns = {name: frame[name] for name in names or self.columns}
        present = np.ones(len(frame), dtype=bool)
        if not self._sees_missing:
            for column in columns.values():
                present &= column.notna().to_numpy()
        inputs = {}
        for name, column in columns.items():
            column = plain((column if present.all() else column[present]).reset_index(drop=True))
            widen = self._as_floats and column.dtype == np.int64
            inputs[self._slots[name]] = column.astype(float) if widen else column
        return inputs, present

    def _run(
        self,
        code: types.CodeType,
        inputs: Mapping[str, pd.Series],
        states: Mapping[str, State],
        observed: StatefulCall | None = None,
    ) -> Any:
        namespace = {**self._scope.namespace, **inputs, "_operand": operand}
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
            if column.dtype in (np.float64, np.int64) and column.notna().any():
                rows |= {int(column.argmin()), int(column.argmax())}
        return all(self._keeps_value(row, value, inputs, states) for row in sorted(rows))

    def _keeps_value(
        self, row: int, value: Value, inputs: Mapping[str, pd.Series], states: Mapping[str, State]
    ) -> bool:
        # A made-up neighbour exposes a mean even of a column that is constant in this piece.
        for nudge in (1, 0):
            pair = {}
            for slot, column in inputs.items():
                twice = column.iloc[[row, row]].reset_index(drop=True)
                numeric = column.dtype in (np.float64, np.int64)
                pair[slot] = twice + np.array([0, nudge]) if numeric else twice
            try:
                alone = to_value(self._run(self._compiled, pair, states))
            except Exception:  # the function may not be defined at the made-up value
                continue
            return len(alone) == 2 and same_row(value, row, alone, 0)
        return False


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
        raise FormulaError(f"Cannot evaluate {code!r}: {str(cause).rstrip('.')}.") from error
