"""Where a formula does not do what someone who writes R would expect, and how to say so."""

import ast
import functools
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

from modac.design.expressions.booleans import Booleans, Kind, kind_in
from modac.design.expressions.expression import Expression
from modac.design.formula import parsing as formulas
from modac.design.formula import r_syntax
from modac.design.formula.parsing import Formula
from modac.design.formula.scope import Scope, mentioned
from modac.errors import FormulaError, ModacWarning, listing, warn


def expand_dot(
    formula: Formula,
    columns: Sequence[Hashable],
    roles: Mapping[str, Any],
    own_offset: bool = False,
) -> Formula:
    """Read the formula again, now that the columns tell what its dots mean."""
    is_column = set(columns).__contains__
    if r_syntax.depends_on_columns(formula.written, columns):
        formula = formulas.parse(formula.written, own_offset, is_column)
    return write_out_dot(formula, columns, roles, is_column, own_offset)


def write_out_dot(
    formula: Formula,
    columns: Sequence[Hashable],
    roles: Mapping[str, Any],
    is_column: r_syntax.IsColumn,
    own_offset: bool = False,
) -> Formula:
    """As in R, ``.`` is every column but the response's, even those that have another role."""
    if "." not in formula.codes:
        return formula
    if "." in formula.response:
        raise FormulaError("'.' cannot be the response. Name a column before '~'.")
    response = mentioned(formula.response)[0]
    # pandas stores an index without a name under this one.
    others = [c for c in columns if c not in response and not str(c).startswith("__index_level_")]
    formula = formulas.parse(r_syntax.with_dot(formula.written, others), own_offset, is_column)
    terms = {code for term in formula.terms for code in term}
    for role, name in roles.items():
        if isinstance(name, str) and {name, f'Q("{name}")'} & terms:
            text = f"'.' includes {name!r}, which is also given as {role}. To leave it out, write"
            warn(f"{text} '. - {name}'.", ModacWarning)
    return formula


def warn_of_likely_mistakes(
    formula: Formula, scope: Scope, inputs: Mapping[str, Mapping[str, Any]]
) -> None:
    """`inputs` has the types of each expression's columns, as far as they are known."""
    for note in formula.notes:
        warn(note, ModacWarning)
    if formula.not_removed:
        warn(
            f"A minus in the formula removes nothing: {listing(formula.not_removed, 5)} is not "
            "among the terms before it. Check the spelling; or, for a difference, write I(a - b).",
            ModacWarning,
        )
    for code in formula.codes:
        if not re.search(r"[\^|&~]", code) or (expression := Expression(code, scope)).bare:
            continue
        booleans = expression.compiled.booleans(functools.partial(kind_in, inputs.get(code, {})))
        if operators := set(_on_bits(expression.compiled.tree, booleans)):
            advice = r_syntax.advice(code, operators)
            warn(
                f"{code!r} works on the bits of whole numbers. {advice}{absorb_advice(formula)}",
                ModacWarning,
            )


def absorb_advice(formula: Formula) -> str:
    """Give a further sentence for a message, if the formula ends as fixest's ``| firm + year``."""
    name = r"[^\W\d][\w.]*"
    found = re.search(rf"[^|]\|\s*({name}(?:\s*\+\s*{name})*)\s*$", formula.written)
    if found is None:
        return ""
    names = [part.strip() for part in found[1].split("+")]
    return f" Here | means 'or'. For fixed effects, leave that part out, and pass absorb={names}."


def _on_bits(node: ast.AST, booleans: Booleans) -> Iterator[type]:
    """The operators that work on bits, where an R user would mean a power or logic."""
    parts: list[Any] = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.expr) and booleans.is_logic(node):
        parts = booleans.conditions(node)
        if all(booleans.kind(part) is Kind.NUMBER for part in parts):
            yield type(node.op)  # type: ignore[attr-defined]
    elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor | ast.BitOr):
        if Kind.NUMBER in (booleans.kind(node.left), booleans.kind(node.right)):
            yield type(node.op)
    elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd):
        parts = []  # "flags & 4" is a mask, and means just that
    for part in parts:
        yield from _on_bits(part, booleans)
