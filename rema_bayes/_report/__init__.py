"""The report of a fit or a complex: one description, written as a web page or for Word."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._advice.assessment import Assessment
from .._advice.bridge import LastTime
from .._base import options as _options
from .._base.errors import InputError
from .._base.files import FilePath
from .._base.progress import waiting
from .._checks.review import review
from .blocks import write_page
from .contents import report_of


def write_report(
    assessment: Assessment,
    paths: Sequence[FilePath],
    years: Any,
    last_time: LastTime,
    thorough: bool = False,
    is_reviewed: bool = True,
) -> None:
    """Write the report to each path: for Word if its name ends in .docx, or else as a web page.

    `years` are those of the harvest specifications, as the user gave them.
    """
    if not _options.flag("review", is_reviewed) and thorough:
        raise InputError(
            "thorough: this asks for a thorough review, but the review is turned off. Remove one "
            "of the two options."
        )
    for path in paths:
        if Path(path).suffix.lower() in (".doc", ".pdf", ".odt", ".rtf", ".xlsx"):
            raise InputError(
                f"{path}: a report is for Word or the web. End its name in .docx or .html."
            )
    with waiting("Writing the report"):
        reviews = {
            label: review(fit, thorough) for label, fit in assessment.fits.items() if is_reviewed
        }
        report = report_of(assessment, years, last_time, reviews)
    for path in paths:
        if Path(path).suffix.lower() == ".docx":
            from .word import write_word

            write_word(report, path)
        else:
            write_page(report, path)
