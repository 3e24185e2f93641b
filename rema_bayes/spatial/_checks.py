"""Residuals and a predictive check, which ask whether the hauls look like draws from the fit.

Both use draws of the fields. The fields' most likely values follow the hauls, so about those even a
wrong model would fit too well.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .._base import options as _options
from .._base.progress import waiting
from .._checks.predictive import COLUMNS, tail_row
from .._checks.residuals import ALL_STRATA
from .._engine.compiled import bind, in_batches
from .._results.fitted import Fitted
from .._spec.parameters import GIVEN_PARAMETERS
from ._catchability import parse_catchability
from ._geometry import nearest_cells
from ._marginal import expected_catches
from ._parameters import LOGNORMAL
from ._problem import SpatialProblem, conditional_at
from ._stock import stock_of

# The tail in which a check fails. It is wider than the random walk's, since fields fitted to the
# hauls pull each p-value towards a half.
TAIL = 0.025
SKEW = "skew of the residuals"
_AT_ONCE = 100  # draws
_LARGEST = 0.01  # the share of the hauls that count as the largest catches
_ENDS = 0.1  # the share of hauls in the best places, and in the worst, by the chance of a catch
_SMALLEST_TAIL = 1e-300


class Expected(NamedTuple):
    """The distribution of each haul's catch, under each draw of the fields.

    `chance` is the chance of a catch, and `mean` is its mean if there is one. Both have the shape
    (draw, haul). `cv` (draw, 1) and `family` also describe a catch that is not zero.
    """

    chance: np.ndarray
    mean: np.ndarray
    cv: np.ndarray
    family: str

    @property
    def _of_logs(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and SD of the log of a lognormal catch."""
        variance = np.log1p(self.cv**2)
        return np.log(self.mean) - variance / 2, np.sqrt(variance)

    def sample(self, random: np.random.Generator) -> np.ndarray:
        if self.family == LOGNORMAL:
            sizes = random.lognormal(*self._of_logs)
        else:
            sizes = random.gamma(self.cv**-2, self.mean * self.cv**2)
        return sizes * (random.random(self.chance.shape) < self.chance)

    def larger(self, catch: np.ndarray) -> np.ndarray:
        """Compute the chance that a catch which is not zero is larger than the given one."""
        if self.family == LOGNORMAL:
            centre, sd = self._of_logs
            with np.errstate(divide="ignore"):
                return special.ndtr((centre - np.log(catch)) / sd)
        scaled = catch / (self.mean * self.cv**2)
        larger, is_caught = np.ones_like(scaled), scaled > 0
        shape = np.broadcast_to(self.cv**-2, scaled.shape)
        larger[is_caught] = special.gammaincc(shape[is_caught], scaled[is_caught])
        return larger


def _score(tail: np.ndarray) -> np.ndarray:
    """Find the standard normal value that has this chance of being exceeded."""
    return -special.ndtri(np.clip(tail, _SMALLEST_TAIL, 1 - 1e-16))


def _make_sampler(fit: Fitted) -> Callable[[int, np.random.Generator], Expected]:
    """Make a function that draws the fields, and gives the hauls' distributions under each draw.

    It takes the number of draws and a generator. The parameters stay at the fit's point estimates.
    """
    problem = SpatialProblem.of(stock_of(fit), GIVEN_PARAMETERS)
    conditional, factor = conditional_at(problem, fit.result.point()[0])
    kernel = bind(expected_catches, (problem.data, conditional.unconstrained))

    def draw(count: int, random: np.random.Generator) -> Expected:
        chance, mean, cv = in_batches(kernel, conditional.mean + factor.deviations(count, random))
        return Expected(chance, mean, cv, problem.data.family)

    return draw


