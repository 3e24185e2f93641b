"""Reading a prior, which is a named family or a NumPyro distribution.

A NumPyro distribution is described in plain data, so that it can be saved without pickle.
Throughout, `place` names the setting in any error, and `low` and `high` are the limits of a range.
"""

import inspect
import json
import math
import uuid
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms, truncated

from .._base.errors import InputError
from .density import to_natural
from .families import FAMILIES, UNSAVEABLE, Family, Prior, family_of, named_prior

# The only things that a saved file can ask to be built. Submodules are imported by name, since
# after ArviZ 1.x has loaded NumPyro lazily they are not attributes of `dist`.
_CLASSES = {
    name: value
    for module in (dist, transforms, truncated)
    for name, value in vars(module).items()
    if inspect.isclass(value) and issubclass(value, dist.Distribution | transforms.Transform)
}
_DOMAINS = {"real": constraints.real, "positive": constraints.positive}


def is_prior(given: Any) -> bool:
    """Say whether a setting is one prior, as opposed to a table of priors by group."""
    if not isinstance(given, Mapping) or "numpyro" in given:
        return True
    return any(
        not isinstance(value, Mapping) and not hasattr(value, "log_prob")
        for value in given.values()
        if value is not None
    )


def parse_prior(place: str, given: Any, low: float, high: float) -> Prior:
    """Read a parameter's prior, and cut it to the parameter's range from `low` to `high`."""
    if hasattr(given, "log_prob") or (isinstance(given, Mapping) and "numpyro" in given):
        prior = parse_custom(place, given, low, high)
    elif isinstance(given, Mapping) and len(given) == 1:
        prior = named_prior(place, *next(iter(given.items())), low, high)
    else:
        raise InputError(
            f"{place}: expected one prior, such as {{ lognormal = [-1.6, 1.0] }}, or a NumPyro "
            f"distribution, not {given!r}. The priors that can be named are {', '.join(FAMILIES)}."
        )
    if not prior.low < prior.high:
        raise InputError(
            f"{place}: {prior.label} gives no weight to this parameter's range, {low:g} to "
            f"{high:g}. Choose a prior that allows values in that range."
        )
    if prior.low == -math.inf and prior.high < math.inf:
        raise InputError(
            f"{place}: {prior.label} has only an upper limit, which is not supported. Give the "
            "prior a lower limit too."
        )
    return prior


def parse_custom(place: str, given: Any, low: float, high: float) -> Prior:
    """Read a prior that is given as a NumPyro distribution, or as the saved description of one.

    A distribution of a named family becomes that named prior. One that cannot be described can be
    fitted, but is lost when the fit is saved.
    """
    with jax.enable_x64(True):
        # A saved prior must load, even if a new one like it would be refused.
        is_saved = isinstance(given, Mapping)
        if is_saved:
            if isinstance(given["numpyro"], str):
                return _placeholder(given, low, high)
            given = _rebuilt(place, given["numpyro"])
        if isinstance(given, dist.Delta) and not is_saved:
            raise InputError(
                f"{place}: a Delta prior allows only one value, which leaves nothing to estimate. "
                "Give that value as `fixed` in place of `prior`. For natural mortality, give it as "
                "a plain number."
            )
        if not isinstance(given, dist.Distribution) or given.shape() or given.is_discrete:
            raise InputError(
                f"{place}: a prior must be one continuous NumPyro distribution of a single number. "
                "For several groups, give a table of priors by group name."
            )
        if name := family_of(given):
            arguments = [float(getattr(given, field)) for field in FAMILIES[name].arguments]
            return named_prior(place, name, arguments, low, high)
        support = true_range(place, given)
        low, high = max(low, support[0]), min(high, support[1])
        if low < high and not is_saved:
            refuse_gaps(place, given, low, high)
        description = _faithful_description(given, low, high)
        if description is None:
            label = type(given).__name__
            setting = {"numpyro": label, "low": max(low, -1e308), "high": min(high, 1e308)}
            family = Family(UNSAVEABLE + uuid.uuid4().hex, given)
            return Prior(family, (), low, high, label, setting)
        # It holds NumPy's arrays, which also work where JAX is in single precision.
        rebuilt = jax.tree.map(np.asarray, _build(description))
        family = Family(json.dumps(description), rebuilt)
        return Prior(family, (), low, high, _label(description), {"numpyro": description})


def _placeholder(description: Mapping[str, Any], low: float, high: float) -> Prior:
    """Make a stand-in for a saved prior of the user's own class: enough for tables, not a refit."""
    high = high if description.get("high", 1e308) >= 1e308 else min(high, description["high"])
    low = max(low, description.get("low", low))
    return Prior(Family(UNSAVEABLE), (), low, high, description["numpyro"], dict(description))


def _rebuilt(place: str, description: Any) -> Any:
    """Build a distribution from its saved description, or raise an InputError if that fails."""
    try:
        return _build(description)
    except (KeyError, TypeError, ValueError, AssertionError, AttributeError) as error:
        raise InputError(
            f"{place}: this NumPyro prior cannot be rebuilt from its saved description ({error!r})."
        ) from None


