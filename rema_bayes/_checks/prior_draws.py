"""Parameters, biomass and surveys drawn from the priors."""

import numpy as np

from .. import _limits, _options
from .._inference.laplace import fit_laplace
from .._inference.problem import Problem
from .._spec.prior_quantiles import quantiles
from .._spec.spec import Spec
from .at_parameters import ModelAtParameters, random_keys


def checked_draws(spec: Spec, count: int, least: int = 1, place: str = "draws") -> int:
    numbers = len(spec.years) * len(spec.strata) + sum(len(survey.year) for survey in spec.surveys)
    return _options.whole(place, count, least, min(_limits.STORED_NUMBERS // numbers, 10**6))


def draw_from_priors(
    problem: Problem, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What has a flat prior cannot be drawn: q, and each stratum's average, are the data's."""
    spec, model = problem.spec, ModelAtParameters(problem, "prior_predictive")
    count, random = checked_draws(spec, count), np.random.default_rng(_options.seed(seed))
    draw = _of_settings if spec.program is None else _of_program
    values, biomass = draw(problem, count, random), spec.surveys[0]
    states = model.simulate_walks(values, biomass.typical_log_value(), random)
    # Where biomass bears on its own step, a walk cannot be moved to another level.
    for stratum, level in (
        () if problem.data.has_feedback else enumerate(biomass.typical_log_value())
    ):
        surveyed = biomass.year[biomass.stratum == stratum] - spec.years[0]
        states[:, :, stratum] += level - states[:, surveyed, stratum].mean(axis=1, keepdims=True)
    return problem.reported_values(values), states, model.simulate_surveys(values, states, random)


def _of_settings(problem: Problem, count: int, random: np.random.Generator) -> np.ndarray:
    values = np.tile(problem.natural(problem.start()[0])[: problem.count], (count, 1))
    for slot, parameter in enumerate(problem.spec.parameters):
        if parameter.fixed is None and (prior := parameter.prior_under("nuts")):
            values[:, slot] = quantiles(prior, random.random(count))
    kinds = [parameter.kind for parameter in problem.spec.parameters]
    for slot in [at for at, own in enumerate(problem.spec.parameters) if own.is_pooled]:
        centre, spread = (
            values[:, kinds.index(f"process_error_{k}")] for k in ("centre", "spread")
        )
        values[:, slot] = centre * np.exp(spread * random.standard_normal(count))
    return values


def _of_program(problem: Problem, count: int, random: np.random.Generator) -> np.ndarray:
    """A parameter with a flat prior takes its estimate."""
    from .._inference.program_problem import ProgramProblem

    assert isinstance(problem, ProgramProblem)
    return problem.draw_parameters(random_keys(count, random), fit_laplace(problem).value)
