"""A `Grid` as HTML. Its styles are inline, so that they survive a notebook and a paste."""

from modac.tables.grid import Cell, Grid, Line
from modac.tables.markup import html_text

HTML_START = (
    '<!DOCTYPE html>\n<meta charset="utf-8">\n<meta name="generator" content="modac table">'
)

_TABLE = "border-collapse:collapse;border-top:2px solid;font-variant-numeric:tabular-nums"
_CELL = "padding:0.2em 0.7em;font-weight:normal"
_THIN_RULE, _THICK_RULE = "border-bottom:1px solid", "border-bottom:2px solid"
_NO_STRIPES = '<tr style="background:none">'
# With max-width at 0, a long note wraps to the table's width and does not widen it.
_NOTE = "text-align:left;font-size:0.85em;max-width:0;white-space:normal"


def as_html(grid: Grid) -> str:
    """Write the ``table`` element."""
    head = [_titles(grid)] if grid.has_titles else []
    head.append(_row(grid, grid.header, _THIN_RULE, is_header=True))
    parts = [f'<table style="{_TABLE}">', "<thead>", *head, "</thead>"]
    sections = [lines for lines in (grid.body, grid.totals) if lines]
    for lines in sections:
        rule = _THICK_RULE if lines is sections[-1] else _THIN_RULE
        rows = [_row(grid, line, "") for line in lines[:-1]] + [_row(grid, lines[-1], rule)]
        parts += ["<tbody>", *rows, "</tbody>"]
    parts.append("<tfoot>")
    for note in grid.notes:
        text = f"<sup>{note.mark}</sup> " * bool(note.mark) + html_text(note.text)
        cell = _element("td", text, _NOTE, f' colspan="{len(grid.columns) + 1}"')
        parts.append(f"{_NO_STRIPES}{cell}</tr>")
    return "\n".join([*parts, "</tfoot>", "</table>"])


def as_page(grid: Grid) -> str:
    """Write a whole page that holds the table."""
    return f"{HTML_START}\n<title>Regression table</title>\n{as_html(grid)}\n"


def _element(tag: str, content: str, style: str, attributes: str = "") -> str:
    return f'<{tag}{attributes} style="{_CELL};{style}">{content}</{tag}>'


def _content(cell: Cell) -> str:
    marks = f"<sup>{cell.marks}</sup>" if cell.marks else ""
    return html_text(cell._replace(marks="").plain) + marks


def _titles(grid: Grid) -> str:
    cells = ["<td></td>"]
    for title, span in grid.spans():
        underlined = f'<div style="{_THIN_RULE}">{html_text(title)}</div>' if title else ""
        cells.append(_element("th", underlined, "text-align:center", f' colspan="{len(span)}"'))
    return f"{_NO_STRIPES}{''.join(cells)}</tr>"


def _row(grid: Grid, line: Line, rule: str, is_header: bool = False) -> str:
    tag, scope = ("th", ' scope="col"') if is_header else ("td", "")
    style = "text-align:left;" + "padding-left:1.9em;" * line.is_level + rule
    cells = [_element("th", _content(line.label), style, scope or ' scope="row"')]
    for column, cell in zip(grid.columns, line.cells, strict=True):
        align = "center" if column.is_centered else "right"
        content = _content(cell if is_header else cell.with_minus_signs())
        cells.append(_element(tag, content, f"text-align:{align};white-space:nowrap;{rule}", scope))
    return f"{_NO_STRIPES}{''.join(cells)}</tr>"
