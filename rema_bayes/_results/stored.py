"""Results that take a run of the program to find, and that a fit may hold in its place."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._engine.draws import Draws
from .._engine.estimate import Intervals
from .tables import Result


class Expected(NamedTuple):
    """What each survey is expected to find. Its columns are the strata of each survey in turn."""

    result: Result  # with the logs of expected values in place of log biomass
    is_known: np.ndarray  # (year, column): a covariate, for one, is known only where surveyed
    cvs: np.ndarray  # with which each observation is fitted


class Approximation(NamedTuple):
    """Draws from a Laplace fit's Gaussian."""

    draws: Draws
    quantities: Any  # (chain, draw, element) of what the program derives, or None


class StoredProjection(NamedTuple):
    """A program's next few years, after those that were fitted."""

    result: Result
    root: np.ndarray | None
    basis: Result | None


class StoredResults(NamedTuple):
    """From a file, which holds no program, or from a projection. What is None must be computed."""

    root: np.ndarray | None = None  # as `Fitted.root` gives it
    expected: Expected | None = None
    derived: np.ndarray | Intervals | None = None
    approximation: Approximation | None = None
    basis: Result | None = None  # what catch is shared in proportion to, if not biomass
    log_priors: Mapping[str, np.ndarray] | None = None  # by site, as (chain, draw)
    projection: StoredProjection | None = None
