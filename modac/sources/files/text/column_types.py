"""Settle each text column's type over all files, so that no block's luck decides it."""

import re
from collections.abc import Sequence

from modac.errors import DataError, ModacWarning, listing, warn
from modac.sources.files.options import Request, as_number, as_text, padding_advice
from modac.sources.files.readers import TextReader
from modac.sources.files.text.cells import CellKinds, twin_spellings

_NUMBERS = {"whole", "decimal"}


def columns_to_reread(
    readers: Sequence[TextReader], request: Request, doubts: list[str]
) -> dict[TextReader, frozenset[str]]:
    """For each file, the columns of text that some of its blocks took for something else.

    A decision that the user should confirm is described in `doubts`.
    """
    again: dict[TextReader, frozenset[str]] = {}
    for name in dict.fromkeys(name for reader in readers for name in reader.evidence):
        seen = {reader: reader.evidence[name] for reader in readers if name in reader.evidence}
        if _is_text(name, seen, request, doubts):
            for reader, evidence in seen.items():
                if evidence.kinds & {*_NUMBERS, "flag", "gap"}:
                    again[reader] = again.get(reader, frozenset()) | {name}
    return again


def _is_text(
    name: str, seen: dict[TextReader, CellKinds], request: Request, doubts: list[str]
) -> bool:
    total = sum(seen.values(), CellKinds())

    def first(kind: str) -> TextReader:
        return next(reader for reader, evidence in seen.items() if kind in evidence.kinds)

    numeric = request.types.get(name) == "number"
    is_stored_text = not numeric and all(reader.stores_text(name) for reader in seen)
    if is_stored_text and _are_stored_codes(name, total, next(iter(seen)), request, doubts):
        return True
    if total.stray is not None:
        if numeric or (name not in request.labels and 2 * total.number_like >= total.filled):
            row, word = total.stray
            path = next(reader for reader, evidence in seen.items() if evidence.stray).file.where
            raise DataError(
                f"{path}: the column {name!r} holds numbers, but row {row:,} has {word[:40]!r}. "
                + _stray_advice(name, row, word, numeric)
            )
        return True
    if "flag" in total.kinds and total.kinds & {*_NUMBERS, "code"}:
        other = first(min(total.kinds & {*_NUMBERS, "code"}))
        raise DataError(
            f"{other.file.where}: the column {name!r} holds numbers, but {first('flag').file.name} "
            "has true and false. Write it one way everywhere."
        )
    if "code" in total.kinds:
        padded = first("code")
        _check_codes(name, seen, padded)
        if name not in request.labels:
            doubts.append(padding_advice(f"{padded.file.where}: the column {name!r}", name))
    if total.kinds & {"code", "text"}:
        return True
    fractions = {text: value for text, value in total.spellings.items() if value % 1}
    if name in request.labels and (twins := twin_spellings(fractions)):
        holder = next(reader for reader, one in seen.items() if twins[1] in one.spellings)
        raise DataError(
            f"{holder.file.where}: the column {name!r} has {twins[0]!r} and {twins[1]!r}, which "
            "are one number but two codes. Say which it holds, with "
            "file_options={'types': ...}, --number or --text."
        )
    return False


def _are_stored_codes(
    name: str, total: CellKinds, reader: TextReader, request: Request, doubts: list[str]
) -> bool:
    """Whether cells that are stored as text, but look like numbers, are to stay text.

    Some exports quote every number, so they stay text only where the model can take a factor.
    """
    if request.is_known_text(name):
        return True
    if name in request.levels or not total.kinds & _NUMBERS or total.kinds & {"code", "text"}:
        return False
    has_twins = twin_spellings(total.spellings) is not None
    if name in request.labels:  # the same levels either way, unless numbers would lose some
        return has_twins or bool(total.absences)
    if name not in request.terms:
        return False
    # In a spreadsheet, numbers become text by accident. In JSON, somebody has quoted them.
    are_codes = has_twins or ("decimal" not in total.kinds and reader.file.format != "sheet")
    to_codes, to_numbers = f"write C({name})", f"pass {as_number(name)}"
    doubts.append(
        f"{reader.file.where}: the column {name!r} has numbers that are stored as text, and is "
        + (
            f"read as codes. To confirm that, {to_codes}; otherwise {to_numbers}."
            if are_codes
            else f"read as numbers. To confirm that, {to_numbers}; otherwise {to_codes}."
        )
    )
    return are_codes


def _stray_advice(name: str, row: int, word: str, declared: bool) -> str:
    if re.fullmatch(r"(?=.*\d)(?=.*[%$€£¥])[^a-zA-Z<>]+", word) and not declared:
        return (
            f"To read percentages or money as they are written, so that 10% is 10, pass "
            f"{as_number(name)}. If they are labels, write C({name})."
        )
    headings = (
        " If that row is part of the header, pass file_options={'skip_rows': ...} or --skip-rows."
    )
    return (
        "Correct it; or declare it missing, with file_options={'na_values': ...} or --na; or write "
        f"C({name}) if the column is a factor.{headings * (row <= 2)}"
    )


def _check_codes(name: str, seen: dict[TextReader, CellKinds], padded: TextReader) -> None:
    for reader, evidence in seen.items():
        stripped = "code" not in evidence.kinds and evidence.narrowest < seen[padded].narrowest
        if stripped or "decimal" in evidence.kinds:
            raise DataError(
                f"{reader.file.where}: the column {name!r} holds plain numbers, but "
                f"{padded.file.name} has codes with leading zeros. Restore the zeros, or read all "
                f"as numbers with {as_number(name)}."
            )


def warn_of_guesses(readers: Sequence[TextReader]) -> None:
    """A wrong code page garbles labels, which matters only where the model has some."""
    guessed = [reader for reader in readers if reader.table.guessed and reader.accented]
    if guessed:
        columns = sorted({name for reader in guessed for name in reader.accented})
        warn(
            f"{listing(reader.file.name for reader in guessed)}: not UTF-8, so {listing(columns)} "
            f"was read as {guessed[0].table.guessed}. If its letters look wrong, pass "
            f"file_options={{'encoding': ...}} or --encoding.",
            ModacWarning,
        )


def warn_of_typed_gaps(readers: Sequence[TextReader], request: Request) -> None:
    """A word such as NA is a level, but whoever typed it in a spreadsheet may have meant a gap."""
    said = {*request.types, *request.levels}
    for reader in (reader for reader in readers if reader.file.format == "sheet"):
        for name, evidence in reader.evidence.items():
            if name not in said and evidence.absences and "text" in evidence.kinds:
                said.add(name)
                warn(
                    f"{reader.file.where}: the column {name!r} has the text "
                    f"{listing(sorted(evidence.absences))}, which is not taken for missing. "
                    f"Confirm that with {as_text(name)}, or declare it missing with "
                    "file_options={'na_values': ...} or --na.",
                    ModacWarning,
                )


def warn_of_totals(readers: Sequence[TextReader]) -> None:
    if found := [f"{reader.file.name}: {reader.totals}" for reader in readers if reader.totals]:
        more = f", and likewise in {len(found) - 3} more files" * (len(found) > 3)
        warn(
            f"{'; '.join(found[:3])}{more}. That looks like a row of totals, which is fitted as if "
            "it were data. If it is one, remove it from the file.",
            ModacWarning,
        )
