"""A site's own record of the rows that its summaries rested on.

Two summaries whose rows are nearly the same give away those in which they differ. The record holds
no rows: it has sums of their hashes in buckets, from which a small difference can be counted.
"""

import base64
import datetime
import hashlib
import itertools
import json
import os
import weakref
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from modac.errors import DisclosureWarning, FormatError, OptionError, listing, warn
from modac.glm import Array
from modac.sites.chosen import ChosenRows
from modac.sites.disclosure import Checks, numeric_columns
from modac.sources.files.finding.paths import is_path

_BUCKETS, _FORMAT = 1024, {"format": "modac.release", "version": 1}
_IN_MEMORY: dict[int, list["Release"]] = {}


def _paths(data: Any) -> list[str]:
    """Those of a site's files; none for a table in memory."""
    given = data if isinstance(data, list | tuple) else [data]
    return [os.path.realpath(path) for path in given if is_path(path)]


def _sketch(hashes: Array) -> Array:
    """For each bucket, the number of rows and the sum of their hashes, both modulo 2^32."""
    out, buckets = np.zeros((2, _BUCKETS), np.uint32), (hashes % np.uint64(_BUCKETS)).astype(int)
    np.add.at(out[0], buckets, np.uint32(1))
    np.add.at(out[1], buckets, (hashes >> np.uint64(32)).astype(np.uint32))
    return out


def _rows_in(difference: Array) -> int:
    """A changed row is one taken out and one put in. Rows that share a bucket may count as one."""
    counts = difference[0].astype(np.int32)
    swapped = np.count_nonzero((counts == 0) & (difference[1] != 0))
    return int(max(counts[counts > 0].sum(), -counts[counts < 0].sum()) + swapped)


@dataclass(frozen=True)
class Release:
    """The rows of one summary: by `places` in the `source`, and by `contents` of the `columns`."""

    date: str
    what: str
    source: str
    columns: list[str]
    places: Array
    contents: Array

    @classmethod
    def of(cls, chosen: ChosenRows, columns: Sequence[Hashable], what: str, data: Any) -> "Release":
        places, contents = np.zeros((2, 2, _BUCKETS), np.uint32)
        columns = sorted(columns, key=str)
        for frame, positions, is_complete, counts in chosen.choices():
            used = frame.loc[is_complete, columns][counts > 0]
            numbers = numeric_columns(used, columns)
            # As floats or as text, a value hashes alike whatever type its file gave it.
            cells = {
                j: numbers[c] if c in numbers else used[c].astype(str).to_numpy()
                for j, c in enumerate(columns)
            }
            contents += _sketch(
                pd.util.hash_pandas_object(pd.DataFrame(cells), index=False).to_numpy()
            )
            places += _sketch(pd.util.hash_array(1 + positions[is_complete][counts > 0]))
        source = os.pathsep.join(_paths(data))
        today = datetime.date.today().isoformat()
        return cls(today, what, source, list(map(str, columns)), places, contents)

    def gap(self, *others: tuple[int, "Release"]) -> int:
        """The rows left once the others' are added or taken away; -1 if that cannot be told."""
        for way, key in (("contents", "columns"), ("places", "source")):
            if all(getattr(one, key) == getattr(self, key) for _, one in others):
                signed = (sign * getattr(one, way).astype(np.int64) for sign, one in others)
                return _rows_in(sum(signed, getattr(self, way)).astype(np.uint32))
        return -1

    def line(self) -> str:
        sketches = {
            way: getattr(self, way).astype("<u4").tobytes() for way in ("places", "contents")
        }
        coded = {way: base64.b64encode(data).decode() for way, data in sketches.items()}
        return json.dumps(_FORMAT | vars(self) | coded) + "\n"

    @classmethod
    def from_line(cls, line: str) -> "Release":
        fields = json.loads(line)
        if any(fields.pop(key) != value for key, value in _FORMAT.items()):
            raise ValueError
        for way in ("places", "contents"):
            fields[way] = np.frombuffer(base64.b64decode(fields[way]), "<u4").reshape(2, _BUCKETS)
        return cls(**fields)


def default_path(data: Any) -> Path:
    """In the user's own folder for such state, with one file for each folder of data."""
    state = os.environ.get("XDG_STATE_HOME") or os.environ.get("LOCALAPPDATA")
    folder = os.fsencode(os.path.dirname(min(_paths(data))))
    name = f"{hashlib.sha256(folder).hexdigest()[:16]}.jsonl"
    return Path(state or os.path.expanduser("~/.local/state")) / "modac" / "releases" / name


class ReleaseLog:
    """The earlier releases from a folder of data; or, without a file, from one table in memory."""

    def __init__(self, data: Any, record: Any) -> None:
        if not (isinstance(record, bool) or is_path(record)):
            raise OptionError(f"record must be a file's name, True or False, not {record!r}.")
        self.path: Path | None = None
        self._earlier: list[Release] = []
        if record is True and not _paths(data):
            if id(data) not in _IN_MEMORY:
                weakref.finalize(data, _IN_MEMORY.pop, id(data), None)
            self._earlier = _IN_MEMORY.setdefault(id(data), [])
        elif record is not False:
            self.path = default_path(data) if record is True else Path(record)
            self._earlier = self._read(self.path)

    @staticmethod
    def _read(path: Path) -> list[Release]:
        try:
            return list(map(Release.from_line, path.read_text("utf-8").splitlines()))
        except (FileNotFoundError, NotADirectoryError):
            return []
        except (ValueError, KeyError, TypeError, AttributeError):
            raise FormatError(
                f"{path}: it is not a record of releases that this modac can read. Restore it, or "
                "name another with --record."
            ) from None

    def _has(self, new: Release) -> bool:
        return any(new.gap((-1, old)) == 0 for old in self._earlier)

    def _gaps(self, new: Release) -> Iterator[tuple[int, list[Release]]]:
        """From each earlier release, and from each pair: it may be a whole less two parts."""
        for old in self._earlier:
            yield new.gap((-1, old)), [old]
        for a, b in itertools.combinations(self._earlier[-40:], 2):
            for signs in ((-1, -1), (-1, 1), (1, -1)):
                yield new.gap(*zip(signs, (a, b), strict=True)), [a, b]

    def problems(self, new: Release, checks: Checks) -> list[str]:
        """Rows that were released before give nothing more away, as in a later round."""
        near = (found for found in self._gaps(new) if checks.is_small(found[0]))
        found = None if self._has(new) else next(near, None)
        if found is None:
            return []
        count, earlier = found
        which = " and ".join(f"{listing([one.what])} of {one.date}" for one in earlier)
        return [
            f"These rows differ from those of the earlier release {which} by only {count} "
            f"row{'s' * (count > 1)}, whose values can be worked out from the difference. Ask for "
            "the models in one plan, with --also, or for a subset that differs more."
        ]

    def add(self, new: Release) -> None:
        if any(old.columns == new.columns and not new.gap((-1, old)) for old in self._earlier):
            return
        self._earlier.append(new)
        if self.path is None:
            return
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT
            with open(os.open(self.path, flags, 0o600), "w", encoding="utf-8") as file:
                file.write(new.line())
        except OSError as error:
            warn(
                f"This release could not be recorded in {self.path} ({error.strerror}), so later "
                "ones cannot be compared with it. Name another file with --record.",
                DisclosureWarning,
            )
