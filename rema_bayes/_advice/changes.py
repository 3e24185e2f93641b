"""Describing what differs between two assessments, in words for a reviewer."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from .._results.display import lower_first_letter
from .._results.fitted import METHOD_NAMES, Fitted
from .._spec.harvest_rule import parse_split
from .._spec.parameters import Parameter
from .._spec.program import program_name
from .._spec.spec import Spec
from .._spec.surveys import BIOMASS
from .assessment import Assessment

Facts = Mapping[str, Any]  # settings, each under the words that name it in a sentence
_KINDS = ("members", "data", "model", "method", "harvest rule")
_ZEROS = {"missing": "left out", "constant": "a constant", "hauls": "counted by hauls"}
_MOST_NAMED = 12


def what_changed(before: Assessment, after: Assessment) -> dict[str, list[str]]:
    """Describe the changes between two assessments, in phrases such as "adds the index longline".

    The phrases are listed by their kind, such as "data" or "model". A kind with none is left out.
    """
    phrases_by_kind: dict[str, list[str]] = {kind: [] for kind in _KINDS}
    pairs = {"": (next(iter(before.fits)), next(iter(after.fits)))}
    if before.is_complex or after.is_complex:
        pairs = {label: (label, label) for label in after.fits if label in before.fits}
        members = ({*each.fits, *each.tier_6} for each in (before, after))
        phrases_by_kind["members"] += _added_and_dropped("the members", *members)
        phrases_by_kind["harvest rule"] += _differences(
            _complex_facts(before), _complex_facts(after)
        )
    owners: dict[tuple[str, str], list[str]] = {}
    for label, (old_label, new_label) in pairs.items():
        (old,), (new,) = (
            before.member(old_label).fits.values(),
            after.member(new_label).fits.values(),
        )
        of_member = {
            "data": _changes_to_data(old, new),
            "model": _changes_to_model(old, new),
            "method": _differences(*({"the method": METHOD_NAMES[f.method]} for f in (old, new))),
            "harvest rule": _differences(_rule_facts(old), _rule_facts(new)),
        }
        for kind, phrases in of_member.items():
            for phrase in phrases:
                owners.setdefault((kind, phrase), []).append(label)
    for (kind, phrase), labels in owners.items():
        phrases_by_kind[kind].append(f"{phrase} ({', '.join(labels)})" if any(labels) else phrase)
    return {kind: phrases for kind, phrases in phrases_by_kind.items() if phrases}


def _named(items: Iterable[Any]) -> str:
    """Join names with commas, and only count those beyond the first dozen."""
    names = list(map(str, items))
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return ", ".join(names[:_MOST_NAMED]) + more


def _added_and_dropped(what: str, old: Iterable[Any], new: Iterable[Any]) -> Iterator[str]:
    """Yield phrases on the items that were added and dropped. `what` goes before their names."""
    old, new = set(old), set(new)
    for verb, items in (("adds", new - old), ("drops", old - new)):
        if items:
            yield f"{verb} {what} {_named(sorted(items))}"


def _differences(old: Facts, new: Facts) -> Iterator[str]:
    """Yield a phrase for each fact that both sides have, but with different values."""

    def shown(value: Any) -> str:
        return (
            "none" if value in (None, "") else f"{value:g}" if type(value) is float else str(value)
        )

    for name in (name for name in old if name in new and old[name] != new[name]):
        yield f"changes {name} from {shown(old[name])} to {shown(new[name])}"


def _survey_name(name: str) -> str:
    return "the biomass survey" if name == BIOMASS else f"the {name} index"


def _changes_to_data(before: Fitted, after: Fitted) -> Iterable[str]:
    """Describe how two fits' data differ, in the words of their kind of model if it has any."""
    is_one_kind = before.stock.KIND == after.stock.KIND
    if is_one_kind and (changes := after.kind.changes_to_data(before, after)) is not None:
        return changes
    tables = (fit.stock.observations() for fit in (before, after))
    old, new = (table.sort_values(list(table.columns), ignore_index=True) for table in tables)
    years = list(_added_and_dropped("the data of", old["year"], new["year"]))
    return years or ["revises the data"] * (not old.equals(new))


def changes_to_surveys(before: Fitted, after: Fitted) -> Iterator[str]:
    """Yield a phrase for each survey, year, stratum or estimate that is new, gone or revised."""
    tables = [fit.stock.observations() for fit in (before, after)]
    yield from _added_and_dropped("the index", *(table["survey"] for table in tables))
    for survey in (name for name in tables[1]["survey"].unique() if name in {*tables[0]["survey"]}):
        old, new = (table[table["survey"] == survey] for table in tables)
        whose = f"{_survey_name(survey)}'s"
        yield from _added_and_dropped(f"{whose} data of", old["year"], new["year"])
        yield from _added_and_dropped(f"{whose} strata", old["stratum"], new["stratum"])
        keys = ["stratum", "year"]
        cells = (
            {f"{stratum} in {year}" for stratum, year in a[keys][is_in].itertuples(index=False)}
            for a, b in ((old, new), (new, old))
            for is_in in [a["year"].isin(b["year"]) & a["stratum"].isin(b["stratum"])]
        )
        yield from _added_and_dropped(f"{whose} estimates for", *cells)
        both = old.merge(new, on=keys)
        for column, what in (("observed", "estimates"), ("cv", "CVs")):
            is_same = np.isclose(both[f"{column}_x"], both[f"{column}_y"], 1e-9, 0, equal_nan=True)
            if years := sorted(set(both["year"][~is_same])):
                yield f"revises {(~is_same).sum()} of {whose} {what}, in {_named(years)}"


