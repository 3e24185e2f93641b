"""From options and tables to a complete, named description of a model."""
