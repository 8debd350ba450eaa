"""What a summary holds, in words. They come from its schema, so that no field can be left out."""

import textwrap
import typing
from collections.abc import Iterator
from typing import Any

import numpy as np

from modac import storage
from modac.density import ConfidenceDensity
from modac.errors import ModacWarning, listing, warn
from modac.storage.fields import Record

# These only repeat the plan, or hold further summaries of the same form.
_UNOPENED = ("model", "options", "also")
_ABOUT_THE_FILE = ("format", "version")


def _record_in(annotation: Any) -> Any:
    if isinstance(annotation, type) and issubclass(annotation, Record):
        return annotation
    return next(filter(None, map(_record_in, typing.get_args(annotation))), None)


def _is_empty(value: Any) -> bool:
    is_nan = isinstance(value, float) and np.isnan(value)
    return value is None or is_nan or (isinstance(value, tuple | np.ndarray) and not len(value))


def _fields(kind: Any, records: list[Any] | None, seen: set[Any]) -> Iterator[tuple[int, str, str]]:
    """The depth, key and description of each field that `records` fill; without those, of all."""
    for name, field in kind.model_fields.items():
        values = [getattr(record, name) for record in records or ()]
        if name in _ABOUT_THE_FILE or (records is not None and all(map(_is_empty, values))):
            continue
        inner = _record_in(field.annotation)
        text = " ".join((field.description or "").split()).removesuffix("Since version 2.").strip()
        text = text or inner.__doc__
        is_new = inner is not None and inner not in seen and name not in _UNOPENED
        yield 0, field.alias or name, text + " Its fields are as above." * (inner in seen)
        if is_new:
            seen.add(inner)
            items = [one for v in values if v for one in (v if isinstance(v, tuple) else [v])]
            below = _fields(inner, None if records is None else items, seen)
            yield from ((depth + 1, *rest) for depth, *rest in below)  # type: ignore[misc]


def every_field() -> str:
    """As a nested list in Markdown, for the documentation."""
    fields = _fields(storage.record("density"), None, set())
    return "\n".join(f"{'  ' * depth}- `{key}`: {text}" for depth, key, text in fields)


def warn_of_codes(summary: ConfidenceDensity) -> None:
    """A code for missing is best mended at the site, before the summary is sent."""
    if coded := [one.name for one in summary._sums.info.description or () if one.has_code]:
        warn(
            f"Site {summary.label!r}: some rows of {listing(coded)} seem to hold a code for "
            "missing, such as 999. If so, pass it with --na, and answer again.",
            ModacWarning,
        )


def notice(summary: ConfidenceDensity, warnings: int = 0) -> str:
    """For the person who is about to send a summary, after so many warnings."""
    metadata, info, models = summary._metadata, summary._sums.info, [summary, *summary._also]
    assert metadata is not None
    sizes = [f"{len(one.names)} by {len(one.names)}" for one in models]
    lines = [
        f"Site {summary.label!r}, round {summary._round} of plan {metadata.plan[:8]}, will release "
        f"these fields. They rest on {summary.nobs:,} rows, after {info.dropped:,} were dropped, "
        f"and their cross-products are {' and '.join(sizes)}."
    ]
    document = summary._document()
    fields = _fields(type(document), [document, *document.also], set())
    lines += [f"{'  ' * (depth + 1)}{key}: {text}" for depth, key, text in fields]
    if (sketch := summary._sums.sketch) is not None and len(rows := sketch.groups[0].rows):
        lines.append(f"The sketch has {len(rows)} groups, of at least {rows.min()} rows each.")
    ratio = "no limit" if metadata.max_ratio is None else f"{metadata.max_ratio:g}"
    limits = f"min-count {metadata.min_count}, max-ratio {ratio}{', strict' * metadata.strict}"
    count = f"{warnings} warning{'s' * (warnings > 1)}"
    lines.append(
        f"Read the {count} before you send this. The limits were {limits}."
        if warnings
        else f"Checks passed: {limits}."
    )
    indents = (" " * (len(line) - len(line.lstrip()) + 4) for line in lines)
    return "\n".join(
        textwrap.fill(line, 100, subsequent_indent=indent, break_on_hyphens=False)
        for line, indent in zip(lines, indents, strict=True)
    )
