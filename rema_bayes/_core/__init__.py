"""The NumPyro model, its distributions, and the arrays that it takes."""
