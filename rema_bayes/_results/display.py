"""Short summaries for people, as text and as HTML."""

import html
import math
import textwrap
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from .._errors import FitWarning

if TYPE_CHECKING:
    from .._advice.assessed import Assessed

# Below this, whole numbers would hide most of an area's advice.
_WHOLE_FROM = 20


def number(value: Any) -> str:
    if value is pd.NA:
        return ""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return ""
    if abs(value) >= 1e12:
        return f"{value:.3g}"
    return f"{value:,.0f}" if abs(value) >= 99.95 or value.is_integer() else f"{value:#.3g}"


def readable(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype(object).map(number)


def text_table(table: pd.DataFrame) -> str:
    with pd.option_context("display.max_colwidth", None):
        return readable(table).to_string(index=False)


def html_table(table: pd.DataFrame) -> str:
    # The classes keep Jupyter from setting names between dollar signs as mathematics.
    with pd.option_context("display.max_colwidth", None):
        return readable(table).to_html(
            index=False, border=0, classes="tex2jax_ignore mathjax_ignore"
        )


def with_interval(table: pd.DataFrame, estimate: str, lower: str, upper: str) -> list[str]:
    rows = table[[estimate, lower, upper]].to_numpy(dtype=float).tolist()
    return [f"{number(value)} ({number(low)} to {number(high)})" for value, low, high in rows]


def rounded_harvest(assessed: "Assessed", natural_mortality: Any = None) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # summaries show them
        exact = assessed.harvest(natural_mortality)
        if exact["max_abc"].iloc[-1] < _WHOLE_FROM:
            return exact
        return assessed.harvest(natural_mortality, whole_tonnes=True)


def advice(assessed: "Assessed", unit: str, with_catch: bool = True) -> pd.DataFrame:
    """The last year by area. Biomass and its shares are the same for any natural mortality."""
    table = rounded_harvest(assessed, None if with_catch else 1.0)
    columns = {
        "area": table["area"],
        "year": table["year"],
        "share": [f"{share:.1%}" for share in table["share"]],
        f"biomass ({unit})": with_interval(table, "biomass", "biomass_lower", "biomass_upper"),
    }
    if with_catch:
        columns["OFL"] = table["ofl"]
        columns["max ABC"] = with_interval(table, "max_abc", "max_abc_lower", "max_abc_upper")
    return pd.DataFrame(columns).iloc[-1 if len(table) == 2 else 0 :]


class View(NamedTuple):
    title: str
    doubts: Sequence[str]
    tables: dict[str, pd.DataFrame]

    def text(self) -> str:
        doubts = [
            textwrap.fill(f"WARNING: {line}", 100, subsequent_indent="  ") for line in self.doubts
        ]
        tables = [
            f"{name}\n{text_table(table)}" for name, table in self.tables.items() if len(table)
        ]
        return "\n\n".join([self.title, *doubts, *tables])

    def html(self) -> str:
        style = "border-left:4px solid #D55E00;padding-left:.6em"
        doubts = [
            f'<p style="{style}"><b>Warning:</b> {html.escape(line)}</p>' for line in self.doubts
        ]
        tables = [
            f"<p><i>{html.escape(name)}</i></p>{html_table(table)}"
            for name, table in self.tables.items()
            if len(table)
        ]
        title = f"<p><b>{html.escape(self.title)}</b></p>"
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">{"".join([title, *doubts, *tables])}</div>'
        )
