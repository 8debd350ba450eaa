"""Where a formula does not do what someone who writes R would expect, and how to say so."""

import ast
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from modac.design import formula as formulas
from modac.design import r_syntax
from modac.design.formula import Formula
from modac.design.scope import Scope, mentioned, quoted, syntax_tree
from modac.errors import ModacWarning, warn


def expand_dot(
    formula: Formula,
    columns: Sequence[Hashable],
    roles: Mapping[str, Any],
    own_offset: bool = False,
) -> Formula:
    """As in R, ``.`` is every column but the response's, even those that have another role."""
    if "." not in formula.codes:
        return formula
    response = mentioned(formula.response)[0]
    # pandas stores an index without a name under this one.
    others = [c for c in columns if c not in response and not str(c).startswith("__index_level_")]
    formula = formulas.parse(r_syntax.with_dot(formula.text, others), own_offset)
    terms = {code for term in formula.terms for code in term}
    for role, name in roles.items():
        if isinstance(name, str) and {name, f'Q("{name}")'} & terms:
            text = f"'.' includes {name!r}, which is also given as {role}. To leave it out, write"
            warn(f"{text} '. - {name}'.", ModacWarning)
    return formula


def warn_of_habits(formula: Formula, scope: Scope, inputs: Mapping[str, Mapping[str, Any]]) -> None:
    """`inputs` has the types of each expression's columns, as far as they are known."""
    for text in formula.idle:
        warn(
            f"In a formula, {text!r} asks for a term's interaction with itself, which is just the "
            f"term. For arithmetic, write I({text}).",
            ModacWarning,
        )
    for code in formula.codes:
        if "^" not in code and "|" not in code:
            continue
        tree, types = syntax_tree(code), inputs.get(code, {})
        bitwise = {
            type(node.op)
            for node in ast.walk(tree)
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor | ast.BitOr)
            if any(_is_number(side, types, scope) for side in (node.left, node.right))
        }
        if bitwise:
            warn(
                f"{code!r} works on the bits of whole numbers. {r_syntax.advice(code, bitwise)}",
                ModacWarning,
            )


def _is_number(node: ast.expr, types: Mapping[str, Any], scope: Scope) -> bool:
    name = getattr(node, "id", None) or quoted(node)
    if name is not None:
        kind = getattr(types.get(name), "kind", "number")
        return kind == "number" and not isinstance(scope.constants.get(name), bool)
    match node:
        case ast.Constant(value=value):
            return not isinstance(value, bool)
        case ast.BinOp(op=ast.BitOr() | ast.BitAnd() | ast.BitXor()):
            return _is_number(node.left, types, scope) and _is_number(node.right, types, scope)
        case ast.UnaryOp(op=ast.Invert()):
            return _is_number(node.operand, types, scope)
    return isinstance(node, ast.BinOp | ast.UnaryOp)
