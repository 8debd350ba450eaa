"""Columns that are written in the folders' names, as in ``year=2024/``."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from modac.errors import ModacWarning, warn
from modac.sources.files.request import Request, padding_advice

_WHOLE, _DECIMAL = r"-?(0|[1-9][0-9]*)", r"(\.[0-9]+)?([eE][-+]?[0-9]+)?"
_READINGS: dict[str | None, list[tuple[str, Any]]] = {
    None: [
        (_WHOLE, int),
        (_WHOLE + _DECIMAL, float),
        (r"(?i)true|false", lambda text: text.lower() == "true"),
    ],
    "number": [(r"-?[0-9]+", int), (r"-?[0-9]*\.?[0-9]+", float)],
    "text": [],
}


def hive_values(paths: Sequence[Path], request: Request) -> list[dict[str, Any]]:
    """Each file's keys and values. A key's values are numbers or booleans if all are."""
    pairs = ((part.partition("=") for part in path.parts[:-1]) for path in paths)
    hives: list[dict[str, Any]] = [
        {unquote(k): unquote(v) for k, sign, v in each if sign} for each in pairs
    ]
    for key in {key for hive in hives for key in hive}:
        missing = {"__HIVE_DEFAULT_PARTITION__", *request.na_values}
        missing |= set() if request.is_literal(key) else {"NA"}
        words = {hive[key] for hive in hives if key in hive} - missing
        readings = _READINGS[request.types.get(key)]
        read = next((r for form, r in readings if all(re.fullmatch(form, w) for w in words)), str)
        for hive in hives:
            if key in hive:
                hive[key] = None if hive[key] in missing else read(hive[key])
    return hives


def warn_of_padding(
    hives: Sequence[Mapping[str, Any]], columns: Iterable[str], request: Request
) -> None:
    for name in columns:
        values = {hive[name] for hive in hives if hive.get(name) is not None}
        padded = values and all(isinstance(value, str) and value.isdecimal() for value in values)
        if padded and name not in request.labels and name not in request.types:
            warn(padding_advice(f"The folders' key {name!r}", name), ModacWarning)
