"""Rewrite a formula as R users write it into one that patsy reads the same way.

The rewritten text is what a model shows and stores. Every release reads it alike.
"""

import ast
import itertools
import json
import keyword
import re
import unicodedata
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator

from modac.design.formula.tokens import (
    MAX_BRACKETS,
    TOO_DEEP,
    Brackets,
    Item,
    bracketed,
    has_any,
    is_name,
    is_round,
    joined,
    nested,
    solid,
    split,
    tokenize,
)
from modac.errors import FormulaError

# Says whether a name is one of the data's columns.
IsColumn = Callable[[str], bool]

# R's functions and arguments with dots in their names.
_CALLED = {"as.factor": "factor"}
_ARGUMENTS = {"Boundary.knots", "include.lowest", "dig.lab"}
_TERM_SIGNS = {"+", "-", "*", "/", ":", "**", "~"}
_ARITHMETIC = {"+", "-", "*", "/", "**", "^"}
_COMPARISONS = {"==", "!=", "<", "<=", ">", ">="}
# Python's words that can stand between two operands, and those that are values.
_JOINING_WORDS = {"and", "or", "not", "in", "is", "if", "else", "for", "lambda"}
_VALUE_WORDS = {"True", "False", "None"}
# No operand of & or | reaches across these.
_SEPARATORS = {",", "=", ":", "&&", "||", *_JOINING_WORDS}
_TRUTH_VALUES = {"True", "False", "TRUE", "FALSE"}
# A column's name is sought among so many parts of a chain of attributes, which bounds the work.
_MOST_PARTS = 30


def has_no_dots(name: str) -> bool:
    """Until the columns are known, ``a.b`` is taken for Python's attribute."""
    return "." not in name


def is_column_of_plan(name: str) -> bool:
    """A plan has no columns to look at, but the only attributes that it may use are a module's."""
    return not re.search(r"^(np|pd)\.|\.(dt|str|cat)(\.|$)|\.__", name)


def depends_on_columns(text: str, columns: Iterable[Hashable]) -> bool:
    """Whether `translate` may read the text otherwise once it knows the columns.

    It asks for them at a dotted name, at an operand of ``&`` or ``|``, and at a plus before ``~``.
    """
    if "&" in text or "|" in text or "+" in text[: text.rfind("~")]:
        return True
    return any(isinstance(name, str) and "." in name and name in text for name in columns)


def translate(text: str, is_column: IsColumn) -> tuple[str, list[str]]:
    """The formula in patsy's language, and a note on each place that can be read in two ways."""
    items = _with_python_names(nested(text), is_column)
    while (inner := bracketed(items)) is not None:
        items = inner  # patsy allows "(y ~ x)"
    translator, start = _Translator(is_column), items.index("~") if "~" in items else 0
    try:
        text = translator.response(items[:start]) + translator.terms(items[start:])
    except RecursionError:
        raise FormulaError(TOO_DEEP) from None
    return text, translator.notes


def as_term(name: str) -> str:
    """How a formula names a column."""
    # Python would read the micro sign in a name as the Greek letter.
    is_plain = name.isidentifier() and unicodedata.is_normalized("NFKC", name)
    return name if is_plain and not keyword.iskeyword(name) else _in_q(name)


def _in_q(name: str) -> str:
    return f"Q({json.dumps(name, ensure_ascii=False)})"


def without_backticks(text: str) -> str:
    """Write `` `a name` `` as ``Q("a name")``."""
    return "".join(_unticked(t) if re.fullmatch("`.*`", t, re.S) else t for t in tokenize(text))


def _unticked(token: str) -> str:
    name = re.sub(r"\\([`\\])", r"\1", token[1:-1])
    # patsy takes these words for numbers.
    return _in_q(name) if name.lower() in ("inf", "infinity", "nan") else as_term(name)


def with_python_names(code: str, is_column: IsColumn) -> str:
    """One expression, with ``Q()`` round R's names of columns."""
    return joined(_with_python_names(nested(code), is_column, in_call=True))


