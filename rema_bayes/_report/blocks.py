"""The blocks that a report is made of, and the writing of them as one self-contained web page."""

import base64
import re
from collections.abc import Iterator, Sequence
from importlib import resources
from typing import Any, NamedTuple

import jinja2
import pandas as pd

from .._base.files import FilePath, write_text
from .._results.display import html_table
from .public import without_code

SUBSCRIPT = re.compile(r"(?<=\b[FB])_(OFL|ABC|ref)\b")


class Heading(NamedTuple):
    text: str
    for_public: str | None = None  # the text for Word, if different
    level: int = 1


class Paragraph(NamedTuple):
    text: str
    is_caution: bool = False
    for_public: str | None = None  # the text for Word, if different; "" leaves the paragraph out


class Table(NamedTuple):
    caption: str
    cells: pd.DataFrame
    ends_in_total: bool = False
    is_prose: bool = False
    # Whether to give subscripts to symbols such as F_OFL. Not if a user's text could pass for one.
    has_symbols: bool = False


class Picture(NamedTuple):
    caption: str
    png: bytes
    inches: tuple[float, float]


Block = Heading | Paragraph | Table | Picture


class Report(NamedTuple):
    """The contents of a report, from which both the web page and the Word document are written."""

    title: str
    subtitle: str
    cautions: Sequence[Paragraph]
    review: Sequence[Block]
    body: Sequence[Block]
    settings: str  # all of the model's, as JSON
    made_with: str

    def for_the_author(self) -> Iterator[tuple[int, Block]]:
        """Yield the web page's blocks, each with its number among those of its kind."""
        return _numbered(self.cautions, [*self.review, *self.body])

    def for_the_public(self) -> Iterator[tuple[int, Block]]:
        """Yield the Word document's numbered blocks, which have no code, and the review last."""
        return _numbered([*_public(self.cautions)], [*_public([*self.body, *self.review])])


def _public(blocks: Sequence[Block]) -> Iterator[Block]:
    """Give each block its text for the public, and drop those for which that is empty."""
    for block in blocks:
        if not isinstance(block, Heading | Paragraph) or block.for_public is None:
            yield block
        elif block.for_public:
            yield block._replace(text=block.for_public)


def _numbered(cautions: Sequence[Block], rest: Sequence[Block]) -> Iterator[tuple[int, Block]]:
    """Number the blocks of each kind from 1, with any cautions first under their own heading."""
    counts: dict[type, int] = {}
    for block in (*[Heading("Cautions")] * bool(cautions), *cautions, *rest):
        counts[type(block)] = counts.get(type(block), 0) + 1
        yield counts[type(block)], block


def message(text: str, is_caution: bool = False) -> Paragraph:
    """Make a paragraph of one of the package's messages, whose code is left out for Word."""
    return Paragraph(text, is_caution, without_code(text))


def side_by_side(columns: list[tuple[Any, list[Any]]]) -> pd.DataFrame:
    """Make a table from (name, values) pairs.

    Unlike a dict's keys, the names may repeat, as when an area is called "year".
    """
    return pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1)


def _as_html(table: Table) -> str:
    text = html_table(table.cells)
    return SUBSCRIPT.sub(r"<sub>\1</sub>", text) if table.has_symbols else text


def write_page(report: Report, path: FilePath) -> None:
    source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    page = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined).render(
        report=report,
        blocks=[(type(block).__name__, count, block) for count, block in report.for_the_author()],
        as_html=_as_html,
        encoded=lambda png: base64.b64encode(png).decode(),
    )
    write_text(path, page)
