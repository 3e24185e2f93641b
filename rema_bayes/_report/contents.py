"""What a report says: cautions, the review and the advice, then figures, tables and the model."""

import itertools
import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from .. import plot
from .._advice.assessment import Assessment, median_mortality
from .._advice.bridge import bridge, in_detail
from .._advice.cautions import cautions
from .._advice.harvest import WHOLE_FROM, abc, apportion, apportionment, last_year_advice
from .._advice.specifications import PREVIOUS, parse_years, specifications
from .._advice.status import status
from .._advice.summary import view_of_fit
from .._base.errors import Caution, FitWarning, InputError, noting_warnings
from .._checks.predictive import predictive_check
from .._checks.review import QUESTIONS, Review, review
from .._engine.diagnostics import Check
from .._results import display, tables
from .._results.fitted import Fitted, ReportParts
from .._results.tables import survey_table
from .._saving.schema import settings_to_saved, versions
from .._spec.parameters import title_of
from .._spec.program import program_name
from .._spec.spec import Spec
from .._spec.surveys import BIOMASS, Survey
from ..plot._canvas import as_png
from ..plot._series import surveys_figure
from .blocks import Block, Heading, Paragraph, Picture, Report, Table

_DOTS_AN_INCH = 170
_REPLICATES, _PANELS_A_PAGE = 1000, 12
_P_STARS = (0.1, 0.2, 0.3, 0.4, 0.45)
_ON_MONTE_CARLO = "The Monte Carlo error is how far another seed would move the estimate."


def report_of(
    fit: Fitted, years: Any, previous: Any, steps: Mapping[str, Fitted], thorough: bool
) -> Report:
    view, assessment, reviewed = view_of_fit(fit), Assessment.of(fit), review(fit, thorough)
    with noting_warnings() as on_previous:
        specified = list(specification_blocks(assessment, years, previous))
    extra = fit.spatial.report_parts(fit) if fit.spatial else ReportParts("", {}, {})
    doubts = [
        *view.cautions,
        *reviewed.cautions(),
        *(Caution("input", text) for text in on_previous),
    ]
    doubts += _cautions_of_steps(fit, steps)
    title, advice = next(iter(view.tables.items()))
    blocks = [
        *[Heading("Cautions")] * bool(doubts),
        *(Paragraph(doubt.message, is_caution=True) for doubt in doubts),
        Heading("Review"),
        Table("A reviewer's questions about the fit.", _questions(reviewed), is_prose=True),
        Heading("Advice"),
        Paragraph(
            f"{rule_statement(assessment)} {_ON_MONTE_CARLO * (fit.method == 'nuts')}".strip()
        ),
        *specified,
        Table(f"{title}, in the model's last year.", advice, ends_in_total=True),
        *_p_star(assessment, fit),
        *_beside_mle(fit, reviewed.mle),
        *bridge_blocks(assessment, years, steps),
        *steps_in_words(steps),
        *status_blocks(fit),
        Heading("What was read"),
        *map(Paragraph, view.reading),
        Heading("Figures"),
        *(_drawn(*figure) for figure in (*extra.figures.items(), *_figures(fit, steps, reviewed))),
        Heading("Tables"),
        *(Table(caption, table) for caption, table in extra.tables.items()),
        *_tables(assessment, fit),
        Heading("Model"),
        Paragraph(model_statement(fit, extra.statement)),
        *(Paragraph(diagnostic(check)) for check in fit.checks),
        Table(
            "Parameters, with standard errors and 95% intervals.",
            _titled(view.tables["Parameters"]),
        ),
        Table("Derived quantities, likewise.", view.tables["Derived quantities"]),
        *_structure(fit),
    ]
    settings = json.dumps(
        json.loads(settings_to_saved(fit.settings, quiet=True)[0]), indent=2, ensure_ascii=False
    )
    used = fit.provenance.get("versions") or versions()
    seed = f" Seed {fit.provenance['seed']}." if "seed" in fit.provenance else ""
    made_with = f"Made with {', '.join(map(' '.join, used.items()))}.{seed}"
    kept = [block for block in blocks if len(block.cells if isinstance(block, Table) else block[0])]
    return Report(
        fit.stock.name, f"{fit.title}. {fit.convergence}".strip(), kept, settings, made_with
    )


def _questions(reviewed: Review) -> pd.DataFrame:
    verdicts = {True: "Yes", False: "NO", None: "–"}
    rows = [
        (QUESTIONS[check], verdicts[found.passed], found.finding)
        for check, found in reviewed.findings.items()
    ]
    return pd.DataFrame(rows, columns=["question", "answer", "finding"])


