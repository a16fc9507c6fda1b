"""The compiler settings of every kernel, and a dot product, an exp and a log that it can vectorise.

The C library's versions are opaque calls that keep a loop scalar, and cost most of a kernel's time.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

from mdlmiss.numerics._types import Vector

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_MATH = {"reassoc", "contract", "nsz", "arcp"}


def _compiler(**options: Any) -> Callable[[Any], Any]:
    def compiled(function: Any) -> Any:
        try:
            return njit(cache=True, error_model="numpy", **options)(function)
        except RuntimeError:  # no folder can be written to, so the kernel is compiled anew in each process
            return njit(error_model="numpy", **options)(function)

    return compiled


kernel = _compiler(nogil=True, fastmath=_MATH)
helper = _compiler(fastmath=_MATH, no_cpython_wrapper=True, no_cfunc_wrapper=True)
scalar = _compiler(fastmath={"contract"}, forceinline=True)

_LN2 = float(np.log(2))
_SQRT_HALF_BITS = int(np.float64(np.sqrt(0.5)).view(np.int64))


@helper
def dot(left: Vector, right: Vector, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += left[i] * right[i]
    return total


@scalar
def exp_negative(x: float) -> float:
    """Return exp(x) for x <= 0, to 13 digits; 0 below -60."""
    clipped = max(x, -60.0)
    k = np.rint(clipped * (1 / _LN2))
    r = clipped - k * _LN2
    high = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * (1 / 3628800 + r / 39916800))))
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * high)))))
    power = np.int64((np.int64(k) + 1023) << 52).view(np.float64)
    return series * power if x > -60.0 else 0.0


@scalar
def log_positive(x: float) -> float:
    """Return log(x) for a normal x > 0, to 14 digits."""
    bits = np.float64(x).view(np.int64)
    k = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (k << 52)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    q = s * s
    high = 1 / 11 + q * (1 / 13 + q * (1 / 15 + q * (1 / 17)))
    return k * _LN2 + 2 * s * (1 + q * (1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9 + q * high)))))
