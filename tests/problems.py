"""One small simulated example of each problem, for tests that hold across all of them."""

from dataclasses import dataclass

import numpy as np

import mdlmiss as mm
from mdlmiss.estimators import _catalogue
from mdlmiss.estimators._method import Problem
from tests.support import draw


@dataclass(frozen=True)
class Example:
    """`covariate` is a continuous term of the model, and `gappy` the column with gaps."""

    problem: Problem
    design: str
    n: int
    covariate: str
    gappy: str
    arguments: dict

    def data(self, seed=0, n=None):
        return draw(self.design, n or self.n, seed)

    def filled(self):
        data = self.data()
        noise = np.random.default_rng(1).normal(data[self.gappy].mean(), data[self.gappy].std(), len(data))
        return data.assign(**{self.gappy: data[self.gappy].where(data[self.gappy].notna(), noise)})

    def fit(self, data, method=None, **more):
        extra = {"impute": "~ y"} if method == "el2" and self.problem is _catalogue.MNAR else {}
        extra |= {"m": 3, "iterations": 3} if method == "mi" else {}
        return mm.fit(data=data, method=method, **self.arguments | extra | more)


EXAMPLES = {
    "outcome": Example(_catalogue.OUTCOME, "han-2.1", 300, "x1", "y", {"formula": "y ~ x1 + x2", "surrogate": "~ s"}),
    "complete": Example(_catalogue.COMPLETE, "han-2.1", 300, "x1", "y", {"formula": "y_full ~ x1 + x2"}),
    "dropout": Example(
        _catalogue.DROPOUT,
        "han-3.1",
        300,
        "x2",
        "y",
        {
            "formula": "y ~ k + x2 + x3",
            "groups": "id",
            "time": "k",
            "missing": "~ high0 + I(1 * (lag(y) > 6.2))",
            "surrogate": "~ y0",
        },
    ),
    "unbalanced": Example(
        _catalogue.UNBALANCED,
        "han-song-wang-1",
        120,
        "b",
        "y",
        {"formula": "y ~ b + d + t", "groups": "id", "time": "t", "mechanism": "mcar"},
    ),
    "covariate": Example(_catalogue.COVARIATE, "sun-3.1", 300, "x", "x", {"formula": "y ~ x + z1"}),
    "partial": Example(_catalogue.PARTIALLY_LINEAR, "liang-curved", 300, "x", "x", {"formula": "y ~ x + smooth(z)"}),
    "mnar": Example(_catalogue.MNAR, "che-2.2", 400, "z", "z", {"formula": "y ~ z + x + w", "mechanism": "mnar"}),
    "two-phase": Example(
        _catalogue.TWO_PHASE, "che-4.2", 800, "z", "z", {"formula": "y ~ z + x", "selection": mm.Strata([-0.44, 2.45])}
    ),
}
METHODS = [(name, method) for name, example in EXAMPLES.items() for method in example.problem.methods]