def _titled(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(parameter=table["parameter"].map(title_of)).rename(columns={"se": "SE"})


def _p_star(assessment: Assessment, fit: Fitted) -> Iterator[Block]:
    if not assessment.has_mortality or fit.spatial or fit.method == "admb":
        return
    (rate,) = (mortality := assessment.mortality()).values()
    table = abc(assessment, mortality, _P_STARS, None)
    columns = {
        "P*": [f"{chance:g}" for chance in _P_STARS],
        f"catch ({fit.stock.unit})": table["abc"],
        "below the OFL by": [f"{buffer:.0%}".replace("nan%", "") for buffer in table["buffer"]],
    }
    yield Table(
        f"Catches for {table['year'][0]} whose chance of exceeding the true OFL is at most P*."
        + " The fishing rate is taken as known." * isinstance(rate, float),
        pd.DataFrame(columns),
    )


def _beside_mle(fit: Fitted, mle: Fitted | None) -> Iterator[Block]:
    if mle is None:
        return
    unit, columns = fit.stock.unit, []
    for name, each in (("posterior", fit), ("MLE", mle)):
        table = last_year_advice(each)
        biomass = display.with_interval(table, "biomass", "biomass_lower", "biomass_upper")
        columns += [(f"biomass ({unit}), {name}", biomass)]
        if table["max_abc"].notna().all():
            columns += [(f"max ABC, {name}", table["max_abc"].tolist())]
    cells = _side_by_side([("area", table["area"].tolist()), *columns])
    yield Table(
        "The posterior beside the maximum likelihood estimate (MLE), in the model's last year.",
        cells.iloc[-1 if len(cells) == 2 else 0 :],
        ends_in_total=True,
    )


def _cautions_of_steps(fit: Fitted, steps: Mapping[str, Fitted]) -> Iterator[Caution]:
    for name, step in steps.items():
        for topic, message in cautions(Assessment.of(step)) if step is not fit else ():
            if topic != "input":
                yield Caution(topic, f"In the bridge, {name}: {message}")


def _structure(fit: Fitted) -> Iterator[Block]:
    """Without the tables that would say nothing."""
    if ((priors := tables.priors(fit.stock, fit.prior_method))["prior"] != "flat").any():
        yield Table("Priors.", _titled(priors))
    for name, table in fit.stock.description().items():
        if name != "Areas" or "strata" not in table or (table["area"] != table["strata"]).any():
            yield Table(f"{name}.", table)


def _drawn(caption: str, draw: Callable[[], Figure]) -> Block:
    """A figure, or else why a user's program cannot have it."""
    try:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            figure = draw()
    except InputError as error:
        return Paragraph(f"Not drawn. {error}")
    width, height = figure.get_size_inches()
    return Picture(caption, as_png(figure, _DOTS_AN_INCH), (float(width), float(height)))


def _figures(
    fit: Fitted, steps: Mapping[str, Fitted], reviewed: Review
) -> Iterator[tuple[str, Callable[[], Figure]]]:
    stock = fit.stock
    if reviewed.mle is None:
        yield "Total biomass, with its 95% interval.", partial(plot.biomass, fit)
    else:
        yield (
            "Total biomass from the posterior and by maximum likelihood, with 95% intervals.",
            partial(plot.biomass, {"posterior": fit, "MLE": reviewed.mle}),
        )
    if steps:
        yield (
            "Total biomass at each step of the bridge. The band is last time's 95% interval.",
            partial(plot.biomass, steps),
        )
    if len(stock.areas) > 1:
        yield "Biomass by area, with 95% intervals.", partial(plot.biomass, fit, "area")
        yield (
            "Each area's share of the catch, with 95% intervals.",
            partial(plot.apportionment, fit),
        )
    if not isinstance(stock, Spec) or fit.method == "admb":
        return
    for survey in stock.surveys:
        for first in range(0, len(survey.covers), _PANELS_A_PAGE):
            strata = list(survey.covers)[first : first + _PANELS_A_PAGE]
            yield (
                f"Fit to the {survey.name} survey{', continued' * bool(first)}. Bars are 95% "
                "intervals of the survey's estimates.",
                partial(surveys_figure, fit, survey.name, only=strata),
            )
    yield (
        "Residuals of each estimate from its prediction by those before it. About 95% should lie "
        "in the grey band, with no long runs on one side.",
        partial(plot.residuals, fit),
    )
    yield (
        "Predictive checks, of the data against new stocks simulated from the fit. Each is judged "
        "alone here; the review allows for their number, and for what the fit absorbs.",
        lambda: plot.predictive_check(predictive_check(fit, _REPLICATES, 0)),
    )
    if reviewed.sensitivity is not None:
        yield (
            "How other priors would change the advice, by Laplace fits.",
            partial(plot.prior_sensitivity, reviewed.sensitivity),
        )
    if fit.method == "nuts" and any(parameter.fixed is None for parameter in stock.parameters):
        yield "Priors and posteriors.", partial(plot.priors, fit)


def _tables(assessment: Assessment, fit: Fitted) -> Iterator[Block]:
    stock, unit = fit.stock, fit.stock.unit
    for survey in stock.surveys if isinstance(stock, Spec) else ():
        assert isinstance(stock, Spec)
        table = survey_table(stock, survey.name, "stratum", 2).drop(columns="unit", errors="ignore")
        table.columns = [name.removesuffix(" (CV)") for name in table.columns]
        what = f"Survey biomass ({unit})" if survey.name == BIOMASS else f"The {survey.name} index"
        yield Table(f"{what}, with CVs in brackets.", table)
    total = assessment.biomass_table("total")
    columns = [("year", total["year"].tolist())]
    several = len(stock.areas) > 1
    for area, of_area in assessment.biomass_table("area").groupby("area", sort=False):
        each_year = of_area.set_index("year")["estimate"].reindex(total["year"])
        columns += [(area, each_year.tolist())] * several
    columns.append(("Total", display.with_interval(total, "estimate", "lower", "upper")))
    yield Table(f"Fitted biomass ({unit}), with the total's 95% interval.", _side_by_side(columns))
    if several:
        shares = apportionment(assessment, 0.95).groupby("area", sort=False)["estimate"]
        each = [(area, [f"{share:.1%}" for share in of_area]) for area, of_area in shares]
        years = "year", list(stock.years)
        yield Table("Each area's share of the catch.", _side_by_side([years, *each]))


def _side_by_side(columns: list[tuple[Any, list[Any]]]) -> pd.DataFrame:
    """Unlike a dict's, their names may repeat, as when an area is called "year"."""
    return pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1)


