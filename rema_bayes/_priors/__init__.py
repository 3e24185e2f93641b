"""Priors: their families, densities and quantiles."""
