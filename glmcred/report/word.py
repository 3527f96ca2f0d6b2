"""A report as a Word file, from the same description as its HTML."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import docx
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Mm, Pt, RGBColor

from glmcred._version import __version__
from glmcred.charts.marks import BAR, BLUE, INK, MUTED, RED, Chart
from glmcred.plots._figure import draw
from glmcred.report.page import (
    Block,
    Code,
    Facts,
    Heading,
    KeyFigures,
    Notes,
    Page,
    Pairs,
    Text,
    Words,
    numbered,
)
from glmcred.report.tables import HtmlTable

_WIDTH = 178.0  # millimetres between the margins of an A4 page
_DPI = 130  # A chart is printed at two thirds of its size, so this gives about 200 on paper.
_MOST_ROWS = 2_000  # about forty pages; Word is slow to open longer tables
_KEPT_TOGETHER = 25  # rows; a longer table may break across pages
_WIDEST_TEXT = 45  # characters, beyond which a column wraps and gets no more room
_LETTER, _PADDING = 1.9, 4.2  # millimetres, for a wide fallback font and a cell's two margins
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_STYLES = {
    # Points of type, colour, bold, and points of space before and after.
    "Normal": (9.5, INK, False, 0, 5),
    "Title": (22, INK, True, 0, 4),
    "Subtitle": (10, MUTED, False, 0, 6),
    "Heading 1": (14, INK, True, 16, 5),
    "Heading 2": (11.5, BLUE, True, 12, 3),
    "Heading 3": (9.5, INK, True, 8, 2),
    "List Bullet": (9, INK, False, 0, 2),
    "Caption": (8, MUTED, False, 2, 6),
    "Footer": (8, MUTED, False, 0, 0),
    "Verdict": (12, BLUE, True, 0, 5),
    "Alarm": (12, RED, True, 4, 4),
    "Figure": (14, INK, True, 0, 0),
    "Code": (8, INK, False, 0, 0),
    "Cell": (8, INK, False, 1, 1),
    "Number": (8, INK, False, 1, 1),
}


def write_word(page: Page, path: Path) -> None:
    _Writer(page).document.save(str(path))


def _clean(text: str) -> str:
    return _NOT_XML.sub("\ufffd", text)


def _element(tag: str, **attributes: object) -> Any:
    values = {qn(f"w:{name}"): str(value) for name, value in attributes.items()}
    return OxmlElement(f"w:{tag}", values)


def _widths(columns: list[list[str]]) -> list[float]:
    """Room for each column's longest word, and what is left for the columns that would wrap."""
    words = ([len(word) for text in texts for word in text.split()] for texts in columns)
    least = [_PADDING + _LETTER * min(max(each, default=1), _WIDEST_TEXT / 2) for each in words]
    whole = [min(max(map(len, texts[1:]), default=0), 3 * _WIDEST_TEXT) for texts in columns]
    wanted = [max(_PADDING + _LETTER * n - low, 0) for n, low in zip(whole, least, strict=True)]
    share = min(max(_WIDTH - sum(least), 0) / (sum(wanted) or 1), 1)
    return [low + share * more for low, more in zip(least, wanted, strict=True)]