def specification_blocks(assessment: Assessment, years: Any, previous: Any) -> Iterator[Block]:
    is_asked = years is not None or previous is not None or assessment.stock.rule.abc
    if not (assessment.has_mortality or is_asked):
        return
    try:
        table = specifications(assessment, assessment.mortality(), years, previous, None)
    except InputError as error:
        if is_asked:
            raise
        yield Paragraph(f"There is no table of specifications. {error}")
        return
    this_time = [name for name in table.columns[1:] if not name.startswith(PREVIOUS)]
    catches = table.set_index("quantity").loc[f"ABC ({assessment.stock.unit})", this_time]
    is_catch = table["quantity"].str.endswith(f"({assessment.stock.unit})")
    for name in table.columns[1:]:
        table[name] = [
            display.number(value)
            if catch or not isinstance(value, float)
            else f"{value:.4g}".replace("nan", "")
            for value, catch in zip(table[name], is_catch, strict=True)
        ]
    if previous is not None:
        table.columns = [
            "quantity",
            *(
                f"Last time, for {name.removeprefix(PREVIOUS)}"
                if name.startswith(PREVIOUS)
                else f"This time, for {name}"
                for name in table.columns[1:]
            ),
        ]
    yield Table("Harvest specifications.", table, ends_in_total=True, has_symbols=True)
    if len(assessment.stock.areas) > 1 and catches.min() > 0:
        yield Table(
            "The recommended ABC by area.", _by_area(assessment, catches), ends_in_total=True
        )


def _by_area(assessment: Assessment, catches: pd.Series) -> pd.DataFrame:
    longer, unit = assessment.until(int(catches.index[-1])), assessment.stock.unit
    parts = {
        year: apportion(longer, catch, int(year), None, bool(catch >= WHOLE_FROM), 0.95)
        for year, catch in catches.items()
    }
    first = next(iter(parts.values()))
    columns = {"area": first["area"], "share": [f"{share:.1%}" for share in first["share"]]}
    return pd.DataFrame(
        columns | {f"ABC for {y} ({unit})": part["catch"] for y, part in parts.items()}
    )


def bridge_blocks(
    assessment: Assessment, years: Any, steps: Mapping[str, Fitted]
) -> Iterator[Block]:
    if not steps:
        return
    year, unit = parse_years(assessment, years)[0], assessment.stock.unit
    table = bridge(steps, year)
    if table["max_abc"].min() >= 5 * WHOLE_FROM:  # so that the changes are those of what is shown
        table["change"] = table["max_abc"].round().diff()
    table["change"] = [
        "" if pd.isna(change) else f"{'+' * (change > 0)}{display.number(change)} ({relative:+.1%})"
        for change, relative in zip(table["change"], table["relative_change"], strict=True)
    ]
    names = {"fit": "fit", "step": "step", "biomass": f"biomass ({unit})", "ofl": "OFL"}
    names |= {"max_abc": "max ABC", "change": "change in max ABC"}
    yield Table(
        f"From last time's advice to this, all for {year}.",
        table[list(names)].rename(columns=names),
    )


