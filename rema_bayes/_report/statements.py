"""The model, its diagnostics and the harvest rule, in a report's words."""

from collections.abc import Callable, Iterator

from .._advice.assessment import Assessment
from .._advice.mortality import median_mortality
from .._engine.diagnostics import Check
from .._results.fitted import Fitted
from .._spec.harvest_rule import parse_split
from .._spec.program import program_name
from .._spec.spec import Spec
from .._spec.surveys import BIOMASS, Survey

_METHODS = {
    "nuts": "Estimates and intervals are from the Bayesian posterior, sampled by NUTS. Biomass is "
    "the sum of the strata's posterior medians.",
    "mle": "It was fitted by maximum likelihood, with the Laplace approximation.",
    "map": "It was fitted at the mode of the posterior, with the Laplace approximation.",
}
_LIKELIHOODS = {"hauls": "lognormal", "student_t": "Student-t", "tweedie": "Tweedie"}
_FORMS = {
    "quadrature": "added to its CVs in quadrature",
    "additive": "added to its CVs",
    "proportional": "that is proportional to its CVs (each is multiplied by 1 plus the extra CV)",
}
_PASSED = {
    "gradient": "The search reached an optimum: the steepest slope there is {:.1g}, under 0.001.",
    "hessian": "The data determine every parameter.",
    "boundary": "No parameter is at a limit of its range.",
    "r_hat": "The chains agree: the largest R-hat is {:.3f}, under 1.01.",
    "ess_bulk": "Every estimate rests on at least {:,.0f} effective draws, where 400 are needed.",
    "ess_tail": "Every interval rests on at least {:,.0f} effective draws, where 400 are needed.",
    "divergences": "No step of the sampler diverged.",
    "energy": "The chains move freely into the tails: E-BFMI is {:.2f}, over 0.3.",
}
# For a spatial fit, which passes these checks if only its fields' parameters are at fault.
_EXCUSED = {
    "hessian": (
        "The data determine every parameter, except some that describe the spatial fields: see the "
        "cautions."
    ),
    "boundary": (
        "The only parameters at a limit are some that describe the spatial fields: see the "
        "cautions."
    ),
}


def count_with_noun(count: int, one: str, many: str) -> str:
    return f"{count} {one if count == 1 else many}"


def diagnostic(check: Check, reworded: Callable[[str], str] = str) -> str:
    """State the result of one diagnostic. `reworded` is applied to the advice on a failure."""
    if not check.passed:
        return f"Failed. {reworded(check.advice)}"
    if check.check in _EXCUSED and check.value:
        return f"Passed. {_EXCUSED[check.check]}"
    return f"Passed. {_PASSED.get(check.check, check.check).format(check.value)}"


def walk_statement(spec: Spec) -> str:
    """Describe the random walk and each survey in sentences, or name the user's program."""
    span = f"from {spec.years[0]} to {spec.years[-1]}"
    if spec.program is not None:
        return f"Biomass {span} is from the NumPyro program {program_name(spec.program)}."
    return " ".join([_walk(spec, span), *(_survey(spec, survey) for survey in spec.surveys)])


def model_statement(fit: Fitted, of_its_kind: str) -> str:
    """Add sentences on any projection and on the method to `of_its_kind`, those on the model."""
    stock, sentences = fit.stock, [of_its_kind]
    if stock.last_surveyed < stock.years[-1]:
        sentences.append(f"Years after {stock.last_surveyed} have no data, and are projected.")
    return " ".join([*sentences, _METHODS.get(fit.method, "")]).strip()


def _walk(spec: Spec, span: str) -> str:
    errors = [parameter for parameter in spec.parameters if parameter.kind == "process_error"]
    reverts = any(parameter.kind == "reversion" for parameter in spec.parameters)
    pooled = " that are pooled" * any(error.is_pooled for error in errors)
    state = "The log of the index" if spec.is_relative else "Log biomass"
    return (
        f"{state} in {count_with_noun(len(spec.strata), 'stratum', 'strata')} follows a random "
        f"walk {span}{', drawn back towards its mean' * reverts}, with "
        f"{count_with_noun(len(errors), 'process error', 'process errors')}{pooled}."
    )


