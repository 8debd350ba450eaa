"""Put literals in place of R's TRUE, FALSE and Inf, and of the usual ways to write breaks.

This happens only where no column can be meant. A literal passes the allow-list, so that the
expression can be stored as JSON and sent to sites.
"""

import ast
import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from modac.design.limits import MAX_LEVELS

_TRUTH_VALUES = {"T": True, "TRUE": True, "F": False, "FALSE": False}
# R's allowance for rounding when it counts the steps of a sequence.
_FUZZ = 1e-10


def dotted_name(node: ast.AST) -> str | None:
    """The text of a name with its attributes, such as ``np.log``; None for any other node."""
    parts = []
    while isinstance(node, ast.Attribute):
        parts.append(node.attr)
        node = node.value
    return ".".join([node.id, *reversed(parts)]) if isinstance(node, ast.Name) else None


def write_out_constants(tree: ast.AST) -> None:
    for node in ast.walk(tree):
        match node:
            case ast.keyword("raw" | "intercept" | "ordered", ast.Name(word)):
                if word in _TRUTH_VALUES:
                    node.value = ast.Constant(_TRUTH_VALUES[word])
            case ast.Compare(comparators=[ast.Name("TRUE" | "FALSE" as word)]):
                node.comparators = [ast.Constant(_TRUTH_VALUES[word])]
            case ast.Call(args=[x, *options]) if _is_cut(node):
                node.args = [x, *map(_BandOptions().visit, options)]
                node.keywords = list(map(_BandOptions().visit, node.keywords))


def band_variables(tree: ast.AST) -> Iterator[str]:
    """The names that are given to ``cut`` or ``pd.cut`` as breaks, labels or other options."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and _is_cut(node):
            options = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
            yield from (option.id for option in options if isinstance(option, ast.Name))


def _is_cut(call: ast.Call) -> bool:
    return dotted_name(call.func) in ("cut", "pd.cut")


class _BandOptions(ast.NodeTransformer):
    def visit(self, node: ast.AST) -> Any:
        match node:
            case ast.Name(word) if word in _TRUTH_VALUES:
                return ast.Constant(_TRUTH_VALUES[word])
            case ast.Name("Inf") | ast.Attribute(ast.Name("np"), "inf"):
                return ast.Constant(np.inf)
            case ast.Call(ast.Name("float"), [ast.Constant("inf" | "-inf" as text)]):
                return ast.Constant(float(text))
            case ast.Call() if (values := _sequence(node)) is not None:
                return ast.List([ast.Constant(value) for value in values], ast.Load())
        return self.generic_visit(node)


def _sequence(call: ast.Call) -> list[float] | None:
    """The values of ``seq(0, 100, by=10)`` and the like, if they are few enough to be breaks."""
    name = dotted_name(call.func)
    if name not in ("seq", "range", "np.arange"):
        return None
    named = [one.value for one in call.keywords if one.arg in ("by", "step")]
    if len(named) < len(call.keywords):
        return None
    with contextlib.suppress(ValueError, TypeError, ArithmeticError):
        start, stop, step = [*map(ast.literal_eval, [*call.args, *named]), 1][:3]
        steps = (stop - start) / step
        if 0 < steps <= MAX_LEVELS and len(call.args) + len(named) <= 3:
            if name == "seq":
                values = start + step * np.arange(math.floor(steps + _FUZZ) + 1)
                return values.clip(min(start, stop), max(start, stop)).tolist()
            return np.arange(start, stop, step).tolist()
    return None
