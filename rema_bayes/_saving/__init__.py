"""Turning fits into trees of labelled arrays, for ArviZ and for files."""
