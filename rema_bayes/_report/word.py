"""A report as a Word document, in Word's own styles, so that an author can edit it."""

import datetime
import io
import re
from collections.abc import Iterator, Sequence
from typing import Any
from xml.sax.saxutils import escape

import docx
import numpy as np
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement, parse_xml
from docx.oxml.ns import nsdecls, qn
from docx.shared import Inches, Pt, RGBColor

from .._base.files import FilePath, replacing
from .._results.display import number
from .blocks import SUBSCRIPT, Heading, Paragraph, Picture, Report, Table

MARK = "Written by rema_bayes"  # in the document's properties
_WIDTH, _MOST_HEIGHT = 6.5, 8.2  # inches, within the margins of a letter page
_INCHES_A_LETTER, _CELL_MARGINS = 0.066, 0.18
_WIDE_LETTER = 0.09  # inches a letter, in the font that stands in where there is no Times
_KEPT_WHOLE = 20  # a table with fewer rows than this stays on one page
_LONGEST_LINE, _LONGEST_WORD = 36, 16  # letters, past which a cell wraps
_CELL_STYLE = "Table text"
_CELL = (
    '<w:tc><w:tcPr><w:tcW w:type="dxa" w:w="{twips}"/></w:tcPr>'
    '<w:p><w:pPr><w:pStyle w:val="{style}"/>{settings}</w:pPr>{runs}</w:p></w:tc>'
)


def write_word(report: Report, path: FilePath) -> None:
    document = _new_document(_text(report.title))
    document.add_heading(_text(report.title), 0)
    document.add_paragraph(_text(report.subtitle))
    for count, block in report.for_the_public():
        if isinstance(block, Heading):
            document.add_heading(_text(block.text), block.level)
        elif isinstance(block, Paragraph):
            paragraph = document.add_paragraph()
            paragraph.add_run("Caution. " * block.is_caution).bold = True
            paragraph.add_run(_text(block.text))
        elif isinstance(block, Table):
            _caption(document, "Table", count, block.caption).paragraph_format.keep_with_next = True
            _add_table(document, block)
        else:
            _add_picture(document, block)
            _caption(document, "Figure", count, block.caption)
    document.add_paragraph(report.made_with)
    with replacing(path) as temporary:
        document.save(str(temporary))


def _text(text: str) -> str:
    """Replace with spaces the control codes and other characters that XML cannot hold."""
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", " ", text)


def _new_document(title: str) -> Any:
    document = docx.Document()
    properties, section = document.core_properties, document.sections[0]
    properties.title, properties.author, properties.comments = title[:255], "", MARK
    properties.created = properties.modified = datetime.datetime.now(datetime.UTC)
    _leave_compatibility_mode(document)
    section.left_margin = section.right_margin = Inches(1)
    for name, size in (("Normal", 11), ("Caption", 10)):
        font = document.styles[name].font
        font.name, font.size = "Times New Roman", Pt(size)
    for name in ("Title", "Heading 1", "Heading 2", "Caption"):
        document.styles[name].font.color.rgb = RGBColor(0, 0, 0)
    document.styles["Caption"].font.bold = False
    cell = document.styles.add_style(_CELL_STYLE, 1)
    cell.base_style, cell.font.size = document.styles["Normal"], Pt(9)
    cell.paragraph_format.space_before = cell.paragraph_format.space_after = Pt(1)
    cell.paragraph_format.line_spacing = 1
    footer = section.footer.paragraphs[0]
    footer.alignment = WD_ALIGN_PARAGRAPH.CENTER
    _add_field(footer, "PAGE", "1")
    return document


def _leave_compatibility_mode(document: Any) -> None:
    """Mark the document as current, since python-docx's template is of an old version of Word."""
    (setting,) = document.settings.element.xpath('//w:compatSetting[@w:name="compatibilityMode"]')
    setting.set(qn("w:val"), "15")


def _add_field(paragraph: Any, code: str, shown: str) -> None:
    """Add a field, which is text that Word keeps up to date, as when an author adds a table.

    `code` is Word's instruction, and `shown` is the text until Word updates it.
    """
    for part in ("begin", None, "separate", "", "end"):
        run = paragraph.add_run(shown if part == "" else "")
        if part is None:
            run.element.append(instruction := OxmlElement("w:instrText"))
            instruction.text = code
        elif part:
            run.element.append(OxmlElement("w:fldChar", {qn("w:fldCharType"): part}))


def _caption(document: Any, kind: str, count: int, text: str) -> Any:
    paragraph = document.add_paragraph(f"{kind} ", "Caption")
    _add_field(paragraph, f"SEQ {kind} \\* ARABIC", str(count))
    paragraph.add_run(f". {_text(text)}")
    return paragraph


