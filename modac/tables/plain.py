"""A `Grid` as text, Markdown and CSV."""

import re
import textwrap

from modac.tables.grid import GAP_LETTERS, Cell, Grid, Line
from modac.tables.markup import csv_table

# Notes are wrapped to the table's width, but no narrower than this.
_LEAST_NOTE_LETTERS = 60
# The signs to which some Markdown gives a meaning within a line. A "<" before a digit opens no tag.
_MARKDOWN_SIGNS = re.compile(r"[\\`*_{}\[\]|#~^$&@!>]|<(?!\d)|:(?=\S)")


def as_text(grid: Grid) -> str:
    """Lay the table out in columns of fixed width."""
    widths = grid.widths()
    for title, span in grid.spans():
        widths[span[0]] += max(len(title) - _span_width(widths, span), 0)
    gap, total = " " * GAP_LETTERS, _span_width(widths, range(len(widths)))

    def row(line: Line) -> str:
        texts = [(gap * line.is_level + line.label.plain).ljust(widths[0])]
        texts += [c.plain.rjust(width) for c, width in zip(line.cells, widths[1:], strict=True)]
        return gap.join(texts)

    rule = "-" * total
    rows = [rule]
    if grid.has_titles:
        spans = [(title, _span_width(widths, span)) for title, span in grid.spans()]
        titles = [title.center(width) for title, width in spans]
        underlines = [("-" if title else " ") * width for title, width in spans]
        rows += [gap.join([" " * widths[0], *texts]) for texts in (titles, underlines)]
    rows += [row(grid.header), rule, *map(row, grid.body), rule]
    if grid.totals:
        rows += [*map(row, grid.totals), rule]
    for note in grid.notes:
        rows += textwrap.wrap(note.plain, max(total, _LEAST_NOTE_LETTERS), break_on_hyphens=False)
    return "\n".join(text.rstrip() for text in rows)


def _span_width(widths: list[int], span: range) -> int:
    return sum(widths[k] for k in span) + GAP_LETTERS * (len(span) - 1)


def _headers(grid: Grid) -> list[str]:
    """The headers with their models' titles, for the formats in which no cell spans columns."""
    titled = (filter(None, (column.model, column.header.plain)) for column in grid.columns)
    return [grid.header.label.text, *map(": ".join, titled)]


def as_markdown(grid: Grid) -> str:
    """Write a table in GitHub's Markdown, which pandoc and Quarto read too."""

    def cell(one: Cell) -> str:
        marks = f"<sup>{one.marks}</sup>" if one.marks else ""
        return _markdown_text(one._replace(marks="").plain) + marks

    def row(line: Line) -> list[str]:
        return ["&emsp;" * line.is_level + cell(line.label), *map(cell, line.cells)]

    aligns = [":--", *(":-:" if column.is_centered else "--:" for column in grid.columns)]
    rows = [list(map(_markdown_text, _headers(grid))), aligns, *map(row, grid.lines[1:])]
    table = "\n".join(f"| {' | '.join(texts)} |" for texts in rows)
    notes = [
        f"<sup>{note.mark}</sup> " * bool(note.mark) + _markdown_paragraph(note.text)
        for note in grid.notes
    ]
    return "\n\n".join([table, *notes]) + "\n"


def _markdown_text(text: str) -> str:
    return _MARKDOWN_SIGNS.sub(r"\\\g<0>", text)


def _markdown_paragraph(text: str) -> str:
    """Also keep a start such as "1. Crude" or "- Crude" from opening a list."""
    return re.sub(r"^(\w*)([.)+-] )", r"\1\\\2", _markdown_text(text))


def as_csv(grid: Grid) -> str:
    """Write the cells as they are printed, and the notes in the first column of further rows.

    A spreadsheet would take "-0.5 (-0.9, -0.1)" for a formula, but not with a printer's minus.
    """
    rows = [_headers(grid)]
    for line in grid.lines[1:]:
        label = " " * GAP_LETTERS * line.is_level + line.label.plain
        rows.append([label, *(cell.with_minus_signs().plain for cell in line.cells)])
    rows += [[note.plain, *[""] * len(grid.columns)] for note in grid.notes]
    return csv_table(rows) + "\n"
