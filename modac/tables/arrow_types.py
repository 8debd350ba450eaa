"""Find one type for a column that comes in blocks, such that no value is altered.

Blocks may come from files that disagree. A block from a text file has no type of its own: it is
*written*, and becomes numbers or booleans only where their spelling says nothing more.
"""

import functools
from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from modac.tables.arrow_text import TEXT, as_text

_MISSING = pa.array(["", "NA"], TEXT)
# A code such as 007, 250.10 or 1E5 has none of these spellings, and so stays text.
_SPELLINGS = {
    "whole": "0|-?[1-9][0-9]{0,14}",  # a float holds 15 digits
    "long": "-?[1-9][0-9]{15,17}",  # and an integer 18
    "point zero": r"-?(0|[1-9][0-9]{0,15})\.0",
    "decimal": r"-?((0|[1-9][0-9]*)\.[0-9]*[1-9]|[1-9](\.[0-9]*[1-9])?e[-+][0-9]{1,3}|Inf|inf)",
    "boolean": "(?i:true|false)",
}
# A float is written with at most 17 digits. More would be lost.
_TOO_PRECISE = r"^[-0.]*[1-9](\.?[0-9]){17}"
# The spellings that a column of each type may have. 250 beside 250.0 may be two codes.
_READINGS = [
    ({"whole", "long"}, pa.int64()),
    ({"whole", "decimal"}, pa.float64()),
    ({"point zero", "decimal"}, pa.float64()),
    ({"boolean"}, pa.bool_()),
]


class CommonType:
    """The type of one column. Show it every block, `settle` it, and then `convert` each block."""

    def __init__(self) -> None:
        self._types: dict[pa.DataType, None] = {}
        self._spellings: set[str] = set()
        self._declared = self._reading = self._type = TEXT

    def see(self, block: pa.Array, is_written: bool) -> None:
        if is_written:
            if "text" not in self._spellings:
                self._spellings |= _spellings(block)
        elif block.null_count < len(block):
            self._types[block.type] = None
        elif not pa.types.is_null(block.type):
            self._declared = block.type  # it counts only if the column has no value at all

    def settle(self, blocks: Iterable[tuple[pa.Array, bool]]) -> pa.DataType:
        """Take the narrowest type that holds all values, and else text.

        `blocks` are the blocks again. They are looked at only if their types differ.
        """
        types = list(self._types)
        if self._spellings:
            fitting = (kind for allowed, kind in _READINGS if self._spellings <= allowed)
            self._reading = next(fitting, TEXT)
            types = list(dict.fromkeys([*types, self._reading]))
        try:
            self._type = _widest(types or [self._declared])
            if len(types) > 1 and self._type != TEXT:
                for block in blocks:
                    self.convert(*block)
        except pa.ArrowException:
            self._type = TEXT
        if not _fits_parquet(self._type):
            self._type = TEXT
        return self._type

    def convert(self, block: pa.Array, is_written: bool) -> pa.Array:
        if is_written and self._type == TEXT:
            return pc.if_else(pc.equal(block, ""), None, block)
        if is_written:
            block = pc.if_else(pc.is_in(block, _MISSING), None, block).cast(self._reading)
        if block.type == self._type:
            return block
        if block.null_count == len(block):
            return pa.nulls(len(block), self._type)
        return as_text(block) if self._type == TEXT else block.cast(self._type)


def _spellings(block: pa.Array) -> set[str]:
    """Those of `_SPELLINGS` that the cells have, and "text" if any has none of them."""
    cells, found = block.drop_null(), set()
    cells = cells.filter(pc.invert(pc.is_in(cells, _MISSING)))
    for name, form in _SPELLINGS.items():
        is_so = pc.match_substring_regex(cells, f"^({form})$")
        if name == "decimal":
            is_so = pc.and_not(is_so, pc.match_substring_regex(cells, _TOO_PRECISE))
        if pc.any(is_so).as_py():
            found.add(name)
            cells = cells.filter(pc.invert(is_so))
    return found | {"text"} if len(cells) else found


def _widest(types: list[pa.DataType]) -> pa.DataType:
    """Raises Arrow's error where no type holds them all."""
    if len(types) == 1:
        return types[0]
    types = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in types]
    if any(map(pa.types.is_decimal, types)) and any(map(pa.types.is_floating, types)):
        return TEXT  # Arrow would round the decimals
    if any(map(pa.types.is_timestamp, types)):
        types = [kind for kind in types if not pa.types.is_date(kind)]
    schemas = [pa.schema([("column", kind)]) for kind in types]
    return pa.unify_schemas(schemas, promote_options="permissive").types[0]


@functools.cache
def _fits_parquet(kind: pa.DataType) -> bool:
    """Arrow has types that Parquet lacks, such as unions."""
    try:
        pq.write_table(pa.table({"column": pa.nulls(1, kind)}), pa.BufferOutputStream())
    except pa.ArrowException:
        return False
    return True
