"""A file with an estimate and its covariance, as R, Stata or a spreadsheet saves it.

It has one row for each coefficient: the name, the estimate, and that row of the covariance, in
columns that are headed by the names. So its width bounds its length, and a file of data that is
given by mistake is refused after a few rows.
"""

import csv
import io
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from modac.errors import FormatError, ModacError, listing
from modac.glm import Array
from modac.sources.files.finding.formats import format_of, is_json_lines
from modac.sources.files.text.decoding import CODE_PAGES, declared_encoding, opened

Row = list[str]

_TOP_ROWS = 10  # among which the header lies, below any titles
_MOST_NOTES = 50  # in a row. Under the wrong delimiter, all lines of a long file look like notes
_TEXT_COLUMNS = 3  # the names may stand beside a label, or Stata's name of the equation
_LONGEST_LINE = 2**20  # in letters: 10,000 coefficients with long names
_LARGEST_WORKBOOK = 2**25  # in bytes, since a workbook is loaded whole
_BYTE_ORDER_MARKS = b"\xef\xbb\xbf\xff\xfe"
_MISSING = ("", "NA", ".", "NaN", "nan")
_NUMBER = re.compile("[-+\N{MINUS SIGN}]?[0-9.,]+([eE][-+]?[0-9]+)?")
# Titles of columns, in lower case and without punctuation.
_ESTIMATES = {"estimate", "est", "coef", "coefficient", "b", "beta"}
_ERRORS = {"se", "stderr", "stderror", "standarderror", "bse", "secoef"}
_STATISTICS = re.compile(
    r"[zt](value)?|statistic|p(value|val)?|pr?[zt]|expcoef|df|"
    r"(conf|ci)?(low|high|lower|upper|ll|ul)|x?(25|975|0025|0975)"
)
# Stata lists a factor's baseline, as in 1b.sex, and an omitted term, as in o.age, with zeros.
_STATA_LEFT_OUT = re.compile(r"(^|[:#])(\d+b|\d*o|co)\.")
# R's data.frame() adds a point to these words.
_R_RESERVED = {"if", "else", "repeat", "while", "function", "for", "in", "next", "break"}

_EXPECTED = (
    "expected one row for each coefficient, with its name, its estimate, and one column of the "
    "covariance under each coefficient's name; or a single row with a name, an estimate and an "
    "se. In R: write.csv(cbind(estimate = coef(fit), vcov(fit)), file)."
)


def is_table_file(path: str | os.PathLike[str]) -> bool:
    """A density is saved as JSON under any name, so the ending alone does not tell."""
    kind = format_of(Path(path))
    if kind is None:
        return False
    with open(path, "rb") as file:
        start = file.read(64).lstrip(_BYTE_ORDER_MARKS + b"\0 \t\r\n")
    # A density's first line is a lone brace, where JSON Lines have a whole object.
    return not start.startswith(b"{") or (kind == "json" and is_json_lines(Path(path)))


