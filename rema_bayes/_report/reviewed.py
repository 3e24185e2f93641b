"""The review as a part of a report: near the top of the page, and an appendix in Word."""

from collections.abc import Iterator, Mapping

import pandas as pd

from .._advice.assessment import Assessment
from .._checks.review import Review
from .._checks.review.wording import QUESTIONS, answer_to
from .blocks import Block, Heading, Paragraph, Table
from .figures import sensitivity_blocks


def review_cautions(assessment: Assessment, reviews: Mapping[str, Review]) -> Iterator[Paragraph]:
    """Yield the cautions that the reviews give rise to.

    The author gets each failure with its remedy. The public gets only their number, and is sent to
    the appendix.
    """
    for label, reviewed in reviews.items():
        prefix = f"{label}: " * assessment.is_complex
        for caution in reviewed.cautions():
            yield Paragraph(prefix + caution.message, is_caution=True, for_public="")
        if count := sum(not finding.passed for finding in reviewed.findings.values()):
            text = (
                f"{prefix}The model fails, or cannot answer, {count} of the "
                f"{len(reviewed.findings)} questions in the review."
            )
            yield Paragraph(text, is_caution=True, for_public=f"{text} See the appendix.")


def review_blocks(assessment: Assessment, reviews: Mapping[str, Review]) -> Iterator[Block]:
    if reviews:
        yield Heading("Review", for_public="Appendix: review")
    for label, reviewed in reviews.items():
        rows = [
            (QUESTIONS[check], answer_to(finding), reviewed.sentences(check))
            for check, finding in reviewed.findings.items()
        ]
        questions = pd.DataFrame(rows, columns=["question", "answer", "finding"])
        if assessment.is_complex:
            yield Heading(label, level=2)
        yield Table("A reviewer's questions about the fit.", questions, is_prose=True)
        yield from sensitivity_blocks(assessment.fits[label], reviewed.sensitivity())
