"""The settings of a model's robust variant."""

import math
from collections.abc import Mapping
from typing import Any

from .._base import options as _options
from .._base.errors import InputError
from .._priors.reading import is_prior
from .._read.cells import as_name
from .parameters import Parameter
from .settings import Settings
from .surveys import BIOMASS

_PROCESS_ERROR = {"lognormal": [math.log(0.2), 0.5]}
_EXTRA_CV = {"halfnormal": 1.0}


def robust_settings(settings: Settings, parameters: list[Parameter]) -> tuple[Settings, list[str]]:
    """Make the settings of a model's robust variant, and sentences on what it adds.

    `parameters` are those of the model without it. Whatever the user has set is kept.
    """
    if settings.get("program") is not None:
        raise InputError(
            "robust: this option changes the built-in model, so it cannot be used with a program, "
            "which sets its own parameters and priors. Remove either `robust` or `program`."
        )
    walk = _options.section("process_error", settings.get("process_error"))
    errors = [p for p in parameters if p.kind == "process_error" and p.fixed is None]
    added = []
    if (prior := _with_firmer_prior(walk.get("prior"), [p.group for p in errors])) is not None:
        walk = {**walk, "prior": prior}
        added.append(
            "Process errors have a firmer prior, with a 95% interval from 0.075 to 0.53, so that a "
            "few noisy surveys can neither flatten the biomass trend nor make it follow their "
            "noise."
        )
    surveys = {BIOMASS: settings[BIOMASS], **settings["index"]}
    own_errors = [p for p in parameters if p.is_whole_cv or p.kind == "tweedie_cv"]
    has_extra_cv = any(p.kind == "extra_cv" and not p.is_whole_cv for p in parameters)
    form = settings.get("extra_cv_form", "quadrature" if has_extra_cv else "proportional")
    bare = [
        name
        for name, options in surveys.items()
        if "extra_cv" not in options and not any(p.survey == name for p in own_errors)
    ]
    for name in bare:
        surveys[name] = {**surveys[name], "extra_cv": {"prior": _EXTRA_CV}}
        how = "multiplied by 1 +" if form.casefold() == "proportional" else "widened by"
        added.append(
            f"The CVs of the {name} survey are {how} extra_cv, since stated CVs are often too "
            "small."
        )
    changes = {"process_error": walk, "extra_cv_form": form, BIOMASS: surveys.pop(BIOMASS)}
    return {**settings, **changes, "index": surveys}, added or [
        "Nothing is added, because the model already sets everything that this variant would."
    ]


def _with_firmer_prior(given: Any, groups: list[str]) -> Mapping[str, Any] | None:
    """Add the firmer prior of process error for each group that has no prior in `given`.

    Return the new option `prior`, or None if every group already has one.
    """
    if given is None:
        return _PROCESS_ERROR if groups else None
    if is_prior(given):
        return None
    by_group = {as_name(name): prior for name, prior in given.items() if prior is not None}
    return dict.fromkeys(groups, _PROCESS_ERROR) | by_group if set(groups) - set(by_group) else None
