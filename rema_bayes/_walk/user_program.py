"""A user's program, checked and traced as it stands, with its mistakes put in the user's terms."""

import contextlib
import math
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.linalg import cho_solve, solve_triangular

from .._base.arrays import Array, as_key
from .._base.errors import InputError, listed
from .._engine.traced import TracedFunction, depends_on, traced
from .._spec.program import STATES, ProgramSites, program_name
from .._spec.spec import Spec
from ..parts._data import NotedGroups, StockData, stock_data
from ..parts._walk import Onward
from .sites import (
    Latent,
    find_centre,
    find_sites,
    is_linked,
    list_quantities,
    measure_spread,
    read_mask,
    steps_are_normal,
)
from .terms import (
    Site,
    Terms,
    collect_terms,
    compute_log_density,
    is_observed_by_a_part,
    run,
    select_other_sites,
    simulate_walk_forward,
)

_WIDE = 10  # an SD of a random effect, above which it is moved in SDs
_TRACING_HINT = (
    "This code needs a plain number, but a parameter has no single value while the program is "
    "being compiled. Use jax.numpy (jnp) in place of NumPy or math, and jnp.where in place of an "
    "`if`"
)


@dataclass(frozen=True, eq=False)
class UserProgram:
    """This is a user's program with its trace, and with what running it has shown.

    Its parameters, and its effects, are each one vector on NumPyro's unconstrained scale.
    """

    spec: Spec  # as the model has it
    stock: StockData
    latent: Mapping[str, Latent]
    effect_units: Mapping[str, float]
    sites: ProgramSites
    terms: TracedFunction  # of the parameters, the states and the effects
    has_normal_steps: bool = False

    @property
    def function(self) -> Callable[..., Any]:
        assert callable(self.spec.program)
        return self.spec.program

    @cached_property
    def parameter_places(self) -> dict[str, np.ndarray]:
        """These are, by site, the positions of its numbers in the vector of parameters."""
        return _assign_places(
            {name: site for name, site in self.latent.items() if not site.is_effect}
        )

    @cached_property
    def effect_places(self) -> dict[str, np.ndarray]:
        """These are, by site, the positions of its numbers in the vector of effects."""
        return _assign_places({name: site for name, site in self.latent.items() if site.is_effect})

    @property
    def start(self) -> np.ndarray:
        """This is the starting vector of parameters, with one idle element if there are none."""
        pieces = [self.latent[name].start.ravel() for name in self.parameter_places]
        return np.concatenate(pieces or [np.zeros(1)])

    @property
    def effects_at_start(self) -> np.ndarray:
        """This is the starting vector of effects, in their `effect_units`."""
        pieces = (self.latent[n].start.ravel() / unit for n, unit in self.effect_units.items())
        return np.concatenate([np.zeros(0), *pieces])

    def run_at(
        self,
        unconstrained: Array,
        effects: Array | Callable[[Site], Array],
        states: Callable[[Site], Array],
    ) -> tuple[dict[str, Site], Array]:
        """Run the program at given parameters, effects and states.

        Parameters
        ----------
        unconstrained : (slot,)
            The parameters on NumPyro's unconstrained scale.
        effects : (effect,)
            The random effects in their units, or a function from an effect's site to its piece.
        states
            A function from the walk's site to log biomass (year, stratum).

        Returns
        -------
        sites
            The sample and deterministic sites, by name.
        log_jacobian : scalar
            What makes the priors into densities of the unconstrained vectors.
        """
        places, jacobians = self.parameter_places | self.effect_places, []

        def choose(site: Site) -> Array:
            if (name := site["name"]) == STATES:
                return states(site)
            unit, transform = (
                self.effect_units.get(name, 1.0),
                self.latent[name].build_transform(site),
            )
            vector = effects if self.latent[name].is_effect else unconstrained
            piece = unit * (vector(site) if callable(vector) else _take_piece(vector, places[name]))
            value = transform(piece)
            weight = read_mask(site["fn"]) * (1.0 if site["scale"] is None else site["scale"])
            jacobian = jnp.sum(weight * transform.log_abs_det_jacobian(piece, value))
            jacobians.append(jacobian + piece.size * math.log(unit))
            return value

        sites = run(self.function, self.stock, choose, ("sample", "deterministic"))
        return sites, sum(jacobians, jnp.zeros(()))

    def compute_terms(
        self, unconstrained: Array, states: Array, effects: Array
    ) -> tuple[Terms, dict]:
        """Compute the terms of the program's log density. This is the function that is traced.

        Parameters
        ----------
        unconstrained : (slot,)
            The parameters on NumPyro's unconstrained scale.
        states : (year, stratum)
            Log biomass.
        effects : (effect,)
            The random effects, unconstrained and in their units.

        Returns
        -------
        terms
            The terms, with the derived quantities and the effects' centres.
        densities
            By name, the log density of each site that is not the walk or a survey's part.
        """
        sites, jacobian = self.run_at(unconstrained, effects, lambda _: states)
        others = {
            name: compute_log_density(site)
            for name, site in select_other_sites(sites, self.stock).items()
        }
        values = _join(sites[name]["value"] for name in self.parameter_places)
        terms = collect_terms(sites, self.stock, values, sum(others.values(), jacobian))
        derived = _join(sites[quantity.name]["value"] for quantity in self.sites.quantities)
        centres = _join(find_centre(sites[name]) / unit for name, unit in self.effect_units.items())
        return terms._replace(derived=derived, effect_centres=centres), others

    def trace_forward(self, purpose: str, is_carried: np.ndarray | None) -> TracedFunction:
        """Trace the simulation of the walk after a given year, with new effects filled in first.

        Parameters
        ----------
        purpose
            What the user asked for, to name in any error.
        is_carried : (effect,)
            True for each effect that keeps its fitted value. With None all are drawn anew.

        Returns
        -------
        TracedFunction
            It takes a key, the parameters (slot,), the last known states (1 + effect row, stratum),
            their year's position, and shocks (year + effect row, stratum). It gives an `Onward` of
            arrays shaped as the shocks are.
        """
        years, strata = len(self.stock.years), len(self.stock.strata)

        def run_walk(is_drawn: bool, key: Array, unconstrained: Array, *arguments: Array) -> Onward:
            """Simulate once, with the new effects drawn at random or else moved by the shocks."""
            last, last_known, shocks = arguments
            effects, effect_shocks = jnp.ravel(last[1:]), shocks[years:].ravel()

            def choose_effect(site: Site) -> Array:
                nonlocal effects
                at = self.effect_places[site["name"]]
                site_key = (
                    jax.random.fold_in(as_key(key), years + int(at.flat[0])) if is_drawn else None
                )
                is_old = np.zeros(at.shape, bool) if is_carried is None else is_carried[at]
                piece = self._fill_effect(
                    site, last[1:].ravel()[at], is_old, site_key, effect_shocks[at]
                )
                effects = effects.at[at].set(piece)
                return piece

            run_with = partial(self.run_at, unconstrained, choose_effect)
            states = simulate_walk_forward(run_with, key, last[0], last_known, shocks[:years])
            return Onward(*(jnp.vstack([a, effects.reshape(last[1:].shape)]) for a in states))

        def simulate(*arguments: Array) -> Onward:
            drawn = run_walk(True, *arguments)
            if not self.effect_places or is_carried is None:
                return drawn
            return run_walk(False, *arguments)._replace(drawn=drawn.drawn)

        rows = math.ceil(len(self.effects_at_start) / strata)
        last, shocks = (np.zeros((count + rows, strata)) for count in (1, years))
        return self._trace_after_fit(purpose, simulate, self.start, last, np.array(0), shocks)

    def _fill_effect(
        self, site: Site, given: Array, is_old: np.ndarray, key: Array | None, shocks: Array
    ) -> Array:
        """Fill in a random effect's new elements, given its old ones.

        They come from the prior, or from a Gaussian near it if they are shocked or linked to old
        ones. All arrays have the site's unconstrained shape.

        Parameters
        ----------
        site
            The effect's site.
        given
            Its elements, unconstrained and in its unit.
        is_old
            True for the elements to keep.
        key
            A random key, or None to use `shocks` in place of random numbers.
        shocks
            Standard normal scores for the new elements.

        Returns
        -------
        array
            `given`, with the new elements replaced.
        """
        if is_old.all():
            return given
        unit, transform = (
            self.effect_units[site["name"]],
            self.latent[site["name"]].build_transform(site),
        )
        if key is not None and not (is_old.any() and is_linked(site["fn"])):
            return jnp.where(is_old, given, transform.inv(site["fn"].sample(key)) / unit)

        def insert_new(new: Array) -> Array:
            return jnp.asarray(given).at[np.nonzero(~is_old)].set(new)

        def compute_energy(new: Array) -> Array:
            value = transform(piece := unit * insert_new(new))
            log_jacobian = transform.log_abs_det_jacobian(piece, value).sum()
            return -site["fn"].log_prob(value).sum() - log_jacobian

        new = given[~is_old]
        lower = jnp.linalg.cholesky(jax.hessian(compute_energy)(new))
        noise = shocks[~is_old] if key is None else jax.random.normal(key, new.shape)
        centre = new - cho_solve((lower, True), jax.grad(compute_energy)(new))
        return insert_new(centre + solve_triangular(lower.T, noise))

    def trace_priors(self, purpose: str) -> TracedFunction:
        """Trace a function that draws the parameters from their priors.

        Parameters
        ----------
        purpose
            What the user asked for, to name in any error.

        Returns
        -------
        TracedFunction
            It takes a key, and unconstrained values (slot,) for parameters whose priors are flat.
            It gives the unconstrained draw (slot,), and the log density of any other sites that
            bear on the parameters alone.
        """
        places, states = self.parameter_places, self.spec.rough_log_biomass()

        def draw(key: Array, otherwise: Array) -> tuple[Array, Array]:
            drawn, keys = [otherwise], iter(jax.random.split(as_key(key), len(self.latent)))

            def choose(site: Site) -> Array:
                if (name := site["name"]) == STATES:
                    return jnp.asarray(states)
                transform = self.latent[name].build_transform(site)
                piece = otherwise[places[name]] if name in places else self.latent[name].start
                with contextlib.suppress(NotImplementedError):
                    value = site["fn"].sample(next(keys), site["kwargs"]["sample_shape"])
                    piece = transform.inv(value) if np.any(read_mask(site["fn"])) else piece
                if name in places:
                    drawn[0] = jnp.asarray(drawn[0]).at[places[name]].set(piece)
                return transform(piece)

            sites = run(self.function, self.stock, choose)
            extra = {*self.sites.auxiliary, *self.sites.penalties} - {*self.sites.direct}
            densities = (compute_log_density(sites[name]) for name in sorted(extra & sites.keys()))
            return drawn[0], sum(densities, jnp.zeros(()))

        return self._trace_after_fit(purpose, draw, self.start)

    def _trace_after_fit(
        self, purpose: str, function: Callable[..., Any], *examples: Array
    ) -> TracedFunction:
        """Trace a function that runs the program, once sure that the program has not changed.

        Parameters
        ----------
        purpose
            What the user asked for, to name in any error.
        function
            The function, whose first argument is a random key.
        *examples
            Arrays of the shapes of its other arguments.

        Returns
        -------
        TracedFunction
            Its trace.
        """
        self.require_unchanged(purpose)
        with _translate_errors(self.spec):
            return traced(function, np.zeros(2, np.uint32), *examples)

    def require_unchanged(self, purpose: str, now: TracedFunction | None = None) -> None:
        """Raise an error if the program, or anything it uses, has changed since it was traced.

        Parameters
        ----------
        purpose
            What the user asked for, to name in any error.
        now
            The trace to compare with. By default the program is traced again.
        """
        if not self.terms.is_same(now or trace_program(self.spec).terms):
            raise InputError(
                f"{purpose}: the program {program_name(self.function)!r}, or something that it "
                "uses, has changed since this fit. Fit the model again."
            )

    def refuse_short_arrays(self) -> None:
        """Raise an error if the program reads past the end of an array.

        JAX would repeat the last element there, without a word.
        """
        from jax.experimental import checkify  # so that no other work depends on it

        point = self.start, self.spec.rough_log_biomass(), self.effects_at_start
        with _translate_errors(self.spec):
            checked = checkify.checkify(lambda *at: self.terms(*at)[0], checkify.index_checks)
            if message := jax.jit(lambda *at: checked(*at)[0])(*point).get():
                raise InputError(
                    f"the program reads past the end of an array ({message.strip(' .')})."
                )

    def explain_failed_start(self) -> None:
        """Raise an error that names any site whose density is not finite where fitting begins."""
        with _translate_errors(self.spec), warnings.catch_warnings(action="ignore"):
            states = jnp.asarray(self.spec.rough_log_biomass())
            sites, _ = self.run_at(self.start, self.effects_at_start, lambda _: states)
            if broken := [
                name
                for name, site in sites.items()
                if site["type"] == "sample" and not np.isfinite(compute_log_density(site))
            ]:
                raise InputError(
                    f"the density of {listed(broken)} is not finite at the start of the fit, when "
                    "each parameter is at the centre of its prior and biomass follows the survey. "
                    "Look for a missing value in an array, the log of zero or of a negative "
                    "number, a scale that is not positive, or data that are impossible under the "
                    "distribution."
                )


