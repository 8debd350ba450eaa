"""Arrow columns of any type as text, and Arrow tables as the lines of a CSV file."""

import json
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from modac.tables.markup import csv_cell

TEXT = pa.large_string()


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def as_text(column: pa.Array) -> pa.Array:
    """Each value as text, with all its digits. A null stays null.

    Lists, structs and maps become JSON, and bytes that are not UTF-8 become hexadecimal.
    """
    kind = column.type
    if is_text(kind) or pa.types.is_integer(kind) or pa.types.is_date(kind):
        return column.cast(TEXT)
    if pa.types.is_dictionary(kind):
        return as_text(column.dictionary).take(column.indices)
    if kind in (pa.float32(), pa.float64()):
        # With its point, a whole number is read back as the float that it was.
        return pc.replace_substring_regex(column.cast(TEXT), r"^-?[0-9]+$", r"\0.0")
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind) or _is_pandas_own(kind):
        texts = column.to_pandas().astype(str).to_numpy(object)
        return pa.array(texts, TEXT, mask=column.is_null().to_numpy(zero_copy_only=False))
    return texts_of(column.to_pylist())


def _is_pandas_own(kind: pa.DataType) -> bool:
    """Periods and intervals, which Arrow alone would show as counts and pairs."""
    return isinstance(kind, pa.BaseExtensionType) and kind.extension_name.startswith("pandas.")


def texts_of(values: Sequence[Any]) -> pa.Array:
    """The same for Python's values, which may be of several types."""
    return pa.array([None if value is None else _text(value) for value in values], TEXT)


def _text(value: Any) -> str:
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=_text)
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return value.hex()
    return str(value)


def csv_lines(columns: Sequence[pa.Array], delimiter: str) -> bytes:
    """One line for each row, in UTF-8. Text that a spreadsheet would run is marked as text."""
    fields = [_csv_fields(column, delimiter) for column in columns]
    lines = pc.binary_join_element_wise(*fields, pa.scalar(delimiter, TEXT))
    return "".join(line + "\n" for line in lines.to_pylist()).encode()


def _csv_fields(column: pa.Array, delimiter: str) -> pa.Array:
    cells = as_text(column).fill_null("")
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return cells
    # Most cells need nothing done, and are told quickly: plain numbers, and words without signs.
    is_plain = pc.match_substring_regex(
        cells, rf'^(|-[0-9][0-9.]*|[\pL\pN][^"\r\n{delimiter}]*)$'
    ).to_numpy(zero_copy_only=False)
    others = [csv_cell(text, delimiter) for text in cells.filter(~is_plain).to_pylist()]
    return pc.replace_with_mask(cells, ~is_plain, pa.array(others, TEXT))