def _with_python_names(items: list[Item], is_column: IsColumn, in_call: bool = False) -> list[Item]:
    """Put ``Q()`` round the names of columns that Python could not read."""
    places = [k for k, item in enumerate(items) if solid([item])]
    neighbours: list[Item] = ["", *(items[k] for k in places), ""]
    rewritten: list[list[Item]] = [[item] for item in items]
    for k, before, item, after in zip(
        places, neighbours, neighbours[1:], neighbours[2:], strict=False
    ):
        follows_value = isinstance(before, Brackets) or is_name(before) or before[:1] in ('"', "'")
        if isinstance(item, Brackets):
            inner = _with_python_names(item.items, is_column, in_call or follows_value)
            rewritten[k] = [Brackets(item.opening, inner)]
        elif item.startswith("`"):
            rewritten[k] = nested(_unticked(item))
        elif not is_name(item) or (item.startswith(".") and follows_value):
            continue
        elif after == "=":
            rewritten[k] = [item.replace(".", "_") if item in _ARGUMENTS else item]
        elif is_round(after) and item in _CALLED:
            rewritten[k] = [_CALLED[item]]
        elif "." in item or (in_call and keyword.iskeyword(item)):
            rewritten[k] = nested(_python_name(item, is_column, is_round(after)))
    return [item for run in rewritten for item in run]


def _python_name(name: str, is_column: IsColumn, is_called: bool) -> str:
    """``a.b`` as ``Q("a.b")`` if that is a column, and ``a.b.round`` as ``Q("a.b").round``."""
    if "." not in name:
        return name if name in _JOINING_WORDS | _VALUE_WORDS else _in_q(name)
    parts = name.split(".")
    is_python = all(part.isidentifier() and not keyword.iskeyword(part) for part in parts)
    if not is_called and (is_column(name) or not is_python):
        return _in_q(name)
    for count in range(min(len(parts) - 1, _MOST_PARTS), 1, -1):
        if is_column(column := ".".join(parts[:count])):
            return _in_q(column) + name[len(column) :]
    return name


class _Translator:
    def __init__(self, is_column: IsColumn) -> None:
        self.notes: list[str] = []
        self._is_column = is_column
        # The expressions met so far among the terms, under what they mean.
        self._spellings: dict[str, list[str]] = {}

    def response(self, items: list[Item]) -> str:
        """Left of ``~`` the signs are arithmetic, as in R; but ``a + b`` is two columns."""
        if (inner := bracketed(items)) is not None:
            return _around(items, f"({self.response(inner)})")
        core = solid(items)
        if core[:1] == ["+"] and not has_any(core[1:], _ARITHMETIC):
            return self.response(items[items.index("+") + 1 :])
        summands = [run for _, run in split(items, {"+"})]
        if len(summands) == 2 and self._are_counts(*summands):
            return "+".join(self._one_response(run) for run in summands)
        return self._one_response(items)

    def _are_counts(self, successes: list[Item], failures: list[Item]) -> bool:
        """Whether the two sides of a plus can be the columns of a binomial response."""
        signs = _ARITHMETIC | _COMPARISONS | {"%", "//", "&", "|", "!"}
        return _meaning(joined(successes)) != _meaning(joined(failures)) and all(
            self._reads_column(run) and not has_any(run, signs) for run in (successes, failures)
        )

    def _one_response(self, items: list[Item]) -> str:
        if (inner := bracketed(items)) is not None:
            return _around(items, f"({self._one_response(inner)})")
        if has_any(items, _ARITHMETIC):
            return _around(items, f"I({self._expression(_with_powers(items)).strip()})")
        return self._factor(items)

    def terms(self, items: list[Item], removed: bool = False) -> str:
        """Right of ``~`` the signs join terms. `removed` says that these follow a minus."""
        parts, is_removed = [], removed
        for sign, run in split(_with_crossing(items), _TERM_SIGNS):
            if sign in ("+", "-"):
                is_removed = removed or sign == "-"
            if has_any(run, {"!"}):  # in R it would take in all the terms that follow
                raise FormulaError("Among the terms of a formula, write ! inside I(), as in I(!a).")
            if (inner := bracketed(run)) is not None:
                parts += [sign, _around(run, f"({self.terms(inner, is_removed)})")]
            else:
                parts += [sign, self._respelt(self._factor(run), is_removed)]
        return "".join(parts)

    def _respelt(self, text: str, is_removed: bool) -> str:
        """patsy removes a term only if it is spelt the same, so ``- Q('a')`` is made ``- a``."""
        spellings = self._spellings.setdefault(_meaning(text), [])
        if not is_removed:
            spellings.append(text.strip())
        elif spellings and not any(_same_tokens(text, other) for other in spellings):
            return _around([text], spellings[0])
        return text

    def _factor(self, items: list[Item]) -> str:
        """One expression. patsy would take a bracket at its start for a group of terms."""
        text = self._expression(items)
        is_rewritten = has_any(items, {"!"}) or _joins_comparisons(items)
        if text.lstrip().startswith("(") or (is_rewritten and text != joined(items)):
            return _around([text], f"I({text.strip()})")
        return text

    def _expression(self, items: list[Item]) -> str:
        return "".join(sign + self._logic(run) for sign, run in split(items, _SEPARATORS))

    def _operand(self, items: list[Item]) -> str:
        """Items without ``&`` and ``|``, other than within their brackets."""
        return _negated(
            [
                Brackets(item.opening, [self._expression(item.items)])
                if isinstance(item, Brackets)
                else item
                for item in items
            ]
        )

    def _logic(self, items: list[Item]) -> str:
        """Add the brackets by which ``&`` and ``|`` bind less than a comparison, as in R."""
        operands = list(split(items, {"&", "|"}))
        if len(operands) == 1:
            return self._operand(items)
        if self._masks_bits(operands):
            self.notes.append(
                f"In {joined(items).strip()!r}, & or | is applied before the comparison, as in "
                "Python and unlike in R. Add brackets to say which is meant."
            )
            return "".join(sign + self._operand(run) for sign, run in operands)
        text = "".join(
            sign + _around(run, f"({self._operand(run).strip()})")
            if has_any(run, _COMPARISONS | {"!"})
            else sign + self._operand(run)
            for sign, run in operands
        )
        if _may_negate_all(operands):
            self.notes.append(
                f"{joined(items).strip()!r} is read as {text.strip()!r}, as in R and unlike in "
                "Python. Add brackets to say which is meant."
            )
        return text

    def _masks_bits(self, operands: list[tuple[str, list[Item]]]) -> bool:
        """Whether this is like ``flags & 4 > 0``, which makes sense only in Python's order."""
        runs = [run for _, run in operands]
        return _has_one_comparison(runs) and any(
            not self._reads_column(run) and joined(run).strip() not in _TRUTH_VALUES for run in runs
        )

    def _reads_column(self, items: list[Item]) -> bool:
        core = solid(items)
        for item, after in itertools.pairwise([*core, ""]):
            if isinstance(item, Brackets):
                found = self._reads_column(item.items)
            elif not is_name(item) or item in _TRUTH_VALUES:
                found = False
            elif is_round(after) and "." not in item:
                found = item == "Q"
            else:
                head = item.partition(".")[0]
                found = head not in ("", "np") and self._is_column(head)
            if found:
                return True
        return False


