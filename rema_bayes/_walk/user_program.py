"""A user's program made ready to fit, with its mistakes put in the user's terms."""

import contextlib
import math
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import biject_to

from .._base.arrays import Array, as_key
from .._base.errors import InputError, listed
from .._engine.compiled import Kernel, bind, in_batches
from .._engine.draws import Draws
from .._engine.estimate import ESTIMATED, FIXED, Estimate, SparseRows
from .._engine.problem import AnyResult
from .._engine.slots import Parameters
from .._engine.traced import TracedFunction, depends_on, for_each, traced
from .._priors.density import to_unconstrained
from .._spec.parameters import Parameter
from .._spec.program import STATES, ProgramSites, program_name
from .._spec.spec import Spec
from ..parts._data import StockData, stock_data
from ..parts._walk import Onward
from .data import Block, Data, Rows
from .problem import WalkProblem, lay_out, rows_of, with_more_rows
from .sites import Latent, find_sites, with_other_priors
from .terms import (
    Site,
    Terms,
    is_observed_by_a_part,
    log_density,
    other_sites,
    run,
    terms_of,
    walk_onward,
)

_TRACING_HINT = (
    "A parameter has no one value there, so use jax.numpy (jnp) in place of NumPy or math, and "
    "jnp.where in place of if"
)


