"""The allow-list for a formula that arrived in a file.

A formula is Python. One from someone else may use only columns, literals, arithmetic,
comparisons and the functions listed here, and is checked before any of it runs.
"""

import ast
import re
from collections.abc import Collection, Iterable
from typing import Any, cast

import numpy as np
import pandas as pd

from modac.design.formula import r_syntax
from modac.design.formula.parsing import Formula
from modac.design.formula.r_constants import dotted_name
from modac.design.formula.scope import R_NAMES, Scope, quoted, syntax_tree
from modac.design.formula.tokens import Brackets, Item, has_any, nested, solid
from modac.design.functions.transforms import MAX_DEGREE, MAX_KNOTS
from modac.errors import FormulaError

MAX_LENGTH, MAX_NESTING, MAX_ITEMS = 100_000, 30, 200

# NumPy's functions, with their numbers of arguments: one more would be an array to overwrite.
NUMPY = {
    **dict.fromkeys((*R_NAMES, "abs", "tan", "tanh", "arcsinh", "sign", "floor", "ceil"), 1),
    **dict.fromkeys(("square", "isnan"), 1),
    **dict.fromkeys(("minimum", "maximum", "power", "isin"), 2),
    **dict.fromkeys(("where", "clip"), 3),
}
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
SPLINES = ("bs", "cr", "cc", "ns")
R_FUNCTIONS = ("factor", "relevel", "cbind", "offset", "poly", "c")
FUNCTIONS: tuple[str, ...] = (
    "I",
    "C",
    "Q",
    "center",
    "standardize",
    "scale",
    *SPLINES,
    *CONTRASTS,
    *R_NAMES,
    "abs",
)
FUNCTIONS += (*R_FUNCTIONS, "cut", "pd.cut")
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr),
    *(ast.UAdd, ast.USub, ast.Invert, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)


def uses_r_functions(codes: Iterable[str], own: Collection[str]) -> bool:
    """Whether any code calls one of R's functions, and not the user's `own` of that name."""
    called = {name for code in codes for name in re.findall(r"(?<![\w.])(\w+) *\(", code)}
    return not called.difference(own).isdisjoint((*R_FUNCTIONS, "ns"))


def uses_bands_or_bases(codes: Iterable[str], own: Collection[str]) -> bool:
    """Whether any code has ``cut``, pandas, a logarithm's base, or a comparison with TRUE.

    Names among the user's `own` do not count.
    """
    suspects = (code for code in codes if re.search("cut|pd|log|TRUE|FALSE", code))
    return any(_has_band_or_base(nested(code), own) for code in suspects)


def _has_band_or_base(items: list[Item], own: Collection[str]) -> bool:
    core = solid(items)
    for before, item in zip(["", *core], core, strict=False):
        if isinstance(item, Brackets):
            is_call = before == "cut" or (before == "log" and has_any(item.items, {","}))
            found = (is_call and before not in own) or _has_band_or_base(item.items, own)
        elif item in ("TRUE", "FALSE"):
            found = has_any([before], {"==", "!=", "<", "<=", ">", ">="})
        else:
            found = item.startswith("pd.") and "pd" not in own
        if found:
            return True
    return False


def vet_formula(formula: Formula, scope: Scope | None = None) -> None:
    """Check every expression, before any is evaluated."""
    for code in formula.codes:
        if code == "." and scope is None:  # it is checked once it is written out
            continue
        if scope is None:
            vet(code)
        else:
            vet(code, scope.column_set, scope.constants)


def vet(code: str, names: Collection[str] | None = None, constants: Any = None) -> None:
    """Refuse an expression beyond the allow-list. Without `names`, any may be a column."""
    shown = code if len(code) <= 80 else code[:77] + "..."
    try:
        if len(code) > MAX_LENGTH:
            raise _Refusal(f"is longer than {MAX_LENGTH:,} characters")
        _Vetter(names, constants or {}).value(syntax_tree(code).body, 0)
    except _Refusal as refusal:
        raise FormulaError(
            f"The expression {shown!r} {refusal}. A formula in a file may use only columns, "
            "literals, arithmetic, comparisons and the functions listed in the documentation. "
            "Compute anything else as a column beforehand. " + r_syntax.advice(code) * ("^" in code)
        ) from None


class _Refusal(Exception):
    pass


