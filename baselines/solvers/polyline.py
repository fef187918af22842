"""Piecewise-linear value functions of any shape, and the exact Bellman step on them.

A polyline is an array of rows (x, y), with x ascending. To spare allocations, functions write into
an array that they are given, and return the count of its rows that they used.

    V_before(s) = max over moves m of  V(s + m) − cost(m)

For one linear piece of the cost, that is a sliding maximum. A convex cost is those pieces one after
another, and any other cost is the best of its convex runs.
"""

import numpy as np

from baselines.solvers.compiled import jitable
from plmp_gym.arrays import FloatArray

SCRATCH_LINES = 4
_SAME = 1e-12
"""As a share of the widths at hand, two x that are this close are one."""


@jitable
def step_back(line: FloatArray, costs: FloatArray, scratch: FloatArray) -> tuple[int, int]:
    """Which of the `scratch` lines now holds V_before, and its count.

    `costs` is the polyline of the cost over the move, and s is the state at a move of 0.
    """
    nodes = len(costs)
    same = _SAME * (line[-1, 0] - line[0, 0] + costs[-1, 0] - costs[0, 0])
    best = -1
    best_count = 0
    first = 0
    while best < 0 or first < nodes - 1:
        # The lines 0 and 1 take turns within a run, and 2 and 3 hold the best of the runs so far.
        own = 0
        own_count = _shifted(line, costs[first, 0], costs[first, 1], scratch[0])
        slope_before = -np.inf
        while first < nodes - 1:
            width = costs[first + 1, 0] - costs[first, 0]
            slope = (costs[first + 1, 1] - costs[first, 1]) / width
            if slope < slope_before - 1e-11 * abs(slope):
                break
            own_count = _slide(scratch[own][:own_count], width, slope, same, scratch[1 - own])
            own = 1 - own
            slope_before = slope
            first += 1
        run = scratch[own][:own_count]
        if best >= 0:
            best_count = _higher(scratch[best][:best_count], run, same, scratch[5 - best])
            best = 5 - best
        elif first < nodes - 1:
            best = 2
            best_count = _shifted(run, 0.0, 0.0, scratch[best])
        else:
            best = own
            best_count = own_count
    return best, best_count


@jitable
def value_at(line: FloatArray, x: float, place: int) -> tuple[float, int]:
    """The value at x, and the row at which its piece begins. The search goes on from `place`.

    Beyond its two ends, a polyline keeps their values.
    """
    while place < len(line) - 2 and line[place + 1, 0] < x:
        place += 1
    if len(line) == 1 or x <= line[place, 0]:
        return line[place, 1], place
    if x >= line[place + 1, 0]:
        return line[place + 1, 1], place
    return _between(line, place, x), place


@jitable
def place_of(line: FloatArray, x: float) -> int:
    """The row at which the piece that holds x begins, by bisection."""
    low = 0
    high = len(line) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if line[middle, 0] <= x:
            low = middle
        else:
            high = middle
    return low


@jitable
def cut(line: FloatArray, low: float, high: float, out: FloatArray) -> int:
    """The part from `low` to `high`."""
    same = _SAME * (line[-1, 0] - line[0, 0])
    value, place = value_at(line, low, 0)
    written = _append(out, 0, low, value, same)
    for row in range(place, len(line)):
        if low < line[row, 0] < high:
            written = _append(out, written, line[row, 0], line[row, 1], same)
            place = min(row, len(line) - 2)
    return _append(out, written, high, value_at(line, high, place)[0], same)


@jitable
def subtract(line: FloatArray, other: FloatArray, out: FloatArray) -> int:
    """The line less another, over the first one's range."""
    same = _SAME * (line[-1, 0] - line[0, 0])
    written = row = other_row = place = other_place = 0
    while row < len(line):
        x = line[row, 0]
        if other_row < len(other) and other[other_row, 0] < x:
            x = max(other[other_row, 0], line[0, 0])
            other_row += 1
        else:
            row += 1
        value, place = value_at(line, x, place)
        taken, other_place = value_at(other, x, other_place)
        written = _append(out, written, x, value - taken, same)
    return written


@jitable
def simplify(line: FloatArray, tolerance: float) -> int:
    """Drop points in place, so that no value moves by more than the tolerance."""
    kept = 0
    least_slope = -np.inf
    most_slope = np.inf
    for row in range(1, len(line)):
        run = line[row, 0] - line[kept, 0]
        rise = line[row, 1] - line[kept, 1]
        if not least_slope * run <= rise <= most_slope * run:
            kept += 1
            line[kept, 0] = line[row - 1, 0]
            line[kept, 1] = line[row - 1, 1]
            run = line[row, 0] - line[kept, 0]
            rise = line[row, 1] - line[kept, 1]
            least_slope = -np.inf
            most_slope = np.inf
        least_slope = max(least_slope, (rise - tolerance) / run)
        most_slope = min(most_slope, (rise + tolerance) / run)
    line[kept + 1, 0] = line[-1, 0]
    line[kept + 1, 1] = line[-1, 1]
    return min(kept + 2, len(line))


