"""The two kinds of phase-2 design, behind one interface."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mdlmiss.estimators.two_phase._outcome import Pieces
from mdlmiss.numerics._system import Index, Part
from mdlmiss.numerics._types import Mask, Matrix, Rows, Vector


@dataclass(frozen=True)
class Selection:
    """A design, as the conditional likelihood of the m selected rows needs it.

    Attributes
    ----------
    alpha : the parameters, perhaps none.
    prob : every row's probability at `alpha`.
    possible : (m, Q) or True, the pieces of the outcome that could have been selected.
    pieces : from the linear predictor and sigma to the `Pieces`.
    indices : what the probabilities of the selected rows depend on.
    probabilities : from the indices' values to the probability of each piece, (m, Q).
    scores : from the indices' values and mass / P(selected) to the selected rows' part of the conditional
        likelihood's score for alpha, s2, and of the Scott-Wild difference.
    ranks : from the linear predictor and sigma to each normal outcome's distribution function, given selection.
    phase_one : the score of the indicators, and its part of the Scott-Wild difference and perhaps of s2.
    known : whether `alpha` holds values known by design.
    pinned : what the bootstrap must keep of the design.
    stratum : every row's stratum, if the design has strata.
    skipped : the rows that had no chance of selection for their outcome alone.
    """

    alpha: Vector
    prob: Vector
    possible: Mask | bool
    pieces: Callable[[Vector, Vector], Pieces]
    indices: Sequence[Index]
    probabilities: Callable[[Sequence[Vector]], Matrix]
    scores: Callable[[Sequence[Vector], Matrix], Mapping[str, Callable[[], Matrix]]]
    ranks: Callable[[Vector, Vector], Vector]
    phase_one: Part
    known: bool = False
    pinned: Mapping[str, object] = field(default_factory=dict)
    stratum: Rows | None = None
    skipped: Mask | None = None

    @property
    def has_zeros(self) -> bool:
        """Whether a selected row could have had an outcome that is never selected."""
        return not np.all(self.possible)
