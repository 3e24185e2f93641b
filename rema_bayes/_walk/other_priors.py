"""Running a user's program with other priors than those that it states."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro.primitives import Messenger

from .._priors.families import FAMILIES
from ..parts._data import StockData
from .terms import Site


class _OtherPriors(Messenger):
    """This handler swaps the distributions of some sites for named priors."""

    def __init__(self, priors: Mapping[str, Sequence[Any]]) -> None:
        super().__init__()
        self._priors = priors

    def process_message(self, site: Site) -> None:
        if site["type"] == "sample" and (priors := self._priors.get(site["name"])):
            family, shape = FAMILIES[priors[0].family.key], site["fn"].shape()
            by_element = [
                (p.low, p.high) if family.spans_the_range else p.arguments for p in priors
            ]
            kind = dist.Uniform if family.spans_the_range else family.distribution
            arguments = np.transpose(by_element).reshape(-1, *shape)
            site["fn"] = kind(*arguments).to_event(site["fn"].event_dim)


def run_with_other_priors(
    program: Callable[..., Any], priors: Mapping[str, Sequence[Any]], stock: StockData
) -> None:
    """Run a user's program with other priors at some of its sites.

    Parameters
    ----------
    program
        A NumPyro function of the stock.
    priors
        By site, a named prior for each of its elements. One between limits is flat.
    stock
        The data that the program is given.
    """
    with _OtherPriors(priors):
        program(stock)
