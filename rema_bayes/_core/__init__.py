"""The NumPyro model, its distributions, and the arrays that it takes."""

import sys
import warnings

# NumPyro imports this, and in a notebook it warns of widgets that are never used here.
if "ipykernel" in sys.modules:
    with warnings.catch_warnings(action="ignore"):
        import tqdm.auto  # noqa: F401
