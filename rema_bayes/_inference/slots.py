"""Between a model's own parameters and the padded slots that compiled code takes."""

from typing import Any

import numpy as np

from .._spec.scales import to_natural, to_unconstrained

_LOGIT_LIMIT = 10.0


class ParameterSlots:
    spec: Any  # has the model's `parameters`
    data: Any  # has their slots, also as `parameters`

    @property
    def count(self) -> int:
        """Of the slots that are not padding."""
        return len(self.spec.parameters)

    @property
    def free(self) -> np.ndarray:
        return np.flatnonzero(self.data.parameters.free)

    def natural(self, unconstrained: np.ndarray) -> np.ndarray:
        free, fixed, low, high, _ = self.data.parameters
        return np.where(free, to_natural(unconstrained, low, high), fixed)

    def unconstrained(self, values: np.ndarray) -> np.ndarray:
        """Padded slots from the values of the model's parameters, in the last axis."""
        free, _, low, high, _ = self.data.parameters
        slots = np.ones((*values.shape[:-1], len(free)))
        slots[..., : values.shape[-1]] = values
        return np.where(free, to_unconstrained(slots, low, high), 0.0)

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the optimiser stops, for each slot, on the unconstrained scale."""
        bounded = np.isfinite(self.data.parameters.high)
        ends = np.zeros((2, len(bounded)))
        for slot, parameter in enumerate(self.spec.parameters):
            if np.isinf(self.data.parameters.low[slot]):
                ends[:, slot] = -np.inf, np.inf
            elif not bounded[slot]:
                ends[:, slot] = np.log([parameter.limits.floor, parameter.limits.ceiling])
        ends[:, bounded] = [[-_LOGIT_LIMIT], [_LOGIT_LIMIT]]
        return ends[0], ends[1]
