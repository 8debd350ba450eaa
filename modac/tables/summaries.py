"""statsmodels' two kinds of summary, made safe for any text."""

import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd
from statsmodels.iolib import summary as classic
from statsmodels.iolib import summary2
from statsmodels.iolib.table import SimpleTable

from modac.tables import markup


class EscapedTable(SimpleTable):
    """statsmodels writes cells into HTML, LaTeX and CSV as they are; this escapes them."""

    has_header = False

    @classmethod
    def of(cls, table: SimpleTable, header: bool) -> "EscapedTable":
        table.__class__, table.has_header = cls, header
        return table

    def _cells(self) -> markup.Table:
        return [[str(cell.data).strip() for cell in row] for row in self]

    def as_html(self, **fmt_dict: Any) -> str:
        return markup.html_table(self._cells(), self.title, self.has_header)

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        text = markup.latex_table(self._cells(), self.title, self.has_header)
        return text if center else "\n".join(text.splitlines()[1:-1])

    def as_csv(self, **fmt_dict: Any) -> str:
        return markup.csv_table(self._cells(), self.title)


class Summary(classic.Summary):
    """A statsmodels summary, whose `extra_txt` has one note on each line."""

    def _notes(self) -> list[str]:
        return self.extra_txt.splitlines() if self.extra_txt else []

    def as_text(self) -> str:
        tables = classic.summary_return(self.tables, return_fmt="text")
        return "\n".join([tables, *_wrapped(self._notes(), max(map(len, tables.splitlines())))])

    def as_html(self) -> str:
        return "\n".join(t.as_html() for t in self.tables) + markup.html_notes(self._notes())

    def as_latex(self) -> str:
        tables = "\n".join(table.as_latex_tabular() for table in self.tables)
        return tables + markup.latex_notes(self._notes())

    def as_csv(self) -> str:
        notes = markup.csv_table([[note] for note in self._notes()])
        return "\n".join([*(table.as_csv() for table in self.tables), notes])


class Summary2(summary2.Summary):
    """The same for statsmodels' second kind, whose tables are frames."""

    def _parts(self) -> list[tuple[markup.Table, str | None, bool]]:
        parts: list[tuple[markup.Table, str | None, bool]] = []
        for frame, setting in zip(self.tables, self.settings, strict=True):
            style = setting["float_format"]
            rows = [
                [style % v if isinstance(v, float) else str(v) for v in row]
                for row in frame.to_numpy(object)
            ]
            if setting["index"]:
                rows = [[str(name), *row] for name, row in zip(frame.index, rows, strict=True)]
            if setting["header"]:
                rows.insert(0, [""] * setting["index"] + [str(name) for name in frame.columns])
            parts.append((rows, None if parts else self.title, setting["header"]))
        return parts

    def as_html(self) -> str:
        tables = "\n".join(markup.html_table(*part) for part in self._parts())
        return tables + markup.html_notes(self.extra_txt)

    def as_latex(self, label: str = "") -> str:
        tables = [markup.latex_table(rows, None, header) for rows, _, header in self._parts()]
        head = (
            rf"\caption{{{markup.latex_text(self.title or '')}}}"
            + bool(label) * rf"\label{{{label}}}"
        )
        lines = [r"\begin{table}", head, *tables, r"\end{table}"]
        return "\n".join(lines) + markup.latex_notes(self.extra_txt)


def _wrapped(notes: Sequence[str], width: int) -> list[str]:
    return [
        textwrap.fill(note, max(width, 60), subsequent_indent="  ", break_on_hyphens=False)
        for note in notes
    ]


def coefficient_table(frame: pd.DataFrame, alpha: float, use_t: bool) -> SimpleTable:
    """A frame of estimates, errors, statistics, p-values and limits, in statsmodels' layout."""
    values = frame.to_numpy()
    columns = (None, *values[:, :4].T, values[:, 4:])
    table = classic.summary_params(columns, "y", list(frame.index), alpha, use_t)
    return EscapedTable.of(table, True)
