"""Parse a formula into terms, with patsy's grammar but without its recursion."""

import ast
import contextlib
import functools
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from patsy import PatsyError
from patsy.desc import Evaluator, IntermediateExpr
from patsy.parse_formula import parse_formula

from modac.design.formula import r_syntax
from modac.design.formula.tokens import TOO_DEEP
from modac.design.limits import MAX_COLUMNS
from modac.errors import FormulaError

MAX_LENGTH = 500_000
Term = tuple[str, ...]
# A sum of plain names, which patsy's tokenizer is slow to read.
_PLAIN_SUM = re.compile(r"\s*[A-Za-z_]\w*\s*~\s*[A-Za-z_]\w*(\s*\+\s*[A-Za-z_]\w*)*+\s*")


@dataclass(frozen=True)
class Formula:
    """The expressions of the response, and those of each term; the intercept's term has none.

    `offsets` are the ``offset(...)`` terms. `text` is in patsy's language, and `written` is the
    user's own. `notes` warn of the places that may not do what the user meant, and
    `not_removed` are the terms after a minus that were not there.
    """

    text: str
    response: tuple[str, ...]
    terms: tuple[Term, ...]
    offsets: tuple[str, ...] = ()
    notes: tuple[str, ...] = field(default=(), compare=False)
    not_removed: tuple[str, ...] = field(default=(), compare=False)
    written: str = field(default="", compare=False)

    @property
    def codes(self) -> tuple[str, ...]:
        """Every expression, once."""
        predictors = (code for term in self.terms for code in term)
        return tuple(dict.fromkeys([*self.response, *predictors, *self.offsets]))


def parse(
    text: str, own_offset: bool = False, is_column: r_syntax.IsColumn = r_syntax.has_no_dots
) -> Formula:
    """Parse a user's formula, with R's spellings, and evaluate none of it.

    With `own_offset`, that name is a user's function.
    """
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be a string like 'y ~ x', not {type(text).__name__}.")
    _check_length(text)
    if _PLAIN_SUM.fullmatch(text):
        return parse_stored(text)
    translated, notes = r_syntax.translate(text, is_column)
    formula = parse_stored(translated, own_offset)
    return replace(formula, notes=tuple(dict.fromkeys([*notes, *formula.notes])), written=text)


def parse_stored(text: str, own_offset: bool = False) -> Formula:
    """Parse a formula that is in patsy's language already, as all stored ones are.

    Releases up to 0.2.0 fitted ``post - pre ~ x`` as ``post ~ x``. Their files must keep that
    meaning, so nothing is translated here.
    """
    _check_length(text)
    if _PLAIN_SUM.fullmatch(text):
        response, *names = re.findall(r"\w+", text)
        _check_size(len(names))
        terms = ((), *((name,) for name in dict.fromkeys(names)))
        return Formula(text, (response,), terms, written=text)
    evaluator = _FlatEvaluator()
    try:
        described = evaluator.eval(parse_formula(text), require_evalexpr=False)
    except FormulaError:
        raise
    except PatsyError as error:
        advice = f"\n{r_syntax.advice(text, [ast.BitOr])}" * ("|" in text)
        raise FormulaError(f"Cannot parse the formula: {error}{advice}") from None
    except (RecursionError, MemoryError):
        raise FormulaError(TOO_DEEP) from None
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
    responses, shifts = (tuple(term[0] for term in terms) for terms in (left, offsets))
    # R users often write ". - y", although the dot leaves the response out.
    not_removed = tuple(name for name in evaluator.not_removed if name not in responses)
    return Formula(text, responses, right, shifts, evaluator.notes(), not_removed, text)


