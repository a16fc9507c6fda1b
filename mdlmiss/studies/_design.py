"""What a simulation study consists of."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mdlmiss.errors import MdlmissError

Figures = tuple[Sequence[float], Sequence[float]]


@dataclass(frozen=True)
class SimulationDesign:
    """A generator of data, the truth behind it, and the fits to try on it.

    Parameters
    ----------
    generate : callable
        ``generate(rng, n)`` returns a table, drawing all its randomness from the NumPy generator.
    truth : mapping
        The true value of each coefficient, by name. ``"sigma"`` stands for ``Results.sigma``.
    fits : mapping
        For each label, the arguments of :func:`fit` other than the data, or a function from the table to Results.
    n : int
        The default sample size.
    description : str, optional
    published : mapping, optional
        For each pair of sample size and label, the published biases and standard deviations in the order
        of `truth`.
    """

    generate: Callable[[np.random.Generator, int], Any]
    truth: Mapping[str, float]
    fits: Mapping[str, Any]
    n: int
    description: str = ""
    published: Mapping[tuple[int, str], Figures] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if any(len(values) != len(self.truth) for pair in self.published.values() for values in pair):
            raise MdlmissError("published= must give a bias and a standard deviation for each term of truth=.")


def figures(
    n: int, text: str, scale: float = 1.0, minus: Sequence[float] | None = None
) -> dict[tuple[int, str], Figures]:
    """Read lines of "label: biases / standard deviations". With `minus`, the first part holds means."""
    found: dict[tuple[int, str], Figures] = {}
    for line in text.strip().splitlines():
        label, numbers = line.split(":")
        centre, spread = (scale * np.array(part.split(), dtype=float) for part in numbers.split("/"))
        found[n, label.strip()] = (
            (centre - (0 if minus is None else np.array(minus))).tolist(),
            spread.tolist(),
        )
    return found
