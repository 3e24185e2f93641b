"""ADMB's rwout.rep: blocks of numbers, each under its name."""

import re

import numpy as np

from ..._errors import InputError
from .contents import Contents, Series, are_years, as_float

_CUT = "The file may be cut short or edited: run ADMB again."


def is_report(text: str) -> bool:
    return re.search(r"(?m)^\s*(yrs_srv|srv_est)\s*$", text) is not None


def read_report(text: str, origin: str) -> Contents:
    blocks = _blocks(text, origin)

    def block(name: str) -> list[list[float]]:
        if not blocks.get(name):
            raise InputError(f"{origin}: has no block {name!r}. {_CUT}")
        return blocks[name]

    def years(name: str) -> np.ndarray:
        found = np.concatenate(block(name))
        if not are_years(found):
            raise InputError(f"{origin}, block {name!r}: is not a list of rising years. {_CUT}")
        return found.astype(int)

    def matrix(name: str, count: int, width: int | None = None) -> np.ndarray:
        rows = block(name)
        rows = [[value] for value in rows[0]] if len(rows) == 1 and count > 1 else rows
        if len(rows) != count or {len(row) for row in rows} != {width or len(rows[0])}:
            raise InputError(
                f"{origin}, block {name!r}: should have {count} years of every stratum. {_CUT}"
            )
        return np.array(rows)

    def series(suffix: str) -> Series:
        own = years(f"yrs_srv{suffix}")
        values = matrix(f"srv_est{suffix}", len(own))
        sd_log = matrix(f"srv_sd{suffix}", len(own), values.shape[1])
        with np.errstate(over="ignore"):
            return Series(own, values, np.sign(sd_log) * np.sqrt(np.expm1(sd_log**2)))

    biomass, fitted = series(""), years("yrs")
    has_index = any(name.endswith("_LL") for name in blocks)
    states = [
        matrix(name, fitted[-1] - fitted[0] + 1, biomass.values.shape[1])
        for name in ("biomsd", "biomsd.sd")
    ]
    if not (np.abs(states) < 300).all():
        raise InputError(
            f"{origin}, block 'biomsd': ADMB's estimates are not finite. Read its .dat file "
            "instead."
        )
    return Contents(
        int(fitted[0]),
        int(fitted[-1]),
        biomass,
        series("_LL") if has_index else None,
        q_count=sum(map(len, blocks.get("log_q_LL", []))) or None,
        log_biomass=states[0],
        sd_log_biomass=states[1],
    )


def _blocks(text: str, origin: str) -> dict[str, list[list[float]]]:
    found: list[tuple[str, list[list[float]]]] = [("", [])]
    for number, line in enumerate(text.split("\n"), 1):
        words = line.partition("#")[0].split() if line.lstrip().startswith("#") else line.split()
        try:
            found[-1][1].extend([list(map(as_float, words))] if words else [])
        except ValueError:
            if len(words) > 1 or not words[0][0].isalpha():
                raise InputError(
                    f"{origin}, line {number}: is neither a block's name nor numbers. {_CUT}"
                ) from None
            found.append((words[0], []))
    blocks: dict[str, list[list[float]]] = {}
    for name, rows in found:
        if repr(blocks.setdefault(name, rows)) != repr(rows):
            raise InputError(
                f"{origin}: has two different blocks named {name!r}, as if it held several stocks "
                "or runs. Give each its own file."
            )
    return blocks
