"""Read a subset's condition, as in ``age >= 18 & sex == 'f'``, and hold it to the allow-list."""

import ast
import functools

from modac.design.expressions.booleans import Booleans, Kind
from modac.design.formula.allow_list import MAX_LENGTH, vet
from modac.design.formula.r_syntax import is_column_of_plan, with_python_names
from modac.design.formula.tokens import tokenize
from modac.errors import FormulaError

# The condition is read before the data, so any column may hold booleans.
_BOOLEANS = Booleans(lambda _: Kind.EITHER, lambda _: None, lambda _: None)
# Python's words have the precedence of R's signs.
_WORDS = {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "}


class _RowByRow(ast.NodeTransformer):
    """Python's words of logic work on one truth value. Write them as operations on columns.

    The result treats booleans as R does under any release, since it spells out each conversion.
    """

    def _condition(self, node: ast.expr) -> ast.expr:
        """A column that stands for a condition is true unless it is 0."""
        node = self.visit(node)
        is_number = _BOOLEANS.kind(node) is not Kind.BOOLEAN
        return ast.Compare(node, [ast.NotEq()], [ast.Constant(0)]) if is_number else node

    def _number(self, node: ast.expr) -> ast.expr:
        is_boolean = Kind.BOOLEAN in _BOOLEANS.kind(node)
        return ast.BinOp(ast.Constant(1), ast.Mult(), node) if is_boolean else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self.visit(node.left), self.visit(node.right)
        is_sum = isinstance(node.op, ast.Add) and Kind.BOOLEAN in _BOOLEANS.kind(right)
        return ast.BinOp(self._number(left) if is_sum else left, node.op, right)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return functools.reduce(
            lambda a, b: ast.BinOp(a, sign, b), map(self._condition, node.values)
        )

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.op, ast.Not | ast.Invert):
            return ast.UnaryOp(ast.Invert(), self._condition(node.operand))
        return ast.UnaryOp(node.op, self._number(self.visit(node.operand)))

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides, parts = [self.visit(side) for side in (node.left, *node.comparators)], []
        for left, sign, right in zip(sides, node.ops, sides[1:], strict=False):
            part: ast.expr = ast.Compare(left, [sign], [right])
            if isinstance(sign, ast.In | ast.NotIn):
                if isinstance(right, ast.Call) and ast.unparse(right.func) == "c":  # R's vector
                    right = ast.List(right.args)
                part = ast.Call(ast.Attribute(ast.Name("np"), "isin"), [left, right], [])
            parts.append(ast.UnaryOp(ast.Invert(), part) if isinstance(sign, ast.NotIn) else part)
        return functools.reduce(lambda a, b: ast.BinOp(a, ast.BitAnd(), b), parts)


def condition(text: object) -> str:
    """The subset as an expression of a formula. As in R, ``&`` binds less than a comparison."""
    if not isinstance(text, str) or len(text) > MAX_LENGTH:
        raise FormulaError("The subset must be a condition as text, such as 'age >= 18'.")
    tokens = tokenize(with_python_names(text, is_column_of_plan))
    words = [_WORDS.get(token, token) for token in tokens]
    for place in range(len(words)):
        if words[place : place + 3] == ["%", "in", "%"]:
            words[place : place + 3] = [" ", "in", " "]
    try:
        code = ast.unparse(_RowByRow().visit(ast.parse("".join(words).strip(), mode="eval")))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FormulaError(
            f"Cannot read the subset {text[:80]!r}. Write it as in \"age >= 18 & sex == 'f'\"."
        ) from None
    vet(code)
    return code
