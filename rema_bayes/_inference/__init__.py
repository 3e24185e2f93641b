"""Laplace and NUTS, both over the log density of the one NumPyro model."""