def steps_in_words(steps: Mapping[str, Fitted]) -> Iterator[Block]:
    for (_, before), (name, after) in itertools.pairwise(steps.items()):
        if details := in_detail(before, after):
            yield Paragraph(f"The step to “{name}” {'; '.join(details)}.")


def status_blocks(fit: Fitted) -> Iterator[Block]:
    if years := fit.stock.rule.reference_years:
        last = status(fit, years, 0.95).iloc[-1]
        chance = f"{last['chance_overfished']:.0%}"
        chance = {"0%": "under 1%", "100%": "over 99%"}.get(chance, chance)
        yield Paragraph(
            f"Biomass in {last['year']:.0f} is {last['estimate']:.2f} times its reference (95% "
            f"interval {last['lower']:.2f} to {last['upper']:.2f}). The chance that the stock is "
            f"overfished, below half of that reference, is {chance}."
        )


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
    "proportional": "that multiplies its CVs by one plus itself",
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
# Of a spatial fit.
_EXCUSED = {
    "hessian": "The data determine every parameter but some of the fields': see the cautions.",
    "boundary": "The only parameters at a limit are some of the fields': see the cautions.",
}


def counted(count: int, one: str, many: str) -> str:
    return f"{count} {one if count == 1 else many}"


def diagnostic(check: Check) -> str:
    if not check.passed:
        return f"Failed. {check.advice}"
    if check.check in _EXCUSED and check.value:
        return f"Passed. {_EXCUSED[check.check]}"
    return f"Passed. {_PASSED.get(check.check, check.check).format(check.value)}"


def model_statement(fit: Fitted, of_spatial: str = "") -> str:
    """`own` describes a model other than the random walk."""
    stock = fit.stock
    span = f"from {stock.years[0]} to {stock.years[-1]}"
    if not isinstance(stock, Spec):
        sentences = [of_spatial]
    elif stock.program is not None:
        sentences = [f"Biomass {span} is from the NumPyro program {program_name(stock.program)}."]
    else:
        sentences = [_walk(stock, span), *(_survey(stock, survey) for survey in stock.surveys)]
    if stock.last_surveyed < stock.years[-1]:
        sentences.append(f"Years after {stock.last_surveyed} have no data, and are projected.")
    return " ".join([*sentences, _METHODS.get(fit.method, "")]).strip()


def _walk(spec: Spec, span: str) -> str:
    errors = [parameter for parameter in spec.parameters if parameter.kind == "process_error"]
    reverts = any(parameter.kind == "reversion" for parameter in spec.parameters)
    pooled = " that are pooled" * any(error.is_pooled for error in errors)
    return (
        f"Log biomass in {counted(len(spec.strata), 'stratum', 'strata')} follows a random walk "
        f"{span}{', drawn back towards its mean' * reverts}, with "
        f"{counted(len(errors), 'process error', 'process errors')}{pooled}."
    )


def _survey(spec: Spec, survey: Survey) -> str:
    def details() -> Iterator[str]:
        kinds = [parameter.kind for parameter in survey.parameters]
        yield f"{_LIKELIHOODS.get(survey.likelihood, survey.likelihood)} errors"
        if count := kinds.count("q"):
            yield counted(count, "catchability (q)", "catchabilities (q)")
        if survey.covariates:
            yield f"an effect of {' and '.join(survey.covariates)} on q"
        if "extra_cv" in kinds:
            yield f"an extra CV {_FORMS[spec.extra_cv_form]}"
        if survey.weight != 1:
            yield f"a weight of {survey.weight:g}"
        if (survey.table.value == 0).any():
            how = {"missing": "left out", "constant": "replaced by a constant", "kept": "kept"}
            how["hauls"] = "counted by their number of hauls"
            yield f"its zeros {how[survey.zeros]}"

    *most, last = details()
    kind = "biomass survey" if survey.name == BIOMASS else f"{survey.name} index"
    return (
        f"The {kind} ({survey.year.min()} to {survey.year.max()}) is fitted with "
        f"{', '.join(most)}{' and ' * bool(most)}{last}."
    )


def rule_statement(assessment: Assessment) -> str:
    stock, sentences = assessment.stock, []
    if assessment.has_mortality:
        (rate,) = assessment.mortality().values()
        mortality = f"a natural mortality of {getattr(rate, 'label', rate)}"
        if stock.rule.f_ofl:
            ofl = f"Tier 4: the OFL is biomass times an F35% of {median_mortality(rate):g}"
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
    return " ".join(sentences)
