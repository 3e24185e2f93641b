"""Reading files and DataFrames into validated tables of survey estimates and catches."""
