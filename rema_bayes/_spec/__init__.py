"""Turning a model's options and tables into a complete, checked description of it, by name."""