def _around(items: list[Item], core: str) -> str:
    """`core`, with the spaces that stand before and after the items."""
    text = joined(items)
    return text[: len(text) - len(text.lstrip())] + core + text[len(text.rstrip()) :]


def _with_powers(items: list[Item]) -> list[Item]:
    """R's ``^`` as ``**``, outside the arguments of functions."""
    rewritten: list[Item] = []
    before: Item = ""
    for item in items:
        if isinstance(item, Brackets) and is_round(item) and not is_name(before):
            rewritten.append(Brackets("(", _with_powers(item.items)))
        else:
            rewritten.append("**" if item == "^" else item)
        before = item if solid([item]) else before
    return rewritten


def _with_crossing(items: list[Item]) -> Iterator[Item]:
    """``(a + b)^2`` as ``(a + b)**2``."""
    earlier: Item = "+"
    last: Item = "+"
    for item in items:
        follows_group = last == "." or (is_round(last) and has_any([earlier], _TERM_SIGNS))
        item = "**" if item == "^" and follows_group else item
        yield item
        if solid([item]):
            earlier, last = last, item


def _negated(items: list[Item]) -> str:
    """R's ``!``, which takes in all that follows it, and holds for a number that is 0."""
    runs, text = list(split(items, {"!"})), ""
    if len(runs) > MAX_BRACKETS:
        raise FormulaError(TOO_DEEP)
    for sign, run in reversed(runs):
        text = joined(run) + text
        if sign:
            operand = text.strip() if is_name(text.strip()) else f"({text.strip()})"
            text = f"({operand} == False)" + text[len(text.rstrip()) :]
    is_whole = solid(items)[:1] == ["!"]
    return _around([text], text.strip()[1:-1]) if is_whole else text


