"""For NUTS, strata that the biomass survey sees only as a sum.

The sum is then well known and its split is not, so the states lie along a narrow, curved ridge.
They are standardised together, as if the ridge were straight, and are then bent back onto it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._base.arrays import Array
from .._engine.draws import Medians, medians_of_draws
from .._spec.spec import Spec
from .data import Data


class Ridge(NamedTuple):
    """This describes the ridge along which joined strata lie.

    Its arrays are empty for a model with no such sums.
    """

    # (year, panel, member, member): the surveys' precision, over its row sums' geometric mean
    coupling: Array
    members: Array  # (year, stratum, member): the strata that are in one row with this one
    shares: Array  # theirs of that row's sum, at the reference states. Zero for padding
    neighbours: Array  # (2, year, stratum): the stratum's surveyed years before and after
    nearness: Array  # the weight of each in a straight line between them

    def measure_bend(self, deviations: Array) -> Array:
        """Measure how far each sum of strata lies above its linear approximation.

        This depends only on differences within a sum, and moves all of it, so has no Jacobian.

        Parameters
        ----------
        deviations : (year, stratum)
            Log biomass less the reference states.

        Returns
        -------
        array (year, stratum)
            The excess on the log scale, interpolated between each stratum's surveyed years.
        """
        years, strata = np.indices(deviations.shape)
        of_members = deviations[years[..., None], self.members]
        of_members -= jnp.sum(self.shares * of_members, axis=-1, keepdims=True)
        excess = jnp.log(jnp.sum(self.shares * jnp.exp(of_members), axis=-1))
        return jnp.sum(self.nearness * excess[self.neighbours, strata], axis=0)


def choose_panels(data: Data) -> tuple[Array, Array]:
    """Choose the sets of strata that are standardised together.

    Parameters
    ----------
    data
        The program and its observations, as compiled code has them.

    Returns
    -------
    panels : (panel, member)
        Positions of strata. Correlated steps put them all in one panel.
    place : (stratum,)
        Each stratum's position in the flattened panels.
    """
    all_strata = np.arange(data.shape[1])
    return (
        (all_strata[None], all_strata)
        if data.has_correlated_steps
        else (data.panels, data.panel_place)
    )


def make_blank_ridge(data: Data) -> Ridge:
    """Make a ridge of zeros in the shapes that `build_ridge` gives for this data."""
    years, strata = data.shape if data.has_joined_strata else (0, 0)
    panels, width = np.shape(choose_panels(data)[0])
    members = np.zeros((years, strata, data.rows.strata.shape[1]), np.uint32)
    neighbours = np.zeros((2, years, strata), np.uint32)
    coupling = np.zeros((years, panels, width, width))
    return Ridge(coupling, members, 0.0 * members, neighbours, 0.0 * neighbours)


def build_ridge(
    spec: Spec, data: Data, states: np.ndarray, information: np.ndarray, shares: np.ndarray
) -> Ridge:
    """Describe the ridge of the joined strata near some reference states.

    Parameters
    ----------
    spec
        The model.
    data
        The program and its observations, as compiled code has them.
    states : (year, stratum)
        The reference log biomass.
    information : (row,)
        Each padded row's precision about its log mean.
    shares : (row, member)
        Each member's share of the biomass that the row sums.

    Returns
    -------
    Ridge
        The ridge, which is empty if no strata are joined.
    """
    if not data.has_joined_strata:
        return make_blank_ridge(data)
    rows, (panels, place) = data.rows, choose_panels(data)
    precision = 1e-12 * np.eye(np.shape(panels)[1]) + make_blank_ridge(data).coupling
    panel, member = np.divmod(np.asarray(place)[rows.strata], np.shape(panels)[1])
    cells = rows.year[:, None, None], panel[..., None], member[..., None], member[:, None]
    np.add.at(precision, cells, information[:, None, None] * shares[..., None] * shares[:, None])
    scale = np.sqrt(precision.sum(axis=-1))

    members, of_members = (np.array(array) for array in make_blank_ridge(data)[1:3])
    members[:], of_members[..., 0] = np.arange(data.shape[1])[:, None], 1
    for year, parts in _list_joined_rows(spec):
        members[year, parts, : len(parts)] = parts
        of_members[year, parts, : len(parts)] = np.exp(
            states[year, parts] - np.logaddexp.reduce(states[year, parts])
        )
    coupling = precision / scale[..., None] / scale[..., None, :]
    return Ridge(coupling, members, of_members, *_interpolate_between_surveys(spec, len(states)))


def _list_joined_rows(spec: Spec) -> list[tuple[int, list[int]]]:
    """List the positions of the year and the strata of each sum in the biomass survey."""
    survey = spec.surveys[0]
    rows = zip(survey.year.tolist(), survey.stratum.tolist(), strict=True)
    parts = survey.parts_of_sums
    return [(year - spec.years[0], parts[at]) for year, at in rows if at in parts]


def _interpolate_between_surveys(spec: Spec, years: int) -> tuple[np.ndarray, np.ndarray]:
    """Find the weights that draw straight lines between each stratum's surveyed years.

    Before a first survey, and after a last, the line is level.

    Parameters
    ----------
    spec
        The model.
    years
        The number of years to cover.

    Returns
    -------
    neighbours : (2, year, stratum)
        The positions of the surveyed years before and after.
    nearness : (2, year, stratum)
        The weight of each.
    """
    survey, shape = spec.surveys[0], (2, years, len(spec.strata))
    neighbours, nearness = np.zeros(shape, np.uint32), np.zeros(shape)
    for at, name in enumerate(spec.strata):
        holders = [row for row, parts in enumerate(survey.covers.values()) if name in parts]
        surveyed = survey.year[np.isin(survey.stratum, holders)] - spec.years[0]
        count = np.interp(np.arange(years), surveyed, np.arange(len(surveyed)))
        neighbours[..., at] = surveyed[np.array([np.floor(count), np.ceil(count)], int)]
        nearness[..., at] = 1 - count % 1, count % 1
    return neighbours, nearness


def scale_medians_to_sums(spec: Spec, states: np.ndarray, precise: Medians) -> Medians:
    """Scale the medians of joined strata so that they add up to the median of their sum.

    Their medians would sink as the split grew less certain, though the survey has seen the sum. The
    factor is found only in surveyed years, so that skipping a survey earns no catch.

    Parameters
    ----------
    spec
        The model.
    states : (chain, draw, year, stratum)
        The draws of log biomass.
    precise
        Medians from the draws' Gaussians. These miss the bend, so serve only for the other strata.

    Returns
    -------
    Medians
        The medians (year, stratum) of all strata, with their Monte Carlo errors.
    """
    if not (rows := _list_joined_rows(spec)):
        return precise
    plain, is_joined = medians_of_draws(states), np.zeros(len(spec.strata), bool)
    plain_rows = np.vstack([plain.states[None], plain.errors])
    factors = np.zeros_like(plain_rows)
    for year, parts in rows:
        is_joined[parts] = True
        whole = medians_of_draws(np.logaddexp.reduce(states[:, :, year, parts], axis=-1)[..., None])
        of_medians = np.logaddexp.reduce(plain.states[year, parts])
        shares = np.exp(plain.states[year, parts] - of_medians)
        factors[0, year, parts] = whole.states - of_medians
        factors[1:, year, parts] = whole.errors - plain.errors[:, year, parts] @ shares[:, None]
    neighbours, nearness = _interpolate_between_surveys(spec, states.shape[2])
    scaled = plain_rows + (nearness * factors[:, neighbours, np.arange(len(is_joined))]).sum(axis=1)
    return Medians(
        np.where(is_joined, scaled[0], precise.states),
        np.where(is_joined, scaled[1:], precise.errors),
    )
