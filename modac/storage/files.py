"""Write documents atomically and exactly, and read them with suspicion."""

import contextlib
import datetime
import hashlib
import json
import os
import pickle
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from modac import storage
from modac.errors import FormatError, ModacError
from modac.sources.files.text.decoding import CODE_PAGES
from modac.storage.atomic import replacing

File = str | os.PathLike[str] | IO[Any]
# Summaries and results hold a few p by p matrices; scans and plans hold none.
MAX_BYTES = {"density": 2**30, "results": 2**31, "scan": 2**24, "plan": 2**24}
MAX_DEPTH = 16
# A file beyond this size is searched for its format, so much at a time, before it is read whole.
_SEARCHED_BYTES = 2**20


def _name_of(file: File) -> str:
    """A path, or that of an open file. It is empty for a file in memory."""
    name = file if isinstance(file, str | os.PathLike) else getattr(file, "name", "")
    return os.fsdecode(name) if isinstance(name, str | bytes | os.PathLike) else ""


def is_json(file: File) -> bool:
    """Whether a path, or the name of an open file, ends in .json."""
    return Path(_name_of(file)).suffix.lower() == ".json"


def plain(value: Any) -> Any:
    """A document in JSON's own types. Pickled bytes are left out: no reader would load them."""
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bytes) or (isinstance(value, float) and not np.isfinite(value)):
        return None
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, pd.Interval):
        return {"interval": [str(value.left), str(value.right), value.closed]}
    if isinstance(value, pd.Period):
        return {"period": [str(value), value.freqstr]}
    if isinstance(value, datetime.date):
        return {"time" if isinstance(value, datetime.datetime) else "date": value.isoformat()}
    return str(value)


