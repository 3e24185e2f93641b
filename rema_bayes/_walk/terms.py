"""Running a program at given values, and sorting what it says into the terms of its density."""

import threading
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from numpyro import handlers
from numpyro.primitives import Messenger

from .._base.arrays import Array, Numbers, as_key
from .._base.errors import InputError
from .._spec.program import STATES
from ..parts._data import StockData, SurveyData
from ..parts._likelihood import Likelihood
from ..parts._walk import Onward, RandomWalk, nearest_gaussian

Site = dict[str, Any]  # as NumPyro's handlers see it
# NumPyro keeps one stack of handlers for all threads.
_one_at_a_time = threading.RLock()


class Terms(NamedTuple):
    """These are the terms of a program's log density, before any weights are applied."""

    values: Array  # of the parameters, on their own scales
    other: Array  # the log density of their priors, the first year, and any site without a part
    steps: Array  # (year - 1,) log densities
    surveys: tuple[tuple[Array, ...], ...]  # the arguments of each one's likelihood, by row
    # A Gaussian near each step: (year - 1, stratum), and for correlated steps a matrix a year.
    step_mean: Array
    step_precision: Array
    derived: Array  # deterministic sites and random effects, end to end
    effect_centres: Array  # the means of the random effects' own distributions


class _Supply(Messenger):
    """This handler gives each latent site its value, and refuses sites that cannot be fitted."""

    def __init__(self, program: Callable[..., Any], choose: Callable[[Site], Array]) -> None:
        super().__init__(program)
        self._choose = choose

    def process_message(self, site: Site) -> None:
        if site["type"] in ("param", "mutable"):
            raise InputError(
                f"{site['name']!r} is a numpyro.{site['type']}, which would never be estimated. "
                "Declare it with numpyro.sample. If you want it to have no prior, give it the "
                "distribution dist.ImproperUniform."
            )
        if site["type"] == "control_flow":
            raise InputError(
                "NumPyro's scan and cond are not supported. Sample all years' values as one site, "
                "and use jax.lax.scan or jnp.where on them."
            )
        if site["type"] == "sample" and site["value"] is None:
            site["value"], site["is_latent"] = self._choose(site), True


def run(
    program: Callable[..., Any],
    stock: StockData,
    choose: Callable[[Site], Array],
    kinds: tuple[str, ...] = ("sample",),
) -> dict[str, Site]:
    """Run a program once with chosen values for its latent sites, and record its sites.

    Parameters
    ----------
    program
        A NumPyro function of the stock.
    stock
        The data that the program is given.
    choose
        A function from a latent site to the value that it is to take.
    kinds
        The types of site to keep.

    Returns
    -------
    dict
        The sites by name, in the order in which the program reached them.
    """
    with _one_at_a_time:
        sites = handlers.trace(_Supply(program, choose)).get_trace(stock)
    return {name: site for name, site in sites.items() if site["type"] in kinds}


def is_observed_by_a_part(site: Site | None, survey: SurveyData) -> bool:
    """Tell whether a site observes a survey through one of the likelihoods in `parts`.

    It must use the survey's own values and weight, so that refits can change them.

    Parameters
    ----------
    site
        The site that has the survey's name, or None if there is none.
    survey
        The survey as the program was given it.

    Returns
    -------
    bool
        Whether it does.
    """
    return (
        site is not None
        and site["type"] == "sample"
        and isinstance(site["fn"], Likelihood)
        and site["fn"].batch_shape in ((), (1,), survey.value.shape)
        and site["value"] is survey.value
        and site["scale"] is survey.weight
    )


def compute_log_density(site: Site) -> Array:
    """Compute a site's log density at its value, times its scale and summed to one number."""
    scale = 1.0 if site["scale"] is None else site["scale"]
    return jnp.sum(scale * site["fn"].log_prob(site["value"]))


def select_other_sites(sites: Mapping[str, Site], stock: StockData) -> dict[str, Site]:
    """Select the sample sites that are neither the walk nor a survey observed by a part.

    Parameters
    ----------
    sites
        The sites of one run of the program, by name.
    stock
        The data that the program is given.

    Returns
    -------
    dict
        By name, the priors, random effects, factors and directly observed sites.
    """
    surveys = [
        name for name, s in stock.surveys.items() if is_observed_by_a_part(sites.get(name), s)
    ]
    return {
        name: site
        for name, site in sites.items()
        if site["type"] == "sample" and name not in (STATES, *surveys)
    }


def collect_terms(
    sites: Mapping[str, Site], stock: StockData, values: Array, other: Array, weight: Numbers = 1.0
) -> Terms:
    """Sort the sites of one run of a program into the terms of its log density.

    Parameters
    ----------
    sites
        The sites of one run of the program, by name.
    stock
        The data that the program is given.
    values
        The parameters on their own scales, as one vector. It is passed on unchanged.
    other : scalar
        The log density of all but the walk and the surveys that parts observe.
    weight
        The weight of the first year's density, beyond any that the program gives it.

    Returns
    -------
    Terms
        The terms, with the first year's density added to `other`. `derived` and `effect_centres`
        are empty.
    """

    def read_arguments(survey: SurveyData) -> tuple[Array, ...]:
        site = sites.get(survey.name)
        given = site["fn"].arguments() if site and is_observed_by_a_part(site, survey) else (0, 1)
        return tuple(jnp.broadcast_to(jnp.asarray(a, float), survey.value.shape) for a in given)

    states, scale = sites[STATES]["value"], sites[STATES]["scale"]
    walk: RandomWalk = sites[STATES]["fn"]
    steps = walk.log_prob_by_year(states)
    steps = steps if scale is stock.walk_weight else steps * scale / stock.walk_weight
    other += weight * scale * walk.log_prob_of_start(states)
    surveys = tuple(map(read_arguments, stock.surveys.values()))
    step_mean, step_precision = walk.by_year(states, nearest_gaussian)
    empty = jnp.zeros(0)
    return Terms(values, other, steps, surveys, step_mean, step_precision, empty, empty)


def simulate_walk_forward(
    run_with: Callable[[Callable[[Site], Array]], object], key: Array, *arguments: Array
) -> Onward:
    """Simulate log biomass after a given year, from the random walk inside a program.

    Parameters
    ----------
    run_with
        A function that runs the program. It takes a function from the walk's site to its value.
    key : (2,)
        A random key.
    *arguments
        The rest of what `RandomWalk.simulate_forward` takes: the last known log biomass
        (stratum,), the position of its year, and shocks (year, stratum).

    Returns
    -------
    Onward
        Arrays of shape (year, stratum).
    """
    walks: list[Onward] = []

    def draw_states(site: Site) -> Array:
        walks.append(site["fn"].simulate_forward(as_key(key), *arguments))
        return walks[0].drawn

    run_with(draw_states)
    return walks[0]
