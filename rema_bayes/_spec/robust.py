"""The variant that forecasts real surveys best. It fills in only what the user has not set."""

import math
from collections.abc import Mapping
from typing import Any

from .. import _options
from .._errors import InputError
from .._read.cells import as_name
from .parameters import Parameter
from .prior_settings import is_prior
from .settings import Settings, needs_cv
from .surveys import BIOMASS

_PROCESS_ERROR = {"lognormal": [math.log(0.2), 0.5]}
_EXTRA_CV = {"halfnormal": 1.0}


def robust_settings(settings: Settings, parameters: list[Parameter]) -> tuple[Settings, list[str]]:
    """The settings of the variant, and in sentences what it adds to a model of these parameters."""
    if settings.get("program") is not None:
        raise InputError(
            "robust: changes the built-in model, and a program holds its own parameters and "
            "priors. Remove one of the two."
        )
    walk = _options.section("process_error", settings.get("process_error"))
    errors = [p for p in parameters if p.kind == "process_error" and p.fixed is None]
    added = []
    if (prior := _filled(walk.get("prior"), [p.group for p in errors])) is not None:
        walk = {**walk, "prior": prior}
        added.append(
            "Process errors have a firmer prior, with 95% from 0.075 to 0.53, so that a few noisy "
            "surveys can neither flatten biomass nor make it chase them."
        )
    surveys = {BIOMASS: settings[BIOMASS], **settings["index"]}
    has_own = any(parameter.kind == "extra_cv" for parameter in parameters)
    form = settings.get("extra_cv_form", "quadrature" if has_own else "proportional")
    bare = [name for name, own in surveys.items() if "extra_cv" not in own and needs_cv(own)]
    for name in bare:
        surveys[name] = {**surveys[name], "extra_cv": {"prior": _EXTRA_CV}}
        how = (
            "multiplied by 1 + extra_cv"
            if form.casefold() == "proportional"
            else "widened by extra_cv"
        )
        added.append(
            f"The CVs of the {name} survey are {how}, since stated CVs are often too small."
        )
    changes = {"process_error": walk, "extra_cv_form": form, BIOMASS: surveys.pop(BIOMASS)}
    return {**settings, **changes, "index": surveys}, added or ["Nothing: you have set it all."]


def _filled(given: Any, groups: list[str]) -> Mapping[str, Any] | None:
    """A prior for those groups that have none, or None if all have."""
    if given is None:
        return _PROCESS_ERROR if groups else None
    if is_prior(given):
        return None
    own = {as_name(name): prior for name, prior in given.items() if prior is not None}
    return dict.fromkeys(groups, _PROCESS_ERROR) | own if set(groups) - set(own) else None
