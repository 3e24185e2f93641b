"""The fit that the faulty ADMB program would give."""

from ._checks.admb_fault import faulty_outcome
from ._fit import Fit
from ._model import Model, spec_of
from ._results.fitted import FAULTY_METHOD, record_of


def admb_outside(model: Model) -> Fit:
    """The fit that the faulty ADMB program would give. It is invalid for advice.

    That program predicted the index outside its separable function, so found the states from the
    biomass survey alone.
    """
    spec = spec_of(model) if isinstance(model, Model) else None
    fit = Fit(model, FAULTY_METHOD, *faulty_outcome(spec, "mle"))
    record_of(fit).warn_of_failures()
    return fit