def residuals(fit: Fitted, seed: int) -> pd.DataFrame:
    """Tabulate each haul's randomised quantile residual, under one draw of the fields.

    An empty haul's quantile is drawn uniformly from within the chance of being empty.
    """
    stock, random = stock_of(fit), np.random.default_rng(_options.seed(seed))
    with waiting("Finding the residuals"):
        expected, catch = _make_sampler(fit)(1, random), stock.hauls.catch
    spread = (catch == 0) * (1 - expected.chance) * random.random(len(catch))
    (tail,) = expected.chance * expected.larger(catch) + spread
    table = stock.observations().drop(columns="area_swept")
    areas = stock.area_of_cell[nearest_cells(stock.hauls, stock.grid)]
    table.insert(0, "area", np.array(stock.strata)[areas].tolist())
    table[stock.covariates] = stock.hauls.matrix
    names = parse_catchability(fit.settings.get("catchability"))
    table = table.assign(**dict(zip(names, stock.hauls.catchability, strict=True)))
    return table.assign(residual=_score(tail))


def predictive_check(fit: Fitted, count: int, seed: int) -> pd.DataFrame:
    """Compare statistics of the hauls with those of `count` surveys simulated from the fit."""
    hauls, count = stock_of(fit).hauls, _options.whole("draws", count, 100, 10**6)
    random, parts = np.random.default_rng(_options.seed(seed)), []
    with waiting("Simulating hauls"):
        draw = _make_sampler(fit)
        for start in range(0, count, _AT_ONCE):
            expected = draw(min(_AT_ONCE, count - start), random)
            both = np.stack(np.broadcast_arrays(hauls.catch, expected.sample(random)))
            parts.append(dict(_compute_statistics(both, expected, hauls.year)))
    years = len(np.unique(hauls.year))
    rows = []
    for group, statistic in parts[0]:
        both = np.hstack([part[group, statistic] for part in parts])
        tail = TAIL if group == ALL_STRATA else TAIL / years
        rows.append(("fitted", "hauls", group, statistic, *tail_row(both, tail)))
    return pd.DataFrame(rows, columns=COLUMNS)


def _compute_statistics(
    catches: np.ndarray, expected: Expected, years: np.ndarray
) -> Iterator[tuple[tuple[str, str], np.ndarray]]:
    """Compute the statistics of the predictive check, for all years together and for each year.

    Parameters
    ----------
    catches : (2, draw, haul)
        The observed catches, and then the simulated ones.
    expected
        The hauls' distributions under each draw.
    years : (haul,)
        Each haul's year.

    Yields
    ------
    key
        The group of hauls, and the name of the statistic.
    values : (2, draw)
        The statistic of the observed catches, and then of the simulated ones.
    """
    is_empty, largest = catches == 0, max(5, round(_LARGEST * len(years)))
    low, high = np.quantile(expected.chance, [_ENDS, 1 - _ENDS], axis=1, keepdims=True)
    is_likely, is_unlikely = expected.chance >= high, expected.chance <= low
    sizes = np.where(is_empty, 0.0, _score(expected.larger(catches)))
    yield (ALL_STRATA, "zeros"), is_empty.sum(axis=-1)
    yield (ALL_STRATA, "zeros in the best places"), (is_empty & is_likely).sum(axis=-1)
    yield (ALL_STRATA, "zeros in the worst places"), (is_empty & is_unlikely).sum(axis=-1)
    yield (ALL_STRATA, "largest catch"), catches.max(axis=-1)
    yield (ALL_STRATA, "mean of the largest catches"), np.sort(catches)[..., -largest:].mean(-1)
    yield (ALL_STRATA, "largest residual"), sizes.max(axis=-1)
    # A few giant catches raise the fitted CV until they look usual, but leave the rest too alike.
    cubes = sizes * (sizes**2 - 3)
    yield (ALL_STRATA, SKEW), cubes.sum(-1) / np.maximum((~is_empty).sum(-1), 1)
    for year in np.unique(years):
        yield (str(year), "zeros"), is_empty[..., years == year].sum(axis=-1)
        yield (str(year), "largest catch"), catches[..., years == year].max(axis=-1)
