"""A Python function held as JAX's record of its operations, with copies of its arrays.

Compiled code is made from that record alone and found by its digest. So editing the function
gives new code, editing an array that it closes over gives new arguments, and nothing goes stale.
"""

import hashlib
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro
from jax.extend.core import Jaxpr, Literal, subjaxprs

from .._base.arrays import Array
from .._priors.families import UNSAVEABLE

# JAX reuses its record of every function that it has traced, such as the body of a scan, though
# that function's globals may have changed since. Under a new value of this context it reuses none.
_afresh = jax.make_user_context()
_LAPACK = {"cholesky", "triangular_solve", "lu", "eig", "eigh", "svd", "qr", "tridiagonal_solve"}
_LIBRARIES = Path(jax.__file__).parent, Path(numpyro.__file__).parent, Path(__file__).parents[1]


@dataclass(frozen=True)
class Operations:
    """JAX's record of a function's operations, compared and hashed by its digest alone."""

    digest: str
    jaxpr: Any = field(compare=False, repr=False)
    outputs: Any = field(compare=False, repr=False)  # the tree structure of the results


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TracedFunction:
    """A traced function that can be called, or passed to compiled code as an argument."""

    arrays: tuple[Array, ...]  # copies of those that the function closes over
    operations: Operations = field(metadata={"static": True})

    def __call__(self, *arguments: Array) -> Any:
        flat_outputs = jax.core.eval_jaxpr(self.operations.jaxpr, self.arrays, *arguments)
        return self.operations.outputs.unflatten(flat_outputs)

    def shapes(self) -> Any:
        """Give the shape and type of each output, in the structure that the function returns."""
        avals = (outvar.aval for outvar in self.operations.jaxpr.outvars)
        return self.operations.outputs.unflatten(avals)

    def is_same(self, other: "TracedFunction") -> bool:
        """Say whether two functions have the same operations and arrays, as far as can be told.

        A derivative rule of the user's own making is not compared.
        """
        mine, theirs = (each.operations.digest.split(UNSAVEABLE)[0] for each in (self, other))
        pairs = zip(self.arrays, other.arrays, strict=False)
        return mine == theirs and all(a.tobytes() == b.tobytes() for a, b in pairs)


def traced(function: Callable[..., Any], *examples: Array) -> TracedFunction:
    """Trace a function afresh in double precision, for arguments shaped like `examples`."""
    with jax.enable_x64(True), _afresh(uuid.uuid4().hex):
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    digest, jaxpr = _Digest(), _unwrapped(closed)
    digest.add_jaxpr(jaxpr)
    outputs = jax.tree.structure(shapes)
    digest.add(str(outputs))
    arrays = tuple(np.array(array) for array in closed.consts)
    return TracedFunction(arrays, Operations(digest.text(), jaxpr, outputs))


def _unwrapped(jaxpr: Any) -> Any:
    """Take the operations out of the wrapper that holds their constants in earlier JAX versions."""
    return jaxpr if isinstance(jaxpr, Jaxpr) else getattr(jaxpr, "jaxpr", jaxpr)


def for_each(function: Callable[..., Any], *batches: Array) -> Any:
    """Apply a function to each item along the first axis of some arrays, and stack the results.

    The items are done all at once, unless the function factorises matrices. LAPACK over a batch
    waits for XLA's other threads, and hangs for ever if they are waiting too.
    """
    at_once = jax.jit(jax.vmap(function))
    if _factorises(at_once.trace(*batches).jaxpr):
        return jax.lax.map(lambda row: function(*row), batches)
    return at_once(*batches)


def _factorises(jaxpr: Any) -> bool:
    """Say whether any operation, however deeply nested, is one that calls LAPACK."""
    names = {equation.primitive.name for equation in jaxpr.eqns}
    return bool(names & _LAPACK) or any(map(_factorises, subjaxprs(jaxpr)))


def depends_on(function: TracedFunction, *arguments: int) -> Any:
    """Say for each output whether any operation links it to an argument at these positions.

    The answers come in the structure that the function returns.
    """
    jaxpr = function.operations.jaxpr
    reached = {id(jaxpr.invars[at]) for at in arguments}
    for equation in jaxpr.eqns:
        if any(id(variable) in reached for variable in equation.invars):
            reached.update(map(id, equation.outvars))
    return function.operations.outputs.unflatten(id(outvar) in reached for outvar in jaxpr.outvars)


class _Digest:
    """A running hash of a function's operations and of the constants within them.

    JAX's printed form will not do, since it rounds numbers and leaves out arrays.
    """

    def __init__(self) -> None:
        self._hash, self._is_complete = hashlib.sha256(), True
        self._seen: dict[int, int] = {}

    def text(self) -> str:
        """Give the hash as text, with a unique ending if any value could not be read."""
        return self._hash.hexdigest() + ("" if self._is_complete else UNSAVEABLE + uuid.uuid4().hex)

    def add_jaxpr(self, jaxpr: Any) -> None:
        if id(jaxpr) in self._seen:
            return self.add(("again", self._seen[id(jaxpr)]))
        self._seen[id(jaxpr)] = len(self._seen)
        numbers: dict[int, int] = {}

        def add_variables(variables: Any) -> None:
            for variable in variables:
                if isinstance(variable, Literal):
                    self.add((variable.val, variable.aval.str_short()))
                else:
                    self._hash.update(b"%d," % numbers.setdefault(id(variable), len(numbers)))
            self._hash.update(b";")

        add_variables(inputs := [*jaxpr.constvars, *jaxpr.invars])
        self.add(str([input.aval for input in inputs]))  # the other shapes follow from these
        for equation in jaxpr.eqns:
            self._hash.update(equation.primitive.name.encode())
            add_variables([*equation.invars, *equation.outvars])
            has_known_rules = self._is_from_a_library(equation.params.get("call_jaxpr"))
            for name, value in sorted(equation.params.items()):
                self._hash.update(name.encode())
                is_rule = callable(value) or hasattr(value, "call_wrapped")
                if not (is_rule and has_known_rules):
                    self.add(value)
        return add_variables(jaxpr.outvars)

    @staticmethod
    def _is_from_a_library(called: Any) -> bool:
        """Say whether a called function is defined in JAX, NumPyro or this package.

        Its derivative rules, which cannot be read, are then left out of the hash.
        """
        if called is None:
            return False
        about = getattr(_unwrapped(called), "debug_info", None)
        source = getattr(about, "func_src_info", "") or ""
        return any(f" at {folder}" in source for folder in _LIBRARIES)

    def add(self, value: Any) -> None:
        if hasattr(value, "eqns"):
            self.add_jaxpr(_unwrapped(value))
            self.add(tuple(getattr(value, "consts", ())))
        elif isinstance(value, tuple | list):
            self._hash.update(f"{len(value)} items;".encode())
            for item in value:
                self.add(item)
        elif hasattr(value, "__array__") and not isinstance(value, type):
            array = np.asarray(value)
            self._hash.update(f"{array.dtype}{array.shape};".encode() + array.tobytes())
        else:
            text = repr(value)
            is_opaque = " at 0x" in text or hasattr(value, "call_wrapped")  # such as a function
            self._is_complete &= not is_opaque
            self._hash.update(b"opaque;" if is_opaque else f"{text};".encode())
