"""A formula's text as tokens, nested by their brackets. Joining them gives the text back."""

import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

from modac.errors import FormulaError

# Python's own parser gives up at 200, and no formula that is meant to be read comes near.
MAX_BRACKETS = 100
TOO_DEEP = "The formula is nested too deeply. Write its terms out."

_QUOTED = r""" "(?:[^"\\]|\\.)*+" | '(?:[^'\\]|\\.)*+' | `(?:[^`\\]|\\.)*+` """
_UNCLOSED = r""" ["'`].* """
_NUMBER = r" (?: [0-9]+\.?[0-9]* | \.[0-9]+ ) (?: [eE][-+]?[0-9]+ )? (?![\w.]) "
_SIGN = r" \*\* | // | << | >> | [<>=!]= | && | \|\| "
_TOKEN = re.compile(
    rf"{_QUOTED} | {_UNCLOSED} | (?>{_NUMBER}) | [\w.]+ | \s+ | {_SIGN} | .", re.VERBOSE | re.DOTALL
)
_CLOSING = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Brackets:
    """What stands between an opening bracket and its partner."""

    opening: str
    items: list["Item"]

    def __str__(self) -> str:
        return self.opening + joined(self.items) + _CLOSING[self.opening]


Item = str | Brackets


def tokenize(text: str) -> list[str]:
    """Quoted texts, numbers, names with their dots, runs of spaces, and signs."""
    return _TOKEN.findall(text)


def joined(items: Iterable[Item]) -> str:
    return "".join(map(str, items))


def is_name(item: Item) -> bool:
    """Whether this is a name as R writes them, which may hold dots."""
    return isinstance(item, str) and bool(re.fullmatch(r"(?!\.?[0-9]|\.$)[\w.]+", item))


def is_round(item: Item) -> bool:
    return isinstance(item, Brackets) and item.opening == "("


def nested(text: str) -> list[Item]:
    """The tokens outside all brackets, with one item for each pair of brackets."""
    open_brackets = [Brackets("", [])]
    for token in tokenize(text):
        if token[0] in "\"'`" and not re.fullmatch(_QUOTED, token, re.VERBOSE | re.DOTALL):
            raise FormulaError(f"Cannot parse the formula: {token[:40]} lacks its closing quote.")
        if token in _CLOSING:
            inner = Brackets(token, [])
            open_brackets[-1].items.append(inner)
            open_brackets.append(inner)
        elif token not in _CLOSING.values():
            open_brackets[-1].items.append(token)
        elif token != _CLOSING.get(open_brackets.pop().opening):
            raise FormulaError(f"Cannot parse the formula: a {token!r} closes no bracket.")
        if len(open_brackets) > MAX_BRACKETS:
            raise FormulaError(TOO_DEEP)
    if len(open_brackets) > 1:
        opening = open_brackets[-1].opening
        raise FormulaError(f"Cannot parse the formula: a {opening!r} is never closed.")
    return open_brackets[0].items


def solid(items: Iterable[Item]) -> list[Item]:
    """The items that are not spaces."""
    return [item for item in items if not (isinstance(item, str) and item.isspace())]


def bracketed(items: Iterable[Item]) -> list[Item] | None:
    """What is inside, if the items are one pair of round brackets and nothing else."""
    match solid(items):
        case [Brackets("(", inner)]:
            return inner
    return None


def has_any(items: Iterable[Item], signs: Collection[str]) -> bool:
    """Whether one of the signs stands among the items, outside their brackets."""
    return any(isinstance(item, str) and item in signs for item in items)


def split(items: Iterable[Item], signs: Collection[str]) -> Iterator[tuple[str, list[Item]]]:
    """The runs of items between the signs, each with the sign before it. The first has ""."""
    sign, run = "", list[Item]()
    for item in items:
        if isinstance(item, str) and item in signs:
            yield sign, run
            sign, run = item, []
        else:
            run.append(item)
    yield sign, run
