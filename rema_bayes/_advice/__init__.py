"""Turning estimates of biomass into catch limits, and the cautions that go with them."""
