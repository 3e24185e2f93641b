"""A user's program made ready to fit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from .._base.arrays import Array, random_keys
from .._base.errors import InputError, listed
from .._engine.compiled import Kernel, bind, in_batches
from .._engine.diagnostics import Check
from .._engine.estimate import ESTIMATED, FIXED, Estimate, SparseRows, intervals_of
from .._engine.problem import AnyResult
from .._engine.sampling import Target
from .._engine.slots import Parameters
from .._engine.traced import TracedFunction, depends_on, for_each
from .._priors.density import log_density, slope, to_unconstrained
from .._priors.families import Prior
from .._spec.parameters import Parameter
from .._spec.spec import Spec
from ..parts._grouped import POOLED_SCORES
from .data import Block, Data, Description, Rows
from .layout import lay_out, stack_rows
from .nuts import build_target
from .other_priors import run_with_other_priors
from .probing import find_undeclared_effects, probe_units
from .problem import WalkProblem, extend_spec
from .terms import Terms
from .user_program import UserProgram, trace_program

_STEP = 1e-5
_CANDIDATES, _FEWEST_EFFECTIVE = 100_000, 100  # draws from priors that other sites reshape


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedProgram:
    """This is a user's program as compiled code has it: JAX's record of its operations."""

    function: TracedFunction
    units: np.ndarray  # in which each parameter is moved

    IS_LOCAL: ClassVar[bool] = False

    def compute_terms(self, data: Data, unconstrained: Array, states: Array) -> Terms:
        """Compute the terms of the density, as `CompiledProgram.compute_terms` describes."""
        terms, _, idle = self.run(data, unconstrained, states)
        # Effects fill whole rows. Those left over are standard normal, and integrate to one.
        other = terms.other + dist.Normal().log_prob(idle).sum()
        return terms._replace(
            other=other, effect_centres=jnp.append(terms.effect_centres, 0 * idle)
        )

    def run(self, data: Data, unconstrained: Array, states: Array) -> tuple[Terms, dict, Array]:
        """Evaluate the traced program at given parameters and states.

        Parameters
        ----------
        data
            The program and its observations, as compiled code has them.
        unconstrained : (slot,)
            The parameters on the unconstrained scale, in their `units`.
        states : (year + effect row, stratum)
            Log biomass, then any random effects.

        Returns
        -------
        terms
            The program's terms.
        densities
            By name, the log density of each site that is not the walk or a survey's part.
        idle : (cell,)
            The cells at the end of the rows of effects that hold no effect.
        """
        years, count = data.shape[0], self.function.operations.jaxpr.invars[2].aval.size
        effects, idle = jnp.split(jnp.ravel(states[years:]), [count])
        terms, densities = self.function(unconstrained * self.units, states[:years], effects)
        return terms, densities, idle

    def map_from_sampler(self, data: Data, mode: Array, moved: Array) -> tuple[Array, Array]:
        """Leave the parameters as NUTS moved them, with a log Jacobian of zero."""
        return moved, jnp.zeros(())


def _compute_site_densities(data: Data, unconstrained: Array, states: Array) -> tuple[Array, ...]:
    """Compute the log density of each of a user's own sites, for a batch of draws.

    Parameters
    ----------
    data
        The data, whose program is a `TracedProgram`.
    unconstrained : (draw, slot)
        The parameters on the unconstrained scale.
    states : (draw, year + effect row, stratum)
        Log biomass, then any random effects.

    Returns
    -------
    tuple
        The parameters on their own scales (draw, element). Then, in order of name, the log density
        (draw,) of each site that is not the walk or a survey's part.
    """
    program = data.program
    assert isinstance(program, TracedProgram)

    def evaluate_one(unconstrained: Array, states: Array) -> tuple[Array, ...]:
        terms, densities, _ = program.run(data, unconstrained, states)
        return terms.values, *(densities[site] for site in sorted(densities))

    return for_each(evaluate_one, unconstrained, states)


@dataclass(frozen=True, eq=False)
class UserProblem(WalkProblem):
    """This is a user's program made ready to fit.

    Its parameters are moved on NumPyro's unconstrained scale, and nothing is padded. `WalkProblem`
    gives the arguments and results of the methods that this class overrides.
    """

    program: UserProgram = field(repr=False)
    # Where it extends another problem: the position of each of that one's effects among these.
    carried: np.ndarray | None = None
    # For a Laplace fit: by the parameter's position, a prior to take in place of the program's.
    other_priors: Mapping[int, Prior] = field(default_factory=dict)

    @classmethod
    def build(cls, spec: Spec, method: str) -> Self:
        """Trace a user's program, and choose the unit in which each parameter is moved.

        Parameters
        ----------
        spec
            The model, which has a program.
        method
            The method of fitting.

        Returns
        -------
        UserProblem
            The problem, whose own spec has the program's parameters.
        """
        problem = cls._build_unscaled(spec, method)
        program, is_unbounded = problem.program, np.zeros(problem.count, dtype=bool)
        bounded = {element.site for element in program.sites.elements if element.low > -math.inf}
        for name, places in program.parameter_places.items():
            is_unbounded[places] = name not in bounded
        units = probe_units(problem.describe_at_start, program.start[: problem.count], is_unbounded)
        return problem.rescale(units) if problem.count else problem

    @classmethod
    def _build_unscaled(cls, spec: Spec, method: str) -> Self:
        """Trace a user's program and lay out its data, with a unit of 1 for every parameter."""
        program = trace_program(spec)
        spec, count = spec.with_sites(program.sites), program.sites.estimated
        free, unbounded = np.arange(max(count, 1)) < count, np.full(max(count, 1), math.inf)
        parameters = Parameters(free, np.zeros(len(free)), -unbounded, unbounded, {})
        blocks = tuple(
            Block(s.name, s.likelihood, s.estimates_dispersion, span.start, span.stop)
            for s, span in spec.spans().items()
        )
        rows = stack_rows(spec, np.zeros((blocks[-1].stop, 0), dtype=int))
        compiled = TracedProgram(program.terms, np.ones(len(free)))
        data = replace(
            lay_out(spec, compiled, parameters, rows, blocks, len(spec.years)),
            effect_rows=math.ceil(len(program.effects_at_start) / len(spec.strata)),
            has_correlated_steps=program.terms.shapes()[0].step_precision.ndim == 3,
            has_feedback=depends_on(program.terms, 1)[0].step_mean,
        )
        return cls(spec, method, data, np.arange(len(rows.value)), program)

    @property
    def _units(self) -> np.ndarray:
        assert isinstance(self.data.program, TracedProgram)
        return self.data.program.units

    def rescale(self, units: np.ndarray) -> Self:
        """Make the same problem with its parameters moved in other units.

        Parameters
        ----------
        units : (slot,)
            What each parameter is multiplied by to reach NumPyro's unconstrained scale.

        Returns
        -------
        UserProblem
            The problem with these units in place of its own.
        """
        compiled = TracedProgram(self.program.terms, units)
        return replace(self, data=replace(self.data, program=compiled))

    def _append_starting_effects(self, states: np.ndarray) -> np.ndarray:
        """Append the rows of random effects, at their start, to log biomass (year, stratum)."""
        effects = np.zeros((self.data.effect_rows, states.shape[1]))
        effects.flat[: len(self.program.effects_at_start)] = self.program.effects_at_start
        return np.vstack([states, effects])

    def describe_at_start(self, values: np.ndarray) -> Description:
        """Run the program at given parameters, with rough biomass and the effects at their start.

        Parameters
        ----------
        values : (draw, parameter)
            The parameters as inference has them.

        Returns
        -------
        Description
            What the program says for each draw.
        """
        return self.describe(values, self._append_starting_effects(self.spec.rough_log_biomass()))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the means to trace the program again, since JAX's record cannot be sent."""
        terms = self.program.terms
        changes = self.data.rows, self.data.step_weight, self.other_priors
        as_traced = terms.operations.digest, terms.arrays
        return _rebuild_problem, (self.program.spec, self.method, changes, *as_traced)

    @property
    def count(self) -> int:
        """This is the number of unconstrained parameters, which may be fewer than are reported."""
        return self.program.sites.estimated

    def compute_digest(self) -> bytes:
        """Identify the traced program by its operations and the arrays that it uses."""
        terms = self.program.terms
        return terms.operations.digest.encode() + b"".join(a.tobytes() for a in terms.arrays)

    def target(self, seed: int) -> Target:
        return build_target(self, seed)

    def with_method(self, method: str) -> Self:
        return replace(self, method=method)

    def replace_priors(self, parameters: Sequence[Parameter]) -> Self:
        """Change some priors: inside the program for NUTS, and otherwise outside compiled code."""
        pairs = enumerate(zip(parameters, self.spec.parameters, strict=True))
        changed = {at: new.prior for at, (new, old) in pairs if new != old and new.prior}
        if self.method != "nuts":  # which spares compiling the program again for each prior
            return replace(self, other_priors=changed)
        sites = {parameters[at].kind for at in changed}
        priors = {site: [p.prior for p in parameters if p.kind == site] for site in sites}
        program = partial(run_with_other_priors, self.program.function, priors)
        return self.build(replace(self.program.spec, program=program), self.method)

    def compute_prior_adjustment(
        self, unconstrained: np.ndarray, states: np.ndarray
    ) -> tuple[float, Any]:
        """Compute the old log priors less the new, with a gradient by central differences."""
        if not self.other_priors:
            return 0.0, 0.0
        moves = _STEP * np.eye(self.count)
        points = unconstrained + np.vstack([np.zeros(self.count), moves, -moves])
        values, gains = self.describe(points, states).values, np.zeros(len(points))
        for at, prior in self.other_priors.items():
            replaced = self.spec.parameters[at].prior
            assert replaced is not None
            gains += log_density(replaced, values[:, at]) - log_density(prior, values[:, at])
        return gains[0], np.subtract(*np.split(gains[1:], 2)) / (2 * _STEP)

    @property
    def has_plain_steps(self) -> bool:
        return self.program.has_normal_steps and not self.data.effect_rows

    def extend(
        self, purpose: str, years: range, every_year: bool = False, program: Any = None
    ) -> Self:
        """Trace the program again over more years or rows, and check that it still agrees."""
        self.program.require_unchanged(purpose)
        spec = replace(self.program.spec, program=program or self.program.function)
        try:
            longer = self._build_unscaled(extend_spec(spec, years, every_year), self.method)
            longer.program.refuse_short_arrays()
        except InputError as error:
            raise InputError(
                f"{purpose}: the program cannot be run to {years[-1]}. If an array that the "
                "program uses is too short for the new years, extend it with a value for each of "
                f"them. The error was: {error}"
            ) from None
        longer = replace(longer, carried=self._locate_effects_in(longer.program, purpose)).rescale(
            self._units
        )
        if program is None and not longer.agrees_with(self):
            raise InputError(
                f"{purpose}: adding years changes what the program says about the years that were "
                "fitted, so this fit no longer applies. That happens, for example, if the program "
                "centres a trend on stock.years.mean(). Use a fixed year in such a formula, or fit "
                f"model.replace(end_year={years[-1]})."
            )
        return longer

    def _locate_effects_in(self, other: UserProgram, purpose: str) -> np.ndarray:
        """Find this problem's random effects among those of a longer program.

        Parameters
        ----------
        other
            The longer program. It is an error if its sites do not match these.
        purpose
            What the user asked for, to name in any error.

        Returns
        -------
        array (effect,)
            The position of each of these effects in the other's vector of effects.
        """
        own_sites, other_sites = self.program.latent, other.latent
        if list(own_sites) != list(other_sites) or not all(
            other_sites[name].extends(own_sites[name]) for name in own_sites
        ):
            before, now = (
                {name: s.start.shape for name, s in sites.items()}
                for sites in (own_sites, other_sites)
            )
            raise InputError(
                f"{purpose}: the fit has the sites {before}, but the program would now have {now}. "
                "A scenario needs the same sites in the same order. A site that has a value for "
                "each year must be sampled with parts.random_effect."
            )
        of_sites = (
            places[tuple(map(slice, own_sites[name].start.shape))].ravel()
            for name, places in other.effect_places.items()
        )
        return np.concatenate([np.zeros(0, int), *of_sites])

    def agrees_with(self, shorter: WalkProblem) -> bool:
        """Compare both problems' log means and steps, at a point a little away from the start."""
        values, states = (start + 0.1 for start in shorter.choose_start())
        values, years = values[None, : self.count], len(shorter.spec.years)
        states[years:] += np.random.default_rng(0).uniform(0, 0.1, states[years:].shape)
        longer_states = np.pad(
            states[:years], [(0, len(self.spec.years) - years), (0, 0)], mode="edge"
        )
        before = shorter.describe(values, states)
        after = self.describe(
            values, np.vstack([longer_states, self.carry_effects(states[years:])])
        )
        is_same = partial(np.allclose, equal_nan=True)
        log_means, steps = (
            after.log_means[:, ~np.isnan(self.observed.value)],
            after.steps[:, : years - 1],
        )
        return is_same(before.log_means, log_means) and is_same(before.steps, steps)

    def carry_effects(self, rows: np.ndarray) -> np.ndarray:
        """Copy the shorter problem's effects to their places, and leave the rest at their start."""
        if self.carried is None:
            return rows
        start, batch = self._append_starting_effects(np.zeros((0, rows.shape[-1]))), rows.shape[:-2]
        all_effects = np.tile(start.ravel(), (*batch, 1))
        effects = rows.reshape(*batch, math.prod(rows.shape[-2:]))
        all_effects[..., self.carried] = effects[..., : len(self.carried)]
        return all_effects.reshape(*batch, *start.shape)

    def _bind_forward_kernel(self, purpose: str, is_new: bool) -> Kernel:
        """Trace and bind the forward simulation, which keeps the effects that were carried."""
        carried = np.zeros(0) if self.carried is None else self.carried
        is_carried = np.isin(np.arange(len(self.program.effects_at_start)), carried)
        kernel = bind(for_each, self.program.trace_forward(purpose, None if is_new else is_carried))
        return lambda keys, unconstrained, *rest: kernel(keys, unconstrained * self._units, *rest)

    def draw_parameters(self, keys: np.ndarray) -> np.ndarray:
        """Draw from the priors, weighing the draws by any sites that bear on parameters alone."""
        kernel = bind(for_each, self.program.trace_priors("prior_predictive"))
        estimates = self.unconstrained(self.optimum().value) * self._units

        def draw(keys: np.ndarray) -> list[np.ndarray]:
            return in_batches(kernel, keys, np.broadcast_to(estimates, (len(keys), len(estimates))))

        drawn, log_weights = draw(keys)
        if np.ptp(log_weights) != 0:
            random = np.random.default_rng(keys[0])
            drawn, log_weights = draw(random_keys(_CANDIDATES, random))
            weights = np.nan_to_num(np.exp(log_weights - np.nanmax(log_weights)))
            if weights.sum() ** 2 < _FEWEST_EFFECTIVE * (weights @ weights):
                names = listed([*self.program.sites.auxiliary, *self.program.sites.penalties])
                raise InputError(
                    f"prior_predictive: {names} counts as part of the prior, but is so narrow that "
                    "few draws from the parameters' own priors agree with it. Put the same "
                    "information in the prior of the parameter that it applies to."
                )
            drawn = drawn[random.choice(len(drawn), len(keys), p=weights / weights.sum())]
        return (drawn / self._units)[:, : self.count]

    def compute_log_priors(self, values: np.ndarray, states: np.ndarray) -> dict[str, np.ndarray]:
        """Compute the log density of each site that acts as a prior, for each draw.

        Parameters
        ----------
        values : (draw, parameter)
            The parameters as inference has them.
        states : (draw, year + effect row, stratum)
            Log biomass, then any random effects.

        Returns
        -------
        dict
            By site, an array (draw,). It is empty if the program has no priors.
        """
        sites, names = self.program.sites, sorted(self.program.terms.shapes()[1])
        chosen = {element.site for element in sites.elements if element.prior} - {POOLED_SCORES}
        chosen |= {*sites.auxiliary, *sites.penalties} - {*sites.direct}
        if not chosen & {*names}:
            return {}
        arrays = self.unconstrained(values), self.pad_states(states)
        reported, *densities = in_batches(bind(_compute_site_densities, self.data), *arrays)
        by_site = {name: d for name, d in zip(names, densities, strict=True) if name in chosen}
        for at, element in enumerate(sites.elements):
            if element.site in by_site and not element.prior:  # it is flat in its logarithm
                by_site[element.site] += np.log(slope(reported[:, at], element.low, element.high))
        return by_site

    def drop_rows(self, dropped: np.ndarray) -> Self:
        return self.keep_rows(~dropped)

    def choose_start(self) -> tuple[np.ndarray, np.ndarray]:
        """Start the states at the biomass survey, moved by any catchability that it starts with."""
        values, states = (
            self.program.start / self._units,
            self._append_starting_effects(self.interpolate_states()),
        )
        survey = self.spec.surveys[0]
        if survey.likelihood:
            (log_means,) = self.describe(values[None, : self.count], states).log_means
            rows = np.flatnonzero(survey.is_positive & ~survey.is_sum)
            gaps = states[survey.year[rows] - self.spec.years[0], survey.stratum[rows]]
            gaps -= log_means[rows]
            states[: len(self.spec.years)] += np.nan_to_num(np.median(gaps), posinf=0, neginf=0)
        return values, states

    def explain_failed_start(self) -> None:
        self.program.explain_failed_start()

    def checks(self, estimate: Estimate) -> list[Check]:
        """Check a Laplace fit, and also that no random effect was sampled as parameters."""
        checks = super().checks(estimate)
        if plain := find_undeclared_effects(
            self.describe_at_start, self.choose_start()[0][: self.count], self.program
        ):
            advice = (
                f"{listed(plain)} acts as a random effect, but the program samples it as ordinary "
                "parameters. The fit therefore maximised over its values and did not integrate "
                "them out, which makes both its SD and the advice wrong. Sample it with "
                'parts.random_effect in place of numpyro.sample, or fit with method "nuts".'
            )
            checks.append(Check.of("random_effects", len(plain), False, advice))
        return checks

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the optimiser no limits: lower and upper ends (slot,) that are all infinite."""
        unbounded = np.full(len(self.data.parameters.free), math.inf)
        return -unbounded, unbounded

    def list_strata_moved(self) -> list[set[int]]:
        """List every stratum for every parameter, since a user's program may link any of them."""
        return [set(range(len(self.spec.strata)))] * self.count

    def report_values(self, values: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Run the program to get the values of its parameters' sites, with constants exact."""
        natural = self.describe(values, states).values
        fixed = np.array([parameter.fixed for parameter in self.spec.parameters], dtype=float)
        return np.where(np.isnan(fixed), natural, fixed)

    def reported(self, result: AnyResult) -> AnyResult:
        """Put a result in the user's terms.

        Parameters
        ----------
        result
            An `Estimate` or `Draws`, as inference has it.

        Returns
        -------
        Estimate or Draws
            The same with the sites' own values as parameters, and without the rows of effects.
        """
        years = slice(len(self.spec.years))
        if isinstance(result, Estimate):
            return self._report_estimate(result).part(years)
        values = self.report_values(*result.pooled())
        by_chain = values.reshape(*result.value.shape[:2], values.shape[1])
        return replace(result.part(years), value=by_chain)

    def _report_estimate(self, estimate: Estimate) -> Estimate:
        """Carry a Laplace fit over to the values of the program's sites, by the delta method.

        This changes nothing for a site whose elements are free.

        Parameters
        ----------
        estimate
            The fit, as inference has it.

        Returns
        -------
        Estimate
            The fit with one parameter for each of `spec.parameters`. The rows of effects remain.
        """
        parameters = self.spec.parameters
        low = np.array([parameter.limits.low for parameter in parameters])
        high = np.array([parameter.limits.high for parameter in parameters])
        moves = _STEP * np.eye(self.count)
        points = estimate.value + np.vstack([np.zeros(self.count), moves, -moves])
        values = self.report_values(points, estimate.states)
        ahead, behind = np.split(to_unconstrained(values[1:], low, high), 2)
        with np.errstate(invalid="ignore"):
            slopes = np.nan_to_num((ahead - behind).T / (2 * _STEP), posinf=0, neginf=0)
        sizes = np.linalg.norm(slopes, axis=1, keepdims=True)
        sizes[sizes == 0] = 1
        back = np.linalg.pinv(slopes / sizes)
        # Each has the worst status among the free parameters that move it.
        statuses = np.where(np.abs(slopes / sizes) > 1e-8, estimate.status, ESTIMATED)
        is_fixed = [parameter.fixed is not None for parameter in parameters]
        directions = np.zeros((0, *estimate.states.shape))
        if depends_on(self.program.terms, 1, 2)[0].values and np.isfinite(estimate.objective):
            directions = self.conditional(*estimate.point()).root()
        intervals = intervals_of(self.report_values, estimate, directions) if parameters else None
        return replace(
            estimate,
            value=values[0],
            low=low,
            high=high,
            status=np.where(is_fixed, FIXED, statuses.max(axis=1, initial=ESTIMATED)),
            gradient=estimate.gradient @ back,
            covariance=slopes @ estimate.covariance @ slopes.T,
            jacobian=SparseRows.of(estimate.jacobian.dense() @ back / sizes.T),
            intervals=intervals,
        )


def _rebuild_problem(
    spec: Spec, method: str, changes: tuple[Rows, Array, Any], digest: str, arrays: Any
) -> UserProblem:
    """Make a pickled problem again, and refuse it if its program now traces differently.

    Parameters
    ----------
    spec
        The model as the user gave it.
    method
        The method of fitting.
    changes
        The rows, the steps' weights (year - 1,) and the other priors, which a refit may change.
    digest
        The digest of the original trace's operations.
    arrays
        The arrays that the original trace used.

    Returns
    -------
    UserProblem
        The problem as it was sent.
    """
    problem = UserProblem.build(spec, method)
    terms = problem.program.terms
    sent = replace(terms, arrays=arrays, operations=replace(terms.operations, digest=digest))
    problem.program.require_unchanged("executor", sent)
    rows, step_weight, other_priors = changes
    data = replace(problem.data, rows=rows, step_weight=step_weight)
    return replace(problem, data=data, other_priors=other_priors)