def _faithful_description(prior: Any, low: float, high: float) -> Any:
    """Describe a distribution, or give None unless the description rebuilds to the same density."""
    try:
        description = _describe(prior)
        both = (log_densities(version, low, high)[1] for version in (_build(description), prior))
        same = np.allclose(next(both), next(both), rtol=1e-4, atol=1e-4, equal_nan=True)
    except (KeyError, TypeError, ValueError, AssertionError, AttributeError):
        return None
    return description if same else None


def _describe(value: Any) -> Any:
    """Describe a distribution, a transform or one of their arguments in data that JSON can hold."""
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
    """Describe a constraint by its bounds, since none can be hashed and some cannot be compared."""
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
    """Build the object that a description from `_describe` stands for."""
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
    """Write a description as short text for tables and messages, in the form `Class(1, 2)`."""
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


_POINTS = 2001
_NEGLIGIBLE = 25  # a log density this far below the highest


def true_range(place: str, prior: Any) -> tuple[float, float]:
    """Find the lowest and highest values that a NumPyro distribution allows.

    Its `support` will not do. NumPyro states a transformed distribution's support from its last
    transform alone, and so loses the bounds of what was transformed.
    """
    low = float(np.min(getattr(prior.support, "lower_bound", -math.inf)))
    high = float(np.max(getattr(prior.support, "upper_bound", math.inf)))
    if isinstance(prior, dist.FoldedDistribution):
        ends = true_range(place, prior.base_dist)
        return max(ends[0], -ends[1], 0.0), max(map(abs, ends))
    if isinstance(prior, dist.TransformedDistribution):
        ends = true_range(place, prior.base_dist)
        for transform in prior.transforms:
            ends = _transform_range(place, transform, *ends)
        return max(low, ends[0]), min(high, ends[1])
    if isinstance(prior, dist.ExpandedDistribution | dist.MaskedDistribution):
        return true_range(place, prior.base_dist)
    if isinstance(prior, dist.MixtureGeneral):
        ranges = [true_range(place, part) for part in prior.component_distributions]
        return min(low for low, _ in ranges), max(high for _, high in ranges)
    if isinstance(prior, dist.MixtureSameFamily):
        return true_range(place, prior.component_distribution)
    return low, high


def _transform_range(place: str, transform: Any, low: float, high: float) -> tuple[float, float]:
    """Find the range to which a transform takes another range, and refuse one that turns back."""
    inside = _spread_over(low, high, np.linspace(-3, 3, 41))
    values = np.asarray(transform(np.array([low, *inside, high])[:, None]))
    with np.errstate(invalid="ignore"):
        changes = np.diff(values[1:-1], axis=0)
    if np.isnan(values[1:-1]).any() or ((changes > 0).any() and (changes < 0).any()):
        raise InputError(
            f"{place}: {type(transform).__name__} is not one-to-one from {low:g} to {high:g}, so "
            "this prior has no density. For an absolute value, use FoldedDistribution."
        )
    unknown = np.array([[-math.inf], [math.inf]]) * (-1 if (changes < 0).any() else 1)
    ends = np.where(np.isnan(values[[0, -1]]), unknown, values[[0, -1]])
    return float(ends.min()), float(ends.max())


def _spread_over(low: float, high: float, unconstrained: np.ndarray) -> np.ndarray:
    """Map unconstrained values into a range, which here may have an upper limit alone."""
    if low == -math.inf and high < math.inf:
        return high - np.exp(-unconstrained)
    return to_natural(unconstrained, np.array(low), np.array(high))


def log_densities(prior: Any, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """Give points all over a range, and a NumPyro distribution's log density at each."""
    points = _spread_over(low, high, np.linspace(-10, 10, _POINTS))
    with warnings.catch_warnings(action="ignore"):  # NumPyro's, of values outside the support
        return points, np.asarray(prior.log_prob(points))


def refuse_gaps(place: str, prior: Any, low: float, high: float) -> None:
    """Raise an InputError if a distribution's density drops abruptly to zero inside its range.

    Neither the optimiser nor the sampler can cross such a point.
    """
    points, density = log_densities(prior, low, high)
    usable = np.isfinite(density)
    weighty = usable & (density > density[usable].max(initial=-math.inf) - _NEGLIGIBLE)
    edges = np.flatnonzero(weighty[:-1] & ~usable[1:] | weighty[1:] & ~usable[:-1])
    if len(edges) or not usable.any():
        near = f" near {points[edges[0]]:.3g}" if len(edges) else ""
        raise InputError(
            f"{place}: the density of {type(prior).__name__} drops to zero{near}, inside its "
            f"stated range of {low:g} to {high:g}, and a fit cannot cross such a gap. Use a prior "
            "without gaps, such as a TruncatedNormal. If the class is your own, set its `support` "
            "to its true range."
        )