class _Writer:
    def __init__(self, page: Page) -> None:
        self.document: Any = docx.Document()
        self._set_up(page)
        self._paragraph(page.title, "Title")
        self._paragraph(page.subtitle, "Subtitle")
        if page.formula:
            self._paragraph(page.formula, "Code")
        if page.alarms:
            self._paragraph("NOT CONVERGED. Do not price from these figures.", "Alarm")
            self._blocks([Text(alarm) for alarm in page.alarms])
        self._paragraph("Conclusion", "Heading 1")
        self._paragraph(page.verdict, "Verdict")
        self._blocks(page.conclusion)
        sections = numbered(page)
        self._paragraph("Contents", "Heading 1").paragraph_format.page_break_before = True
        for number, section in sections:
            self._paragraph(f"{number}  {section.title}", "Cell")
        for number, section in sections:
            heading = self._paragraph(f"{number}  {section.title}", "Heading 1")
            heading.paragraph_format.page_break_before = number == "Appendix A"
            self._blocks(section.blocks)

    def _set_up(self, page: Page) -> None:
        sheet, styles = self.document.sections[0], self.document.styles
        sheet.page_width, sheet.page_height = Mm(210), Mm(297)
        sheet.left_margin = sheet.right_margin = Mm((210 - _WIDTH) / 2)
        sheet.top_margin, sheet.bottom_margin, sheet.footer_distance = Mm(16), Mm(18), Mm(9)
        for name, (size, colour, bold, before, after) in _STYLES.items():
            if name not in styles:
                styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH).base_style = styles["Normal"]
            font, spacing = styles[name].font, styles[name].paragraph_format
            # The template's theme fonts would win over a name.
            styles[name].element.get_or_add_rPr()._remove_rFonts()
            font.name = "Courier New" if name == "Code" else "Arial"
            font.size, font.bold, font.italic = Pt(size), bold, False
            font.color.rgb = RGBColor.from_string(colour[1:])
            spacing.space_before, spacing.space_after = Pt(before), Pt(after)
            spacing.line_spacing = 1.05
        styles["Number"].paragraph_format.alignment = WD_ALIGN_PARAGRAPH.RIGHT
        about = self.document.core_properties
        about.title, about.author, about.comments = _clean(page.title)[:255], "", ""
        footer = sheet.footer.paragraphs[0]
        footer.text = f"Made by glmcred {__version__} · page "
        footer._p.append(number := _element("fldSimple", instr="PAGE"))
        number.append(footer.add_run("1")._r)

    def _paragraph(self, text: str, style: str = "Normal", within: Any = None) -> Any:
        paragraph = (within or self.document).add_paragraph(_clean(text))
        # By its identifier, since finding a style by name takes a millisecond.
        paragraph._p.style = style.replace(" ", "")
        return paragraph

    def _blocks(self, blocks: Sequence[Block]) -> None:
        for block in blocks:
            match block:
                case Text():
                    self._paragraph(block.text)
                case Heading():
                    self._paragraph(block.text, "Heading 2")
                case Words():
                    self._paragraph(block.title, "Heading 3")
                    style = "Normal" if block.text else "Caption"
                    said = self._paragraph(block.text or block.EMPTY, style)
                    said.paragraph_format.keep_with_next = True
                case Code():
                    for line in block.text.splitlines():
                        self._paragraph(line, "Code")
                case Notes() if block.notes:
                    self._paragraph(block.title, "Heading 3")
                    for note in block.notes:
                        self._paragraph(note, "List Bullet")
                case Facts() if block.facts:
                    # An empty fact is a line to sign on.
                    facts = [[name, text or "\n"] for name, text in block.facts.items()]
                    self._grid(facts, [1, 3], ["Cell", "Cell"])
                    self._paragraph("", "Cell")
                case KeyFigures() if block.figures:
                    self._figures(block)
                case HtmlTable():
                    self._table(block)
                case Chart():
                    self._charts([block])
                case Pairs():
                    charts = [each for each in block.blocks if isinstance(each, Chart)]
                    for at in range(0, len(charts), 2):
                        self._charts(charts[at : at + 2])
                    self._blocks([each for each in block.blocks if not isinstance(each, Chart)])

    def _figures(self, block: KeyFigures) -> None:
        cells = self.document.add_table(1, len(block.figures)).rows[0].cells
        for cell, figure in zip(cells, block.figures, strict=True):
            cell._tc.clear_content()
            cell._tc.get_or_add_tcPr().append(_element("shd", val="clear", fill="F4F6F9"))
            for text, style in zip(figure, ("Cell", "Figure", "Caption"), strict=True):
                self._paragraph(text, style, cell)
        self._paragraph("", "Cell")

    def _charts(self, charts: Sequence[Chart]) -> None:
        row = self.document.add_table(1, len(charts)).rows[0]
        row._tr.get_or_add_trPr().append(_element("cantSplit"))
        for cell, chart in zip(row.cells, charts, strict=True):
            draw(chart).savefig(picture := io.BytesIO(), format="png", dpi=_DPI)
            width = Mm(_WIDTH / 2 - 4 if len(charts) > 1 else 0.56 * _WIDTH)
            shape = cell.paragraphs[0].add_run().add_picture(picture, width=width)
            shape._inline.docPr.set("descr", _clean(chart.title))
            if chart.caption:
                self._paragraph(chart.caption, "Caption", cell)
        self._paragraph("", "Cell")  # Word joins tables that touch.

    def _table(self, table: HtmlTable) -> None:
        if table.title:
            self._paragraph(table.title, "Heading 3")
        size, columns = min(table.size, _MOST_ROWS), table.columns
        rows = [[column.shown(row) for column in columns] for row in range(size)]
        widths = _widths([[c.label, *texts] for c, *texts in zip(columns, *rows, strict=True)])
        styles = ["Cell" if column.decimals is None else "Number" for column in columns]
        bold = {0} if table.marked is None else {0, table.marked + 1}
        self._grid([[column.label for column in columns], *rows], widths, styles, bold)
        cut = f" Only the first {size:,} of {table.size:,} rows are here." * (size < table.size)
        self._paragraph((table.note + cut).strip(), "Caption" if table.note or cut else "Cell")

    def _grid(
        self,
        rows: list[list[str]],
        widths: Sequence[float],
        styles: Sequence[str],
        bold: set[int] | None = None,
    ) -> None:
        """With `bold` rows, the first is a heading, which each page repeats."""
        table = self.document.add_table(0, len(widths))
        table.autofit = False
        rules = _element("tblBorders")
        rules.extend(_element(s, val="single", sz=4, color=BAR[1:]) for s in ("bottom", "insideH"))
        table._tbl.tblPr.find(qn("w:tblLayout")).addprevious(rules)
        sizes = [Mm(_WIDTH * width / sum(widths)) for width in widths]
        for column, size in zip(table.columns, sizes, strict=True):
            column.width = size
        for at, texts in enumerate(rows):
            row = table._tbl.add_tr()
            row.get_or_add_trPr().append(_element("cantSplit"))
            if bold and at == 0:
                row.trPr.append(_element("tblHeader"))
            keep = at == 0 or at + 1 < len(rows) <= _KEPT_TOGETHER
            for text, size, style in zip(texts, sizes, styles, strict=True):
                cell = row.add_tc()
                cell.width, paragraph = size, cell.p_lst[0]
                paragraph.style = style
                if keep:
                    paragraph.pPr.keepNext_val = True
                run = paragraph.add_r()
                run.text = _clean(text)
                if bold and at in bold:
                    run.get_or_add_rPr().append(_element("b"))
