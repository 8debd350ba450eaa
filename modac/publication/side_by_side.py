"""Join the models' cells into one grid, in which a row means the same for every model."""

import itertools
import string
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

from modac.publication.estimates import COVERAGE, Section
from modac.publication.footer import TOTALS
from modac.publication.rounding import count_text, pvalue_text
from modac.tables.grid import Cell, Column, Grid, Line, Note, one_line

Key = TypeVar("Key", bound=Hashable)
Field = Literal["size", "events", "estimate", "pvalue"]
_COUNT_HEADERS: dict[Field, str] = {"size": "N", "events": "Events"}


@dataclass(frozen=True)
class ModelCells:
    """All that one model puts into the table.

    Attributes
    ----------
    title
        Empty for a model that stands alone.
    measure
        The header of the estimates, such as "Odds ratio".
    sections, variances
        The terms, and what stands below the terms of all the models.
    """

    title: str
    outcome: str
    measure: str
    has_intervals: bool
    sections: dict[Hashable, Section]
    variances: dict[Hashable, Section]
    totals: dict[str, str]
    notes: list[str]

    def section(self, key: Hashable) -> Section | None:
        return self.sections.get(key) or self.variances.get(key)

    def counts(self, field: Field) -> dict[tuple[Hashable, Hashable], str]:
        """The sizes or the events that are known, by their section and their row."""
        return {
            (key, row): count_text(count)
            for key, section in self.sections.items()
            for row, entry in section.entries.items()
            if (count := getattr(entry, field)) is not None
        }


@dataclass(frozen=True)
class _Filled:
    """A column, with its cells by section and row. The row beside a section's name is None."""

    column: Column
    cells: dict[tuple[Hashable, Hashable], Cell]
    totals: dict[str, str]


def grid_of(models: Sequence[ModelCells]) -> Grid:
    """Give each variable and level one row, which is empty for the models that lack it."""
    keys = _merged(model.sections for model in models) + _merged(m.variances for m in models)
    footnotes = _Footnotes(models, keys)
    filled = list(_columns(models, footnotes))

    def line(label: Cell, key: Hashable, row: Hashable) -> Line:
        cells = tuple(one.cells.get((key, row), Cell()) for one in filled)
        return Line(label, cells, is_level=row is not None)

    body = []
    for key in keys:
        sections = [section for model in models if (section := model.section(key))]
        body.append(line(Cell(one_line(sections[0].name), marks=footnotes.common(key)), key, None))
        entries = {row: one for section in sections[::-1] for row, one in section.entries.items()}
        for row in _merged(section.entries for section in sections):
            body.append(line(Cell(one_line(entries[row].name)), key, row))
    totals = [
        Line(Cell(name), tuple(Cell(one.totals.get(name, "")) for one in filled))
        for name in TOTALS
        if any(name in model.totals for model in models)
    ]
    notes = [*_general_notes(models), *footnotes.notes]
    return Grid(tuple(one.column for one in filled), tuple(body), tuple(totals), tuple(notes))


def _merged(lists: Iterable[Iterable[Key]]) -> list[Key]:
    """All keys once. A new one goes before the next of its own list that has a place already."""
    merged: list[Key] = []
    for keys in lists:
        known, waiting = set(merged), []
        for key in keys:
            if key not in known:
                waiting.append(key)
            elif waiting:
                place = merged.index(key)
                merged[place:place], waiting = waiting, []
        merged += waiting
    return merged


class _Footnotes:
    """Letters the notes of the sections.

    A note that holds for every model with that variable marks its name. Any other marks the cell.
    """

    def __init__(self, models: Sequence[ModelCells], keys: Sequence[Hashable]) -> None:
        self._by_key = {
            key: [section.notes for model in models if (section := model.section(key))]
            for key in keys
        }
        texts = dict.fromkeys(t for lists in self._by_key.values() for one in lists for t in one)
        self._marks = dict(zip(texts, _letters(), strict=False))
        self.notes = [Note(one_line(text), mark) for text, mark in self._marks.items()]

    def _joined(self, key: Hashable, notes: Iterable[str], is_common: bool) -> str:
        chosen = (t for t in notes if all(t in one for one in self._by_key[key]) == is_common)
        return ",".join(sorted(self._marks[text] for text in chosen))

    def common(self, key: Hashable) -> str:
        return self._joined(key, self._by_key[key][0], is_common=True)

    def own(self, key: Hashable, section: Section) -> str:
        return self._joined(key, section.notes, is_common=False)


