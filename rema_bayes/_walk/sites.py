"""A user's latent sites: their shapes and supports, where each starts, and what to call it."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import biject_to, constraints

from .._base.arrays import Array, Numbers
from .._base.errors import InputError
from .._priors.families import FAMILIES, family_of
from .._priors.reading import true_range
from .._spec.parameters import SHARED_GROUP
from .._spec.program import RESERVED, STATES, Element, Quantity
from ..parts._data import StockData
from ..parts._grouped import GroupPriors
from ..parts._walk import IS_EFFECT, RandomWalk
from .terms import Site, run

# A slope or correlation of exactly zero would hide what it links, and can be a saddle.
_NUDGE, _SHOVE = 1e-3, 0.3


class Latent(NamedTuple):
    """This is what is kept of one latent site of a user's program."""

    start: np.ndarray  # unconstrained
    true_support: Any  # where NumPyro states a wider one; otherwise None
    is_effect: bool
    is_hierarchical: bool = False  # whether its prior's spread depends on other sites

    def build_transform(self, site: Site) -> Any:
        """Build the map from unconstrained numbers to the values that the site allows."""
        return biject_to(self.true_support or site["fn"].support)

    def extends(self, other: "Latent") -> bool:
        """Tell whether this site can stand for another, when a program runs over more years.

        Parameters
        ----------
        other
            The same site in the shorter program.

        Returns
        -------
        bool
            True if both are of one sort and shape. Only a random effect's axes may be longer.
        """
        shape, other_shape = self.start.shape, other.start.shape
        if self.is_effect and other.is_effect and len(shape) == len(other_shape):
            return bool(np.greater_equal(shape, other_shape).all())
        return self.is_effect == other.is_effect and shape == other_shape


def find_sites(
    program: Callable[..., Any], stock: StockData, states: np.ndarray
) -> tuple[dict[str, Latent], list[Element], dict[str, Site]]:
    """Run a user's program to find its latent sites and where each should start.

    What differs in a second run, at other values, depends on parameters or on biomass.

    Parameters
    ----------
    program
        A NumPyro function of the stock.
    stock
        The data that the program is given.
    states : (year, stratum)
        A rough log biomass to run it with.

    Returns
    -------
    latent
        The parameters and random effects, by the name of their site.
    elements
        One for each number in the parameters' sites.
    sites
        All sample and deterministic sites at the start, by name.
    """
    latent: dict[str, Latent] = {}
    random = np.random.default_rng(0)

    def choose_start(site: Site) -> Array:
        _check_site(site)
        if site["name"] == STATES:
            return jnp.asarray(states)
        support = _find_true_support(site)
        transform = biject_to(support or site["fn"].support)
        start = _choose_start(site, transform)
        start += _NUDGE * random.uniform(0.5, 1, start.shape) * np.minimum(measure_spread(site), 1)
        latent[site["name"]] = Latent(start, support, IS_EFFECT in site["infer"])
        return jnp.asarray(transform(latent[site["name"]].start))

    def choose_elsewhere(site: Site) -> Array:
        if site["name"] == STATES:
            return jnp.asarray(states + _SHOVE * random.random(states.shape))
        start, support, *_ = latent[site["name"]]
        if support and not _have_same_bounds(support, _find_true_support(site) or constraints.real):
            raise InputError(
                f"the bounds of {site['name']!r} depend on other parameters, and NumPyro loses "
                "such bounds when a distribution is transformed. Sample the untransformed value, "
                "and transform it yourself in the program."
            )
        moved = start + _SHOVE * random.uniform(0.5, 1, start.shape)
        return jnp.asarray(biject_to(support or site["fn"].support)(moved))

    first = run(program, stock, choose_start, ("sample", "deterministic"))
    if not first.get(STATES, {}).get("is_latent"):
        raise InputError(
            f"the program samples no site {STATES!r}. Add {STATES} = parts.random_walk(stock, "
            "step), with a step such as dist.Normal(0, process_error)."
        )
    second = run(program, stock, choose_elsewhere)
    elements = [
        element
        for name, site in latent.items()
        if not site.is_effect
        for element in _list_elements(first[name], second[name], site.true_support, stock)
    ]
    for name, site in latent.items():
        latent[name] = site._replace(is_hierarchical=_spread_differs(first[name], second[name]))
    return latent, elements, first