def _check_length(text: str) -> None:
    if len(text) > MAX_LENGTH:
        raise FormulaError(
            f"The formula is longer than {MAX_LENGTH:,} characters, which is the limit."
        )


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
    """Walks a long sum in a loop, and refuses a product before it grows past the limit.

    It also records each operator that has no effect on the model.
    """

    def __init__(self) -> None:
        super().__init__()
        self._self_interactions: list[str] = []
        self.not_removed: dict[str, None] = {}
        self._keeps_intercept = False

    def notes(self) -> tuple[str, ...]:
        notes = [
            f"In a formula, {text!r} asks for a term's interaction with itself, which is just the "
            f"term. For arithmetic, write I({text})."
            for text in dict.fromkeys(self._self_interactions)
        ]
        if self._keeps_intercept:
            notes.append(
                "The model keeps its intercept, because '- 1' and '0 +' have no effect inside "
                "brackets, unlike in R. To remove it, end the formula with '- 1'. For arithmetic, "
                "write I(x - 1)."
            )
        return tuple(notes)

    def eval(self, tree: Any, require_evalexpr: bool = True) -> Any:
        if tree.type == "done":
            return tree.value
        if tree.type == "~" and not require_evalexpr:
            return self._model(tree)
        if len(tree.args) == 2 and tree.type in ("+", "-"):
            return self._sum(tree)
        if len(tree.args) == 2 and tree.type in ("*", ":", "/"):
            return self._product(tree)
        if tree.type == "**":
            return self._power(tree)
        return super().eval(tree, require_evalexpr)

    def _model(self, tree: Any) -> Any:
        tree.args = [_Done(self.eval(side), tree) for side in tree.args]
        self._keeps_intercept &= not tree.args[-1].value.intercept_removed
        return super().eval(tree, require_evalexpr=False)

    def _inner(self, tree: Any) -> IntermediateExpr:
        """Evaluate an operand whose removal of the intercept patsy does not pass on."""
        value = self.eval(tree)
        self._keeps_intercept |= value.intercept_removed
        return value

    def _sum(self, tree: Any) -> IntermediateExpr:
        steps = []
        while len(tree.args) == 2 and tree.type in ("+", "-"):
            steps.append(tree)
            tree = tree.args[0]
        total = self.eval(tree)
        terms = dict.fromkeys(total.terms)
        for step in reversed(steps):
            right = step.args[1]
            if right.type not in ("ZERO", "ONE"):
                if step.type == "+":
                    right = _Done(self._inner(right), step)
                    terms.update(dict.fromkeys(right.value.terms))
                else:
                    right = _Done(self.eval(right), step)
                    self._remove(right.value.terms, terms)
                _check_size(len(terms))
            # patsy settles the intercept; the terms are kept here, where adding one is cheap.
            step.args = [_Done(_with_terms(total, ()), step), right]
            total = super().eval(step)
        return _with_terms(total, terms)

    def _remove(self, unwanted: Iterable[Any], terms: dict[Any, None]) -> None:
        for term in unwanted:
            if term in terms:
                del terms[term]
            else:
                self.not_removed[term.name()] = None

    def _product(self, tree: Any) -> IntermediateExpr:
        left, right = (self._inner(side) for side in tree.args)
        _check_size(len(left.terms) * len(right.terms))
        if len(left.terms) == 1 and left.terms == right.terms:
            self._self_interactions.append(tree.origin.relevant_code())
        tree.args = [_Done(left, tree), _Done(right, tree)]
        product = super().eval(tree)
        _check_size(len(product.terms))
        return product

    def _power(self, tree: Any) -> IntermediateExpr:
        base, exponent = self._inner(tree.args[0]), tree.args[1]
        digits = exponent.token.extra if exponent.type in ("ONE", "NUMBER") else ""
        size = ways = len(base.terms)
        if size == 1 and digits != "1":
            self._self_interactions.append(tree.origin.relevant_code())
        for order in range(2, 1 + min(_whole_number(digits), len(base.terms))):
            ways = ways * (len(base.terms) - order + 1) // order
            size += ways
            _check_size(size)
        tree.args = [_Done(base, tree), exponent]
        return super().eval(tree)


def _whole_number(digits: str) -> int:
    """As patsy reads an exponent; 1 for one that it will refuse."""
    try:
        return int(digits)
    except ValueError:
        return 1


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
