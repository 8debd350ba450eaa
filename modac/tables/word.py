"""A `Grid` as a Word document. python-docx, which is optional, loads on first use."""

import io
from typing import TYPE_CHECKING

from modac.tables.grid import Cell, Grid, Line

if TYPE_CHECKING:
    from docx.document import Document
    from docx.table import Table, _Cell, _Row
    from docx.text.paragraph import Paragraph

# Word puts its user's name here, so a file that still has this one was not edited.
LAST_WRITER = "modac table"

_FONT, _POINTS, _LEAST_POINTS = "Times New Roman", 10, 8
# Rather than take smaller type than this, a table runs into the margin.
_TINY_POINTS = 6
# A digit is half as wide as the type is high. A little more leaves room for capitals.
_LETTER_WIDTH = 0.52
# The margins of the page, the indent of a level, and Word's two margins of a cell, in points.
_MARGIN, _INDENT, _PADDING = 72, 10, 11
# The points between the margins that both A4 and Letter paper have.
_UPRIGHT_ROOM, _TURNED_ROOM = 450, 648
# The thickness of rules, in eighths of a point.
_THICK, _THIN = 8, 4


def as_word(grid: Grid) -> bytes:
    """Write a document that holds the table, with horizontal rules only, and then the notes."""
    try:
        import docx
    except ImportError:
        raise ImportError(
            "A Word file needs python-docx: install it, or modac's 'word' extra."
        ) from None
    from docx.shared import Pt

    document = docx.Document()
    properties = document.core_properties
    properties.author, properties.comments, properties.last_modified_by = "", "", LAST_WRITER
    points, widths = _fit_to_page(document, grid)
    table = document.add_table(0, len(widths))
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Pt(width)
    _fill(table, grid)
    for place, note in enumerate(grid.notes):
        paragraph = document.add_paragraph()
        paragraph.paragraph_format.space_before = Pt(0 if place else 4)
        if note.mark:
            paragraph.add_run(f"{note.mark} ").font.superscript = True
        paragraph.add_run(note.text)
        for run in paragraph.runs:
            run.font.size = Pt(points - 1)
    file = io.BytesIO()
    document.save(file)
    return file.getvalue()


def _fit_to_page(document: "Document", grid: Grid) -> tuple[int, list[float]]:
    """Set the type and the page, and give the size of the type and the columns' widths in points.

    The type shrinks until the table fits. Where that would be too small, the page is turned.
    """
    from docx.enum.section import WD_ORIENT
    from docx.shared import Pt

    page = document.sections[0]
    page.left_margin = page.right_margin = Pt(_MARGIN)
    # Each column's text, in units of the size of the type.
    needs = [_LETTER_WIDTH * letters for letters in grid.page_widths]
    room = _UPRIGHT_ROOM - _PADDING * len(needs)
    if room / sum(needs) < _LEAST_POINTS:
        room += _TURNED_ROOM - _UPRIGHT_ROOM
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    largest = max(room / sum(needs), _TINY_POINTS)
    points = min(int(largest), _POINTS)

    style = document.styles["Normal"]
    style.font.name = _FONT
    style.font.size = Pt(points)
    style.paragraph_format.space_before = style.paragraph_format.space_after = Pt(1)
    style.paragraph_format.line_spacing = 1
    return points, [need * largest + _PADDING for need in needs]


def _fill(table: "Table", grid: Grid) -> None:
    head = [_add_titles(table, grid)] if grid.has_titles else []
    head.append(_add_line(table, grid, grid.header, are_numbers=False))
    body = [_add_line(table, grid, line) for line in grid.body]
    totals = [_add_line(table, grid, line) for line in grid.totals]
    rules = [(head[0], "top", _THICK), (head[-1], "bottom", _THIN)]
    rules += [(body[-1], "bottom", _THIN)] if totals else []
    rules += [((totals or body)[-1], "bottom", _THICK)]
    for row, side, thickness in rules:
        for cell in row.cells:
            _draw_rule(cell, side, thickness)
    for row in (*head, *body, *totals):
        _set_row_flag(row, "w:cantSplit")
    for row in head:
        _set_row_flag(row, "w:tblHeader")  # repeats it on each page


def _add_titles(table: "Table", grid: Grid) -> "_Row":
    from docx.enum.text import WD_ALIGN_PARAGRAPH

    row = table.add_row()
    cells = row.cells
    for title, span in grid.spans():
        paragraph = cells[span[0]].merge(cells[span[-1]]).paragraphs[0]
        if title:
            _underline(paragraph)
            paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
            paragraph.add_run(title)
    return row


def _add_line(table: "Table", grid: Grid, line: Line, are_numbers: bool = True) -> "_Row":
    from docx.enum.text import WD_ALIGN_PARAGRAPH as Align
    from docx.shared import Pt

    row = table.add_row()
    first, *others = (cell.paragraphs[0] for cell in row.cells)
    first.paragraph_format.left_indent = Pt(_INDENT * line.is_level)
    _write(first, line.label)
    for paragraph, column, cell in zip(others, grid.columns, line.cells, strict=True):
        paragraph.alignment = Align.CENTER if column.is_centered else Align.RIGHT
        _write(paragraph, cell.with_minus_signs() if are_numbers else cell, grid.is_wide)
    return row


def _write(paragraph: "Paragraph", cell: Cell, stacked: bool = False) -> None:
    paragraph.add_run(("\n" if stacked else " ").join(filter(None, (cell.text, cell.interval))))
    if cell.marks:
        paragraph.add_run(cell.marks).font.superscript = True


# python-docx has no methods for rules and repeated headers, so these write Word's XML.


def _draw_rule(cell: "_Cell", side: str, thickness: int) -> None:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    properties = cell._tc.get_or_add_tcPr()
    borders = properties.find(qn("w:tcBorders"))
    if borders is None:
        borders = OxmlElement("w:tcBorders")
        properties.append(borders)
    if borders.find(qn(f"w:{side}")) is None:  # a row lists a merged cell once for each column
        borders.append(OxmlElement(f"w:{side}", _rule(thickness)))


def _underline(paragraph: "Paragraph") -> None:
    """A paragraph's rule stops short of the cell's edges, and so sets the titles apart."""
    from docx.oxml import OxmlElement

    borders = OxmlElement("w:pBdr")
    borders.append(OxmlElement("w:bottom", _rule(_THIN)))
    paragraph._p.get_or_add_pPr().append(borders)


def _rule(thickness: int) -> dict[str, str]:
    from docx.oxml.ns import qn

    return {qn("w:val"): "single", qn("w:sz"): str(thickness), qn("w:color"): "000000"}


def _set_row_flag(row: "_Row", name: str) -> None:
    from docx.oxml import OxmlElement

    row._tr.get_or_add_trPr().append(OxmlElement(name))
