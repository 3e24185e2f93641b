"""NumPyro distributions as priors, and their description as JSON, which needs no pickle."""

import inspect
import json
import math
import uuid
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from .._errors import InputError
from .prior_support import log_densities, refuse_gaps, true_range
from .priors import UNSAVEABLE, Family, Prior, named_prior

NAMED_FAMILIES = {
    dist.LogNormal: ("lognormal", ("loc", "scale")),
    dist.HalfNormal: ("halfnormal", ("scale",)),
    dist.Normal: ("normal", ("loc", "scale")),
    dist.Gamma: ("gamma", ("concentration", "rate")),
    dist.Exponential: ("exponential", ("rate",)),
    dist.Beta: ("beta", ("concentration1", "concentration0")),
    dist.Uniform: ("uniform", ("low", "high")),
}
# The only things that a saved file can ask to be built.
_CLASSES = {
    name: value
    for module in (dist, transforms, dist.truncated)
    for name, value in vars(module).items()
    if inspect.isclass(value) and issubclass(value, dist.Distribution | transforms.Transform)
}
_DOMAINS = {"real": constraints.real, "positive": constraints.positive}


def parse_custom(place: str, given: Any, low: float, high: float) -> Prior:
    with jax.enable_x64(True):
        is_saved = isinstance(given, Mapping)  # so must load, even if it would now be refused
        if is_saved:
            if isinstance(given["numpyro"], str):
                return _placeholder(given, low, high)
            given = _rebuilt(place, given["numpyro"])
        if isinstance(given, dist.Delta) and not is_saved:
            raise InputError(
                f"{place}: a Delta prior allows one value, so leaves nothing to estimate. Give "
                "it as `fixed` in place of `prior`, or for natural mortality as a plain number."
            )
        if not isinstance(given, dist.Distribution) or given.shape() or given.is_discrete:
            raise InputError(
                f"{place}: a prior must be one continuous NumPyro distribution of a single number. "
                "For several groups, give a table of priors by group name."
            )
        if type(given) in NAMED_FAMILIES:
            name, fields = NAMED_FAMILIES[type(given)]
            return named_prior(place, name, [float(getattr(given, at)) for at in fields], low, high)
        own = true_range(place, given)
        low, high = max(low, own[0]), min(high, own[1])
        if low < high and not is_saved:
            refuse_gaps(place, given, low, high)
        description = _faithful_description(given, low, high)
        if description is None:
            label = type(given).__name__
            setting = {"numpyro": label, "low": max(low, -1e308), "high": min(high, 1e308)}
            return Prior(
                Family(UNSAVEABLE + uuid.uuid4().hex, given), (), low, high, label, setting
            )
        # With NumPy's arrays, which serve in single precision too.
        rebuilt = jax.tree.map(np.asarray, _build(description))
        family = Family(json.dumps(description), rebuilt)
        return Prior(family, (), low, high, _label(description), {"numpyro": description})


def _placeholder(saved: Mapping[str, Any], low: float, high: float) -> Prior:
    """A saved fit's prior of the user's own class: enough for its tables, not for a refit."""
    high = high if saved.get("high", 1e308) >= 1e308 else min(high, saved["high"])
    low = max(low, saved.get("low", low))
    return Prior(Family(UNSAVEABLE), (), low, high, saved["numpyro"], dict(saved))


def _rebuilt(place: str, description: Any) -> Any:
    try:
        return _build(description)
    except (KeyError, TypeError, ValueError, AssertionError, AttributeError) as error:
        raise InputError(f"{place}: this NumPyro prior cannot be rebuilt ({error!r}).") from None


def _faithful_description(prior: Any, low: float, high: float) -> Any:
    try:
        description = _describe(prior)
        both = (log_densities(own, low, high)[1] for own in (_build(description), prior))
        same = np.allclose(next(both), next(both), rtol=1e-4, atol=1e-4, equal_nan=True)
    except (KeyError, TypeError, ValueError, AssertionError, AttributeError):
        return None
    return description if same else None


def _describe(value: Any) -> Any:
    if isinstance(value, transforms.Transform) and type(value).__name__ == "_InverseTransform":
        return {"inverse": _describe(value.inv)}
    if isinstance(value, dist.Distribution | transforms.Transform):
        kind = type(value)
        if _CLASSES[kind.__name__] is not kind:
            raise TypeError(kind)
        names = [name for name in inspect.signature(kind.__init__).parameters if name != "self"]
        renamed = {"base_distribution": "base_dist"}
        arguments = {
            name: _describe(getattr(value, renamed.get(name, name)))
            for name in names
            if name != "validate_args" and hasattr(value, renamed.get(name, name))
        }
        return {"class": kind.__name__, "arguments": arguments}
    if isinstance(value, constraints.Constraint):
        return _describe_domain(value)
    if value is None:
        return None
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    return float(value) if np.ndim(value) == 0 else {"array": np.asarray(value).tolist()}


def _describe_domain(domain: Any) -> Any:
    """Constraints cannot be hashed, and some cannot be compared, so they go by their bounds."""
    ends = getattr(domain, "lower_bound", -math.inf), getattr(domain, "upper_bound", math.inf)
    low, high = map(float, ends)
    if high == math.inf and low in (0, -math.inf):
        return {"domain": "positive" if low == 0 else "real"}
    return {"between": [end if math.isfinite(end) else None for end in (low, high)]}


def _domain_between(low: float | None, high: float | None) -> Any:
    if low is None or high is None:
        return constraints.less_than(high) if low is None else constraints.greater_than(low)
    return constraints.interval(low, high)


def _build(description: Any) -> Any:
    if isinstance(description, list):
        return [_build(item) for item in description]
    if not isinstance(description, Mapping):
        return description
    if "domain" in description:
        return _DOMAINS[description["domain"]]
    if "between" in description:
        return _domain_between(*description["between"])
    if "inverse" in description:
        return _build(description["inverse"]).inv
    if "array" in description:
        return np.array(description["array"])
    arguments = {name: _build(item) for name, item in description["arguments"].items()}
    return _CLASSES[description["class"]](**arguments)


def _label(description: Any) -> str:
    if isinstance(description, list):
        return ", ".join(filter(None, map(_label, description)))
    if description is None:
        return ""
    if not isinstance(description, Mapping):
        return f"{description:.4g}"
    if "inverse" in description:
        return f"inverse of {_label(description['inverse'])}"
    if "class" not in description:
        return str(description.get("array", ""))
    return f"{description['class']}({_label(list(description['arguments'].values()))})"
