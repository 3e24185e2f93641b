"""The built-in program run on padded arrays, so that stocks of one shape share compiled code."""

from collections.abc import Callable

import jax
import numpy as np
import numpyro

from .._program import rema
from .._program_data import Array, Groups, StockData, SurveyData
from .._spec.program import STATES
from .data import Block, Data
from .slot_priors import UnconstrainedPrior, natural_values, pooled_log_prob
from .terms import Site, Terms, run, terms_of


def padded_terms(data: Data, unconstrained: Array, states: Array) -> Terms:
    values = natural_values(data.parameters, unconstrained)
    stock, sites = _run(data, values, lambda _: states)
    priors = UnconstrainedPrior(data.parameters).log_prob(unconstrained)
    priors += pooled_log_prob(data, unconstrained, values)
    return terms_of(sites, stock, values, priors, data.step_weight[0])


def walks(data: Data, keys: Array, unconstrained: Array, first: Array) -> tuple[Array]:
    def one(key: Array, unconstrained: Array, first: Array) -> Array:
        key = jax.random.wrap_key_data(key, impl="threefry2x32")
        values = natural_values(data.parameters, unconstrained)
        _, sites = _run(data, values, lambda site: site["fn"].sample_from(key, first))
        return sites[STATES]["value"]

    return (jax.vmap(one)(keys, unconstrained, first),)


def _run(
    data: Data, values: Array, choose: Callable[[Site], Array]
) -> tuple[StockData, dict[str, Site]]:
    """The parameters reach the program as constants, and their priors are added in one piece."""
    years, strata = data.shape
    groups = {
        kind: Groups(
            estimated=(),
            constants=values,
            of_strata=data.stratum_slots[:, at],
            of_rows={block.name: data.rows.slots[block.rows, at] for block in data.blocks},
            typical=None,
        )
        for at, kind in enumerate(data.kinds)
    }
    slopes = {block.name: data.slope_slots for block in data.blocks}
    groups["q_slope"] = Groups((), values, None, slopes, None)
    stock = StockData(
        years=np.arange(years),
        strata=list(map(str, range(strata))),
        areas={},
        surveys={block.name: _survey(data, block) for block in data.blocks},
        walk_weight=1.0,
        first_log_biomass=np.zeros(strata),
        groups=groups,
    )

    def unchecked(stock: StockData) -> None:
        with numpyro.validation_enabled(False):
            rema(stock)

    return stock, run(unchecked, stock, choose)


def _survey(data: Data, block: Block) -> SurveyData:
    rows, own = data.rows, block.rows
    return SurveyData(
        name=block.name,
        year=rows.year[own],
        year_index=rows.year[own],
        stratum=rows.strata[own, 0],
        value=rows.value[own],
        cv=rows.cv[own],
        weight=1.0,
        likelihood=block.likelihood,
        estimates_dispersion=block.estimates_dispersion,
        covariates=rows.covariates[own],
        extra_cv_form=data.extra_cv_form,
        typical_log_value=rows.typical_log_value[own],
        states_shape=data.shape,
        members=rows.strata[own].T,
        is_member=rows.is_member[own].T,
    )
