"""Decide what each name in a formula means: a column, a built-in, or something of the caller's."""

import ast
import builtins
import copy
import difflib
import re
import types
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from modac.design.columns.values import natives
from modac.design.expressions.freezing import freeze, thaw
from modac.design.formula.r_constants import band_variables, dotted_name, write_out_constants
from modac.design.functions import cut as bands
from modac.design.functions import r_bases, r_functions
from modac.design.limits import MAX_LEVELS
from modac.errors import FormulaError, listing

# R's names for the functions that formulas use most.
R_NAMES = ("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "sin", "cos")
BUILT_INS: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    **{name: getattr(np, name) for name in R_NAMES},
    **{name: getattr(r_functions, name) for name in ("factor", "relevel", "cbind", "offset", "c")},
    **{"poly": r_bases.poly, "ns": r_bases.ns, "cut": bands.cut, "np": np, "pd": pd},
}
# The calls that make a factor of their first argument.
WRAPPERS = ("C", "factor", "relevel")
# What to write in place of functions of R's that formulas often hold.
_IN_PLACE_OF = {"ifelse": "np.where", "pmin": "np.minimum", "pmax": "np.maximum"}
_IN_PLACE_OF |= {"ordered": "factor(x, ordered=TRUE)", "s": "cr(x, df=4)", "rcs": "ns(x, df=4)"}
_IN_PLACE_OF |= dict.fromkeys(("seq", "quantile"), "numbers that are written out, as c(0, 10, 20)")
_IN_PLACE_OF |= {"as.numeric": "I(1 * x)", "as.integer": "I(1 * x)", "as.character": "factor(x)"}


@dataclass(frozen=True)
class Scope:
    """The columns that a formula reads, and the caller's objects that it uses.

    Plain `constants` are copied when the model is built. Other objects are `frozen` as pickled
    bytes and loaded only on evaluation, so results open even where a user's function no longer
    does. A `restricted` scope came from a file, and its expressions are held to the allow-list.
    """

    columns: tuple[str, ...]
    constants: Mapping[str, Any] = field(default_factory=dict)
    frozen: Mapping[str, bytes | None] = field(default_factory=dict)
    restricted: bool = False
    live: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Scope, (self.columns, self.constants, self.frozen, self.restricted)

    def restrict(self) -> "Scope":
        return Scope(self.columns, restricted=True)

    @cached_property
    def column_set(self) -> frozenset[str]:
        return frozenset(self.columns)

    @cached_property
    def namespace(self) -> dict[str, Any]:
        if self.restricted:
            return {**self.constants, **BUILT_INS, "abs": np.abs, "__builtins__": {}}
        thawed = {name: self._thaw(name, held) for name, held in self.frozen.items()}
        return {**BUILT_INS, **self.constants, **thawed}

    def _thaw(self, name: str, held: bytes | None) -> Any:
        if name in self.live:
            return self.live[name]
        try:
            return thaw(held)
        except Exception as error:
            raise FormulaError(
                f"The formula uses {name!r}, which cannot be restored here ({error}). Compute "
                "that column beforehand, or pass a design matrix with transform=False."
            ) from error


