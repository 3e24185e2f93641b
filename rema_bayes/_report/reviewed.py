"""The review as a part of a report: near the top of the page, and an appendix in Word."""

from collections.abc import Iterator

import pandas as pd

from .._checks.review import Review
from .._checks.review.wording import QUESTIONS, answer_to
from .._results.fitted import Fitted
from .blocks import Block, Heading, Paragraph, Table
from .figures import sensitivity_blocks


def review_cautions(reviewed: Review) -> Iterator[Paragraph]:
    """The author gets each failure with its remedy, and the public is sent to the appendix."""
    for caution in reviewed.cautions():
        yield Paragraph(caution.message, is_caution=True, for_public="")
    if count := sum(not finding.passed for finding in reviewed.findings.values()):
        text = (
            f"The model fails, or cannot answer, {count} of the {len(reviewed.findings)} questions "
            "in the review."
        )
        yield Paragraph(text, is_caution=True, for_public=f"{text} See the appendix.")


def review_blocks(fit: Fitted, reviewed: Review) -> list[Block]:
    rows = [
        (QUESTIONS[check], answer_to(finding), reviewed.sentences(check))
        for check, finding in reviewed.findings.items()
    ]
    questions = pd.DataFrame(rows, columns=["question", "answer", "finding"])
    return [
        Heading("Review", for_public="Appendix: review"),
        Table("A reviewer's questions about the fit.", questions, is_prose=True),
        *sensitivity_blocks(fit, reviewed.sensitivity()),
    ]
