"""The record of a fit, and the tables and projections that are made from it."""
