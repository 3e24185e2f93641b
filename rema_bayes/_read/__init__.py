"""From files and DataFrames to validated survey tables."""
