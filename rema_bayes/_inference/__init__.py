"""Laplace and NUTS, over a program's log density. Padding and hints to XLA are kept here."""
