"""Records of what the review finds, as figures. `wording.py` alone makes sentences of them."""

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from ..._spec.spelling import Change
from ..misfits import Misfit


class Effect(NamedTuple):
    """The relative changes in max ABC that a refit makes, or in biomass where there is no ABC."""

    total: float
    area: str  # the area that changes most
    of_area: float


class Variant(NamedTuple):
    """A change to the model's settings, with its effect on the advice when it was fitted."""

    change: Change
    effect: Effect
    needs_map: bool  # whether it was fitted by map, because its fit by mle is unsound


class Finding(NamedTuple):
    """The answer to one question of the review, with any remedy for a failure."""

    figures: Any  # one of the records below
    value: float = math.nan  # the check fails if this is above the limit
    limit: float = math.nan
    is_borderline: bool = False
    remedy: Variant | None = None  # a change whose fit is sound, and passes this check
    tried: int = 0  # the number of changes that were tried in seeking a remedy
    withheld: str = ""  # why the remedy is not offered, as a key of `_WITHHELD` in wording.py
    # Where the data cannot choose between explanations: a fit under each, by what it blames.
    readings: Mapping[str, Variant | None] = MappingProxyType({})
    also_mended_by: Sequence[Variant] = ()  # the remedies of other checks that mend this one too
    outlier: "Suspect | None" = None  # an estimate that fails another check, and the remedy keeps

    @property
    def offered(self) -> Variant | None:
        """The remedy, unless there is a reason to withhold it."""
        return None if self.withheld else self.remedy

    @property
    def checked(self) -> bool:
        """Whether this check gave a verdict of its own."""
        return not isinstance(self.figures, DoesNotApply | Unanswered | LeftTo)

    @property
    def passed(self) -> bool:
        """Whether the check passed or does not apply. One with no verdict has not passed."""
        if not self.checked:
            return isinstance(self.figures, DoesNotApply)
        return bool(self.value <= self.limit)

    @property
    def failed(self) -> bool:
        return self.checked and not self.passed


class DoesNotApply(NamedTuple):
    """The reason why a question does not arise for this fit, which counts as a pass."""

    reason: str  # a key of `_REASONS` in wording.py


class Unanswered(NamedTuple):
    """The reason why a question could not be answered, which is neither a pass nor a failure."""

    reason: str  # a key of `_REASONS` in wording.py
    error: str = ""  # the message of the error that stopped it


class LeftTo(NamedTuple):
    """A figure that is past its limit, but whose cause another check has found."""

    check: str  # that other check, or "wilder" for whichever has a more extreme estimate
    figures: Any


class Convergence(NamedTuple):
    """The results of a fit's diagnostics."""

    method: str
    values: Mapping[str, float]  # of every diagnostic
    failed: Sequence[str]
    messages: Sequence[str]  # of those that failed


class Suspect(NamedTuple):
    """A survey estimate that may be an outlier, or may drive the advice."""

    survey: str
    stratum: str
    is_one_of_several: bool  # whether its survey has several strata
    year: int
    sds: float  # how far it is above what the other estimates predict
    limit: float  # the most SDs that chance allows
    is_borderline: bool
    effect: Effect  # of leaving it out


class Scatter(NamedTuple):
    """The figures on whether each survey scatters as much as its CVs say."""

    failed: Sequence[Sequence[Misfit]]  # each failing survey's groups to blame, worst first
    worst: Misfit
    without: Suspect | None  # an outlier that was left out, since it would also pass for scatter


class Disagreement(NamedTuple):
    """The figures on whether each index keeps in step with the biomass survey."""

    failed: Sequence[Misfit]  # the worst misfit of each index that fails
    worst: Misfit
    surveys_beside_break: int | None  # biomass surveys on the sparser side of `worst.year`
    without: Suspect | None  # an outlier that was left out
    is_one_index: bool


class Oddest(NamedTuple):
    """The estimate that the check for outliers reports."""

    suspect: Suspect


class Zeros(NamedTuple):
    """The figures of a group of rows that has more zeros than the model expects."""

    misfit: Misfit
    zeros: int


class Leaning(NamedTuple):
    """The figures on whether the advice depends on an outlier."""

    judged: Suspect  # the estimate on which the check passes or fails
    most: Suspect  # the estimate on which the advice depends most


class Priors(NamedTuple):
    """The figures on how much other priors would change the advice."""

    alternatives: int
    kind: str  # of parameter. This and the next two describe the alternative that matters most
    how: str  # "halved", "doubled" or "wider"
    change: float


class AgainstMle(NamedTuple):
    """The figures on how the advice by maximum likelihood differs from the posterior's."""

    change: float
    has_same_priors: bool  # so that only the approximation differs
    at_limits: Sequence[Any]  # the parameters that maximum likelihood puts at a boundary


class Retrospective(NamedTuple):
    """The number of retrospective refits, and Mohn's rho over them."""

    peels: int
    rho: float


class Forecasts(NamedTuple):
    """The counts of forecasts, of their years, and of estimates outside their 95% intervals."""

    forecasts: int
    surveys: int
    misses: int


class SelfTest(NamedTuple):
    """The bias and coverage of the last year's biomass, in refits of simulated stocks."""

    replicates: int
    bias: float
    coverage: float


class Hauls(NamedTuple):
    """The results of the predictive checks of a spatial model."""

    checks: int
    failed: Sequence[Any]  # the rows of the checks' table that failed
