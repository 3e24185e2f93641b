"""Results that take a run of the program to find, and that a fit may hold in place of it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._engine.draws import Draws
from .._engine.estimate import Intervals
from .tables import Result


class Expected(NamedTuple):
    """What each survey is expected to find in each year.

    Its columns are the strata of each survey in turn.
    """

    result: Result  # with the logs of expected values in place of log biomass
    is_known: np.ndarray  # (year, column): false where, say, a covariate has no value
    cvs: np.ndarray  # (observation,): the CV with which each is fitted


class Approximation(NamedTuple):
    """Draws from the Gaussian that approximates a Laplace fit's posterior, in users' terms."""

    draws: Draws
    quantities: Any  # (chain, draw, element) of what the program derives, or None


class StoredProjection(NamedTuple):
    """A saved projection of a user's program, over the fitted years and the next few.

    Its `root` and `basis` are as in `StoredResults`, but cover all those years.
    """

    result: Result
    root: np.ndarray | None
    basis: Result | None


class StoredResults(NamedTuple):
    """The results that a fit was given by a projection, or by a file, which holds no program.

    Any that is None must be computed.
    """

    root: np.ndarray | None = None  # as `Fitted.covariance_root` gives it
    expected: Expected | None = None
    derived: np.ndarray | Intervals | None = None
    approximation: Approximation | None = None
    basis: Result | None = None  # what catch is shared in proportion to, if not biomass
    log_priors: Mapping[str, np.ndarray] | None = None  # by site, as (chain, draw)
    projection: StoredProjection | None = None