def read_table(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The `mean` and `cov` of the file, with their names."""
    kind = format_of(Path(path))
    if kind not in ("text", "sheet"):
        raise FormatError(f"it is a file of data, but {_EXPECTED}")
    readings = _sheets(Path(path)) if kind == "sheet" else _delimited(Path(path))
    try:
        tables = [(table, mark) for rows, mark in readings if (table := _table(rows))]
    except (ModacError, MemoryError):
        raise
    except Exception as error:  # each compression and each kind of workbook has errors of its own
        raise FormatError(f"it cannot be read as a table ({error}). Save it again.") from None
    if not tables:
        raise FormatError(_EXPECTED)
    if kind == "sheet" and len(tables) > 1:
        raise FormatError(f"{len(tables)} of its sheets hold estimates. Give each its own file.")
    return _estimate(*tables[0])


def _delimited(path: Path) -> Iterator[tuple[Iterator[Row], str]]:
    """The file's rows under each delimiter in turn."""
    for delimiter in "\t;, ":
        rows = csv.reader(_lines(path), delimiter=delimiter, skipinitialspace=True)
        yield _until_error(rows), delimiter


def _until_error(rows: Iterator[Row]) -> Iterator[Row]:
    """The wrong delimiter makes cells beyond the module's limit."""
    try:
        yield from rows
    except csv.Error:
        return


def _lines(path: Path) -> Iterator[str]:
    with opened(path) as file:
        encoding = declared_encoding(file.read(200))
    # Latin-1 keeps every byte, until a whole line shows whether it is UTF-8.
    with opened(path) as file, io.TextIOWrapper(file, encoding or "latin-1", "replace") as text:
        while line := text.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise FormatError(f"it has a line of over {_LONGEST_LINE:,} letters: {_EXPECTED}")
            yield (line if encoding else _decoded(line.encode("latin-1"))).lstrip("\ufeff")


def _decoded(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode(CODE_PAGES[0], "replace")


def _sheets(path: Path) -> Iterator[tuple[Iterator[Row], str]]:
    from python_calamine import CalamineWorkbook

    if path.stat().st_size > _LARGEST_WORKBOOK:
        raise FormatError(
            f"it is larger than {_LARGEST_WORKBOOK:,} bytes, the limit for a workbook of "
            "estimates. If it is one, save it as CSV."
        )
    with CalamineWorkbook.from_path(path) as book:
        for name in book.sheet_names:
            rows = book.get_sheet_by_name(name).to_python()
            yield ([str(cell) for cell in row] for row in rows), ","


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    """The rows with two cells or more, without blanks at their ends. The others are notes."""
    notes = 0
    for row in rows:
        # Stata's esttab writes ="0.5", so that Excel keeps the digits.
        cells = [re.sub(r'^="(.*)"$', r"\1", cell.strip()).strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if len(cells) - cells.count("") > 1:
            notes = 0
            yield cells
        elif (notes := notes + 1) > _MOST_NOTES:
            return


def _table(rows: Iterable[Row]) -> list[Row] | None:
    """The header and the rows below it, all equally long. None if there is no such table."""
    rows = _filled(rows)
    top = list(itertools.islice(rows, _TOP_ROWS))
    for place, (header, first) in enumerate(itertools.pairwise(top)):
        names = list(filter(_is_name, first))[:_TEXT_COLUMNS]
        has_own_column = any(_columns_of([name], header) for name in names)
        if has_own_column or (names and _ERRORS.intersection(map(_key, header))):
            body = itertools.chain(top[place + 1 :], rows)
            table = [header, *itertools.islice(body, len(header) + 1)]
            width = max(map(len, table))
            if header[0] and width == len(header) + 1:  # R's write.table has no title for the names
                header.insert(0, "")
            return [row + [""] * (width - len(row)) for row in table]
    return None


def _is_name(cell: str) -> bool:
    return cell not in _MISSING and not _NUMBER.fullmatch(cell)


def _key(title: str) -> str:
    return re.sub(r"[\W_]", "", title).lower()


def _r_name(name: str) -> str:
    """What R's make.names, and so data.frame(), makes of a name: X.Intercept. of (Intercept)."""
    prefix = "" if re.match(r"[^\W\d_]|\.(?!\d)", name) else "X"
    return prefix + re.sub(r"[^\w.]", ".", name) + "." * (name in _R_RESERVED)


def _columns_of(names: Sequence[str], header: Row) -> list[int] | None:
    """The place of each name's own column. None unless each has exactly one."""
    places: dict[str, list[int]] = {}
    for place, title in enumerate(header):
        places.setdefault(title, []).append(place)
    taken, found = set(names).intersection(places), []
    for name in names:
        title = name
        if name not in places:
            # R numbers the names that it has made equal, such as those of x<1 and x>1.
            numbered = (f"{_r_name(name)}.{count}" for count in itertools.count(1))
            title = next(t for t in itertools.chain([_r_name(name)], numbered) if t not in taken)
            taken.add(title)
        if len(places.get(title, ())) != 1:
            return None
        found += places[title]
    return found if len(set(found)) == len(found) else None


def _estimate(table: list[Row], delimiter: str) -> dict[str, Any]:
    header, *rows = table
    at, own = _names_and_covariance(header, rows)
    names = [row[at] for row in rows]
    others = [
        place
        for place, title in enumerate(header)
        if place != at and place not in own and not _is_label(title, [row[place] for row in rows])
    ]
    estimate, error = _estimate_and_error(header, others)
    if not own and (error is None or len(rows) > 1):
        raise FormatError(_EXPECTED)
    places = [estimate, *own, *([] if error is None else [error])]
    values = _numbers([[row[place] for place in places] for row in rows], delimiter)
    names = _without_equation(names)
    mean, errors = pd.Series(values[:, 0], names), values[:, -1]
    if not own:
        return {"mean": mean, "cov": errors[0] * abs(errors[0])}  # a negative one is refused
    cov = pd.DataFrame(values[:, 1 : 1 + len(own)], names, names)
    if error is not None:
        _check_errors(errors, cov)
    is_zero = (mean.to_numpy() == 0) & (np.diag(cov) == 0)
    kept = ~(is_zero & [bool(_STATA_LEFT_OUT.search(name)) for name in names])
    return {"mean": mean[kept], "cov": cov.loc[kept, kept]}


def _names_and_covariance(header: Row, rows: Sequence[Row]) -> tuple[int, list[int]]:
    """The place of the names, and those of the covariance's columns, if it is there."""
    places = [place for place, cell in enumerate(rows[0]) if _is_name(cell)][:_TEXT_COLUMNS]
    columns = {at: [row[at] for row in rows] for at in places}
    named = {at: cells for at, cells in columns.items() if all(map(_is_name, cells))}
    for at, names in named.items():
        if (own := _columns_of(names, header)) and at not in own:
            return at, own
    if len(rows) > 1 or not named:
        raise FormatError(_EXPECTED)
    return next((at for at in named if _key(header[at]) == "term"), min(named)), []


def _is_label(title: str, cells: Sequence[str]) -> bool:
    """Whether a column only describes the rows: it has their numbers, or no number at all."""
    if not title and list(cells) == [str(number + 1) for number in range(len(cells))]:
        return True
    has_meaning = _key(title) in _ESTIMATES | _ERRORS
    return not has_meaning and all(not cell or _is_name(cell) for cell in cells)


def _estimate_and_error(header: Row, others: Sequence[int]) -> tuple[int, int | None]:
    """The places of the estimates, and of any standard errors.

    Any further column must be a known statistic, or it might be a coefficient that lost its row.
    """
    errors = [place for place in others if _key(header[place]) in _ERRORS]
    if len(others) == 1 and not errors:
        return others[0], None
    rest = [place for place in others if place not in errors]
    if len(rest) > 1:
        rest = [place for place in rest if not _STATISTICS.fullmatch(_key(header[place]))]
        rest = rest if all(_key(header[place]) in _ESTIMATES for place in rest) else []
    if len(rest) != 1 or len(errors) != 1:
        raise FormatError(_EXPECTED)
    return rest[0], errors[0]


def _without_equation(names: list[str]) -> list[str]:
    """Stata names the coefficients of a model for y as y:age and y:_cons."""
    equation = next((name.removesuffix("_cons") for name in names if name.endswith(":_cons")), "")
    is_alone = all(name.startswith(equation) for name in names)
    return [name.removeprefix(equation) for name in names] if is_alone else names


def _check_errors(errors: Array, cov: pd.DataFrame) -> None:
    # Standard errors are often printed with two or three digits.
    differs = np.abs(errors**2 - np.diag(cov)) > 0.1 * np.abs(np.diag(cov))
    if differs.any():
        raise FormatError(
            f"the standard error of {listing(cov.index[differs], 3)} is not the root of its "
            "variance. Keep the one of the two that is meant."
        )


def _numbers(cells: list[Row], delimiter: str) -> Array:
    """With a decimal point or a decimal comma throughout, and no marks for thousands."""
    with_comma = [cell for row in cells for cell in row if "," in cell]
    has_point = any("." in cell for row in cells for cell in row if cell not in _MISSING)
    may_be_thousands = all(re.fullmatch(r"-?[1-9][0-9]{0,2},[0-9]{3}", c) for c in with_comma)
    if with_comma and (has_point or (may_be_thousands and delimiter in ", ")):
        raise FormatError(
            f"the comma in {with_comma[0]!r} may separate decimals or thousands. Write all "
            "numbers with one decimal mark, and without marks for thousands."
        )

    def number(cell: str) -> float:
        try:
            plain = cell.replace(",", ".").replace("\N{MINUS SIGN}", "-")
            return np.nan if cell in _MISSING else float(plain)
        except ValueError:
            raise FormatError(f"the table must hold numbers only, but has {cell[:40]!r}.") from None

    return np.array([[number(cell) for cell in row] for row in cells])