def checksum(document: dict[str, Any]) -> str:
    """SHA-256 of a plain document's content, so that a change of line endings does no harm."""
    content = {key: value for key, value in document.items() if key != "checksum"}
    text = json.dumps(content, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()


def holds_its_plan(summary: dict[str, Any]) -> bool:
    """Whether a site's summary, as it was written, has the model of the plan that it names."""
    release = summary["release"]
    plan = {"format": "modac.plan", "model": summary["model"], "options": summary["options"]}
    return release is not None and any(
        checksum(plain({**plan, "version": version, "stage": release["stage"]})) == release["plan"]
        for version in range(1, storage.VERSIONS["plan"] + 1)
    )


def layout(value: Any, indent: str = "") -> str:
    """JSON with one field, or one row of a matrix, on each line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{layout(key)}: {layout(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], list | dict):
        return "[\n" + ",\n".join(inner + layout(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, ensure_ascii=False, allow_nan=False)


def write(file: File, document: dict[str, Any]) -> None:
    """Write a document as JSON, to a path or an open file, unless `reading` would refuse it."""
    content, kind = plain(document), document["format"].removeprefix("modac.")
    data = (layout({**content, "checksum": checksum(content)}) + "\n").encode()
    if len(data) > MAX_BYTES[kind]:
        remedy = ", or a pickle" if kind == "results" else ""
        raise FormatError(
            f"{_name_of(file)}: not written, since it would have {len(data):,} bytes, and modac "
            f"reads a {kind} file of at most {MAX_BYTES[kind]:,}. Use a model with fewer levels "
            f"or terms{remedy}."
        )
    write_bytes(file, data)


def write_pickle(file: File, value: Any) -> None:
    write_bytes(file, pickle.dumps(value, protocol=5))


def write_bytes(file: File, data: bytes) -> None:
    """Write to an open file, or replace the file at a path in one step."""
    if isinstance(file, str | os.PathLike):
        with replacing(file) as out:
            out.write(data)
    else:
        _binary(file).write(data)


def _binary(file: IO[Any]) -> IO[bytes]:
    """The bytes beneath an open text file, whose own encoding may lack some letters."""
    if not hasattr(file, "buffer"):
        return file
    file.flush()
    return file.buffer


def current(document: Any, kind: str) -> dict[str, Any]:
    """Check a document's kind and version."""
    found = document.get("format") if isinstance(document, dict) else None
    if found != f"modac.{kind}":
        what = (
            f"a {found[6:]} file"
            if isinstance(found, str) and found.startswith("modac.")
            else "not one of modac's files"
        )
        raise FormatError(f"expected a {kind} file, but this is {what}.")
    version = document.get("version")
    if type(version) is not int:
        raise FormatError("it does not say which version of the format it is in.")
    if version > (newest := storage.VERSIONS[kind]):
        raise FormatError(
            f"it is in a newer format (version {version}; this modac reads up to {newest}). "
            "Upgrade modac."
        )
    return document


@contextlib.contextmanager
def reading(file: File, kind: str) -> Iterator[dict[str, Any]]:
    """Give the document at a path or in an open file. Name the file in any error that it causes."""
    try:
        document, intact = _as_written(_content(file, kind), kind)
        yield document
        # Checked last, since a fault in the content is the more useful thing to report.
        if not intact:
            raise FormatError(
                "it was altered after it was written: its checksum does not match. Ask for it "
                "again."
            )
    except ModacError as error:
        raise FormatError(f"{_name_of(file)}: {error}") from None


def _content(file: File, kind: str) -> bytes:
    """A file's bytes. A large file of data is refused before it can fill the memory."""
    limit = MAX_BYTES[kind]
    too_large = FormatError(f"it is larger than {limit:,} bytes, the limit for a {kind} file.")
    if not isinstance(file, str | os.PathLike):
        data = _binary(file).read(limit + 1)
    else:
        with open(file, "rb") as opened:
            size = os.fstat(opened.fileno()).st_size
            if size > limit:
                raise too_large
            if size > _SEARCHED_BYTES:
                if not _names_a_format(opened):
                    raise FormatError(
                        f"expected a {kind} file, but this is not one of modac's files."
                    )
                opened.seek(0)
            data = opened.read(size or limit + 1)  # a pipe has no size
    if len(data) > limit:
        raise too_large
    if data.startswith(pickle.PROTO):
        raise FormatError(
            "it is a pickle, not JSON. If it holds results and you trust it, give it the ending "
            ".pkl and load it as results."
        )
    return data


def _names_a_format(file: IO[bytes]) -> bool:
    """Whether a file begins as a JSON object does, and has the name of a format of ours anywhere.

    We write that name first, but a tool may have sorted the fields, or saved them as UTF-16.
    """
    mark, text = b'"modac.', file.read(_SEARCHED_BYTES).replace(b"\0", b"")
    if not re.match(rb"[\s\x80-\xff]*\{", text):
        return False
    while mark not in text:
        if not (block := file.read(_SEARCHED_BYTES)):
            return False
        text = text[-len(mark) :] + block.replace(b"\0", b"")
    return True


_NOT_FINITE = "it holds a number that is not finite. Ask for it again."
_TEXT = re.compile(r'"(?:[^"\\]|\\.)*+"')


def _as_written(data: bytes, kind: str) -> tuple[dict[str, Any], bool]:
    """The document, and whether its checksum matches once what an editor does is undone."""
    first = None
    for text in _texts(data):
        document = current(_parse(text), kind)
        first, claimed = first or document, document.pop("checksum", None)
        try:
            if claimed == checksum(document):
                return document, True
        except ValueError:
            raise FormatError(_NOT_FINITE) from None
        with contextlib.suppress(ModacError):  # many tools write 1.0 as 1
            typed = plain(storage.record(kind).read(document).for_pickle())
            if claimed == checksum(typed) or claimed == checksum(_with_decimal_levels(typed)):
                return typed, True
    assert first is not None
    return first, False


def _texts(data: bytes) -> Iterator[str]:
    """Unicode; or else each code page in which Windows may have saved the file."""
    try:
        yield data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        yield from (data.decode(page, "replace") for page in CODE_PAGES)


def _with_decimal_levels(document: dict[str, Any]) -> dict[str, Any]:
    """Turn whole levels back into floats where the columns' names show that they were."""
    design = document.get("model", {}).get("design") or {"factors": ()}
    for factor in design["factors"]:
        if any(re.search(r"\d\.\d+\]$", end) for end in (factor["full"] or {}).get("suffixes", ())):
            for key in ("levels", "absent"):
                factor[key] = [float(v) if type(v) is int else v for v in factor[key]]
    return document


def _parse(text: str) -> Any:
    try:
        brackets = np.frombuffer(re.sub(r"[^][{}]+", "", _TEXT.sub("", text)).encode(), np.uint8)
        if np.cumsum(np.where(np.isin(brackets, list(b"[{")), 1, -1)).max(initial=0) > MAX_DEPTH:
            raise FormatError(f"it is nested more than {MAX_DEPTH} deep, which is the limit.")
        return json.loads(text, object_pairs_hook=_unique)
    except FormatError:
        raise
    except (ValueError, RecursionError) as error:
        is_cut = (
            text.lstrip()[:1] in "{"
            and not text.rstrip().endswith("\n}")
            and "twice" not in str(error)
        )
        raise FormatError(
            f"it is {'truncated' if is_cut else 'not JSON'} ({error}). Ask for it again."
        ) from None


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A repeated key would show a reader one value and give modac another."""
    found = dict(pairs)
    if len(found) < len(pairs):
        raise ValueError("a field is given twice")
    return found
