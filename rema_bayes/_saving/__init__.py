"""Fits as trees of labelled arrays, for ArviZ and for files."""