def _add_picture(document: Any, picture: Picture) -> None:
    width, height = picture.inches
    scale = min(1, _WIDTH / width, _MOST_HEIGHT / height)
    shape = document.add_picture(io.BytesIO(picture.png), Inches(scale * width))
    shape._inline.docPr.set("descr", _text(picture.caption))
    document.paragraphs[-1].paragraph_format.keep_with_next = True


def _add_table(document: Any, block: Table) -> None:
    header = [_text(str(name)) for name in block.cells.columns]
    body = [[_text(number(cell)) for cell in row] for row in block.cells.astype(object).to_numpy()]
    columns = list(zip(*body, strict=True))
    each = list(zip(header, columns, strict=True))
    # In a table of prose, the last column has the long sentences.
    longest = [80 if len(header) < 3 else _LONGEST_LINE] * len(header)
    longest[-1] = 160 if block.is_prose else longest[-1]
    # A heading may wrap between words. So may a cell, in a table that is too wide.
    least = [
        _width(" ".join([name, *cells]).split(), _LONGEST_WORD, _WIDE_LETTER)
        for name, cells in each
    ]
    widths = [
        max(_width([*cells, *name.split()], letters, _INCHES_A_LETTER), unbroken)
        for (name, cells), unbroken, letters in zip(each, least, longest, strict=True)
    ]
    is_numeric = [
        at > 0 and any(re.match(r"[-+]?\d", cell) for cell in cells)
        for at, cells in enumerate(columns)
    ]
    style = document.styles[_CELL_STYLE].style_id
    for chosen in _split_columns(widths, is_yearly=header[0] == "year"):
        table = document.add_table(0, len(chosen), "Table Grid")
        table.autofit = False
        fitted = _fit_to_page(*(np.array(sizes)[chosen] for sizes in (widths, least)))
        for column, width in zip(table.columns, fitted, strict=True):
            column.width = Inches(width)
        for position, texts in enumerate([header, *body]):
            is_bold = position == 0 or (block.ends_in_total and position == len(body))
            on_one_page = "<w:keepNext/>" * (position < len(body) < _KEPT_WHOLE)
            # As XML, since python-docx takes a millisecond over each cell.
            cells = "".join(
                _CELL.format(
                    twips=Inches(width).twips,
                    style=style,
                    settings=on_one_page + '<w:jc w:val="right"/>' * is_numeric[at],
                    runs=_runs(texts[at], is_bold, block.has_symbols),
                )
                for at, width in zip(chosen, fitted, strict=True)
            )
            on_every_page = "<w:trPr><w:tblHeader/></w:trPr>" * (position == 0)
            table._tbl.append(parse_xml(f"<w:tr {nsdecls('w')}>{on_every_page}{cells}</w:tr>"))
        document.add_paragraph()


def _runs(text: str, is_bold: bool, has_symbols: bool) -> str:
    """Write a cell's text as Word's XML, with subscripts for any symbols such as F_OFL."""
    runs = []
    for count, piece in enumerate(SUBSCRIPT.split(text) if has_symbols else [text]):
        font = "<w:b/>" * is_bold + '<w:vertAlign w:val="subscript"/>' * (count % 2)
        content = f'<w:t xml:space="preserve">{escape(piece)}</w:t>'
        runs.append(f"<w:r><w:rPr>{font}</w:rPr>{content}</w:r>")
    return "".join(runs)


def _width(texts: Sequence[str], most_letters: int, letter: float) -> float:
    """Estimate a column's width in inches from its longest text, at `letter` inches a letter."""
    return _CELL_MARGINS + letter * min(max([4, *map(len, texts)]), most_letters)


def _fit_to_page(widths: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Fit the columns' widths to the page, in inches.

    `widths` are those that the columns want, and `least` those that break no word. Only what can
    wrap is squeezed, so that no year or number is broken in two, unless even `least` is too wide.
    """
    if widths.sum() <= _WIDTH or least.sum() >= _WIDTH:
        wanted = widths if widths.sum() <= _WIDTH else least
        return wanted * min(_WIDTH / wanted.sum(), 1.5)
    return least + (widths - least) * (_WIDTH - least.sum()) / (widths - least).sum()


def _split_columns(widths: list[float], is_yearly: bool) -> Iterator[list[int]]:
    """Yield the positions of the columns in each part of a table.

    A yearly table that is too wide goes on below, with its years again. Any other is one part, and
    its cells wrap.
    """
    chosen = [0]
    for at in range(1, len(widths)):
        is_too_wide = sum(widths[column] for column in [*chosen, at]) > _WIDTH
        if is_yearly and len(chosen) > 1 and is_too_wide:
            yield chosen
            chosen = [0]
        chosen.append(at)
    yield chosen
