"""From biomass to catch limits."""
