"""A report as one self-contained web page."""

import base64
from importlib import resources

import jinja2

from .._files import FilePath, write_text
from .._results.display import html_table
from .blocks import Report


def write_page(report: Report, path: FilePath) -> None:
    source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    page = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined).render(
        report=report,
        blocks=[(type(block).__name__, count, block) for count, block in report.numbered()],
        as_html=html_table,
        encoded=lambda png: base64.b64encode(png).decode(),
    )
    write_text(path, page)
