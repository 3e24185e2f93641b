"""Writing a survey as the wide table of an assessment report."""

from pathlib import Path
from typing import Any

import pandas as pd

from .._base import options as _options
from .._base.errors import InputError
from .._base.files import FilePath, write_csv, write_workbook
from .._read.survey import read_table
from .._results.tables import survey_table, wide_table
from .base_model import BaseModel, stock_of_model
from .fit import Fit
from .model import Model


def write_survey(
    table: Any,
    path: FilePath | None = None,
    *,
    digits: int | None = None,
    survey: str = "biomass",
    by: str = "stratum",
) -> pd.DataFrame:
    """Lay out a survey for a report, with a row for each year and cells such as "4,756 (0.48)".

    Parameters
    ----------
    table : DataFrame, str, Model or Fit
        A survey's table, or a model or fit. Theirs is in the model's order, with a total if its
        strata can be added up. A spatial model or fit is refused.
    path : str or Path, optional
        A workbook (.xlsx) or CSV file to write, which `read_survey` reads back. By default nothing
        is written.
    digits : int, optional
        The decimals of every CV, and the least figures of an estimate. The default is 2 for a
        model, and no rounding for a table.
    survey : str, default "biomass"
        For a model or fit: which survey.
    by : {"stratum", "area"}, default "stratum"
        For a model or fit: what each column is for.

    Returns
    -------
    DataFrame
        `year`, and a column of text for each stratum or area, which holds the estimate and its CV.
        A sum is given only in years in which all its strata were surveyed. If the table names a
        unit other than tonnes, that is in a column `unit`.

    See Also
    --------
    read_survey, Model.data

    Examples
    --------
    >>> import pandas as pd
    >>> import rema_bayes as rb
    >>> trawl = pd.DataFrame({"year": [2019, 2021], "biomass": [4756, 5210], "cv": [0.481, 0.25]})
    >>> rb.write_survey(trawl, digits=2)["biomass (CV)"].tolist()
    ['4,756 (0.48)', '5,210 (0.25)']
    """
    digits = None if digits is None else _options.whole("digits", digits, 1, 17)
    if path is not None and Path(path).suffix.lower() in (".docx", ".doc", ".xls", ".pdf", ".rds"):
        raise InputError(
            f"{path}: a survey is written as a workbook or CSV. End the file name in .xlsx or .csv."
        )
    if isinstance(model := table.model if isinstance(table, Fit) else table, Model):
        spec = stock_of_model(model)
        origins = [each.table.source.origin.split(", sheet")[0] for each in spec.surveys]
        if path is not None and Path(path).name in origins and Path(path).expanduser().exists():
            raise InputError(
                f"{path}: this is the name of the model's own data file, which would be "
                "overwritten. Choose another name."
            )
        wide = survey_table(spec, survey, by, digits or 2)
    elif isinstance(model, BaseModel):
        raise InputError(
            "write_survey: a spatial model has hauls, and no table of survey estimates. To write "
            "its index, give spatial.index(fit) in its place."
        )
    else:
        read = read_table(table, {}, "table")
        wide = wide_table(read, {name: [name] for name in read.strata}, digits, {})
    if path is not None:
        (write_workbook if Path(path).suffix.lower() == ".xlsx" else write_csv)(path, wide)
    return wide
