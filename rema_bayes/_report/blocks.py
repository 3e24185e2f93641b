"""What a report is made of, whatever its format."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd


class Heading(NamedTuple):
    text: str


class Paragraph(NamedTuple):
    text: str
    is_caution: bool = False


class Table(NamedTuple):
    caption: str
    cells: pd.DataFrame
    ends_in_total: bool = False


class Picture(NamedTuple):
    caption: str
    png: bytes
    inches: tuple[float, float]


Block = Heading | Paragraph | Table | Picture


class Report(NamedTuple):
    title: str
    subtitle: str
    blocks: Sequence[Block]
    settings: str  # all of the model's, as JSON
    made_with: str

    def numbered(self) -> Iterator[tuple[int, Block]]:
        """Each block, with its count among those of its kind."""
        counts: dict[type, int] = {}
        for block in self.blocks:
            counts[type(block)] = counts.get(type(block), 0) + 1
            yield counts[type(block)], block
