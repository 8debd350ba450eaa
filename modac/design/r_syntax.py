"""The spellings in R's formulas that patsy cannot read, rewritten as text."""

import ast
import json
import keyword
import re
from collections.abc import Collection, Hashable, Iterable, Iterator

from modac.errors import FormulaError

_TEXT = r""" "(?:[^"\\]|\\.)*" | '(?:[^'\\]|\\.)*' """
_TOKEN = re.compile(rf"{_TEXT} | [\w.]+ | \s+ | .", re.VERBOSE | re.DOTALL)
# These are no Python, so none can have meant anything else.
_NAMES = {"as.factor": "factor", "Boundary.knots": "Boundary_knots"}


def _tokens(text: str) -> Iterator[tuple[str, bool, bool]]:
    """Each token; whether it is outside all calls; and whether it follows a group of terms."""
    calls: list[bool] = []
    before, after_group = "", False
    for token in _TOKEN.findall(text):
        yield token, not any(calls), after_group
        if token.isspace():
            continue
        if token in "([{":
            calls.append(token != "(" or bool(re.fullmatch(r"[\w.]+|[])]", before)))
        closes_group = token in ")]}" and bool(calls) and not calls.pop()
        before, after_group = token, closes_group or token == "."


def added_brackets(text: str) -> Iterator[tuple[int, int]]:
    """The spans of the brackets that stand alone in the sum after ``~``."""
    depth = position = start = 0
    for token in _TOKEN.findall(text):
        start = position if depth == 0 else start
        position += len(token)
        depth += (token in "([{") - (token in ")]}")
        if token == ")" and depth == 0 and text[start] == "(" and "~" in text[:start]:
            before, after = text[:start].rstrip()[-1], text[position:].lstrip()[:1]
            if before in "+~" and after in "+-":
                yield start, position


def translated(text: str) -> str:
    """``(a + b)^2`` as ``(a + b)**2``, and dotted names as Python's."""
    return "".join(
        "**" if token == "^" and outside and after_group else _NAMES.get(token, token)
        for token, outside, after_group in _tokens(text)
    )


def with_dot(text: str, columns: Iterable[Hashable]) -> str:
    """Write ``.`` out as the sum of `columns`."""
    names = []
    for name in columns:
        if not isinstance(name, str):
            raise FormulaError(f"'.' needs columns whose names are text, not {name!r}. Rename it.")
        is_plain = name.isidentifier() and not keyword.iskeyword(name)
        names.append(name if is_plain else f"Q({json.dumps(name, ensure_ascii=False)})")
    if not names:
        raise FormulaError("'.' stands for no column: the data hold only the response.")
    total = " + ".join(names)
    if re.fullmatch(r"[^~]*~\s*\.\s*", text):
        return text[: text.rindex(".")] + total
    return "".join(f"({total})" if t == "." and outside else t for t, outside, _ in _tokens(text))


def advice(code: str, operators: Collection[type] | None = None) -> str:
    """What to write in place of ``^`` or ``|``; without `operators`, of those that `code` has."""
    has = {ast.BitXor: "^" in code, ast.BitOr: "|" in code}
    operators = [kind for kind in has if has[kind]] if operators is None else operators
    said = ["For a power, write ** inside I(), as in I(x**2)."] * (ast.BitXor in operators)
    if ast.BitOr in operators:
        is_term = any(token == "|" and outside for token, outside, _ in _tokens(code))
        said.append(
            "For random effects, add a term in brackets beside its fixed part, as in "
            "y ~ x + (1 + x | site)."
            if is_term
            else "For 'or', join comparisons that are each in brackets, as in (a == 1) | (b > 2)."
        )
    return " ".join(said)
