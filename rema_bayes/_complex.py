"""A stock complex: species groups that are fitted apart and managed together."""

from collections.abc import Mapping, Sequence
from typing import Any

from ._advice.assessment import complex_of
from ._advice.summary import view_of_complex
from ._assessed import Assessed
from ._fit import Fit
from ._results.display import View
from ._results.fitted import named_records


class Complex(Assessed):
    """The sum of several fits, each with its own natural mortality, in the years that all cover.

    Args:
        fits: a list of fits, or a dict of them by name. They are taken as independent.
        natural_mortality: a number or distribution for each, by name. The default is each model's.
        areas: management areas as `{name: [the fits' areas]}`. The default joins areas by name.
        buffer: the default is the models', which must then agree.
    """

    def __init__(
        self,
        fits: Sequence[Fit] | Mapping[str, Fit],
        natural_mortality: Mapping[str, Any] | None = None,
        *,
        areas: Mapping[str, Sequence[str]] | None = None,
        buffer: float | None = None,
        name: str = "complex",
    ) -> None:
        self._assessment = complex_of(named_records(fits), natural_mortality, areas, buffer, name)

    def _view(self) -> View:
        return view_of_complex(self._assessment)
