"""Parse a formula into terms, with patsy's grammar but without its recursion."""

import ast
import contextlib
import functools
import re
from dataclasses import dataclass
from typing import Any

from patsy import PatsyError
from patsy.desc import Evaluator, IntermediateExpr
from patsy.parse_formula import parse_formula

from modac.design import r_syntax
from modac.errors import FormulaError

MAX_COLUMNS, MAX_LENGTH = 10_000, 500_000
Term = tuple[str, ...]


@dataclass(frozen=True)
class Formula:
    """The expressions of the response, and those of each term; the intercept's term has none.

    `offsets` are the ``offset(...)`` terms, and `idle` the powers that add nothing to the model.
    """

    text: str
    response: tuple[str, ...]
    terms: tuple[Term, ...]
    offsets: tuple[str, ...] = ()
    idle: tuple[str, ...] = ()

    @property
    def codes(self) -> tuple[str, ...]:
        """Every expression, once."""
        predictors = (code for term in self.terms for code in term)
        return tuple(dict.fromkeys([*self.response, *predictors, *self.offsets]))


def parse(text: str, own_offset: bool = False) -> Formula:
    """Parse `text`, and evaluate none of it. With `own_offset`, that name is a user's function."""
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be a string like 'y ~ x', not {type(text).__name__}.")
    if len(text) > MAX_LENGTH:
        raise FormulaError(
            f"The formula is longer than {MAX_LENGTH:,} characters, which is the limit."
        )
    if re.fullmatch(r"\s*[A-Za-z_]\w*\s*~\s*[A-Za-z_]\w*(\s*\+\s*[A-Za-z_]\w*)*+\s*", text):
        # A plain sum, which patsy's tokenizer is slow to read.
        response, *names = re.findall(r"\w+", text)
        _check_size(len(names))
        return Formula(text, (response,), ((), *((name,) for name in dict.fromkeys(names))))
    text, evaluator = r_syntax.translated(text), _FlatEvaluator()
    try:
        described = evaluator.eval(parse_formula(text), require_evalexpr=False)
    except PatsyError as error:
        advice = f"\n{r_syntax.advice(text, [ast.BitOr])}" * ("|" in text)
        raise FormulaError(f"Cannot parse the formula: {error}{advice}") from None
    except (RecursionError, MemoryError):
        raise FormulaError("The formula is nested too deeply. Write its terms out.") from None
    except Exception as error:  # the tokenizer lets its own errors through
        raise FormulaError(f"Cannot parse the formula: {error}. Check its quotes.") from None
    spelt = functools.cache(_code)
    left, right = (
        tuple(tuple(spelt(factor) for factor in term.factors) for term in terms)
        for terms in (described.lhs_termlist, described.rhs_termlist)
    )
    if not 1 <= len(left) <= 2 or any(len(term) != 1 for term in left):
        raise FormulaError(
            "The formula needs one response before '~', or 'successes + failures' for a binomial."
        )
    offsets = [term for term in right if not own_offset and any(map(_is_offset, term))]
    if mixed := [":".join(term) for term in offsets if len(term) > 1]:
        raise FormulaError(f"{mixed[0]!r} has an offset in an interaction. Add the offset alone.")
    right = tuple(term for term in right if term not in offsets)
    if not right:
        raise FormulaError("The formula has no terms. Write 'y ~ 1' for an intercept alone.")
    response, shifts = (tuple(term[0] for term in terms) for terms in (left, offsets))
    return Formula(text, response, right, shifts, tuple(evaluator.idle))


def _code(factor: Any) -> str:
    """patsy's spelling; or, where that is no Python, the user's own, for the error to quote."""
    try:
        ast.parse(factor.code, mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return factor.origin.relevant_code().strip()
    return factor.code


def _is_offset(code: str) -> bool:
    if not re.fullmatch(r"offset\(.*\)", code, re.DOTALL):
        return False
    with contextlib.suppress(SyntaxError, ValueError, RecursionError, MemoryError):
        return isinstance(getattr(ast.parse(code, mode="eval").body, "func", None), ast.Name)
    return False


class _FlatEvaluator(Evaluator):
    """Walks a long sum in a loop, and refuses a product before it grows past the limit."""

    def __init__(self) -> None:
        super().__init__()
        self.idle: list[str] = []

    def eval(self, tree: Any, require_evalexpr: bool = True) -> Any:
        if tree.type == "done":
            return tree.value
        if len(tree.args) == 2 and tree.type in "+-":
            return self._sum(tree)
        if len(tree.args) == 2 and tree.type in ("*", ":", "/"):
            left, right = (self.eval(side) for side in tree.args)
            _check_size(len(left.terms) * len(right.terms))
            tree.args = [_Done(left, tree), _Done(right, tree)]
        elif tree.type == "**":
            return self._power(tree)
        return super().eval(tree, require_evalexpr)

    def _sum(self, tree: Any) -> IntermediateExpr:
        steps = []
        while len(tree.args) == 2 and tree.type in "+-":
            steps.append(tree)
            tree = tree.args[0]
        total = self.eval(tree)
        terms = dict.fromkeys(total.terms)
        for step in reversed(steps):
            right = step.args[1]
            if right.type not in ("ZERO", "ONE"):
                right = _Done(self.eval(right), step)
                if step.type == "+":
                    terms.update(dict.fromkeys(right.value.terms))
                else:
                    terms = {term: None for term in terms if term not in right.value.terms}
                _check_size(len(terms))
            # patsy settles the intercept; the terms are kept here, where adding one is cheap.
            step.args = [_Done(_with_terms(total, ()), step), right]
            total = super().eval(step)
        return _with_terms(total, terms)

    def _power(self, tree: Any) -> IntermediateExpr:
        base, exponent = self.eval(tree.args[0]), tree.args[1]
        digits = exponent.token.extra if exponent.type in ("ONE", "NUMBER") else ""
        size = ways = len(base.terms)
        if size == 1 and digits != "1":
            self.idle.append(tree.origin.relevant_code())
        for order in range(2, 1 + min(int(digits) if digits.isdecimal() else 1, len(base.terms))):
            ways = ways * (len(base.terms) - order + 1) // order
            size += ways
            _check_size(size)
        tree.args = [_Done(base, tree), exponent]
        return super().eval(tree)


class _Done:
    """A node of the parse tree whose value is known."""

    type = "done"

    def __init__(self, value: IntermediateExpr, parent: Any) -> None:
        self.value, self.origin = value, parent.origin


def _with_terms(like: IntermediateExpr, terms: Any) -> IntermediateExpr:
    return IntermediateExpr(like.intercept, like.intercept_origin, like.intercept_removed, terms)


def _check_size(terms: int) -> None:
    if terms > MAX_COLUMNS:
        raise FormulaError(
            f"The formula expands to more than {MAX_COLUMNS:,} terms, which is the limit. "
            "Limit the order of the interactions, as in '(a + b + c)**2'."
        )
