"""What the assessment would have said with fewer years of data."""

from concurrent.futures import Executor

import numpy as np
import pandas as pd

from .. import _options
from .._errors import InputError
from .._inference.methods import fit_problem
from .._inference.problem import Problem
from .._results import tables
from .._results.tables import Result
from .._spec.spec import Spec
from .._tasks import Failure, run_all
from .refits import problem_for_refits, report_failures, usable


def _peel(task: tuple[Problem, int]) -> Result | Failure:
    return usable(fit_problem(task[0].until(task[1])))


def retrospective(spec: Spec, peels: int, method: str, executor: Executor | None) -> pd.DataFrame:
    problem = problem_for_refits(spec, method, "retrospective")
    years = spec.observations()["year"].to_numpy()[problem.spec.is_observed()]
    surveyed = np.unique(years)[::-1].tolist()
    ends = surveyed[
        : _options.whole("peels (years with data)", peels, 1, max(len(surveyed) - 2, 1)) + 1
    ]
    results = run_all(_peel, [(problem, end) for end in ends], executor, "Retrospective")
    if isinstance(results[0], Failure):
        raise InputError(f"retrospective: the fit to all data failed. {results[0].reason}")
    failures = report_failures("retrospective", ends, results)
    full, parts = tables.biomass(spec, results[0], "total", 0.95, "delta")["estimate"], []
    for peel, (end, result) in enumerate(zip(ends, results, strict=True)):
        if not isinstance(result, Failure):
            own = tables.biomass(spec, result, "total", 0.95, "delta")
            own.insert(0, "peel", peel)
            own.insert(1, "last_year", end)
            parts.append(
                own.assign(relative_difference=own["estimate"] / full - 1)[own["year"] <= end]
            )
    table = pd.concat(parts, ignore_index=True)
    last = table[(table["peel"] > 0) & (table["year"] == table["last_year"])]
    table["mohns_rho"] = last["relative_difference"].mean()
    table.attrs = {"failures": failures, "unit": spec.unit}
    return table
