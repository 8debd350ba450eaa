"""Evaluate one expression of a formula on a piece of the data."""

import ast
import contextlib
import functools
import types
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from modac.design.columns.distinct import DistinctColumns, cells_at
from modac.design.columns.types import ColumnType, text_as_dates
from modac.design.columns.values import Value, among_all, blank_cells, plain, same_row, to_value
from modac.design.expressions.booleans import Kind, holds_booleans
from modac.design.expressions.compiling import HELPERS, Compiled, StatefulCall
from modac.design.expressions.traits import Traits
from modac.design.formula import r_syntax
from modac.design.formula.allow_list import vet
from modac.design.formula.scope import Scope, free_names, quoted, syntax_tree
from modac.design.functions.transforms import Evidence, State
from modac.errors import FormulaError, ModacError, ModacWarning, listing, warn
from modac.glm import Array


class Expression:
    """A compiled expression, which gives each row a value that depends on that row alone.

    `types` are those that its columns are cast to, or None until they are learned. Without
    `counts_booleans`, a sum of booleans is pandas' "or", as it was in releases up to 0.2.0.
    """

    def __init__(
        self,
        code: str,
        scope: Scope,
        types: Mapping[str, ColumnType] | None = None,
        counts_booleans: bool = True,
    ) -> None:
        self.code, self._scope, self._types = code, scope, types or {}
        self._counts_booleans, self._is_learned = counts_booleans, types is not None
        self.calls: list[StatefulCall] = []
        self.traits, self.is_typed = Traits(lambda _: None), False
        self.bare = code if code in scope.column_set and code.isidentifier() else None
        if self.bare is None:
            tree = syntax_tree(code)
            self.bare = quoted(tree.body)
        if self.bare is not None:
            self.columns: tuple[str, ...] = (self.bare,)
            return
        if scope.restricted:
            vet(code, scope.column_set, scope.constants)
            own = scope.frozen.keys() - {"pd"}  # of which the allow-list has only pd.cut
            if lost := [node.id for node, _ in free_names(tree) if node.id in own]:
                raise FormulaError(
                    f"{code!r} uses its author's own {lost[0]!r}, which a JSON file cannot hold."
                )
        self.compiled = compiled = Compiled(code, tree.body, scope, counts_booleans)
        self.calls, self.traits, self.is_typed = compiled.calls, compiled.traits, compiled.is_typed
        self._slots, self.columns = compiled.slots, tuple(compiled.slots)

    def differences(self, kind_of_column: Callable[[str], Kind]) -> list[ast.AST]:
        """The places where `counts_booleans` can change the value, with columns of these kinds."""
        if self.bare is not None:
            return []
        booleans = self.compiled.booleans(kind_of_column)
        return list(booleans.differences(self.compiled.tree, self.traits.sees_missing))

    def evaluate_few(
        self, distinct: DistinctColumns, states: Mapping[str, State]
    ) -> tuple[Value | None, Array | None]:
        """The value for the distinct inputs and each row's place among them; or for all rows."""
        frame = distinct.frame
        if len(self.columns) != 1 or self.traits.may_mix_rows:
            return self.evaluate(frame, states), None
        column = frame[self.columns[0]]
        if self.bare is not None and column.dtype.kind in "fiu":  # nothing is computed for it
            with blame(self.code):
                return self._bare(column), None
        if found := distinct.search(self.columns[0]):
            return self.evaluate(cells_at(column, found.first).to_frame(), states), found.places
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
            self._warn_of_stored_reading(inputs)
            result, inputs = self._attempt(self.compiled.code, inputs, frame, present, states)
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

    def _warn_of_stored_reading(self, inputs: Mapping[str, pd.Series]) -> None:
        """A stored model may not say whether a column held booleans when it was fitted."""
        if self._counts_booleans:
            return
        names = [name for name, slot in self._slots.items() if holds_booleans(inputs[slot])]
        if not names:
            return
        found = self.differences(lambda name: Kind.BOOLEAN if name in names else Kind.NUMBER)
        if set(found) - set(self.differences(lambda _: Kind.NUMBER)):
            warn(
                f"In this stored model or plan, {self.code!r} treats the booleans in "
                f"{listing(names)} as pandas does, where + means 'or', and not as 0 and 1. To "
                "count them, make it again from these data; or convert them, if it was made for "
                "numbers.",
                ModacWarning,
            )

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
            blanks = self._blanks(frame, self.columns)
            columns = self._columns(frame, self.columns, blanks)[0]
            found = {name: ColumnType.of(column, label) for name, column in columns.items()}
        return {
            name: replace(kind, has_blanks=name in blanks)
            for name, kind in found.items()
            if kind is not None
        }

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

    def _blanks(self, frame: pd.DataFrame, names: tuple[str, ...]) -> dict[str, Array]:
        """The cells of blank text, which are missing. A factor's own are left to its levels."""
        if self.traits.sees_blanks or not self.is_typed:
            return {}
        return {name: mask for name in names if (mask := blank_cells(frame[name])) is not None}

    def _missing_blanks(self, frame: pd.DataFrame, names: tuple[str, ...]) -> dict[str, Array]:
        """The same, but for columns whose blanks a stored model may have been fitted to.

        Releases up to 0.2.0 took blank text for a value. A model that took it to be missing
        stores the column's type.
        """
        blanks = self._blanks(frame, names)
        kept = [name for name in blanks if self._is_learned and name not in self._types]
        if kept:
            warn(
                f"{self.code!r} takes the blank text in {listing(kept)} for a value. If it stands "
                "for a missing one, replace it with None.",
                ModacWarning,
            )
        return {name: mask for name, mask in blanks.items() if name not in kept}

    def _columns(
        self, frame: pd.DataFrame, names: tuple[str, ...], blanks: Mapping[str, Array]
    ) -> tuple[dict[str, pd.Series], Array]:
        columns = {name: frame[name] for name in names}
        columns |= {name: columns[name].mask(blank) for name, blank in blanks.items()}
        present = np.ones(len(frame), dtype=bool)
        if not self.traits.sees_missing:
            for column in columns.values():
                present &= column.notna().to_numpy()
        rows = slice(None) if present.all() else present
        own = {name: column[rows].reset_index(drop=True) for name, column in columns.items()}
        return {name: plain(column, not self.is_typed) for name, column in own.items()}, present

    def _inputs(
        self, frame: pd.DataFrame, names: tuple[str, ...] = ()
    ) -> tuple[dict[str, pd.Series], Array]:
        names = names or self.columns
        blanks = self._missing_blanks(frame, names)
        (columns, present), inputs = self._columns(frame, names, blanks), {}
        for name, column in columns.items():
            if name in self._types:
                column = self._types[name].cast(column, name)
            narrow = column.dtype in (np.float32, np.float16) and name not in self._types
            widen = narrow or (self.compiled.as_floats and column.dtype == np.int64)
            inputs[self._slots[name]] = column.astype(float) if widen else column
        return inputs, present

    def _run(
        self,
        code: types.CodeType,
        inputs: Mapping[str, pd.Series],
        states: Mapping[str, State],
        observed: StatefulCall | None = None,
    ) -> Any:
        namespace = {**self._scope.namespace, **inputs, **HELPERS}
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
                alone = to_value(self._run(self.compiled.code, pair, states))
            except Exception:  # the function may not be defined at the made-up value
                return None
            return len(alone) == 2 and same_row(value, row, alone, 0)

        # Made-up neighbours expose a mean, minimum or maximum even of a column that is constant
        # here.
        verdicts = [found for found in map(beside, (1, -1)) if found is not None]
        return all(verdicts) if verdicts else bool(beside(0))


@contextlib.contextmanager
def blame(code: str) -> Iterator[None]:
    """Name the expression in whatever error its evaluation raises."""
    try:
        yield
    except (ModacError, ModacWarning, MemoryError):
        raise
    except Exception as error:
        cause = error if isinstance(error, ValueError | TypeError) else repr(error)
        advice = r_syntax.advice(code) if isinstance(error, TypeError) else ""
        text = f"Cannot evaluate {code!r}: {str(cause).rstrip('.')}. {advice}"
        raise FormulaError(text.strip()) from error
