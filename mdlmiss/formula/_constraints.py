"""Linear hypotheses about named coefficients."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from formulaic.utils.constraints import LinearConstraints

from mdlmiss._wording import quoted
from mdlmiss.errors import MdlmissError
from mdlmiss.numerics._types import Matrix, Vector


def linear_hypothesis(hypothesis: Any, names: Sequence[str]) -> tuple[Matrix, Vector]:
    """Return R and q of R beta = q, from text such as "a = b, c = 1", a matrix R, or a pair (R, q)."""
    try:
        if isinstance(hypothesis, list | tuple) and hypothesis and all(isinstance(h, str) for h in hypothesis):
            hypothesis = ", ".join(hypothesis)
        if isinstance(hypothesis, Mapping):
            hypothesis = ", ".join(f"{name} = {value:.17f}" for name, value in hypothesis.items())
        if isinstance(hypothesis, str):
            matrix, values = _from_text(hypothesis, names)
        else:
            matrix, values = hypothesis if isinstance(hypothesis, tuple) else (hypothesis, 0.0)
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
        values = np.broadcast_to(np.asarray(values, dtype=float).ravel(), len(matrix))
        if matrix.shape[1:] == (len(names),) and matrix.any(axis=1).all() and np.isfinite(matrix).all():
            return matrix, values
    except Exception:  # formulaic's parser raises errors of many types
        pass
    raise MdlmissError(
        f"Cannot read the hypothesis {hypothesis!r}. Write, say, '{names[-1]} = 0', or give a matrix with a "
        f"column for each of {quoted(names)}."
    )


def _from_text(text: str, names: Sequence[str]) -> tuple[Matrix, Vector]:
    """Names are swapped for plain ones first, since they may hold colons, brackets, commas and spaces."""
    longest_first = "|".join(re.escape(name) for name in sorted(names, key=len, reverse=True))
    plain = re.sub(rf"(?<![\w.])`?({longest_first})`?(?![\w\[])", lambda m: f"_{names.index(m[1])}_", text)
    # The parser knows no exponents, and no sign after an operator.
    plain = re.sub(r"(?<![\w.])[\d.]+[eE][-+]?\d+", lambda m: np.format_float_positional(float(m[0])), plain)
    # It also reads a = b = 0 as one equation.
    chains = [part.split("=") for part in plain.split(",")]
    plain = ",".join("=".join(sides[k : k + 2]) for sides in chains for k in range(max(len(sides) - 1, 1)))
    plain = re.sub(r"([=,])\s*-", r"\1 0 -", plain)
    parsed = LinearConstraints.from_spec(plain, variable_names=[f"_{k}_" for k in range(len(names))])
    return parsed.constraint_matrix, parsed.constraint_values