@dataclass(frozen=True, eq=False)
class UserProgram:
    spec: Spec  # as the model has it
    stock: StockData
    latent: Mapping[str, Latent]
    sites: ProgramSites
    terms: TracedFunction  # of the unconstrained parameters and the states

    @property
    def function(self) -> Callable[..., Any]:
        assert callable(self.spec.program)
        return self.spec.program

    @property
    def start(self) -> np.ndarray:
        """It has one idle element if there are no parameters."""
        return np.concatenate(
            [site.start.ravel() for site in self.latent.values()] or [np.zeros(1)]
        )

    def sites_at(
        self, unconstrained: Array, states: Callable[[Site], Array]
    ) -> tuple[dict[str, Site], Array]:
        """The sites, and the log of the Jacobian that makes priors unconstrained densities."""
        ends = np.cumsum([site.start.size for site in self.latent.values()])
        pieces, jacobians = dict(zip(self.latent, jnp.split(unconstrained, ends), strict=False)), []

        def choose(site: Site) -> Array:
            if site["name"] == STATES:
                return states(site)
            start, support = self.latent[site["name"]]
            transform = biject_to(support or site["fn"].support)
            piece = pieces[site["name"]].reshape(start.shape)
            value = transform(piece)
            scale = 1.0 if site["scale"] is None else site["scale"]
            jacobians.append(jnp.sum(scale * transform.log_abs_det_jacobian(piece, value)))
            return value

        return run(self.function, self.stock, choose), sum(jacobians, jnp.zeros(()))

    def traced_onward(self, purpose: str) -> TracedFunction:
        def onward(key: Array, unconstrained: Array, *arguments: Array) -> Onward:
            return walk_onward(partial(self.sites_at, unconstrained), key, *arguments)

        states = self.spec.rough_log_biomass()
        return self._traced_later(purpose, onward, self.start, states[0], np.array(0), states)

    def traced_priors(self, purpose: str) -> TracedFunction:
        """Draws unconstrained parameters, from a key and the values for those with flat priors."""

        def draw(key: Array, otherwise: Array) -> tuple[Array]:
            key, drawn = as_key(key), dict[str, Array]()

            def choose(site: Site) -> Array:
                if site["name"] == STATES:
                    return jnp.asarray(self.spec.rough_log_biomass())
                start, support = self.latent[site["name"]]
                transform = biject_to(support or site["fn"].support)
                used = sum(a.size for a in drawn.values())
                try:
                    value = site["fn"].sample(
                        jax.random.fold_in(key, used), site["kwargs"]["sample_shape"]
                    )
                    drawn[site["name"]] = transform.inv(value)
                except NotImplementedError:
                    drawn[site["name"]] = otherwise[used : used + start.size].reshape(start.shape)
                return transform(drawn[site["name"]])

            run(self.function, self.stock, choose)
            return (jnp.concatenate([piece.ravel() for piece in drawn.values()] or [otherwise]),)

        return self._traced_later(purpose, draw, self.start)

    def _traced_later(
        self, purpose: str, function: Callable[..., Any], *examples: Array
    ) -> TracedFunction:
        self.require_unchanged(purpose)
        with _in_users_terms(self.spec):
            return traced(function, np.zeros(2, np.uint32), *examples)

    def require_unchanged(self, purpose: str, now: TracedFunction | None = None) -> None:
        if not self.terms.is_same(now or user_program(self.spec).terms):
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
        untraced = UserProgram(spec, stock, latent, ProgramSites(elements, 0, {}, (), ()), None)  # type: ignore[arg-type]

        def terms(unconstrained: Array, states: Array) -> tuple[Terms, dict[str, Array]]:
            sites, jacobian = untraced.sites_at(unconstrained, lambda _: states)
            others = {name: log_density(site) for name, site in other_sites(sites, stock).items()}
            values = jnp.concatenate(
                [jnp.zeros(0), *(sites[name]["value"].ravel() for name in latent)]
            )
            return terms_of(sites, stock, values, sum(others.values(), jacobian)), others

        function = traced(terms, untraced.start, states)
    on_biomass = depends_on(function, 1)[1]
    summary = ProgramSites(
        elements=elements,
        estimated=sum(site.start.size for site in latent.values()),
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
    if not summary.likelihoods and not summary.direct:
        raise InputError(
            f"program {program_name(spec.program)!r}: observes no survey, so nothing sets biomass. "
            "Add parts.lognormal(survey, survey.log_covered(log_biomass)) for each survey."
        )
    return replace(untraced, sites=summary, terms=function)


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
    in_program = [frame for frame in frames if code and frame.filename == code.co_filename]
    return (
        (
            f", at `{in_program[-1].line}`"
            if in_program[-1].line
            else f", line {in_program[-1].lineno}"
        )
        if in_program
        else ""
    )


_STEP = 1e-5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedProgram:
    function: TracedFunction

    IS_LOCAL: ClassVar[bool] = False

    def terms(self, data: Data, unconstrained: Array, states: Array) -> Terms:
        return self.function(unconstrained, states)[0]

    def from_sampler(self, data: Data, mode: Array, moved: Array) -> tuple[Array, Array]:
        return moved, jnp.zeros(())


@dataclass(frozen=True, eq=False)
class UserProblem(WalkProblem):
    """Its parameters are moved on NumPyro's unconstrained scale, and nothing is padded."""

    program: UserProgram = field(repr=False)

    @classmethod
    def of(cls, spec: Spec, method: str) -> Self:
        program = user_program(spec)
        spec, count = spec.with_sites(program.sites), program.sites.estimated
        free, unbounded = np.arange(max(count, 1)) < count, np.full(max(count, 1), math.inf)
        parameters = Parameters(free, np.zeros(len(free)), -unbounded, unbounded, {})
        blocks = tuple(
            Block(
                survey.name, survey.likelihood, survey.estimates_dispersion, span.start, span.stop
            )
            for survey, span in zip(spec.surveys, spec.survey_slices().values(), strict=True)
        )
        rows = rows_of(spec, np.zeros((blocks[-1].stop, 0), dtype=int))
        data = replace(
            lay_out(spec, TracedProgram(program.terms), parameters, rows, blocks, len(spec.years)),
            has_correlated_steps=program.terms.shapes()[0].step_precision.ndim == 3,
            has_feedback=depends_on(program.terms, 1)[0].step_mean,
        )
        return cls(spec, method, data, np.arange(len(rows.value)), program)

    def __reduce__(self) -> tuple[Any, ...]:
        """JAX's record of a program cannot be sent to another process, so is made again there."""
        terms, changes = self.program.terms, (self.data.rows, self.data.step_weight)
        return _remade, (
            self.program.spec,
            self.method,
            changes,
            terms.operations.digest,
            terms.arrays,
        )

    @property
    def count(self) -> int:
        return self.program.sites.estimated

    def digest(self) -> bytes:
        terms = self.program.terms
        return terms.operations.digest.encode() + b"".join(a.tobytes() for a in terms.arrays)

    def with_method(self, method: str) -> Self:
        return replace(self, method=method)

    def with_priors(self, parameters: Sequence[Parameter]) -> Self:
        changed = {
            new.kind
            for new, old in zip(parameters, self.spec.parameters, strict=True)
            if new != old
        }
        priors = {site: [p.prior for p in parameters if p.kind == site] for site in changed}
        program = partial(with_other_priors, self.program.function, priors)
        return self.of(replace(self.program.spec, program=program), self.method)

    def extended(self, purpose: str, years: range, every_year: bool = False) -> Self:
        """A program may use its years or rows in any way, so the two are compared."""
        self.program.require_unchanged(purpose)
        more = self.of(with_more_rows(self.program.spec, years, every_year), self.method)
        if more.count != self.count:
            raise InputError(
                f"{purpose}: the program has more parameters when it has more years, and the fit "
                f"has no values for them. Fit model.replace(end_year={years[-1]})."
            )
        values = self.program.start[None, : self.count] + 0.1
        before, after = (
            p.describe(values, more.rough_states()[: len(p.spec.years)]) for p in (self, more)
        )
        fitted = (
            after.log_means[:, ~np.isnan(more.observed.value)],
            after.steps[:, : len(self.spec.years) - 1],
        )
        if not all(
            map(partial(np.allclose, equal_nan=True), (before.log_means, before.steps), fitted)
        ):
            raise InputError(
                f"{purpose}: with more years the program says something else of the fitted ones, "
                "as when it centres by stock.years.mean(). Use a fixed year there, or fit "
                f"model.replace(end_year={years[-1]})."
            )
        return more

    def _onward_kernel(self, purpose: str) -> Kernel:
        return bind(for_each, self.program.traced_onward(purpose))

    def draw_parameters(self, keys: np.ndarray) -> np.ndarray:
        kernel = bind(for_each, self.program.traced_priors("prior_predictive"))
        estimates = np.tile(self.unconstrained(self.optimum().value), (len(keys), 1))
        return in_batches(kernel, keys, estimates)[0][:, : self.count]

    def without(self, dropped: np.ndarray) -> Self:
        return self.with_rows(weight=np.where(dropped, 0.0, self.observed.weight))

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        return self.program.start, self.rough_states()

    def explain_failed_start(self) -> None:
        self.program.explain_failed_start()

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        unbounded = np.full(len(self.data.parameters.free), math.inf)
        return -unbounded, unbounded

    def strata_moved(self) -> list[set[int]]:
        return [set(range(len(self.spec.strata)))] * self.count

    def reported_values(self, values: np.ndarray) -> np.ndarray:
        flat = values.reshape(math.prod(values.shape[:-1]), self.count)
        found = self.describe(flat, self.spec.rough_log_biomass()).values
        found = found.reshape(*values.shape[:-1], found.shape[-1])
        fixed = np.array([parameter.fixed for parameter in self.spec.parameters], dtype=float)
        return np.where(np.isnan(fixed), found, fixed)

    def reported(self, result: AnyResult) -> AnyResult:
        if isinstance(result, Draws):
            return replace(result, value=self.reported_values(result.value))
        return self._reported_estimate(result)

    def _reported_estimate(self, estimate: Estimate) -> Estimate:
        """By the delta method, which changes nothing for a site whose elements are free."""
        low, high = (
            np.array([getattr(parameter.limits, end) for parameter in self.spec.parameters])
            for end in ("low", "high")
        )
        moves = _STEP * np.eye(self.count)
        values = self.reported_values(
            estimate.value + np.vstack([np.zeros(self.count), moves, -moves])
        )
        ahead, behind = np.split(to_unconstrained(values[1:], low, high), 2)
        with np.errstate(invalid="ignore"):
            slopes = np.nan_to_num((ahead - behind).T / (2 * _STEP), posinf=0, neginf=0)
        back = np.linalg.pinv(slopes)
        status = np.where(np.abs(slopes) > 1e-8, estimate.status, ESTIMATED).max(
            axis=1, initial=ESTIMATED
        )
        is_fixed = [parameter.fixed is not None for parameter in self.spec.parameters]
        return replace(
            estimate,
            value=values[0],
            low=low,
            high=high,
            status=np.where(is_fixed, FIXED, status),
            gradient=estimate.gradient @ back,
            covariance=slopes @ estimate.covariance @ slopes.T,
            jacobian=SparseRows.of(estimate.jacobian.dense() @ back),
        )


def _remade(
    spec: Spec, method: str, changes: tuple[Rows, Array], digest: str, arrays: Any
) -> UserProblem:
    problem = UserProblem.of(spec, method)
    terms = problem.program.terms
    sent = replace(terms, arrays=arrays, operations=replace(terms.operations, digest=digest))
    problem.program.require_unchanged("executor", sent)
    return replace(problem, data=replace(problem.data, rows=changes[0], step_weight=changes[1]))
