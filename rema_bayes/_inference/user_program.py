"""A user's program, checked and frozen as it stands, with its mistakes put in the user's terms."""

import contextlib
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import biject_to

from .._errors import InputError, listed
from .._program_data import Array, StockData, stock_data
from .._spec.program import STATES, Outline, program_name
from .._spec.spec import Spec
from .frozen import FrozenFunction, depends_on, freeze
from .sites import Latent, find_sites
from .terms import Site, Terms, is_observed_by_a_part, log_density, other_sites, run, terms_of

_TRACING_HINT = (
    "A parameter has no one value there, so use jax.numpy (jnp) in place of NumPy or math, and "
    "jnp.where in place of if"
)


@dataclass(frozen=True, eq=False)
class UserProgram:
    spec: Spec  # as the model has it
    stock: StockData
    latent: Mapping[str, Latent]
    outline: Outline
    terms: FrozenFunction  # of the unconstrained parameters and the states

    @property
    def function(self) -> Callable[..., Any]:
        assert callable(self.spec.program)
        return self.spec.program

    @property
    def start(self) -> np.ndarray:
        """It has one idle element if there are no parameters."""
        return np.concatenate([own.start.ravel() for own in self.latent.values()] or [np.zeros(1)])

    def sites_at(
        self, unconstrained: Array, states: Callable[[Site], Array]
    ) -> tuple[dict[str, Site], Array]:
        """The sites, and the log of the Jacobian that makes priors unconstrained densities."""
        ends = np.cumsum([own.start.size for own in self.latent.values()])
        pieces, jacobians = dict(zip(self.latent, jnp.split(unconstrained, ends), strict=False)), []

        def choose(site: Site) -> Array:
            if site["name"] == STATES:
                return states(site)
            start, support = self.latent[site["name"]]
            transform, own = (
                biject_to(support or site["fn"].support),
                pieces[site["name"]].reshape(start.shape),
            )
            value = transform(own)
            scale = 1.0 if site["scale"] is None else site["scale"]
            jacobians.append(jnp.sum(scale * transform.log_abs_det_jacobian(own, value)))
            return value

        return run(self.function, self.stock, choose), sum(jacobians, jnp.zeros(()))

    def frozen_walk(self, purpose: str) -> FrozenFunction:
        """Draws log biomass, from a key, the unconstrained parameters and the first year."""

        def walk(key: Array, unconstrained: Array, first: Array) -> Array:
            own = jax.random.wrap_key_data(key, impl="threefry2x32")
            sites, _ = self.sites_at(unconstrained, lambda site: site["fn"].sample_from(own, first))
            return sites[STATES]["value"]

        return self._frozen_later(purpose, walk, self.start, self.stock.first_log_biomass)

    def frozen_priors(self, purpose: str) -> FrozenFunction:
        """Draws unconstrained parameters, from a key and the values for those with flat priors."""

        def draw(key: Array, otherwise: Array) -> Array:
            key, drawn = jax.random.wrap_key_data(key, impl="threefry2x32"), dict[str, Array]()

            def choose(site: Site) -> Array:
                if site["name"] == STATES:
                    return jnp.asarray(self.spec.rough_log_biomass())
                start, support = self.latent[site["name"]]
                transform, used = (
                    biject_to(support or site["fn"].support),
                    sum(a.size for a in drawn.values()),
                )
                try:
                    value = site["fn"].sample(
                        jax.random.fold_in(key, used), site["kwargs"]["sample_shape"]
                    )
                    drawn[site["name"]] = transform.inv(value)
                except NotImplementedError:
                    drawn[site["name"]] = otherwise[used : used + start.size].reshape(start.shape)
                return transform(drawn[site["name"]])

            run(self.function, self.stock, choose)
            return jnp.concatenate([own.ravel() for own in drawn.values()] or [otherwise])

        return self._frozen_later(purpose, draw, self.start)

    def _frozen_later(
        self, purpose: str, function: Callable[..., Any], *examples: Array
    ) -> FrozenFunction:
        self.require_unchanged(purpose, user_program(self.spec).terms)
        with _in_users_terms(self.spec):
            return freeze(function, np.zeros(2, np.uint32), *examples)

    def require_unchanged(self, purpose: str, now: FrozenFunction) -> None:
        if not self.terms.is_same(now):
            raise InputError(
                f"{purpose}: the program {program_name(self.function)!r}, or something that it "
                "uses, has changed since this fit. Fit the model again."
            )

    def explain_failed_start(self) -> None:
        """Raises if some site's density is not finite where fitting begins."""
        with _in_users_terms(self.spec), warnings.catch_warnings(action="ignore"):
            states = jnp.asarray(self.spec.rough_log_biomass())
            sites, _ = self.sites_at(jnp.asarray(self.start), lambda _: states)
            if broken := [
                name for name, site in sites.items() if not np.isfinite(log_density(site))
            ]:
                raise InputError(
                    f"the density of {listed(broken)} is not finite at the start, where each "
                    "parameter is at its prior's centre and biomass follows the survey. Look for a "
                    "missing value in an array, the log of zero or less, a scale that is not "
                    "positive, or data that the distribution cannot give."
                )


