"""A set of files as pieces of one table."""

import itertools
import posixpath
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from modac.design.scope import no_column
from modac.errors import OptionError, listing
from modac.sources.base import Execution, in_threads
from modac.sources.chunked import Chunked, Piece
from modac.sources.files import column_types
from modac.sources.files.finding import find
from modac.sources.files.readers import Reader, Statistical, TextReader, reader_for
from modac.sources.files.request import Request
from modac.sources.spool import Spool
from modac.sources.streamed import block_rows, frame_rows


@dataclass(frozen=True)
class _Frames:
    """Runs of frames, each with the constant columns that its folders give it."""

    runs: Sequence[tuple[Iterable[pd.DataFrame], Mapping[str, Any]]]
    levels: Mapping[str, list[Any]]

    def __iter__(self) -> Iterator[pd.DataFrame]:
        for frames, constants in self.runs:
            for frame in frames:
                for name, value in constants.items():
                    frame[name] = np.nan if value is None else value
                for name, levels in self.levels.items():
                    if isinstance(frame[name].dtype, pd.CategoricalDtype):
                        frame[name] = frame[name].cat.set_categories(levels)
                yield frame


class Files(Chunked):
    """Each file is a partition, or each folder of a Hive layout; a lone file is cut into some."""

    def __init__(self, paths: Sequence[Any], request: Request) -> None:
        self._arguments = paths, request
        files = find(paths, request.types)
        self._request = request
        self._readers = [reader_for(file, request) for file in files]
        names = (name for r in self._readers for name in (*r.columns, *r.file.hive) if name)
        self.columns = list(dict.fromkeys(names))
        self.named, self.origin = True, str(files[0].path) if len(files) == 1 else None
        self._loaded: set[Hashable] = set()
        self._check_options({file.format for file in files})

    def _check_options(self, formats: set[str]) -> None:
        suits: dict[str, tuple[str, ...]] = dict.fromkeys(
            ("decimal", "na_values"), ("text", "sheet")
        )
        if not any(reader.file.hive for reader in self._readers):
            suits["types"] = ("text", "sheet")
        suits |= {"encoding": ("text", "sas"), "delimiter": ("text",), "sheet": ("sheet",)}
        if idle := [
            key
            for key, kinds in suits.items()
            if getattr(self._request, key) and formats.isdisjoint(kinds)
        ]:
            raise OptionError(
                f"The file option {listing(idle)} does not apply to files of this format."
            )
        for name in self._request.types:
            if name not in self.columns:
                raise no_column(name, self.columns, "types")

    def __getstate__(self) -> dict[str, Any]:
        """A spool cannot be pickled, so the files are opened again."""
        return {"arguments": self._arguments, "needed": self._needed, "execution": self._execution}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Files.__init__(self, *state["arguments"])
        self.prepare(state["needed"], state["execution"])

    def prepare(self, columns: Sequence[Hashable], execution: Execution) -> None:
        super().prepare(columns, execution)
        self._rows = block_rows(len(columns))

    def pieces(self, columns: Sequence[Hashable], execution: Execution) -> list[Piece]:
        if not self._loaded.issuperset(columns):
            further = {str(name) for name in columns if name not in self._needed}
            self._request = replace(self._request, labels=self._request.labels | further)
            self._load([str(name) for name in dict.fromkeys([*self._needed, *columns])], execution)
        return self._pieces

    def _load(self, columns: list[str], execution: Execution) -> None:
        spool, execution = Spool(), replace(execution, title="reading")

        def load(item: tuple[Reader, frozenset[str]]) -> None:
            reader, as_text = item
            reader.request = self._request
            with reader.file.reading():
                reader.load(columns, spool, frame_rows(len(columns)), as_text)

        list(
            in_threads(
                load, [(r, frozenset[str]()) for r in self._readers], execution, len(self._readers)
            )
        )
        texts = [reader for reader in self._readers if isinstance(reader, TextReader)]
        list(
            in_threads(
                load, column_types.columns_to_reread(texts, self._request).items(), execution
            )
        )
        if not self._loaded:
            column_types.warn_of_guesses(texts)
        self._pieces, self._loaded = self._cut(columns), set(columns)

    def _cut(self, columns: list[str]) -> list[Piece]:
        levels = self._used_labels()
        groups: dict[str, list[Any]] = {}
        for reader in self._readers:
            file = reader.file
            constants = {
                k: v for k, v in file.hive.items() if k in columns and k not in reader.columns
            }
            folder = posixpath.dirname(file.name)
            runs = groups.setdefault(folder if "=" in folder else file.name, [])
            runs += [(size, (frames, constants)) for size, frames in reader.stretches()]
        if len(self._readers) == 1:
            groups = self._parts(*groups.popitem())
        return [
            Piece(label, _Frames([run for _, run in runs], levels))
            for label, runs in groups.items()
        ]

    def _parts(self, name: str, runs: list[Any]) -> dict[str, list[Any]]:
        """Join a lone file's stretches into partitions of about a block each."""
        parts: list[list[Any]] = [[]]
        held = 0
        for size, run in runs:
            if held and held + size > self._rows:
                parts.append([])
                held = 0
            parts[-1].append((size, run))
            held += size
        return (
            {name: runs}
            if len(parts) == 1
            else {f"{name}[{k}]": part for k, part in enumerate(parts)}
        )

    def _used_labels(self) -> dict[str, list[Any]]:
        """Stata's value labels without the unused ones, which would be levels without rows."""
        found: dict[str, dict[Any, bool]] = {}
        labelled = (r.labelled.items() for r in self._readers if isinstance(r, Statistical))
        for name, levels in itertools.chain.from_iterable(labelled):
            known = found.setdefault(name, {})
            known.update({level: used or known.get(level, False) for level, used in levels.items()})
        return {
            name: [level for level, used in known.items() if used] for name, known in found.items()
        }
