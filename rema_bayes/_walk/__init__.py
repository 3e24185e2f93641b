"""A program, built in or a user's, made into a problem for the engine.

Start with `problem.py`, which says what a problem can do, and `data.py`, which holds its density.
`built_in.py` and `user_problem.py` are the two kinds, and `nuts.py` makes either ready for NUTS.

The docstrings in this folder give shapes by these axes:

year
    A year of the model. Inside compiled code, the built-in program has more as padding.
effect row
    Random effects are stored after the years, in rows as wide as the strata.
parameter
    A number that inference has. A user's are unconstrained, and give the sites' *elements*.
slot
    A parameter's place in compiled code. Slots past the parameters are padding or constants.
observation
    A row of a survey, in the order of `spec.observations()`.
row
    An observation's place in compiled code. The built-in program reorders and pads them.
member
    One of the strata that a row sums, or that a panel holds.
panel
    A set of strata that no survey's sum links to any other.
coordinate
    A number that NUTS moves: one for each slot, and one for each cell of the states and effects.
"""

from .._spec.program import LostProgram
from .._spec.spec import Spec
from .built_in import BuiltInProblem
from .problem import WalkProblem
from .user_problem import UserProblem


def problem_of(spec: Spec, method: str, purpose: str = "fit") -> WalkProblem:
    """Make the problem that fits a model, from the built-in program or from the user's.

    Parameters
    ----------
    spec
        The model.
    method
        The method of fitting, which decides the default priors.
    purpose
        What the user asked for, to name in the error if a saved fit has lost its program.

    Returns
    -------
    WalkProblem
        A `BuiltInProblem` or a `UserProblem`. This is the one place that chooses between them.
    """
    if isinstance(spec.program, LostProgram):
        raise spec.program.error(purpose)
    return (BuiltInProblem if spec.program is None else UserProblem).build(spec, method)
