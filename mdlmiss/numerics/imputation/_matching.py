"""Predictive mean matching, in one pass over the units in order of their predictions."""

import numpy as np

from mdlmiss.numerics._compiled import helper, kernel
from mdlmiss.numerics._types import Array, Mask, Rows, Vector

_UNIT_BITS, _DIGIT_BITS = 32, 11
_UNIT, _RADIX = (1 << _UNIT_BITS) - 1, 1 << _DIGIT_BITS


@helper
def _in_order(predicted: Vector, units: Rows) -> Array:
    """Return sorted integers that hold a rounded prediction above and the unit below: a radix sort of two digits."""
    low, high = np.inf, -np.inf
    for i in units:
        low, high = min(low, predicted[i]), max(high, predicted[i])
    scale = (_RADIX**2 - 1) / max(high - low, 1e-9)
    keys, spare, ends = np.empty(len(units), np.int64), np.empty(len(units), np.int64), np.zeros(2 * _RADIX, np.int32)
    for position in range(len(units)):
        level = np.int64((predicted[units[position]] - low) * scale) & (_RADIX**2 - 1)
        keys[position] = (level << _UNIT_BITS) | units[position]
        ends[level & (_RADIX - 1)] += 1
        ends[_RADIX + (level >> _DIGIT_BITS)] += 1
    for digit in range(2):
        total, starts = 0, ends[digit * _RADIX :]
        for value in range(_RADIX):
            starts[value], total = total, total + starts[value]
        for key in keys:
            bucket = np.uint64((key >> (_UNIT_BITS + digit * _DIGIT_BITS)) & (_RADIX - 1))
            spare[np.uint64(starts[bucket])] = key
            starts[bucket] += 1
        keys, spare = spare, keys
    return keys


@helper
def _first_above(values: Vector, target: float, low: int, high: int) -> int:
    """Return the first position from `low` whose value exceeds the target, or else `high`."""
    while low < high:
        middle = (low + high) >> 1
        above = values[middle] > target
        low, high = (low if above else middle + 1), (middle if above else high)
    return low


@kernel
def match(
    units: Rows,
    gaps: Mask,
    predicted: Vector,
    weights: Vector,
    uniforms: Vector,
    neighbours: int,
    scores: Vector,
    tolerance: float,
    codes: Rows,
) -> None:
    """Give each of the `units` with a gap the code of one of its nearest `neighbours` without, drawn by weight.

    Donors with equal predictions stand for each other, however many they are. Where the donor's prediction is off by
    more than `tolerance`, its score is moved by the difference, to the nearest of the sorted `scores`.
    """
    keys, count = _in_order(predicted, units), len(units) - len(uniforms)
    donors, levels = np.empty(count + 1, np.int32), np.empty(count + 1, np.int32)
    wanting, places = np.empty(len(uniforms) + 1, np.int64), np.empty(len(uniforms) + 1, np.int32)
    seen = lacking = 0
    for key in keys:  # without a branch, which could not be predicted
        donors[seen], levels[seen], wanting[lacking], places[lacking] = key & _UNIT, key >> _UNIT_BITS, key, seen
        lacking += gaps[key & _UNIT]
        seen += 1 - gaps[key & _UNIT]
    own, shared, starts = np.empty(count), np.empty(count), np.empty(count, np.int32)
    start, before, total = 0, 0.0, 0.0
    for position in range(count):
        total += weights[donors[position]]
        own[position] = total
        if position == count - 1 or levels[position + 1] != levels[position]:
            each = (total - before) / (position + 1 - start)
            for tied in range(start, position + 1):
                shared[tied], starts[tied] = before + each * (tied + 1 - start), start
            starts[start], start, before = -position - 1, position + 1, total  # a run's head holds its end

    for draw in range(len(uniforms)):
        unit, level = wanting[draw] & _UNIT, wanting[draw] >> _UNIT_BITS
        low = min(max(places[draw] - neighbours // 2, 0), count - neighbours)
        while low + neighbours < count and level - levels[low] > levels[low + neighbours] - level:
            low += 1
        while low > 0 and levels[low + neighbours - 1] - level > level - levels[low - 1]:
            low -= 1
        before = shared[low - 1] if low else 0.0
        target = before + uniforms[draw] * (shared[low + neighbours - 1] - before)
        chosen = _first_above(shared, target, low, low + neighbours - 1)
        start = starts[chosen] if starts[chosen] >= 0 else chosen
        end = -starts[start] - 1
        if end > start:
            earlier = shared[chosen - 1] if chosen else 0.0
            share = (target - earlier) / max(shared[chosen] - earlier, 1e-300)
            before = own[start - 1] if start else 0.0
            chosen = _first_above(own, before + share * (own[end] - before), start, end)
        code, shift = codes[donors[chosen]], predicted[unit] - predicted[donors[chosen]]
        if abs(shift) > tolerance:
            moved = scores[code] + shift
            near = _first_above(scores, moved, 0, len(scores) - 1)
            near -= near > 0 and moved - scores[near - 1] < scores[near] - moved
            code = code if scores[near] == scores[code] else near
        codes[unit] = code
