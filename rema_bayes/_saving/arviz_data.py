"""Arranging a fit, or draws from a model's priors, in ArviZ's groups."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._advice.assessment import Assessment
from .._base import options as _options
from .._base.arviz import container
from .._checks.at_parameters import ModelAtParameters, draw_from_priors, posterior_draws
from .._engine.draws import Draws
from .._results.derived import reported_draws
from .._results.fitted import Fitted
from .._results.log_priors import log_priors_of_parameters, log_priors_of_sites
from .._results.tables import membership
from .._walk.problem import WalkProblem
from . import groups
from .groups import Group
from .schema import result_groups


def to_arviz(fit: Fitted, predictive: bool, seed: int) -> Any:
    """Convert a fit to ArviZ's groups. A Laplace fit's posterior is drawn from its Gaussian.

    With `predictive`, draws from the priors and simulated surveys are added.
    """
    stock, datasets, raw_draws = fit.stock, result_groups(fit), posterior_draws(fit, seed)
    draws, quantities = fit.stored.approximation or reported_draws(fit, raw_draws)
    raw_draws = draws if fit.stored.approximation else raw_draws
    if datasets.pop("laplace", None) is not None:
        datasets["posterior"] = groups.sample_group(stock, draws.value, draws.states)
    if stock.quantities:
        datasets["posterior"] = groups.with_derived(datasets["posterior"], stock, quantities)
    limits, assessment = None, Assessment.of(replace(fit, result=draws, raw_result=raw_draws))
    if assessment.has_mortality:
        by_stratum = assessment.limits(assessment.mortality(), len(stock.years) - 1).states
        limits = np.exp(by_stratum) @ membership(assessment.catch_stock).T
    datasets["posterior"] = groups.with_areas(datasets["posterior"], stock, limits)
    datasets["observed_data"] = groups.with_surveys_apart(datasets["observed_data"])
    if "log_likelihood" in datasets:
        datasets["log_likelihood"] = groups.with_surveys_as_coordinates(datasets["log_likelihood"])
    if fit.settings.get("program") is not None:
        if by_site := log_priors_of_sites(fit, raw_draws):
            datasets["log_prior"] = groups.site_priors_group(by_site)
    elif by_slot := log_priors_of_parameters(fit, draws.value):
        datasets["log_prior"] = groups.parameter_priors_group(stock, by_slot)
    if _options.flag("predictive", predictive):
        model = ModelAtParameters.for_check(fit, "predictive")
        random = np.random.default_rng(_options.seed(seed))
        values, states = raw_draws.pooled()
        replicates = model.simulate_surveys(values, states, random)
        shaped = replicates.reshape(*draws.value.shape[:2], -1)
        datasets["posterior_predictive"] = _survey_group(model.problem, shaped)
        datasets |= _prior_groups(model.problem, 1000, seed)
    data = container(datasets)
    if not isinstance(fit.result, Draws):
        data["posterior"].attrs["approximation"] = "draws from the Laplace fit's Gaussian"
    return data


def _survey_group(problem: WalkProblem, values: np.ndarray | None = None) -> Group:
    """Make a group of the observed values, or of simulated `values` (chain, draw, observation)."""
    return groups.with_surveys_apart(groups.observation_group(problem.spec.observations(), values))


def _prior_groups(problem: WalkProblem, count: int, seed: int) -> dict[str, Group]:
    values, states, surveys = (array[None] for array in draw_from_priors(problem, count, seed))
    return {
        "prior": groups.sample_group(problem.spec, values, states),
        "prior_predictive": _survey_group(problem, surveys),
    }


def prior_to_arviz(problem: WalkProblem, count: int, seed: int) -> Any:
    """Draw `count` times from a model's priors, and give ArviZ's groups with the observed data."""
    observed = {"observed_data": _survey_group(problem)}
    return container(_prior_groups(problem, count, seed) | observed)
