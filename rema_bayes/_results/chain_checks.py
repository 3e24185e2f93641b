"""Running the engine's checks of chains, in the words of a stock assessment."""

from .._engine.diagnostics import Check, check_draws
from .._engine.draws import Draws
from .._engine.sampling import SamplerSettings
from .._spec.spec import Stock

_SIMPLER = "share parameters between strata or give them firmer priors"


def check_chains(draws: Draws, used: SamplerSettings, stock: Stock) -> list[Check]:
    """Check the reported draws of NUTS, and name the parameter or biomass that fares worst."""

    def name_column(column: int) -> str:
        if column < len(stock.parameters):
            return stock.parameters[column].label
        year, stratum = divmod(column - len(stock.parameters), len(stock.strata))
        return f"biomass of {stock.strata[stratum]} in {stock.years[year]}"

    return check_draws(draws, name_column, _SIMPLER, used.departures())