def _joins_comparisons(items: list[Item]) -> bool:
    return has_any(items, {"&", "|"}) and has_any(items, _COMPARISONS)


def _has_one_comparison(operands: list[list[Item]]) -> bool:
    """Only then could Python evaluate the whole on columns, so that there is another reading."""
    if any(has_any(run, {"!"}) for run in operands):
        return False
    return sum(has_any(run, _COMPARISONS) for run in operands) == 1


def _may_negate_all(operands: list[tuple[str, list[Item]]]) -> bool:
    """Whether this is like ``a | b == 0``, which in Python says that neither holds."""
    runs = [run for _, run in operands]
    ending = joined(solid(runs[-1])[-2:])
    return _has_one_comparison(runs) and ending in ("==0", "==False", "!=1", "!=True")


def _meaning(text: str) -> str:
    """The same for all spellings of an expression: ``a``, ``Q('a')`` and ``Q("a")``."""
    tokens = [token for token in tokenize(text) if not token.isspace()]
    plain = "".join(f'"{t[1:-1]}"' if t.startswith("'") else t for t in tokens)
    return re.sub(r'(?<![\w."])Q\("(\w+)"\)', r"\1", plain)


def _same_tokens(first: str, second: str) -> bool:
    return solid(tokenize(first)) == solid(tokenize(second))


def added_brackets(text: str) -> Iterator[tuple[int, int]]:
    """The spans of the brackets that stand alone in the sum after ``~``."""
    depth = position = start = 0
    for token in tokenize(text):
        start = position if depth == 0 else start
        position += len(token)
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == ")" and depth == 0 and text[start] == "(" and "~" in text[:start]:
            before, after = text[:start].rstrip()[-1], text[position:].lstrip()[:1]
            if before in "+~" and after in "+-":
                yield start, position


def with_dot(text: str, columns: Iterable[Hashable]) -> str:
    """Write ``.`` out as the sum of `columns`."""
    names = []
    for name in columns:
        if not isinstance(name, str):
            raise FormulaError(f"'.' needs columns whose names are text, not {name!r}. Rename it.")
        names.append(name if name.isidentifier() and not keyword.iskeyword(name) else _in_q(name))
    if not names:
        raise FormulaError("'.' stands for no column: the data hold only the response.")
    total = " + ".join(names)
    if re.fullmatch(r"[^~]*~\s*\.\s*", text):
        return text[: text.rindex(".")] + total
    return _dot_replaced(nested(text), f"({total})")


def _dot_replaced(items: list[Item], total: str) -> str:
    parts = []
    for sign, run in split(_with_crossing(items), _TERM_SIGNS):
        if solid(run) == ["."]:
            parts += [sign, _around(run, total)]
        elif (inner := bracketed(run)) is not None:
            parts += [sign, _around(run, f"({_dot_replaced(inner, total)})")]
        else:
            parts += [sign, joined(run)]
    return "".join(parts)


def advice(code: str, operators: Collection[type] | None = None) -> str:
    """What to write in place of ``^``, ``|``, ``&`` or ``~``; by default, of `code`'s ^ and |."""
    has = {ast.BitXor: "^" in code, ast.BitOr: "|" in code}
    operators = [kind for kind in has if has[kind]] if operators is None else operators
    said = []
    if ast.BitXor in operators:
        said.append("For a power, write ** inside I(), as in I(x**2).")
    if ast.BitOr in operators and _has_bar_among_terms(nested(code)):
        said.append(
            "For random effects, add a term in brackets beside its fixed part, as in "
            "y ~ x + (1 + x | site)."
        )
    elif ast.BitOr in operators:
        said.append(
            "For 'or', join comparisons that are each in brackets, as in (a == 1) | (b > 2)."
        )
    if ast.BitAnd in operators:
        said.append("For 'and', join comparisons, as in a == 1 & b > 2.")
    if ast.Invert in operators:
        said.append("For 'not', write a comparison, as in a == 0.")
    return " ".join(said)


def _has_bar_among_terms(items: list[Item]) -> bool:
    """Whether a ``|`` stands outside the arguments of all functions."""
    core = solid(items)
    return has_any(core, {"|", "||"}) or any(
        isinstance(item, Brackets) and not is_name(before) and _has_bar_among_terms(item.items)
        for before, item in zip(["", *core], core, strict=False)
    )
