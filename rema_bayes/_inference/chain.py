"""One Markov chain, moved on in short stretches so that progress shows and interrupts work."""

import math
from collections.abc import Callable

import numpy as np

from .compiled import Kernel

STRETCH = 50
STATISTICS = ("diverging", "energy", "lp", "acceptance_rate", "step_size", "n_steps", "tree_depth")
# Given as a new position's energy. The first transition then leaves it for certain, and the
# compiled code needs no second copy of the gradient to evaluate it.
_UNKNOWN_ENERGY = 1e12


class Chain:
    def __init__(self, seed: np.random.SeedSequence, size: int) -> None:
        self._random = np.random.default_rng(seed)
        self.restart(self._random.uniform(-2, 2, size), step_size=0.1)

    @property
    def position(self) -> np.ndarray:
        return self._place[: len(self._place) // 2]

    @property
    def step_size(self) -> float:
        return math.exp(self._tuning[1])

    def restart(self, position: np.ndarray, step_size: float) -> None:
        self._place = np.concatenate([position, np.zeros_like(position), [_UNKNOWN_ENERGY]])
        # The state of dual averaging: log step size, its average, mean error, count, and aim.
        self._tuning = np.array([math.log(step_size)] * 2 + [0, 0, math.log(2 * step_size)])

    def examples(self) -> tuple[np.ndarray, ...]:
        """Arrays of the shapes that `run` gives its kernel."""
        momenta, keys = np.zeros((STRETCH, len(self.position))), np.zeros((STRETCH, 2), np.uint32)
        return self._place, self._tuning, momenta, keys, np.zeros(())

    def run(
        self, kernel: Kernel, count: int, target: float, report: Callable[[int], object]
    ) -> list[np.ndarray]:
        """Statistics and records of `count` draws. A `target` acceptance above 0 tunes the step."""
        stretches = []
        for _ in range(math.ceil(count / STRETCH)):
            momenta = self._random.standard_normal((STRETCH, len(self.position)))
            keys = self._random.integers(2**32, size=(STRETCH, 2), dtype=np.uint32)
            arguments = (self._place, self._tuning, momenta, keys, np.array(float(target)))
            self._place, self._tuning, *kept = kernel(*arguments)
            stretches.append(kept)
            report(STRETCH)
        return [np.concatenate(parts)[:count] for parts in zip(*stretches, strict=True)]


def named_statistics(statistics: np.ndarray) -> dict[str, np.ndarray]:
    types = {"diverging": bool, "n_steps": int, "tree_depth": int}
    return {
        name: statistics[..., at].astype(types.get(name, float))
        for at, name in enumerate(STATISTICS)
    }
