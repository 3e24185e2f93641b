"""A program, built in or a user's, made into a problem for the engine."""

from .._spec.program import LostProgram
from .._spec.spec import Spec
from .built_in import BuiltInProblem
from .problem import WalkProblem
from .user_problem import UserProblem


def problem_of(spec: Spec, method: str, purpose: str = "fit") -> WalkProblem:
    """The one place that chooses between the two."""
    if isinstance(spec.program, LostProgram):
        raise spec.program.error(purpose)
    return (BuiltInProblem if spec.program is None else UserProblem).build(spec, method)