def _letters() -> Iterator[str]:
    """a to z, and then aa, ab and so on."""
    for length in itertools.count(1):
        yield from map("".join, itertools.product(string.ascii_lowercase, repeat=length))


def _columns(models: Sequence[ModelCells], footnotes: _Footnotes) -> Iterator[_Filled]:
    """The counts on which all models agree come once, and the others with each model."""
    shared = [field for field in _COUNT_HEADERS if _agree(models, field)]
    for field in shared:
        yield from _count_column(models, field, "")
    for model in models:
        title = one_line(model.title)
        for field in _COUNT_HEADERS:
            if field not in shared:
                yield from _count_column([model], field, title)
        yield from _estimate_columns(model, title, footnotes)


def _agree(models: Sequence[ModelCells], field: Field) -> bool:
    """Whether the models have the same totals, and the same count in each row that they share."""
    if field == "size":
        totals = [
            [m.totals.get(n) for n in ("Observations", "Trials", "Weighted N")] for m in models
        ]
    else:
        totals = [[m.outcome, m.totals.get("Observations"), m.totals.get("Events")] for m in models]
    seen: dict[tuple[Hashable, Hashable], str | None] = {}
    for model in models:
        known = model.counts(field)
        for row in ((key, row) for key, one in model.sections.items() for row in one.entries):
            if seen.setdefault(row, known.get(row)) != known.get(row):
                return False
    return all(one == totals[0] for one in totals)


def _count_column(models: Sequence[ModelCells], field: Field, title: str) -> Iterator[_Filled]:
    cells = {row: Cell(text) for model in models for row, text in model.counts(field).items()}
    if cells:
        yield _Filled(Column(Cell(_COUNT_HEADERS[field]), title), cells, {})


def _estimate_columns(model: ModelCells, title: str, footnotes: _Footnotes) -> Iterator[_Filled]:
    """The estimates, and the p-values if the model has any."""
    estimates: dict[tuple[Hashable, Hashable], Cell] = {}
    pvalues: dict[tuple[Hashable, Hashable], Cell] = {}
    for key, section in (model.sections | model.variances).items():
        marks, pvalue = footnotes.own(key, section), pvalue_text(section.pvalue)
        beside = section.estimate._replace(text=one_line(section.estimate.text))
        estimates[key, None] = beside if pvalue else beside._replace(marks=marks)
        estimates |= {(key, row): entry.estimate for row, entry in section.entries.items()}
        if pvalue:
            pvalues[key, None] = Cell(pvalue, marks=marks)
    header = Cell(model.measure, f"({COVERAGE:.0%} CI)" if model.has_intervals else "")
    yield _Filled(Column(header, title, is_centered=True), estimates, model.totals)
    if pvalues:
        yield _Filled(Column(Cell("p-value"), title), pvalues, {})


def _general_notes(models: Sequence[ModelCells]) -> list[Note]:
    """One paragraph for each set of models that share some notes. A warning stands by itself."""
    paragraphs: dict[tuple[str, str], list[str]] = {}
    for text in dict.fromkeys(text for model in models for text in model.notes):
        titles = [model.title for model in models if text in model.notes]
        prefix = "" if len(titles) == len(models) else f"{', '.join(titles)}: "
        paragraphs.setdefault((prefix, text * text.startswith("Warning")), []).append(text)
    in_order = sorted(paragraphs, key=lambda key: (bool(key[1]), bool(key[0])))
    return [Note(one_line(key[0] + " ".join(paragraphs[key]))) for key in in_order]