def user_program(spec: Spec) -> UserProgram:
    stock, states = stock_data(spec), spec.rough_log_biomass()
    assert callable(spec.program)
    with _in_users_terms(spec):
        latent, elements, sites = find_sites(spec.program, stock, states)
        unfrozen = UserProgram(spec, stock, latent, Outline(elements, 0, {}, (), ()), None)  # type: ignore[arg-type]

        def terms(unconstrained: Array, states: Array) -> tuple[Terms, dict[str, Array]]:
            sites, jacobian = unfrozen.sites_at(unconstrained, lambda _: states)
            others = {name: log_density(site) for name, site in other_sites(sites, stock).items()}
            values = jnp.concatenate(
                [jnp.zeros(0), *(sites[name]["value"].ravel() for name in latent)]
            )
            return terms_of(sites, stock, values, sum(others.values(), jacobian)), others

        frozen = freeze(terms, unfrozen.start, states)
    on_biomass = depends_on(frozen, 1)[1]
    outline = Outline(
        elements=elements,
        estimated=sum(own.start.size for own in latent.values()),
        likelihoods={
            name: (sites[name]["fn"].NAME, sites[name]["infer"]["estimates_dispersion"])
            for name, survey in stock.surveys.items()
            if is_observed_by_a_part(sites.get(name), survey)
        },
        direct=[name for name in on_biomass if on_biomass[name]],
        auxiliary=[
            name
            for name in on_biomass
            if not on_biomass[name]
            and name not in latent
            and not isinstance(sites[name]["fn"], dist.Unit)
        ],
    )
    if not outline.likelihoods and not outline.direct:
        raise InputError(
            f"program {program_name(spec.program)!r}: observes no survey, so nothing sets biomass. "
            "Add parts.lognormal(survey, survey.log_covered(log_biomass)) for each survey."
        )
    return replace(unfrozen, outline=outline, terms=frozen)


@contextlib.contextmanager
def _in_users_terms(spec: Spec) -> Iterator[None]:
    assert spec.program is not None
    try:
        with jax.enable_x64(True):
            yield
    except Exception as error:  # the user's own code may raise anything
        place = f"program {program_name(spec.program)!r}{_line(spec.program, error)}"
        if isinstance(error, InputError):
            raise InputError(f"{place}: {error}") from None
        is_tracing = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
        cause = _TRACING_HINT if is_tracing else f"{type(error).__name__}: {str(error).rstrip('.')}"
        raise InputError(f"{place}: {cause}. Correct that, and fit again.") from error


def _line(program: Any, error: BaseException) -> str:
    code = getattr(getattr(program, "func", program), "__code__", None)
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if code and frame.filename == code.co_filename]
    return (f", at `{own[-1].line}`" if own[-1].line else f", line {own[-1].lineno}") if own else ""
