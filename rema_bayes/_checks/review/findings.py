"""What the review finds, as figures. `wording.py` alone makes sentences of them."""

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from ..._spec.spelling import Change
from ..misfits import Misfit


class Effect(NamedTuple):
    """Relative changes in max ABC, or in biomass where there is none."""

    total: float
    area: str  # that moves most
    of_area: float


class Variant(NamedTuple):
    """A change to the model, as it turned out when fitted."""

    change: Change
    effect: Effect
    needs_map: bool  # because its fit by mle is unsound


class Finding(NamedTuple):
    figures: Any  # one of the records below
    value: float = math.nan  # it fails above its limit
    limit: float = math.nan
    is_borderline: bool = False
    remedy: Variant | None = None  # whose fit is sound, and passes this check
    tried: int = 0  # changes, in seeking one
    withheld: str = ""  # why the remedy is not offered all the same: a key of the wording's
    # Where the data cannot choose: by what is supposed wrong, the fit on that supposition.
    readings: Mapping[str, Variant | None] = MappingProxyType({})
    also_mended_by: Sequence[Variant] = ()  # the remedies of other checks
    outlier: "Suspect | None" = None  # that another check fails on, and the remedy leaves in

    @property
    def offered(self) -> Variant | None:
        return None if self.withheld else self.remedy

    @property
    def checked(self) -> bool:
        return not isinstance(self.figures, DoesNotApply | Unanswered | LeftTo)

    @property
    def passed(self) -> bool:
        if not self.checked:
            return isinstance(self.figures, DoesNotApply)
        return bool(self.value <= self.limit)

    @property
    def failed(self) -> bool:
        return self.checked and not self.passed


class DoesNotApply(NamedTuple):
    reason: str  # a key of the wording's


class Unanswered(NamedTuple):
    reason: str  # a key of the wording's
    error: str = ""  # the message of the error that stopped it


class LeftTo(NamedTuple):
    """The figure is past its limit, but another check has found the cause."""

    check: str  # or "wilder", for whichever check has a more extreme estimate
    figures: Any


class Convergence(NamedTuple):
    method: str
    values: Mapping[str, float]  # of every diagnostic
    failed: Sequence[str]
    messages: Sequence[str]  # of those that failed


class Suspect(NamedTuple):
    """An estimate that may be wild, or may drive the advice."""

    survey: str
    stratum: str
    is_one_of_several: bool  # strata
    year: int
    sds: float  # from what the others predict
    limit: float  # that chance allows
    is_borderline: bool
    effect: Effect  # of leaving it out


class Scatter(NamedTuple):
    failed: Sequence[Sequence[Misfit]]  # for each survey, what is to blame, the worst first
    worst: Misfit
    without: Suspect | None  # a wild estimate, which would also pass for scatter


class Disagreement(NamedTuple):
    failed: Sequence[Misfit]  # the worst of each index
    worst: Misfit
    surveys_beside_break: int | None  # on the side of the worst's year that has fewer
    without: Suspect | None
    is_one_index: bool


class Oddest(NamedTuple):
    suspect: Suspect


class Zeros(NamedTuple):
    misfit: Misfit
    zeros: int


class Leaning(NamedTuple):
    judged: Suspect
    most: Suspect  # on which the advice leans


class Priors(NamedTuple):
    alternatives: int
    kind: str  # this and the next two are of the one that matters most
    how: str
    change: float


class AgainstMle(NamedTuple):
    change: float
    has_same_priors: bool  # so that only the approximation differs
    at_limits: Sequence[Any]  # parameters


class Retrospective(NamedTuple):
    peels: int
    rho: float


class Forecasts(NamedTuple):
    forecasts: int
    surveys: int
    misses: int


class SelfTest(NamedTuple):
    replicates: int
    bias: float
    coverage: float


class Hauls(NamedTuple):
    checks: int
    failed: Sequence[Any]  # rows of their table