def syntax_tree(code: str) -> ast.Expression:
    try:
        tree = ast.parse(code, mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FormulaError(f"{code!r} is not a Python expression. {_syntax_hint(code)}") from None
    write_out_constants(tree)
    return tree


def _syntax_hint(code: str) -> str:
    if re.search(r"\bis\.na\b|% ?in ?%|&&|& &|\| ?\|", code):
        return "Write R's is.na(x), x %in% v, && and || as x.isna(), np.isin(x, v), & and |."
    if found := re.search(r"\b(as\.\w+) ?\(", code):
        return f"In place of R's {found[1]}, use {_IN_PLACE_OF.get(found[1], 'a new column')}."
    if re.search(r"[(\[=<>]", code):
        return "Check its commas and operators, and write a range such as 1:3 out as c(1, 2, 3)."
    return f'Write a column whose name has spaces or other signs as Q("{code}").'


def quoted(node: ast.AST) -> str | None:
    """The column in ``Q("a name")``."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


def free_names(tree: ast.AST) -> Iterable[tuple[ast.Name, bool]]:
    """Each name that an expression does not bind itself, and whether it is called."""
    nodes = list(ast.walk(tree))
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    for node in nodes:
        if isinstance(node, ast.Name) and node.id not in bound:
            yield node, id(node) in called


def resolve(codes: Iterable[str], available: Collection[Hashable], env: Mapping[str, Any]) -> Scope:
    """Bind the names in `codes`. Data come from columns alone, and a column never hides a call."""
    columns: dict[str, None] = {}
    taken: dict[str, Any] = {}
    of_bands: set[str] = set()
    present = set(available)
    for code in codes:
        if code in present and code.isidentifier():
            columns[code] = None
            continue
        tree = syntax_tree(code)
        read = [name for node in ast.walk(tree) if (name := quoted(node)) is not None]
        of_bands.update(band_variables(tree) if "cut" in code else ())
        borrowed = []
        for node, called in free_names(tree):
            name = node.id
            if name in present and not called:
                read.append(name)
            elif name in env and _is_meant(env[name], called):
                # Releases up to 0.2.0 have no pd of their own, and find it among these.
                if env[name] is not BUILT_INS.get(name, BUILT_INS) or name == "pd":
                    taken[name] = env[name]
                borrowed += [] if called else [name]
            elif name in BUILT_INS or hasattr(builtins, name):
                borrowed += [] if called else [name]
            elif called:
                remedy = f"Use {_IN_PLACE_OF[name]}" if name in _IN_PLACE_OF else "Import it"
                raise FormulaError(f"The function {name!r} in {code!r} is not defined. {remedy}.")
            else:
                raise no_column(_with_its_dots(name, code), available)
        for name in read:
            if name not in present:
                raise no_column(name, available)
        if not read:
            data_like = [
                n
                for n in borrowed
                if not isinstance(env.get(n, BUILT_INS.get(n)), types.ModuleType)
            ]
            if data_like:
                raise no_column(data_like[-1], available)
            raise FormulaError(f"{code!r} uses no column of the data. Remove it, or name one.")
        columns.update(dict.fromkeys(read))
    constants = {name: copy.copy(value) for name, value in taken.items() if _is_constant(value)}
    constants |= {
        name: values for name in taken if name in of_bands and (values := _as_list(taken[name]))
    }
    live = {name: value for name, value in taken.items() if name not in constants}
    return Scope(tuple(columns), constants, {n: freeze(v) for n, v in live.items()}, live=live)


def _with_its_dots(name: str, code: str) -> str:
    """``Sepal.Length`` for ``Sepal``, unless what follows the dot is a method or an accessor."""
    found = re.search(rf"(?<![\w.]){name}(?!\.(?:dt|str|cat)\.)(?:\.\w+)++(?!\()", code)
    return found[0] if found else name


def _is_meant(value: Any, called: bool) -> bool:
    """Whether a name means the caller's object. ``from numpy import *`` must not hide R's poly."""
    return (callable(value) and value is not np.poly) or not called


def _is_constant(value: Any) -> bool:
    """Whether JSON can hold the value exactly."""
    items = value if type(value) is list else [value]
    return all(type(v) in (str, int, bool) or (type(v) is float and np.isfinite(v)) for v in items)


def _as_list(value: Any) -> list[Any] | None:
    """Breaks or labels as a list of plain values, among which infinities may be."""
    is_vector = isinstance(value, np.ndarray) and value.ndim == 1
    if not (is_vector or isinstance(value, list | tuple | range)) or len(value) > MAX_LEVELS + 1:
        return None
    items = list(natives(value))
    return items if all(type(v) in (str, int, float) and v == v for v in items) else None


def no_column(name: object, available: Collection[Hashable], role: str = "") -> FormulaError:
    """The error for a name that is no column, with the likeliest remedy."""
    names = [str(column) for column in available]
    close = [column for column in names if column.strip().lower() == str(name).lower()]
    close = close or difflib.get_close_matches(str(name), names, n=1)
    if name in names:
        return FormulaError(f'Write the column {name!r} as Q("{name}") in the formula.')
    hint = f"Did you mean {close[0]!r}?" if close else f"The columns are {listing(names, 20)}."
    return FormulaError(f"The data have no column {name!r}{role and f' for {role}'}. {hint}")


def mentioned(codes: Iterable[str]) -> tuple[set[str], set[str]]:
    """The names that may be columns, and those among them that are wrapped in C()."""
    names: set[str] = set()
    wrapped: set[str] = set()
    for code in codes:
        names.add(code)
        if code.isidentifier():
            continue
        try:
            tree = syntax_tree(code)
        except FormulaError:
            continue
        names.update(node.id for node, called in free_names(tree) if not called)
        for node in ast.walk(tree):
            names.add(quoted(node) or code)
            dotted = dotted_name(node) if isinstance(node, ast.Attribute) else None
            if dotted and not dotted.startswith(("np.", "pd.")):
                names.add(dotted)
            match node:
                case ast.Call(func=ast.Name(id=name), args=[first, *_]) if name in WRAPPERS:
                    wrapped.add(dotted_name(first) or quoted(first) or code)
    return names, wrapped
