"""Laplace, NUTS and compiled code. It knows a log density, and no fish."""
