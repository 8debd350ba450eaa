"""A site's own data, as one partition."""

import hashlib
import os
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from modac.design.columns.types import ColumnType
from modac.design.formula.parsing import Formula
from modac.design.formula.scope import Scope, no_column
from modac.design.learning import learn
from modac.errors import OptionError
from modac.sources.execution import Execution
from modac.sources.files.finding.formats import bare_name
from modac.sources.files.finding.paths import is_path
from modac.sources.files.options import Request
from modac.sources.memory.frames import Pieces, as_frame, is_table
from modac.sources.opening import naming, open_pieces, request_for


def site_name(data: Any, name: str | None) -> tuple[str, str | None]:
    """The given name; or the file's, with a hash of its path that tells equal names apart."""
    if name is not None:
        return str(name), None
    if not is_path(data):
        raise OptionError("Give the site a name, as in name='north'.")
    path = Path(os.path.abspath(data))
    return bare_name(path), hashlib.sha256(os.fsencode(path)).hexdigest()[:8]


@dataclass(frozen=True)
class _All:
    data: Pieces
    columns: Sequence[Hashable]

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return (frame for _, frame in self.data.labelled_frames(self.columns, Execution()))


class LocalData:
    def __init__(self, data: Any, request: Request) -> None:
        self._data, self.pieces = data, open_pieces(data, request)
        self.whole = is_table(data)
        pieces = self.pieces
        if not (self.whole or (pieces.is_local and pieces.repeatable and not pieces.in_memory)):
            raise OptionError("A site's data must be one table, or a path.")

    def frames(self, columns: Sequence[Hashable]) -> Any:
        """All rows, in frames that can be read many times."""
        for name in columns:
            if name not in self.pieces.columns:
                with naming(self.pieces):
                    raise no_column(name, self.pieces.columns)
        if self.pieces.in_memory:
            return [as_frame(self._data, columns)]
        self.pieces.prepare(columns, Execution())
        # Text is parsed now, so that its errors name no partition.
        self.pieces.labelled_frames(columns, Execution())
        return _All(self.pieces, columns)


def group_values(data: Any, column: Any, file_options: Any) -> set[Hashable]:
    """The values in the column that a formula names as its groups. A site need not have it."""
    local = LocalData(data, request_for((), column, {}, file_options))
    if column not in local.pieces.columns:
        return set()
    return {value for frame in local.frames([column]) for value in frame[column].dropna().unique()}


def own_inputs(
    formula: Formula, scope: Scope, frames: Iterable[pd.DataFrame]
) -> dict[str, dict[str, ColumnType]]:
    """The types of the site's own columns, which no plan can know."""
    scanner = learn.typing_scanner(formula.codes, scope)
    found = sum((scanner(None, frame) for frame in frames if scanner.codes), learn.Findings())
    return learn.settled_inputs(scanner, found)
