"""Decide, over all files, whether a column with value labels is a factor or a number."""

import collections
import re
from collections.abc import Iterable, Mapping, Sequence

from modac.design.columns.value_labels import ValueLabel
from modac.design.columns.values import whole
from modac.errors import DataError
from modac.sources.files.header import tidy
from modac.sources.files.options import Request, as_number
from modac.sources.files.statistical import Statistical

_NO_ANSWER = re.compile(r"unknown|missing|refus|know|answer|applicable|n/a|\bna\b", re.IGNORECASE)


def settle_labels(readers: Sequence[Statistical], request: Request) -> None:
    """Give each reader the levels of its factors: in the order of their codes, and none unused."""
    for reader in readers:
        reader.levels = {}
    for name in dict.fromkeys(name for reader in readers for name in reader.seen):
        holders = [reader for reader in readers if name in reader.seen]
        if request.types.get(name) == "number" or not _is_factor(name, holders, request):
            continue
        tables = [_texts(reader.labels[name], reader.seen[name]) for reader in holders]
        used = {
            table[code] for r, table in zip(holders, tables, strict=True) for code in r.seen[name]
        }
        for reader, table in zip(holders, tables, strict=True):
            kept = (code for code in sorted(table) if table[code] in used)
            reader.levels[name] = [ValueLabel.of(table[code], code) for code in kept]


def _texts(labels: Mapping[float, str], seen: Iterable[float]) -> dict[float, str]:
    """A code with no label, or a blank one, stands for itself. Codes that share one stay apart."""
    texts = {
        code: tidy(labels.get(code, "")) or str(whole(float(code))) for code in (*seen, *labels)
    }
    counts = collections.Counter(texts.values())
    return {c: t if counts[t] == 1 else f"{t} ({whole(float(c))})" for c, t in texts.items()}


def _is_factor(name: str, readers: Sequence[Statistical], request: Request) -> bool:
    bare = {code for reader in readers for code in reader.seen[name] - reader.labels[name].keys()}
    used = [
        (r, r.labels[name][c]) for r in readers for c in sorted(r.seen[name]) if c in r.labels[name]
    ]
    if not used:
        return False
    if not bare or name in request.labels:
        return True
    if not any(_NO_ANSWER.search(label) for _, label in used) and _is_scale(name, readers, bare):
        return False
    reader, label = next((pair for pair in used if _NO_ANSWER.search(pair[1])), used[-1])
    raise DataError(
        f"{reader.file.where}: the column {name!r} holds numbers, but also the label {label!r}. "
        f"Declare that missing, with file_options={{'na_values': ...}} or --na; or read its code "
        f"as a number, with {as_number(name)}; or write C({name}) if it is a factor."
    )


def _is_scale(name: str, readers: Sequence[Statistical], bare: set[float]) -> bool:
    """Whether the labels only anchor a rating scale, such as 1 for "none" and 5 for "worst"."""
    labels = {code: text for reader in readers for code, text in reader.labels[name].items()}
    ends = [code for code, text in labels.items() if not _NO_ANSWER.search(text)]
    low, high = min(ends), max(ends)
    return low < min(bare) and max(bare) < high and (high - low <= 10 or (low, high) == (0, 100))