def _title(parameter: Parameter) -> str:
    """Give a parameter's title as it is written in the middle of a sentence."""
    return (
        parameter.title
        if parameter.title.startswith(("CV", "Tweedie"))
        else lower_first_letter(parameter.title)
    )


def _changes_to_model(before: Fitted, after: Fitted) -> Iterator[str]:
    """Yield a phrase for each change in the parameters, the structure or the user's program."""
    titles = (list(map(_title, fit.stock.parameters)) for fit in (before, after))
    yield from _added_and_dropped("the parameters", *titles)
    shared = set(before.stock.strata) & set(after.stock.strata)
    yield from _differences(_structure_facts(before, shared), _structure_facts(after, shared))
    old, new = (fit.settings.get("program") for fit in (before, after))
    if old and new and old != new and program_name(old) == program_name(new):
        yield f"may change the program {program_name(new)}, whose code cannot be compared"


def _structure_facts(fit: Fitted, strata: set[str]) -> Facts:
    """Collect the facts about a model's parameters and structure that are to be compared.

    `strata` are those that both fits have, since any others are a change of the data.
    """
    stock, facts = fit.stock, dict[str, Any]()
    for parameter in stock.parameters:
        name = f"the {_title(parameter)}"
        facts[f"the fixed value of {name}"] = parameter.fixed
        prior = parameter.prior.label if parameter.prior else "the default"
        facts[f"the prior of {name}"] = "pooled" if parameter.is_pooled else prior
        facts[f"the strata of {name}"] = ", ".join(sorted(strata & set(parameter.strata)))
    return facts | fit.kind.facts(fit, strata)


def facts_of_walk(stock: Spec, strata: set[str]) -> dict[str, Any]:
    """Collect the facts about a random walk and its surveys, within the strata of both fits."""
    facts: dict[str, Any] = {}
    facts["the weight of the random walk"] = stock.walk_weight
    facts["the form of the extra CV"] = stock.extra_cv_form
    facts["the program"] = program_name(stock.program) if stock.program else "the built-in one"
    for survey in stock.surveys:
        name = _survey_name(survey.name)
        facts[f"the weight of {name}"] = survey.weight
        facts[f"the errors of {name}"] = survey.likelihood.replace("_", "-")
        facts[f"the zeros of {name}"] = _ZEROS.get(survey.zeros, survey.zeros)
        for stratum, parts in survey.covers.items():
            if set(parts) <= strata:
                facts[f"what {stratum} of {name} covers"] = " and ".join(sorted(parts))
    return facts


def _rule_facts(fit: Fitted) -> Facts:
    """Collect the facts about a fit's harvest rule."""
    stock, rule = fit.stock, fit.stock.rule
    splits = parse_split(rule.split, list(stock.areas)).values()
    parts = (
        f"{name} {share:.1%}" for each in splits if len(each) > 1 for name, share in each.items()
    )
    basis = rule.basis if isinstance(rule.basis, Mapping) else {rule.basis or BIOMASS: 1}
    season = rule.season and "{:g} years to the fishery, {:g} to mating and discards of {:g}"
    return {
        "natural mortality": getattr(stock.natural_mortality, "label", stock.natural_mortality),
        "the buffer": round(stock.buffer, 9),
        "F35%": rule.f_ofl,
        "the reference years": ", ".join(map(str, rule.reference_years)),
        "the season": season and season.format(*rule.season or ()),
        "the recommended ABC": rule.abc,
        "the basis of the shares": " and ".join(f"{w:.0%} {name}" for name, w in basis.items()),
        "the split of areas": ", ".join(parts),
    }


def _complex_facts(assessment: Assessment) -> Facts:
    """Collect the facts about a complex's ABC, its Tier 6 rules and its members' tiers."""
    facts: dict[str, Any] = {"the recommended ABC": assessment.stock.rule.abc}
    for label, member in assessment.tier_6.items():
        facts[f"the rule for {label}"] = member.description
        facts[f"the OFL of {label}"] = round(float(sum(member.ofl.values())), 3)
    facts |= {f"the tier of {label}": 6 for label in assessment.tier_6}
    return facts | {f"the tier of {n}": fit.stock.rule.tier for n, fit in assessment.fits.items()}