def find_centre(site: Site) -> Array:
    """Find where a site's values gather as its spread shrinks.

    Parameters
    ----------
    site
        A sample site that has its value.

    Returns
    -------
    array
        Its mean on the unconstrained scale, in the unconstrained shape. It is zero where there is
        no finite mean.
    """
    transform, centre = biject_to(site["fn"].support), jnp.zeros(())
    with contextlib.suppress(NotImplementedError):
        centre = transform.inv(jnp.broadcast_to(site["fn"].mean, jnp.shape(site["value"])))
    shape = transform.inverse_shape(jnp.shape(site["value"]))
    return jnp.broadcast_to(jnp.where(jnp.isfinite(centre), centre, 0), shape)


def measure_spread(site: Site) -> np.ndarray:
    """Measure the SD of a site whose values have no limits.

    Parameters
    ----------
    site
        A sample site.

    Returns
    -------
    array
        SDs that broadcast to its shape. They are 1 if it has limits, or no finite variance.
    """
    prior, one = _unwrap(site["fn"]), np.ones(())
    if prior.support not in (constraints.real, constraints.real_vector):
        return one
    try:
        return np.nan_to_num(np.sqrt(np.asarray(prior.variance)), nan=1, posinf=1)
    except NotImplementedError:
        return one


def _spread_differs(site: Site, moved: Site) -> bool:
    """Tell whether the spread of a site's prior depends on other sites.

    A prior that other sites only shift is not hierarchical.

    Parameters
    ----------
    site, moved
        The site at the start, and in a run at other values.

    Returns
    -------
    bool
        Whether the variance differs. Where none is defined, any change in the density counts.
    """
    if isinstance(site["fn"], GroupPriors):
        return False
    priors = [_unwrap(version["fn"]) for version in (site, moved)]
    before, after = (prior.log_prob(site["value"]) for prior in priors)
    if np.array_equal(before, after, equal_nan=True):
        return False
    try:
        return not np.array_equal(*(prior.variance for prior in priors))
    except NotImplementedError:
        return True


def list_quantities(sites: Mapping[str, Site], stock: StockData) -> list[Quantity]:
    """List the deterministic sites and random effects, which a fit reports beside parameters.

    Parameters
    ----------
    sites
        The sites of one run of the program, by name.
    stock
        The data that the program is given.

    Returns
    -------
    list of Quantity
        Each one's name, shape and labels.
    """
    quantities = []
    for name, site in sites.items():
        if site["type"] == "deterministic" or IS_EFFECT in site["infer"]:
            shape, is_effect = np.shape(site["value"]), site["type"] == "sample"
            quantities.append(
                Quantity(name, shape, _label_axes(site, shape, stock, guess=True), is_effect)
            )
    return quantities


def is_linked(prior: dist.Distribution) -> bool:
    """Tell whether a distribution's elements are drawn together, as those of a walk are."""
    return bool(_unwrap(prior).event_shape)


def steps_are_normal(states: Site) -> bool:
    """Tell whether the steps at the walk's site are independent normals."""
    walk = states["fn"]
    step = walk.step if walk.step_after is None else walk.step_after(states["value"][0])
    return isinstance(_unwrap(step), dist.Normal)


def read_mask(prior: dist.Distribution) -> Any:
    """Read which elements of a distribution count in the density: a mask, or True for all."""
    if isinstance(prior, dist.MaskedDistribution):
        return prior._mask & read_mask(prior.base_dist)
    return read_mask(prior.base_dist) if isinstance(prior, dist.ExpandedDistribution) else True


def _check_site(site: Site) -> None:
    """Raise an error if a latent site is discrete, has a reserved name, or misuses the walk."""
    name, prior = site["name"], site["fn"]
    is_walk = isinstance(prior, RandomWalk)
    if (name == STATES) != is_walk or (is_walk and site["cond_indep_stack"]):
        raise InputError(
            f"the site {name!r}, of shape {_read_shape(site)}, cannot be used: {STATES!r} must "
            "come from parts.random_walk(stock, step), outside any plate, scope or mask, so that "
            "it has a row for each year and a column for each stratum. To add other terms to its "
            "density, use numpyro.factor."
        )
    if name in RESERVED:
        raise InputError(f"the name {name!r} is taken by a fit's own results. Rename that site.")
    if prior.support.is_discrete:
        raise InputError(
            f"the site {name!r} is discrete, and neither NUTS nor the Laplace approximation can "
            "estimate a discrete parameter. Sum over its values, as dist.MixtureSameFamily does, "
            "or fit a separate model for each value."
        )


