"""Writing short summaries for people, as text and as HTML."""

import html
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from .._base.errors import Caution
from .._base.from_r import spelt


def number(value: Any) -> str:
    """Write a value for people to read. A float gets three significant digits, or a whole number.

    Missing values are blank, and anything that is not a float is written as it is.
    """
    if value is pd.NA:
        return ""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return ""
    if abs(value) >= 1e12:
        return f"{value:.3g}"
    return f"{value:,.0f}" if abs(value) >= 99.95 or value.is_integer() else f"{value:#.3g}"


def lower_first_letter(title: str) -> str:
    """Lower a title's first letter for the middle of a sentence. Any unit in it keeps its case."""
    return title[:1].lower() + title[1:]


def percentages(shares: Iterable[float]) -> list[str]:
    return [f"{share:.1%}" for share in shares]


def format_table(table: pd.DataFrame) -> pd.DataFrame:
    """Turn every cell of a table into text, with its numbers rounded for reading."""
    return table.astype(object).map(number)


def text_table(table: pd.DataFrame) -> str:
    with pd.option_context("display.max_colwidth", None):
        return format_table(table).to_string(index=False)


def html_table(table: pd.DataFrame) -> str:
    # The classes keep Jupyter from setting names between dollar signs as mathematics.
    with pd.option_context("display.max_colwidth", None):
        return format_table(table).to_html(
            index=False, border=0, classes="tex2jax_ignore mathjax_ignore"
        )


def with_interval(table: pd.DataFrame, estimate: str) -> list[str]:
    """Write each value of the column `estimate` with its interval, if any, as in "5 (3 to 8)"."""
    prefix = "" if estimate == "estimate" else f"{estimate}_"
    rows = table[[estimate, f"{prefix}lower", f"{prefix}upper"]].to_numpy(dtype=float).tolist()
    return [
        number(value)
        if math.isnan(low) and math.isnan(high)
        else f"{number(value)} ({number(low)} to {number(high)})"
        for value, low, high in rows
    ]


def caution_text(message: str) -> str:
    """Write a caution on one line, so that it can be searched for, and wraps to any window."""
    return f"WARNING: {spelt(message)}"


class View(NamedTuple):
    """A summary that can be shown as text or as HTML. Its empty tables are left out."""

    title: str
    cautions: Sequence[Caution]
    reading: Sequence[str]  # what was read from each table
    tables: dict[str, pd.DataFrame]

    def text(self) -> str:
        doubts = (caution_text(caution.message) for caution in self.cautions)
        tables = [
            f"{name}\n{text_table(table)}" for name, table in self.tables.items() if len(table)
        ]
        return "\n\n".join([self.title, *doubts, *self.reading, *tables])

    def html(self) -> str:
        style = "border-left:4px solid #D55E00;padding-left:.6em"
        doubts = [
            f'<p style="{style}"><b>Warning:</b> {html.escape(line)}</p>'
            for _, line in self.cautions
        ]
        tables = [
            f"<p><i>{html.escape(name)}</i></p>{html_table(table)}"
            for name, table in self.tables.items()
            if len(table)
        ]
        title = f"<p><b>{html.escape(self.title)}</b></p>"
        reading = [f"<p>{html.escape(line)}</p>" for line in self.reading]
        content = "".join([title, *doubts, *reading, *tables])
        return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'