def _assign_places(sites: Mapping[str, Latent]) -> dict[str, np.ndarray]:
    """Give each site's numbers their positions in one vector of them all.

    Parameters
    ----------
    sites
        Latent sites by name, in the order that the vector has them.

    Returns
    -------
    dict
        By name, positions in the site's unconstrained shape.
    """
    ends = np.cumsum([site.start.size for site in sites.values()], dtype=int)
    return {
        name: np.arange(end - site.start.size, end).reshape(site.start.shape)
        for (name, site), end in zip(sites.items(), ends, strict=True)
    }


def _join(arrays: Iterable[Array]) -> Array:
    """Flatten any number of arrays and join them end to end."""
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, arrays)])


def _take_piece(vector: Array, places: np.ndarray) -> Array:
    """Take a run of adjacent positions from a vector, in the shape of those positions."""
    return vector[int(places.flat[0]) : int(places.flat[-1]) + 1].reshape(places.shape)


def trace_program(spec: Spec) -> UserProgram:
    """Check and trace a user's program, and sort its sites by the part that each plays.

    Parameters
    ----------
    spec
        The model, which has a program.

    Returns
    -------
    UserProgram
        The program with its trace. Any mistake in it is raised as an `InputError`.
    """
    stock, states = stock_data(spec), spec.rough_log_biomass()
    assert callable(spec.program)
    with _translate_errors(spec):
        latent, elements, sites = find_sites(spec.program, stock, states)
        units = {
            name: _choose_effect_unit(sites[name]) for name in latent if latent[name].is_effect
        }
        estimated = sum(site.start.size for site in latent.values() if not site.is_effect)
        summary = ProgramSites(
            elements, estimated, {}, (), (), (), (), list_quantities(sites, stock)
        )
        untraced = UserProgram(spec, stock, latent, units, summary, None)  # type: ignore[arg-type]
        function = traced(untraced.compute_terms, untraced.start, states, untraced.effects_at_start)
        has_normal_steps = steps_are_normal(sites[STATES])
    on_states, on_either = depends_on(function, 1)[1], depends_on(function, 1, 2)[1]
    factors = [name for name in on_either if isinstance(sites[name]["fn"], dist.Unit)]
    observed = [name for name in on_either if name not in (*latent, *factors)]
    likelihoods = {
        name: (sites[name]["fn"].NAME, sites[name]["infer"]["estimates_dispersion"])
        for name, survey in stock.surveys.items()
        if is_observed_by_a_part(sites.get(name), survey)
    }
    summary = summary._replace(
        likelihoods=likelihoods,
        direct=[name for name in on_either if (on_states if name in latent else on_either)[name]],
        auxiliary=[name for name in observed if not on_either[name]],
        penalties=factors + ["first"] * (sites[STATES]["fn"].start is not None),
        unread=_list_unread_settings(spec, stock, likelihoods),
    )
    if not summary.likelihoods and not summary.direct:
        raise InputError(
            f"program {program_name(spec.program)!r}: observes no survey, so biomass cannot be "
            "estimated. Add parts.lognormal(survey, survey.log_covered(log_biomass)) for each "
            "survey."
        )
    return replace(untraced, sites=summary, terms=function, has_normal_steps=has_normal_steps)


