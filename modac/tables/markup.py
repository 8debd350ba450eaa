"""Tables as HTML, LaTeX and CSV, in which a user's text stays text."""

import html
import re
import unicodedata
from collections.abc import Sequence

Table = Sequence[Sequence[str]]

_GREEK = "alpha beta gamma delta epsilon eta theta kappa mu nu pi rho sigma tau phi chi psi omega"
# pdflatex stops at these signs, which the names of variables often have.
_MATHEMATICS = {
    "\N{MINUS SIGN}": "-",
    "\N{MULTIPLICATION SIGN}": r"\times",
    "≤": r"\leq",
    "≥": r"\geq",
    "≠": r"\neq",
    "λ": r"\lambda",
    "Δ": r"\Delta",
    **{unicodedata.lookup(f"greek small letter {name}"): "\\" + name for name in _GREEK.split()},
}
_LATEX = {
    **{sign: rf"\ensuremath{{{command}}}" for sign, command in _MATHEMATICS.items()},
    "`": r"\textasciigrave{}",
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a row's end, LaTeX would read these as an option of the line break.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
    "\r": " ",
    **{sign: "\\" + sign for sign in "&%$#_{}"},
}
# A spreadsheet takes these for values, though they start with a sign: numbers as any country
# writes them, such as -1,5 or -1 234.5 or -5%, and a lone sign.
_VALUE = re.compile(
    r"""\ *(?:[+-]|[+-]?inf(?:inity)?|
        [+-]? [$€£¥]? [.,]?\d (?:[\d.,]|[\ '\xa0\u202f]\d{3})* (?:e[+-]?\d+)? (?:\ ?[%$€£¥])?
    )\ *""",
    re.IGNORECASE | re.VERBOSE,
)


def html_text(text: str) -> str:
    return without_math(html.escape(text))


def without_math(markup: str) -> str:
    """A notebook typesets what stands between two $ or after a backslash, but not across tags."""
    return re.sub(r"[$\\]", r"<span>\g<0></span>", markup)


def latex_text(text: str) -> str:
    return text.translate(str.maketrans(_LATEX))


def spreadsheet_text(text: str) -> str:
    """Mark text that a spreadsheet would run as a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return "'" + text if risky and not _VALUE.fullmatch(text) else text


def csv_cell(text: str, delimiter: str = ",") -> str:
    """A text as one field. The csv module would leave a bare carriage return unquoted."""
    text = spreadsheet_text(text)
    if any(sign in text for sign in (delimiter, '"', "\n", "\r")):
        return '"' + text.replace('"', '""') + '"'
    return text


def html_table(rows: Table, title: str | None, header: bool) -> str:
    lines = ['<table class="simpletable">']
    if title:
        lines.append(f"<caption>{html_text(title)}</caption>")
    for index, row in enumerate(rows):
        tags = ["th" if _is_label(index, j, header) else "td" for j in range(len(row))]
        cells = (f"<{tag}>{html_text(cell)}</{tag}>" for tag, cell in zip(tags, row, strict=True))
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return "\n".join([*lines, "</table>"])


def _is_label(row: int, column: int, header: bool) -> bool:
    return (row == 0 or column == 0) if header else column % 2 == 0


def latex_table(rows: Table, title: str | None, header: bool) -> str:
    aligns = "".join("l" if _is_label(1, j, header) else "r" for j in range(len(rows[0])))
    lines = [" & ".join(map(latex_text, row)) + r" \\" for row in rows]
    if header:
        lines.insert(1, r"\hline")
    caption = [rf"\textbf{{{latex_text(title)}}}\par\smallskip"] if title else []
    body = [rf"\begin{{tabular}}{{{aligns}}}", r"\hline", *lines, r"\hline", r"\end{tabular}"]
    return "\n".join([r"\begin{center}", *caption, *body, r"\end{center}"])


def csv_table(rows: Table, title: str | None = None) -> str:
    return "\n".join(",".join(map(csv_cell, row)) for row in ([[title], *rows] if title else rows))


def html_notes(notes: Sequence[str]) -> str:
    return "".join(f"\n<p>{html_text(note)}</p>" for note in notes)


def latex_notes(notes: Sequence[str]) -> str:
    return "".join(f"\n\n\\noindent {latex_text(note)}" for note in notes)
