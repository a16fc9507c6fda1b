"""The multinomial logit. Class 0 is the reference, and the coefficients run class by class."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from mdlmiss.numerics._linalg import inverse, weighted_gram
from mdlmiss.numerics._newton import Root, find_root
from mdlmiss.numerics._regressors import Regressors, as_column
from mdlmiss.numerics._types import Matrix, Vector


def class_probabilities(logits: Matrix) -> Matrix:
    """Return the probability of every class, from the logits of all but the first."""
    return softmax(np.column_stack([np.zeros(len(logits)), logits]), axis=1)


def class_scores(x: Matrix, indicators: Matrix, logits: Matrix) -> Matrix:
    """`indicators` has a column for each class but the first."""
    return ((indicators - class_probabilities(logits)[:, 1:])[:, :, None] * x[:, None]).reshape(len(x), -1)


@dataclass(frozen=True)
class Multinomial:
    root: Root
    separated: bool

    def probabilities(self, x: Matrix) -> Matrix:
        return class_probabilities(_logits(x, self.root.params))

    @property
    def influence(self) -> Matrix:
        return self.root.rows @ inverse(-self.root.jacobian)


def _logits(x: Matrix, params: Vector) -> Matrix:
    return x @ params.reshape(-1, x.shape[1]).T


def fit_multinomial(rows: Regressors, indicators: Matrix) -> Multinomial:
    x, weight, classes = rows.x, rows.weight, range(indicators.shape[1])

    def equations(params: Vector) -> tuple[Matrix, Matrix]:
        logits = _logits(x, params)
        p = class_probabilities(logits)[:, 1:]
        blocks = [[weighted_gram(x, weight * p[:, m] * (p[:, n] - (m == n))) for n in classes] for m in classes]
        return class_scores(x, indicators, logits) * as_column(weight), np.block(blocks)

    root = find_root(equations, np.zeros(len(classes) * x.shape[1]), flat=1e-9)
    return Multinomial(root, bool(np.abs(_logits(x, root.step)).max() > 0.02))