@jitable
def through(xs: FloatArray, ys: FloatArray, out: FloatArray) -> int:
    """The polyline through ascending points, of which some may be the same."""
    count = 0
    for point in range(len(xs)):
        count = _append(out, count, xs[point], ys[point], 0.0)
    return count


@jitable
def _slide(line: FloatArray, width: float, slope: float, same: float, out: FloatArray) -> int:
    """max over 0 ≤ u ≤ width of  line(x + u) − slope · u.

    Where the line rises faster than the slope, the whole width is used, and elsewhere none of it.
    """
    count = len(line)
    paid = slope * width
    written = 0
    valley = 0
    while not written or valley < count - 1:
        peak = valley
        while peak < count - 1 and _rises(line, peak, slope):
            peak += 1
        row = valley
        if written:
            written, row = _overtake(line, valley, peak, width, slope, same, out, written)
        for rising in range(row, peak + 1):
            written = _append(out, written, line[rising, 0] - width, line[rising, 1] - paid, same)
        valley = peak
        written = _append(out, written, line[peak, 0], line[peak, 1], same)
        while valley < count - 1 and not _rises(line, valley, slope):
            valley += 1
            written = _append(out, written, line[valley, 0], line[valley, 1], same)
    return written


@jitable
def _overtake(
    line: FloatArray,
    valley: int,
    peak: int,
    width: float,
    slope: float,
    same: float,
    out: FloatArray,
    written: int,
) -> tuple[int, int]:
    """End `out` where crossing the valley to the next rise becomes better. That happens once.

    Returns:
        The count of `out`, and the first row of the rise that lies beyond the crossing.
    """
    x = line[valley, 0] - width
    place = written - 2
    while place > 0 and out[place, 0] > x:
        place -= 1
    lead = _between(out, place, x) - (line[valley, 1] - slope * width)
    row = valley
    next_x = x
    next_lead = lead
    for _ in range(written + peak):
        corner = line[row + 1, 0] - width if row < peak else line[peak, 0]
        next_x = min(out[place + 1, 0], corner)
        if row < peak:
            other = _between(line, row, next_x + width) - slope * width
        else:
            other = line[peak, 1] - slope * (line[peak, 0] - next_x)
        next_lead = _between(out, place, next_x) - other
        if next_lead <= 0 or (place == written - 2 and next_x == out[place + 1, 0]):
            break
        place += next_x == out[place + 1, 0]
        row += next_x == corner
        x = next_x
        lead = next_lead
    share = min(lead / (lead - next_lead), 1.0) if lead > max(next_lead, 0.0) else 0.0
    crossing = x + share * (next_x - x)
    return _append(out, place + 1, crossing, _between(out, place, crossing), same), row + 1


@jitable
def _higher(first: FloatArray, second: FloatArray, same: float, out: FloatArray) -> int:
    """The upper envelope of two lines whose ranges overlap."""
    firsts = len(first)
    seconds = len(second)
    written = row = other_row = place = other_place = 0
    x_before = value_before = lead_before = 0.0
    while row < firsts or other_row < seconds:
        is_firsts = other_row == seconds or (row < firsts and first[row, 0] <= second[other_row, 0])
        x = first[row, 0] if is_firsts else second[other_row, 0]
        row += is_firsts
        other_row += not is_firsts
        value, place = value_at(first, x, place)
        other, other_place = value_at(second, x, other_place)
        lead = value - other
        if not first[0, 0] - same <= x <= first[-1, 0] + same:
            lead = -np.inf
        elif not second[0, 0] - same <= x <= second[-1, 0] + same:
            lead = np.inf
        if max(abs(lead), abs(lead_before)) < np.inf and lead * lead_before < 0:
            share = lead_before / (lead_before - lead)
            crossing = x_before + share * (x - x_before)
            height = value_before + share * (value - value_before)
            written = _append(out, written, crossing, height, same)
        written = _append(out, written, x, value if lead > 0 else other, same)
        x_before = x
        value_before = value
        lead_before = lead
    return written


@jitable
def _shifted(line: FloatArray, left: float, down: float, out: FloatArray) -> int:
    for row in range(len(line)):
        out[row, 0] = line[row, 0] - left
        out[row, 1] = line[row, 1] - down
    return len(line)


@jitable
def _rises(line: FloatArray, row: int, slope: float) -> bool:
    return line[row + 1, 1] - line[row, 1] > slope * (line[row + 1, 0] - line[row, 0])


@jitable
def _between(line: FloatArray, row: int, x: float) -> float:
    share = (x - line[row, 0]) / (line[row + 1, 0] - line[row, 0])
    return line[row, 1] + share * (line[row + 1, 1] - line[row, 1])


@jitable
def _append(out: FloatArray, count: int, x: float, y: float, same: float) -> int:
    if count and x <= out[count - 1, 0] + same:
        return count
    out[count, 0] = x
    out[count, 1] = y
    return count + 1
