"""Checks of a model against its data, and of one way of fitting against another."""
