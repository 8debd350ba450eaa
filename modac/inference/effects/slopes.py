"""The derivative of a formula's columns by one variable, and whether they have one.

A formula is any code, so both are found from its values alone.
"""

from collections.abc import Callable

import numpy as np

from modac.glm import Array

# The columns, one in each row, for some of the data's rows, were the variable to have given values.
Columns = Callable[[Array, Array], Array]

# The first step is this share of the variable's range, and each further one so many times shorter.
_FIRST_STEP, _SHORTER = 1e-4, 16
# That is enough for a logarithm of values over 30 orders of magnitude.
_MOST_STEPS = 28
# Two quotients agree if they are this close. That of the shorter step is then far closer to right.
_AGREEMENT = 1e-4
# A slope counts as 0 below this share of the column's size over the variable's range.
_FLAT = 1e-6

# So many intervals of each of three kinds are searched for a jump. Each search keeps one of
# `_PARTS` parts, `_DEPTH` times over, which narrows an interval to 1e-10 of its width.
_INTERVALS, _PARTS, _DEPTH = 32, 8, 11
# A jump is more than this share of the column's size. Rounding error is far less.
_LEAST_JUMP = 1e-10


def slopes(columns: Columns, values: Array, low: float, high: float) -> Array:
    """Each column's derivative in each row; NaN where it has none.

    A row's step is shortened until its difference quotient has settled, so it follows the
    scale on which the formula bends there. No step leaves the range from `low` to `high`, outside
    which a spline has no value. At a kink, the result is the mean of the two slopes.
    """
    here = columns(np.arange(len(values)), values)
    flat = _FLAT * np.abs(here).max(axis=1, keepdims=True) / (high - low)

    def quotients(rows: Array, step: float) -> tuple[Array, Array]:
        """The central quotient, and the gap between those to the left and to the right."""
        own, middle = values[rows], here[:, rows]
        left, right = np.maximum(own - step, low), np.minimum(own + step, high)
        below, above = columns(rows, left), columns(rows, right)
        gap = (above - middle) / (right - own) - (middle - below) / (own - left)
        return (above - below) / (right - left), np.where((own > low) & (own < high), abs(gap), 0.0)

    # A row that lacks the variable, which the formula allows for, does not depend on it.
    found = np.where(np.isnan(values), 0.0, np.full(here.shape, np.nan))
    step, rows = _FIRST_STEP * (high - low), np.flatnonzero(~np.isnan(values))
    before, gap_before = quotients(rows, step)
    # Where the slope itself is 0, its error is measured against the quotient of the first step.
    allowance = flat + _AGREEMENT * np.abs(np.nan_to_num(before, posinf=0, neginf=0))
    for _ in range(_MOST_STEPS):
        step /= _SHORTER
        central, gap = quotients(rows, step)
        tolerance = _AGREEMENT * np.abs(central) + allowance
        # A value that stands apart from both its sides shows only as a gap that keeps growing.
        has_settled = (np.abs(central - before) <= tolerance) & (gap <= 2 * gap_before + tolerance)
        known = found[:, rows]
        found[:, rows] = known = np.where(np.isnan(known) & has_settled, central, known)
        is_open = np.isnan(known).any(axis=0)
        if not is_open.any():
            break
        rows = rows[is_open]
        before, gap_before, allowance = (part[:, is_open] for part in (central, gap, allowance))
    return found


def has_jump(columns: Columns, values: Array, low: float, high: float) -> bool:
    """Whether some column jumps between `low` and `high`, if only between the data's values.

    An interval is cut into parts, and the part whose change is most unlike the others' is cut
    again. A jump keeps its size all the way down, while any other change fades.
    """
    present = np.flatnonzero(~np.isnan(values))
    if not len(present):
        return False
    rows = present[np.linspace(0, len(present) - 1, _INTERVALS).astype(int)]
    # Even parts of the range; and from a row to each end, for a jump that moves with the row.
    edges, own = np.linspace(low, high, _INTERVALS + 1), values[rows]
    starts = np.concatenate([edges[:-1], np.full(_INTERVALS, low), own])
    stops = np.concatenate([edges[1:], own, np.full(_INTERVALS, high)])
    rows, each = np.repeat(np.tile(rows, 3), _PARTS + 1), np.arange(len(starts))

    sizes, oddities = None, []
    for _ in range(_DEPTH):
        points = np.linspace(starts, stops, _PARTS + 1, axis=1).clip(low, high)
        heights = columns(rows, points.ravel()).reshape(-1, *points.shape)
        if sizes is None:
            sizes = np.abs(np.where(np.isfinite(heights), heights, 0.0)).max(axis=(1, 2))
        changes = np.diff(heights) / sizes[:, None, None]
        unlike = np.abs(changes - np.median(changes, axis=2, keepdims=True))
        unlike = np.where(np.isfinite(unlike), unlike, 0.0).max(axis=0)
        part = unlike.argmax(axis=1)
        starts, stops = points[each, part], points[each, part + 1]
        oddities.append(unlike[each, part])
    # Far from 0, the variable's own rounding makes small steps in a smooth column.
    least = _LEAST_JUMP * max(abs(low), abs(high), high - low) / (high - low)
    last, earlier = oddities[-1], oddities[-4]
    return bool(((last > least) & (np.abs(last - earlier) < 0.01 * last)).any())
