"""Columns that are written in the folders' names, as in ``year=2024/``."""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any
from urllib.parse import unquote

from modac.errors import DataError, ModacWarning, listing, warn
from modac.sources.files.options import Request, as_number, as_text, padding_advice
from modac.sources.files.text.cells import MISSING_WORDS, twin_spellings

_NULLS = ("__HIVE_DEFAULT_PARTITION__", "")
_DECIMALS = r"(\.[0-9]+)?([eE][-+]?[0-9]+)?"
# Leading zeros mark a code, and so do more digits than an int64 holds.
_NUMBER = r"-?(0|[1-9][0-9]{0,17})" + _DECIMALS
_DECLARED_NUMBER = r"[-+]?[0-9]{0,18}(?:[0-9]|(?=\.[0-9]))" + _DECIMALS


def hive_values(folders: Sequence[Sequence[str]], request: Request) -> list[dict[str, Any]]:
    """Each file's keys and values, from the names of the folders above it."""
    pairs = [_pairs(names) for names in folders]
    _check_repeated_keys(pairs)
    hives = [dict(each) for each in pairs]
    values = {
        key: _values(key, {hive[key] for hive in hives if key in hive}, request)
        for key in dict.fromkeys(key for hive in hives for key in hive)
    }
    return [{key: values[key].get(word) for key, word in hive.items()} for hive in hives]


def _pairs(names: Sequence[str]) -> list[tuple[str, str]]:
    parts = (name.partition("=") for name in names)
    return [(_unescaped(key), _unescaped(word)) for key, sign, word in parts if sign]


def _unescaped(text: str) -> str:
    """Escapes that are not UTF-8 stay as they are written, or %E4 and %F6 would become one."""
    try:
        return unquote(text, errors="strict")
    except UnicodeDecodeError:
        return text


def _check_repeated_keys(pairs: Sequence[Sequence[tuple[str, str]]]) -> None:
    """A key that a path has twice takes its inner value, so the outer must tell no files apart."""
    outer: dict[str, set[str]] = {}
    for each in pairs:
        inner = dict(each)
        for key, word in each:
            if word != inner[key]:
                outer.setdefault(key, set()).add(word)
    for key, words in outer.items():
        if len(words) > 1:
            raise DataError(
                f"The folders' key {key!r} is at two depths, and its outer values "
                f"{listing(sorted(words), 3)} would be lost. Rename one of the two."
            )


def _values(key: str, words: set[str], request: Request) -> Mapping[str, Any]:
    """The value of each word that is not missing: numbers or booleans if all are, or else text.

    A folder has its own word for null. So NA is missing only among numbers or booleans, and only
    if the key is not a factor.
    """
    words = words - {*_NULLS, *request.na_values}
    gaps = words & MISSING_WORDS
    as_written = {word: word for word in words if word not in gaps or request.is_level(key, word)}
    if request.types.get(key) == "number":
        # A stray word is refused with its row, if the key is used.
        numbers = _numbers(words - gaps, _DECLARED_NUMBER)
        return {word: word for word in words - gaps} if numbers is None else numbers
    if request.is_known_text(key) or (key in request.labels and not gaps.isdisjoint(as_written)):
        return as_written
    words -= gaps
    if words and all(word.lower() in ("true", "false") for word in words):
        return {word: word.lower() == "true" for word in words}
    numbers = _numbers(words, _NUMBER)
    if not numbers or (key not in request.levels and _are_codes(numbers, key in request.labels)):
        return as_written
    return numbers


def _numbers(words: Collection[str], form: str) -> dict[str, Any] | None:
    if not all(re.fullmatch(form, word) and math.isfinite(float(word)) for word in words):
        return None
    is_whole = all(word.lstrip("+-").isdecimal() and abs(int(word)) < 2**63 for word in words)
    return {word: int(word) if is_whole else float(word) for word in words}


def _are_codes(numbers: Mapping[str, Any], is_factor: bool) -> bool:
    """No writer spells one number as both 250.1 and 250.10, but two may write 1 and 1.0."""
    if not is_factor:
        numbers = {word: value for word, value in numbers.items() if f"{word}.0" not in numbers}
    return twin_spellings(numbers) is not None


def warn_of_keys(
    hives: Sequence[Mapping[str, Any]], columns: Iterable[str], request: Request
) -> None:
    """Say where a key could have been read in another way, unless the user has said which."""
    for name in columns:
        values = {hive[name] for hive in hives if name in hive}
        words = {value for value in values if isinstance(value, str)}
        if not words or name in {*request.types, *request.levels, *request.texts}:
            continue
        subject, gaps = f"The folders' key {name!r}", words & MISSING_WORDS
        numbers = _numbers(words - gaps, _NUMBER)
        if numbers and (twins := twin_spellings(numbers)):
            warn(
                f"{subject} has {listing(twins)}, which are one number, so it is read as codes. "
                f"Confirm that with {as_text(name)}, or pass {as_number(name)}.",
                ModacWarning,
            )
        elif numbers and gaps:
            warn(
                f"{subject} has {listing(sorted(gaps))} among numbers, which is fitted as a level. "
                f"Confirm that with {as_text(name)}, or declare it missing with "
                "file_options={'na_values': ...} or --na.",
                ModacWarning,
            )
        elif name not in request.labels and _are_padded(words - gaps):
            warn(padding_advice(subject, name), ModacWarning)


def _are_padded(words: Collection[str]) -> bool:
    return all(word.isdecimal() for word in words) and any(word[0] == "0" for word in words)
