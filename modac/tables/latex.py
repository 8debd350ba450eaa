r"""A `Grid` as LaTeX with booktabs' rules, for ``\input`` into a manuscript."""

import re

from modac.tables.grid import GAP_LETTERS, LABEL_LETTERS, Cell, Grid, Line
from modac.tables.markup import latex_text

LATEX_START = "% A table of modac's."
# The width and height of the text in LaTeX's article class, less some room for a caption.
_LINE_POINTS, _PAGE_POINTS = 345, 530
# A letter's width and a line's height, in units of the size of the type.
_LETTER_WIDTH, _LEADING = 0.5, 1.25
# The sizes of type for a longtable, which cannot be scaled. Beyond them it enters both margins.
_LEAST_POINTS, _LARGEST_POINTS = 6, 9
# About so many letters of a note go on one line.
_NOTE_LETTERS = 80


def as_latex(grid: Grid) -> str:
    """Write a float, or a longtable if the rows need more than a page."""
    stacked = grid.is_wide
    aligns = "@{}l" + "".join("c" if one.is_centered else "r" for one in grid.columns) + "@{}"
    head = [r"\toprule", *_titles(grid), _row(grid.header, stacked), r"\midrule"]
    rows = [_row(_with_minus_signs(line), stacked) for line in grid.body]
    if grid.totals:
        rows += [r"\midrule", *(_row(line, stacked) for line in grid.totals)]
    notes = [
        (rf"\textsuperscript{{{note.mark}}}\," if note.mark else "") + _text(note.text) + r"\par"
        for note in grid.notes
    ]
    if _height(grid) > _PAGE_POINTS:
        size = max(int(_fitting_points(grid)), _LEAST_POINTS)
        return _longtable(aligns, head, rows, notes, size)
    return _float(aligns, head, rows, notes)


def _float(aligns: str, head: list[str], rows: list[str], notes: list[str]) -> str:
    """The table is measured in a box, to shrink it if it must be, and to wrap the notes to it."""
    lines = [
        rf"{LATEX_START} It needs \usepackage{{booktabs,graphicx}}.",
        r"\begin{table}[htbp]",
        r"\centering\small\setlength{\tabcolsep}{4.5pt}",
        r"% \caption{}",
        r"\sbox0{%",
        rf"\begin{{tabular}}{{{aligns}}}",
        *head,
        *rows,
        r"\bottomrule",
        r"\end{tabular}}",
        r"\ifdim\wd0>\linewidth\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi",
        r"\begin{minipage}{\wd0}",
        r"\usebox0\par\smallskip\footnotesize\raggedright",
        *notes,
        r"\end{minipage}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _longtable(aligns: str, head: list[str], rows: list[str], notes: list[str], size: float) -> str:
    lines = [
        rf"{LATEX_START} It needs \usepackage{{booktabs,longtable}}.",
        rf"\begingroup\fontsize{{{size:g}}}{{{_LEADING * size:g}}}\selectfont",
        rf"\setlength{{\tabcolsep}}{{{size / 2:g}pt}}\setlength{{\LTpost}}{{3pt}}",
        r"\setlength{\LTleft}{0pt plus 1fil minus 1fil}\setlength{\LTright}{\LTleft}",
        rf"\begin{{longtable}}{{{aligns}}}",
        *head,
        r"\endhead",
        r"\bottomrule",
        r"\endfoot",
        *rows,
        r"\end{longtable}",
        r"\raggedright",
        *notes,
        r"\endgroup",
    ]
    return "\n".join(lines) + "\n"


def _fitting_points(grid: Grid) -> float:
    """The largest size of type at which the rows fit the line."""
    letters = sum(grid.page_widths) + GAP_LETTERS * len(grid.columns)
    return min(_LINE_POINTS / (_LETTER_WIDTH * letters), _LARGEST_POINTS)


def _height(grid: Grid) -> float:
    """About how many points the table takes as a float, with its notes."""
    doubled = sum(any(cell.interval for cell in line.cells) for line in grid.lines)
    rows = len(grid.lines) + doubled * grid.is_wide
    of_notes = sum(len(note.text) // _NOTE_LETTERS + 1 for note in grid.notes)
    return _LEADING * (rows * _fitting_points(grid) + of_notes * _LARGEST_POINTS)


def _titles(grid: Grid) -> list[str]:
    if not grid.has_titles:
        return []
    spans = list(grid.spans())
    cells = [rf"\multicolumn{{{len(span)}}}{{c}}{{{_text(title)}}}" for title, span in spans]
    rules = [rf"\cmidrule(l){{{span.start + 1}-{span.stop}}}" for title, span in spans if title]
    return [" & ".join(["", *cells]) + r" \\", " ".join(rules)]


def _with_minus_signs(line: Line) -> Line:
    return line._replace(cells=tuple(cell.with_minus_signs() for cell in line.cells))


def _row(line: Line, stacked: bool) -> str:
    label = _cell(line.label, stacked)
    if len(line.label.plain) > LABEL_LETTERS:
        width = _LETTER_WIDTH * (LABEL_LETTERS - GAP_LETTERS * line.is_level)
        label = rf"\parbox[t]{{{width:g}em}}{{\raggedright {label}\strut}}"
    # After a rule, booktabs would read an opening bracket as an option.
    label = (r"\quad " if line.is_level else "{}") + label
    return " & ".join([label, *(_cell(cell, stacked) for cell in line.cells)]) + r" \\"


def _cell(cell: Cell, stacked: bool) -> str:
    text, interval = _text(cell.text), _text(cell.interval)
    marks = rf"\textsuperscript{{{cell.marks}}}" if cell.marks else ""
    if stacked and interval:
        return rf"\begin{{tabular}}[t]{{@{{}}c@{{}}}}{text}{marks}\\{interval}\end{{tabular}}"
    return f"{text} {interval}".strip() + marks


def _text(text: str) -> str:
    """Also keep two hyphens from becoming a dash."""
    return re.sub(r"-(?=-)", "-{}", latex_text(text))