def _choose_effect_unit(effect: Site) -> float:
    """Choose the unit in which a random effect is moved: its SD if that is wide, or else 1."""
    width = float(measure_spread(effect).max())
    return width if width > _WIDE else 1.0


def _list_unread_settings(
    spec: Spec, stock: StockData, likelihoods: Mapping[str, Sequence[Any]]
) -> list[str]:
    """List the model's settings that a user's program never asks for.

    A parameter that every model has counts only if it was given more than a grouping.

    Parameters
    ----------
    spec
        The model.
    stock
        The stock that the program was run with, which has noted what it asked for.
    likelihoods
        By survey, the name of the likelihood that the program used, and whether it sets the CVs.

    Returns
    -------
    list of str
        The settings, in words for a message.
    """
    assert isinstance(stock.groups, NotedGroups)
    asked = stock.groups.asked
    unread = [
        f"{p.kind}{f' of {p.survey}' * bool(p.survey)}"
        for p in spec.parameters
        if p.kind not in asked
        and not (p.kind.startswith("process_error") and "process_error" in asked)
        and (p.prior or p.fixed is not None or p.years.start or p.kind in ("reversion", "extra_cv"))
    ]
    for survey in spec.surveys:
        wanted = survey.likelihood, survey.estimates_dispersion
        if survey.likelihood != "lognormal" and likelihoods.get(survey.name, wanted) != wanted:
            unread.append(f"the {survey.likelihood} likelihood of {survey.name}")
    return list(dict.fromkeys(unread))


@contextlib.contextmanager
def _translate_errors(spec: Spec) -> Iterator[None]:
    """Run a block in double precision, and raise its errors as mistakes in the user's program."""
    assert spec.program is not None
    try:
        with jax.enable_x64(True):
            yield
    except Exception as error:  # the user's own code may raise anything
        place = f"program {program_name(spec.program)!r}{_locate_error(spec.program, error)}"
        if isinstance(error, InputError):
            raise InputError(f"{place}: {error}") from None
        is_tracing = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
        cause = _TRACING_HINT if is_tracing else f"{type(error).__name__}: {str(error).rstrip('.')}"
        raise InputError(f"{place}: {cause}. Correct that, and fit again.") from error


def _locate_error(program: Any, error: BaseException) -> str:
    """Say where in the program's file an error arose, as words for a message, or give ""."""
    code = getattr(getattr(program, "func", program), "__code__", None)
    frames = traceback.extract_tb(error.__traceback__)
    in_program = [frame for frame in frames if code and frame.filename == code.co_filename]
    if not in_program:
        return ""
    last = in_program[-1]
    return f", at `{last.line}`" if last.line else f", line {last.lineno}"
