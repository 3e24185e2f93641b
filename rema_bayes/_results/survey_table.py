"""A model's survey data as a report prints them: in the model's order, with a total."""

import pandas as pd

from .. import _options
from .._errors import InputError
from .._read.wide_writer import wide_table
from .._spec.spec import Spec


def survey_table(spec: Spec, name: str, by: str, digits: int | None) -> pd.DataFrame:
    surveys = {survey.name: survey for survey in spec.surveys}
    survey = surveys[_options.choice("survey", name, surveys)]
    columns = {stratum: [stratum] for stratum in survey.covers}
    if _options.choice("by", by, ("stratum", "area")) == "area":
        columns = {
            area: [own for own, covered in survey.covers.items() if set(covered) <= set(strata)]
            for area, strata in spec.areas.items()
        }
        columns = {area: own for area, own in columns.items() if own}
        is_summed = any(len(own) > 1 for own in columns.values())
        if sum(map(len, columns.values())) < len(survey.covers) or (
            is_summed and not survey.summable
        ):
            raise InputError(
                f'by: the strata of {survey.name!r} cannot be added up by area. Use "stratum", or '
                "if they can, set summable = true."
            )
    if survey.summable and len(columns) > 1:
        columns["Total" if "Total" not in columns else "Sum of all"] = list(survey.covers)
    return wide_table(survey.table, columns, digits)