class _Vetter:
    def __init__(self, names: Collection[str] | None, constants: dict[str, Any]) -> None:
        self.names, self.constants, self.items = names, constants, 0

    def value(self, node: ast.AST, depth: int) -> None:
        if depth > MAX_NESTING:
            raise _Refusal(f"is nested more than {MAX_NESTING} deep")
        children: list[ast.expr]
        match node:
            case ast.Constant(value=str() | int() | float() | None):
                return
            case ast.Name(id=name):
                known = self.names is None or name in self.names or name in self.constants
                if name.startswith("__") or not (known or name in CONTRASTS):
                    raise _Refusal(f"uses the name {name!r}")
                return
            case ast.Attribute(value=ast.Name(id="np"), attr="pi" | "e" | "nan" | "inf"):
                return
            case ast.UnaryOp(op=op) if isinstance(op, _OPERATORS):
                children = [node.operand]
            case ast.BinOp(op=op) if isinstance(op, _OPERATORS):
                # Python nests a + b + c to the left, but a reader sees a flat list.
                children, rest = [], cast(ast.expr, node)
                while isinstance(rest, ast.BinOp) and isinstance(rest.op, _OPERATORS):
                    children.append(rest.right)
                    rest = rest.left
                self.items += len(children)
                if self.items >= MAX_ITEMS:
                    raise _Refusal(f"does arithmetic on more than {MAX_ITEMS} items")
                children.append(rest)
            case ast.Compare(ops=[op]) if isinstance(op, _OPERATORS):
                children = [node.left, *node.comparators]
            case ast.Call():
                children = self._arguments(node)
            case _:
                raise _Refusal(f"uses {_describe(node)}")
        for child in children:
            self.value(child, depth + 1)

    def _arguments(self, call: ast.Call) -> list[ast.expr]:
        """Check a call, and give those of its arguments that are not plain literals."""
        match call.func:
            case ast.Attribute(value=ast.Name(id="np"), attr=name) if name in NUMPY:
                pass
            case ast.Name(id=name) if name in FUNCTIONS:
                pass
            case ast.Attribute(value=ast.Name(id="pd"), attr="cut"):
                name = "pd.cut"
                self._fixed_bins(call)
            case _:
                raise _Refusal(f"calls {_describe(call.func)}")
        if dotted_name(call.func) == "log" and (operands := value_and_base(call)):
            return operands
        if name in NUMPY or name == "I":
            if call.keywords or len(call.args) != NUMPY.get(name, 1):
                raise _Refusal(f"does not give {name} exactly {NUMPY.get(name, 1)} plain arguments")
            if name != "isin":
                return call.args
        if name == "Q" and (quoted(call) is None or call.keywords):
            raise _Refusal("does not give Q one name in quotes")
        if any(keyword.arg is None for keyword in call.keywords):
            raise _Refusal("unpacks arguments")
        if name == "cbind":
            return [*call.args, *(keyword.value for keyword in call.keywords)]
        data = call.args[: name not in (*CONTRASTS, "Q", "c")]
        for option in [*call.args[len(data) :], *(keyword.value for keyword in call.keywords)]:
            contrast = option.func if isinstance(option, ast.Call) else option
            if name == "C" and isinstance(contrast, ast.Name) and contrast.id in CONTRASTS:
                data.append(option)
            else:
                self._literal(option)
        if name in SPLINES:
            self._spline(call)
        return data

    def _literal(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Name) and node.id in self.constants:
            value = self.constants[node.id]
        else:
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "c":
                parts = [*node.args, *(keyword.value for keyword in node.keywords)]
                node = ast.List([item for part in parts for item in getattr(part, "elts", [part])])
            try:
                value = ast.literal_eval(node)
            except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
                raise _Refusal(f"has {_describe(node)} where a literal is needed") from None
        items = value if isinstance(value, list | tuple) else [value]
        if not all(isinstance(item, str | int | float | None) for item in items):
            raise _Refusal("has a literal that is not a number, a text or a flat list")
        return value

    def _fixed_bins(self, call: ast.Call) -> None:
        given = [*call.args[1:2], *(one.value for one in call.keywords if one.arg == "bins")]
        if not (given and isinstance(self._literal(given[0]), list | tuple)):
            raise _Refusal("does not give pd.cut a list of breaks")

    def _spline(self, call: ast.Call) -> None:
        given = dict(zip(("x", "df", "knots", "degree"), call.args, strict=False))
        given.update({str(keyword.arg): keyword.value for keyword in call.keywords})
        for name, most in (("df", MAX_KNOTS), ("knots", MAX_KNOTS), ("degree", MAX_DEGREE)):
            if name in given and (name != "degree" or getattr(call.func, "id", "") == "bs"):
                value = self._literal(given[name])
                size = len(value) if isinstance(value, list | tuple) else value
                size = 1 if name == "knots" and isinstance(value, int | float) else size
                if size is not None and not (isinstance(size, int) and size <= most):
                    raise _Refusal(f"has a spline whose {name} is not within the limit of {most}")


def value_and_base(call: ast.Call) -> list[ast.expr] | None:
    """The two arguments of ``log(x, 2)`` or ``log(x, base=2)``; None if it has others."""
    match call:
        case ast.Call(_, [x, base], []) | ast.Call(_, [x], [ast.keyword("base", base)]):
            return [x, base]
    return None


def _describe(node: ast.AST) -> str:
    try:
        return repr(ast.unparse(node)[:60])
    except (RecursionError, ValueError):
        return type(node).__name__


def operand(value: Any, as_float: bool) -> Any:
    """Guard arithmetic: a repeated text, or a power of Python's integers, has no size limit."""
    if isinstance(value, int) and not isinstance(value, bool):
        return np.float64(value) if as_float or abs(value) > 2**53 else np.int64(value)
    dtype = value.dtype if isinstance(value, pd.Series) else np.asarray(value).dtype
    if isinstance(value, list) or dtype.kind not in "fiub":
        raise TypeError("arithmetic needs numbers")
    return value