def _survey(spec: Spec, survey: Survey) -> str:
    def details() -> Iterator[str]:
        kinds = [parameter.kind for parameter in survey.parameters]
        yield f"{_LIKELIHOODS.get(survey.likelihood, survey.likelihood)} errors"
        if count := kinds.count("q"):
            yield count_with_noun(count, "catchability (q)", "catchabilities (q)")
        if survey.covariates:
            yield f"an effect of {' and '.join(survey.covariates)} on q"
        if survey.estimates_cv:
            yield "an estimated CV"
        elif "extra_cv" in kinds:
            yield f"an extra CV {_FORMS[spec.extra_cv_form]}"
        if survey.weight != 1:
            yield f"a weight of {survey.weight:g}"
        if (survey.table.value == 0).any():
            how = {"missing": "left out", "constant": "replaced by a constant", "kept": "kept"}
            how["hauls"] = "counted by their number of hauls"
            yield f"its zeros {how[survey.zeros]}"

    *most, last = details()
    first = "survey that sets the scale" if spec.is_relative else "biomass survey"
    kind = first if survey.name == BIOMASS else f"{survey.name} index"
    return (
        f"The {kind} ({survey.year.min()} to {survey.year.max()}) is fitted with "
        f"{', '.join(most)}{' and ' * bool(most)}{last}."
    ) + "".join(
        f" Its estimates for {name} are of the sum of {', '.join(parts[:-1])} and {parts[-1]}."
        for name, parts in survey.sums.items()
        if len(parts) > 1
    )


def rule_statement(assessment: Assessment) -> str:
    """State the harvest rule, and how the catch is shared between areas."""
    if assessment.is_complex:
        return _rule_of_complex(assessment)
    stock, sentences = assessment.stock, []
    if assessment.has_mortality:
        (rate,) = assessment.mortality().values()
        mortality = f"a natural mortality of {getattr(rate, 'label', rate)}"
        if stock.rule.f_ofl:
            ofl = f"Tier 4: the OFL is biomass times an F35% of {median_mortality(rate):g}"
        elif season := stock.rule.season:
            years = stock.rule.reference_years
            ofl = (
                f"Tier 4: the OFL is the catch at a fishing rate equal to {mortality}, cut back "
                f"when biomass at mating would be below its mean in {len(years)} years from "
                f"{years[0]} to {years[-1]}. The fishery is {12 * season.to_fishery:.2g} months "
                f"after the survey, and mating {12 * season.to_mating:.2g} months after that"
            )
        elif years := stock.rule.reference_years:
            ofl = (
                f"Tier 4: the OFL is biomass times {mortality}, cut back when biomass is below its "
                f"mean in {len(years)} years from {years[0]} to {years[-1]}"
            )
        else:
            ofl = f"Tier 5: the OFL is biomass times {mortality}"
        sentences.append(f"{ofl}, and max ABC is {100 * (1 - stock.buffer):.3g}% of the OFL.")
    if assessment.basis:
        parts = [
            f"{weight:.0%} on {'biomass' if name == BIOMASS else f'the fitted {name} index'}"
            for name, weight in assessment.basis.items()
        ]
        sentences.append(f"The areas' shares of catch are based {' and '.join(parts)}.")
    for area, split in parse_split(stock.rule.split, list(stock.areas)).items():
        if len(split) > 1:
            each = " and ".join(f"{name} ({100 * share:.4g}%)" for name, share in split.items())
            sentences.append(f"The catch of {area} is divided between {each}.")
    return " ".join(sentences)


def _rule_of_complex(assessment: Assessment) -> str:
    sentences = [
        "The advice is the sum of the members' advice. Each member's section gives its rule."
    ]
    sentences += [
        f"The member {label} is in Tier 6, and has no survey: its OFL is {member.description}, and "
        f"max ABC is {100 * assessment.tier_6_fraction():.3g}% of that."
        for label, member in assessment.tier_6.items()
    ]
    return " ".join(sentences)