def _read_shape(site: Site) -> tuple[int, ...]:
    """Read the shape of the value that a sample site will take."""
    return tuple(site["fn"].shape(site["kwargs"]["sample_shape"]))


def _unwrap(prior: dist.Distribution) -> dist.Distribution:
    """Strip from a distribution the wrappers that only change its shape."""
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    return prior


def _read_bounds(support: Any) -> tuple[Any, Any]:
    """Read the lower and upper limits of a support, which are infinite where it has none."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if hasattr(support, "cseq"):  # one for each element
        return tuple(np.transpose([_read_bounds(part) for part in support.cseq]))
    return getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)


def _are_equal(first: Sequence[Numbers], second: Sequence[Numbers]) -> bool:
    """Tell whether two sequences of arrays are equal, pair by pair."""
    return all(np.array_equal(a, b) for a, b in zip(first, second, strict=True))


def _have_same_bounds(support: Any, other: Any) -> bool:
    """Tell whether two supports have the same limits."""
    return _are_equal(_read_bounds(support), _read_bounds(other))


def _find_true_support(site: Site) -> Any:
    """Find the range of a transformed or folded prior, where NumPyro states a wider one.

    Parameters
    ----------
    site
        A sample site.

    Returns
    -------
    constraint or None
        The true support, or None if the stated one serves.
    """
    prior = _unwrap(site["fn"])
    is_transformed = type(prior) in (dist.TransformedDistribution, dist.FoldedDistribution)
    if not is_transformed or prior.event_shape:
        return None
    (low, high), stated = true_range(site["name"], prior), _read_bounds(prior.support)
    if np.allclose((low, high), (np.min(stated[0]), np.max(stated[1])), atol=1e-12):
        return None
    if math.isfinite(high - low):
        return constraints.interval(low, high)
    return constraints.greater_than(low) if math.isfinite(low) else constraints.less_than(high)


def _choose_start(site: Site, transform: Any) -> np.ndarray:
    """Choose where a site starts: its prior's median, or else its mean, or else zero.

    Parameters
    ----------
    site
        A sample site. The model's own grouped parameters start at their typical values.
    transform
        The map from unconstrained numbers to the site's values.

    Returns
    -------
    array
        The start on the unconstrained scale, in the unconstrained shape.
    """
    prior, shape = _unwrap(site["fn"]), _read_shape(site)
    prior = _unwrap(prior.base_dist) if isinstance(prior, dist.MaskedDistribution) else prior
    if isinstance(prior, GroupPriors):
        guesses: list[Callable[[], Any]] = [lambda: prior.groups.typical]
    else:
        guesses = [lambda: prior.icdf(0.5), lambda: prior.mean]
    for guess in guesses:
        try:
            centre = np.asarray(transform.inv(np.broadcast_to(guess(), shape)), dtype=float)
        except (NotImplementedError, ImportError):
            continue
        return np.where(np.isfinite(centre), centre, 0.0)
    return np.zeros(transform.inverse_shape(shape))


def _list_elements(site: Site, moved: Site, support: Any, stock: StockData) -> Iterator[Element]:
    """Describe each number in a parameter's site: its name, limits, prior and any fixed value.

    Parameters
    ----------
    site, moved
        The site at the start, and in a run at other values.
    support
        Its true support, or None if the stated one serves.
    stock
        The data that the program is given.

    Returns
    -------
    iterator of Element
        One for each number, in the order of the flattened site.
    """
    shape, prior = _read_shape(site), _unwrap(site["fn"])
    low, high = (np.broadcast_to(end, shape) for end in _read_bounds(support or prior.support))
    if not support and not _have_same_bounds(prior.support, _unwrap(moved["fn"]).support):
        low, high = np.full(shape, -math.inf), np.full(shape, math.inf)
    high = np.where(np.isfinite(low), high, math.inf)  # an upper limit alone has no scale of ours
    value, other = np.asarray(site["value"]), np.asarray(moved["value"])
    for at, (survey, group) in zip(np.ndindex(shape), _name_elements(site, stock), strict=True):
        is_constant = math.isclose(value[at], other[at], rel_tol=1e-13, abs_tol=1e-300)
        label, named = _describe_prior(prior, _unwrap(moved["fn"]), shape, at)
        fixed = float(value[at]) if is_constant else None
        ends = float(low[at]), float(high[at])
        yield Element(site["name"], shape, survey, group, *ends, label, named, fixed)


def _name_elements(site: Site, stock: StockData) -> list[tuple[str, str]]:
    """Name the survey and group of each number in a site.

    A plate called stratum, area or year names its elements.

    Parameters
    ----------
    site
        A sample site.
    stock
        The data that the program is given.

    Returns
    -------
    list of (str, str)
        The survey, which may be empty, and the group, in the order of the flattened site.
    """
    if isinstance(site["fn"], GroupPriors):
        return [(parameter.survey, parameter.group) for parameter in site["fn"].groups.estimated]
    axes = _label_axes(site, _read_shape(site), stock)
    return [("", ", ".join(labels) or SHARED_GROUP) for labels in itertools.product(*axes)]


def _label_axes(
    site: Site, shape: tuple[int, ...], stock: StockData, guess: bool = False
) -> list[list[str]]:
    """Label the positions along each axis of a site, by its plates or else by number.

    Parameters
    ----------
    site
        A sample or deterministic site.
    shape
        The shape of its value.
    stock
        The data that the program is given.
    guess
        Whether an axis as long as the years, the steps or the strata is taken to be that.

    Returns
    -------
    list of list of str
        The labels of each axis.
    """
    labels_by_plate: Mapping[str, Any] = {
        "stratum": stock.strata,
        "area": stock.areas,
        "year": stock.years,
    }
    usual = [stock.years, stock.strata, stock.years[1:]] * guess
    axes = [
        next((names for names in usual if len(names) == size > 1), range(size)) for size in shape
    ]
    if guess and shape == (len(stock.years), len(stock.strata)):
        axes = [stock.years, stock.strata]
    for plate in site["cond_indep_stack"] if site["type"] == "sample" else ():
        names = labels_by_plate.get(
            {"strata": "stratum"}.get(plate.name, plate.name.removesuffix("s")), ()
        )
        if len(names) == plate.size:
            axes[plate.dim - site["fn"].event_dim] = names
    return [list(map(str, axis)) for axis in axes]


def _describe_prior(
    prior: dist.Distribution, moved: dist.Distribution, shape: tuple[int, ...], at: tuple[int, ...]
) -> tuple[str, Mapping[str, list[float]] | None]:
    """Describe the prior of one number in a site.

    Parameters
    ----------
    prior
        The site's distribution at the start, without wrappers.
    moved
        The same in a run at other values.
    shape
        The site's shape.
    at
        The index of the number.

    Returns
    -------
    label
        The prior as it is shown, or "" if there is none to show.
    setting
        The prior as a model file would give it, or None if none can.
    """
    if isinstance(prior, GroupPriors):
        if (of_group := prior.priors[at[0]]) is None:
            return "", None
        return of_group.label, of_group.setting if of_group.arguments else None
    if isinstance(prior, dist.MaskedDistribution) and not np.any(read_mask(prior)):
        return "", None
    if isinstance(prior, dist.ImproperUniform):
        is_real = _have_same_bounds(prior.support, constraints.real)
        return "" if is_real else "flat within its range", None
    family = family_of(prior)
    fields = FAMILIES[family].arguments if family else prior.arg_constraints
    first, second = ([getattr(version, name, 0) for name in fields] for version in (prior, moved))
    if not _are_equal(first, second):
        return f"{type(prior).__name__}, given other sites", None
    if prior.event_shape or not fields:
        return type(prior).__name__, None
    arguments = [float(np.broadcast_to(argument, shape)[at]) for argument in first]
    label = f"{type(prior).__name__}({', '.join(f'{argument:.4g}' for argument in arguments)})"
    return label, {family: arguments} if family else None
