"""How a formula uses its columns, which decides how to read text that looks like numbers."""

import ast
import contextlib
from collections.abc import Iterable, Sequence

from modac.design.formula.r_constants import dotted_name
from modac.design.formula.scope import WRAPPERS, mentioned, quoted, syntax_tree
from modac.errors import FormulaError


def lone_predictors(codes: Sequence[str]) -> set[str]:
    """The columns that are predictors as they stand, and that no expression computes with.

    The first code is the response.
    """
    alone = {code: name for code in codes[1:] if (name := _column(_parsed(code)))}
    computed, _ = mentioned(code for code in codes if code not in alone)
    return set(alone.values()) - computed


def used_as_text(codes: Iterable[str]) -> set[str]:
    """As g is in ``g == "1"``, ``g.isin(["1"])``, ``g.str[0]`` and ``C(g, Treatment("1"))``."""
    found: list[ast.expr] = []
    for tree in filter(None, map(_parsed, codes)):
        for node in ast.walk(tree):
            match node:
                case ast.Attribute(value=column, attr="str"):
                    found.append(column)
                case ast.Compare(left=left, comparators=[right]):
                    found += [a for a, b in ((left, right), (right, left)) if _is_text(b)]
                case ast.Call(func=ast.Attribute(value=column, attr="isin"), args=[values]):
                    found += [column] if _is_text(values) else []
                case ast.Call(func=ast.Name(id=name), args=[column, *rest]) if name in WRAPPERS:
                    options = [*rest, *(keyword.value for keyword in node.keywords)]
                    found += [column] if any(map(_is_text, options)) else []
    return set(filter(None, map(_column, found)))


def _parsed(code: str) -> ast.expr | None:
    if code.isidentifier():
        return ast.Name(code)
    with contextlib.suppress(FormulaError):  # which the design will report
        return syntax_tree(code).body
    return None


def _column(node: ast.expr | None) -> str | None:
    if node is None:
        return None
    return dotted_name(node) or quoted(node)


def _is_text(node: ast.expr) -> bool:
    """Whether it is a string, a list of them, or a contrast with one for its baseline."""
    match node:
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return any(map(_is_text, items))
        case ast.Call(func=ast.Name(id="Treatment" | "Sum" | "c")):
            return any(map(_is_text, [*node.args, *(one.value for one in node.keywords)]))
    return isinstance(node, ast.Constant) and isinstance(node.value, str)
