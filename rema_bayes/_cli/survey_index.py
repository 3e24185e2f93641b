"""The index command, which makes an index, maps and a report from hauls and a grid."""

import sys
from argparse import Namespace
from typing import Any

import pandas as pd

from .. import spatial
from .._advice.assessment import Assessment
from .._advice.bridge import LastTime
from .._api.fit import Fit
from .._base.errors import InputError, unknown, warn
from .._results.display import caution_text, text_table
from .._results.fitted import record_of
from ..plot._checks import qq_figure
from ..spatial._figures import density_figure, residual_figure
from ..spatial._index import index_table
from ..spatial._model import fit_without_warnings
from ..spatial._reading import GRID_ROLES, HAUL_ROLES
from ..spatial._report import Findings, findings
from ..spatial._review import review_of_hauls
from .inputs import by_heading, given_options
from .outputs import FILES_OF_ANY_FIT, Folder, folder_for, pictures, report_names

_FILES = {
    **FILES_OF_ANY_FIT,
    "index.csv": "area,year,biomass,cv",
    "index_total.csv": "year,biomass,cv",
    "density.csv": "year,area,",
    "residuals.csv": "area,year,",
    "predictive_check.csv": "states,survey,stratum",
    **pictures("index", "index_by_area", "density", "residuals", "qq"),
}
_FORMS = ("temporal", "spatial", "spatiotemporal", "anisotropy", "catches")
_SETTINGS = ("covariates", "knots", *_FORMS, "zero_years")


def write_index(options: Namespace) -> int:
    """Run the index command, and return its exit status."""
    options.inputs = [options.hauls, options.grid]
    _announce("Reading the hauls and the grid")
    model = _model_from(options)
    with folder_for(options, f"{options.hauls.stem}_index", _FILES, [model]) as folder:
        _announce("Fitting, which takes from seconds to minutes")
        fit = fit_without_warnings(model, options.method, options.seed)
        _write_results(folder, fit, options)
    if not fit.ok:
        warn(
            f"{model.name}: the fit failed a diagnostic. Read the warning above before using this "
            "index."
        )
    return 0


def _write_results(folder: Folder, fit: Fit, options: Namespace) -> None:
    record = record_of(fit)
    fit.save(folder.file("fit.nc"))
    folder.table("index", index_table(record, "area"))
    folder.table("index_total", total := index_table(record, "total"))
    folder.table("parameters", fit.parameters())
    folder.table("diagnostics", fit.diagnostics())

    _announce("Checking the fit")
    check_results = findings(record, options.seed)
    cautions = _write_checks(folder, fit, check_results, options.seed)
    _announce("Drawing the maps")
    _write_figures(folder, fit, check_results.density)
    if names := report_names(options):
        from .._report import write_report

        _announce(f"Writing {' and '.join(names)}")
        paths = [folder.file(name) for name in names]
        write_report(
            Assessment.of(record),
            paths,
            None,
            LastTime(),
            is_reviewed=not options.no_review,
        )

    print(record.title, *map(caution_text, cautions["message"]), *record.stock.reading, sep="\n\n")
    print(f"\nIndex of total biomass (t)\n{text_table(total.drop(columns='caution'))}")


def _announce(step: str) -> None:
    """Print the step that is starting, even where no progress bar is shown, as in a log."""
    print(f"{step}...", file=sys.stderr, flush=True)


def _write_checks(folder: Folder, fit: Fit, check_results: Findings, seed: int) -> pd.DataFrame:
    """Write the residuals, the predictive check and the cautions, and return the cautions.

    They are the fit's own cautions, and those that the review draws from the predictive check.
    """
    folder.table("residuals", check_results.residuals)
    folder.figure("residuals", residual_figure(record_of(fit), check_results.residuals))
    folder.figure("qq", qq_figure({"hauls": check_results.residuals["residual"]}, None))
    folder.table("predictive_check", check_results.tails)
    cautions = fit.cautions()
    for caution in review_of_hauls(record_of(fit), seed=seed).cautions():
        cautions.loc[len(cautions)] = list(caution)
    folder.table("cautions", cautions)
    return cautions


def _write_figures(folder: Folder, fit: Fit, density: pd.DataFrame) -> None:
    record = record_of(fit)
    folder.figure("index", spatial.plot_index(fit))
    if len(record.stock.areas) > 1:
        folder.figure("index_by_area", spatial.plot_index(fit, "area"))
    folder.table("density", density)
    folder.figure("density", density_figure(record, density))


def _model_from(options: Namespace) -> spatial.Model:
    named, roles = dict(options.columns or ()), (*HAUL_ROLES, *GRID_ROLES)
    for role in named.keys() - roles:
        raise unknown("--columns", "role", role, roles)
    hauls = {
        "data": options.hauls,
        "columns": {role: named[role] for role in named.keys() & HAUL_ROLES},
        "where": by_heading(options.where or []),
        "sheet": options.sheet,
    }
    of_grid = {role: named[role] for role in named.keys() & GRID_ROLES}
    grid = {
        "data": options.grid,
        "columns": of_grid | dict(options.grid_columns or ()),
        "where": by_heading(options.grid_where or []),
        "sheet": options.grid_sheet,
    }
    both, settings = (given_options(options, keys) for keys in (("encoding", "decimal"), _SETTINGS))
    if options.catchability:
        pairs = (text.partition("=") for text in options.catchability)
        settings["catchability"] = {name: _parse_reference(text) for name, _, text in pairs}
    areas = {name: _parse_edges(name, text) for name, text in options.areas or ()}
    return spatial.Model(
        hauls | both, grid | both, name=options.hauls.stem, areas=areas, **settings
    )


def _parse_reference(text: str) -> Any:
    """Read the REFERENCE of --catchability as a number or a class. True asks for the default."""
    try:
        return float(text)
    except ValueError:
        return text or True


def _parse_edges(name: str, text: str) -> list[Any]:
    """Read the WEST:EAST that --areas gives for one area as a list of numbers."""
    try:
        return [float(edge) for edge in text.split(":")]
    except ValueError:
        raise InputError(
            f"--areas: expected the western and eastern edge of {name!r}, as in {name}=-159:-147, "
            f"not {text!r}."
        ) from None
