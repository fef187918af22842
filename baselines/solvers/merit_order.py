"""One step of several stores behind one meter, each with a concave value of its energy.

A store's value is held as its *slopes*: the marginal value in each of some even cells across its
range. So the store bids for power at the meter in a few segments, each with a width in MW and a
worth for each MW. Clearing takes all stores' segments in the order of their worth, against the
meter's cost.
"""

from typing import Any, NamedTuple

import numpy as np

from baselines.solvers.choice import Workspace, best_power, cost_over_moves, no_menu, workspace
from baselines.solvers.compiled import allocating, jitable, kernel
from baselines.solvers.horizon import Horizon
from baselines.solvers.polyline import step_back, value_at
from baselines.solvers.stage import MOST_NODES, Record
from plmp_gym.arrays import Array, FloatArray, IntArray, clip
from plmp_gym.store import change, idle, power_for, power_range, transition

CELLS = 20
_RELUCTANCE = 1e-5
"""A wear, as a share of the slope, by which stores of equal value don't trade with each other."""
_TIE = 2 * _RELUCTANCE
_METER = -1
"""The owner of the meter's own segments."""


class MeritOrder:
    """The clearings of a horizon.

    Each takes a step's `outcomes` [batch], the `energy` [batch, device] before it, and the
    descending `slopes` [batch, device, cell] after it.
    """

    def __init__(self, horizon: Horizon) -> None:
        self._stages = stages = horizon.stages
        self._ranges = horizon.reachable.swapaxes(0, 1).copy()
        """[step + 1, (least, most), device]"""
        # The meter is one more store, a lossless one whose "energy" is the devices' total power.
        self._meter = meter = stages[:, 0].copy()
        for name in "retention", "gain", "loss":
            meter[name] = 1
        for name in "drain", "wear_cost", "uncontrolled":
            meter[name] = 0
        meter["power_min"] = stages["power_min"].sum(axis=1)
        meter["power_max"] = stages["power_max"].sum(axis=1)

    def clear(
        self, step: int, outcomes: Array, energy: FloatArray, slopes: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The best powers and the next energies, each [batch, device]."""
        return _clear(*self._arguments(step, outcomes, energy), slopes)

    def slopes_before(
        self, step: int, outcomes: Array, energy: FloatArray, slopes: FloatArray
    ) -> FloatArray:
        """[batch, device, cell] Each store's before the step, if the others begin at `energy`."""
        return _slopes_before(*self._arguments(step, outcomes, energy), slopes, self._ranges[step])

    def marginal_values(
        self, step: int, outcomes: Array, energy: FloatArray, slopes: FloatArray, fitted: FloatArray
    ) -> FloatArray:
        """[batch, device] Of each incoming MWh. Of several, it is the one nearest to `fitted`."""
        return _marginal_values(*self._arguments(step, outcomes, energy), slopes, fitted)

    def slope_at(self, step: int, reached: FloatArray, slopes: FloatArray) -> FloatArray:
        """[batch, device] At the energy after the step. Between two cells, it is their mean."""
        least, most = self._ranges[step + 1]
        position = (reached - least) / np.maximum(most - least, 1e-300) * CELLS
        cells = (position[..., None] + [-1e-6, 1e-6]).clip(0, CELLS - 1).astype(int)
        return np.take_along_axis(slopes, cells, axis=2).mean(axis=2)

    def _arguments(
        self, step: int, outcomes: Array, energy: FloatArray
    ) -> tuple[Array, Array, Array, FloatArray, FloatArray]:
        meter = self._meter[step : step + 1].copy()
        own = (np.ascontiguousarray(outcomes), np.ascontiguousarray(energy))
        return self._stages[step], meter, *own, self._ranges[step + 1]


class _Book(NamedTuple):
    """The bids of one clearing. The first four are [segment]."""

    worth: FloatArray
    width: FloatArray
    owner: IntArray
    order: IntArray
    """The segments by falling worth."""
    powers: FloatArray
    """[device]"""


@allocating
def _open(devices: int) -> tuple[_Book, Workspace]:
    size = devices * (CELLS + 1) + 2 * MOST_NODES
    owner = np.empty(size, np.int64)
    book = _Book(np.empty(size), np.empty(size), owner, owner.copy(), np.empty(devices))
    return book, workspace(size // 4)


@allocating
def _sort(book: _Book, count: int) -> None:
    book.order[:count] = np.argsort(-book.worth[:count], kind="mergesort")


@kernel
def _clear(
    stages: Array,
    meter: Array,
    outcomes: Array,
    energy: FloatArray,
    ranges: FloatArray,
    slopes: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    powers = np.empty(energy.shape)
    reached = np.empty(energy.shape)
    book, work = _open(len(stages))
    for row in range(len(outcomes)):
        count = _bids(stages, energy[row], ranges, slopes[row], book)
        lowest = book.powers.sum()
        total = _best_total(meter[0], outcomes[row], book, count, work)
        _accept(book, count, total - lowest)
        for device in range(len(stages)):
            moved = transition(stages[device], energy[row, device], book.powers[device])
            reached[row, device], powers[row, device] = moved
    return powers, reached


@kernel
def _slopes_before(
    stages: Array,
    meter: Array,
    outcomes: Array,
    energy: FloatArray,
    ranges: FloatArray,
    slopes: FloatArray,
    ranges_before: FloatArray,
) -> FloatArray:
    before = np.zeros(slopes.shape)
    book, work = _open(len(stages))
    for row in range(len(outcomes)):
        count = _bids(stages, energy[row], ranges, slopes[row], book)
        count, supply = _meters_bids(meter[0], outcomes[row], book, count, work)
        _sort(book, count)
        margin, taken = _accept(book, count, supply)
        for device in range(len(stages)):
            stage = stages[device]
            least, most = ranges_before[:, device]
            cell = (most - least) / CELLS
            if cell <= 1e-12 * most:
                continue
            points = _as_polyline(ranges[:, device], slopes[row, device], work.line)
            nodes = _residual_cost(stage, device, book, count, margin, taken, work.costs)
            which, found = step_back(work.line[:points], work.costs[:nodes], work.scratch)
            line = work.scratch[which][:found]
            resting: Any = idle(stage, least)
            value, place = value_at(line, resting, 0)
            for index in range(CELLS):
                resting += stage.retention * cell
                next_value, place = value_at(line, resting, place)
                before[row, device, index] = (next_value - value) / cell
                value = next_value
    return before


@kernel
def _marginal_values(
    stages: Array,
    meter: Array,
    outcomes: Array,
    energy: FloatArray,
    ranges: FloatArray,
    slopes: FloatArray,
    fitted: FloatArray,
) -> FloatArray:
    values = np.empty(energy.shape)
    book, work = _open(len(stages))
    for row in range(len(outcomes)):
        count = _bids(stages, energy[row], ranges, slopes[row], book)
        count, supply = _meters_bids(meter[0], outcomes[row], book, count, work)
        _sort(book, count)
        margin, _ = _accept(book, count, supply)
        price = book.worth[book.order[min(margin, count - 1)]] if count else 0.0
        for device in range(len(stages)):
            stage = stages[device]
            reached, power = transition(stage, energy[row, device], book.powers[device])
            least, most = _slope_range(reached, ranges[:, device], slopes[row, device])
            value: Any = clip(fitted[row, device] / stage.retention, least, most)
            # Where the power can give way, the energy is also worth the clearing price.
            same = 1e-9 * (stage.power_max - stage.power_min)
            charging = (price + stage.wear_cost * stage.hours) / stage.gain
            discharging = (price - stage.wear_cost * stage.hours) / stage.loss
            if power > stage.power_min + same:
                value = max(value, charging if power > same else discharging)
            if power < stage.power_max - same:
                value = min(value, discharging if power < -same else charging)
            values[row, device] = value * stage.retention
    return values


@jitable
def _bids(
    stages: Array, energy: FloatArray, ranges: FloatArray, slopes: FloatArray, book: _Book
) -> int:
    """Enter each store's lowest power, and its segments above that. Return their number."""
    count = 0
    for device in range(len(stages)):
        stage = stages[device]
        power: Any
        highest: Any
        power, highest = power_range(stage, energy[device])
        book.powers[device] = power
        same = 1e-9 * (stage.power_max - stage.power_min)
        cell = (ranges[1, device] - ranges[0, device]) / CELLS
        if highest - power <= same or cell <= 0:
            continue
        resting = idle(stage, energy[device])
        index = int(clip((resting + change(stage, power) - ranges[0, device]) / cell, 0, CELLS - 1))
        worth = np.inf
        while power < highest - same:
            edge = ranges[0, device] + (index + 1) * cell
            stop: Any = highest
            if index < CELLS - 1:
                stop = min(power_for(stage, edge - resting), highest)
            slope = slopes[device, index]
            if power < 0 < stop:
                stop = 0.0
            else:
                index += 1
            if stop > power + same:
                wear = (stage.wear_cost + _RELUCTANCE * abs(slope)) * stage.hours
                own = slope * stage.gain - wear if stop > 0 else slope * stage.loss + wear
                worth = min(worth, own)
                book.worth[count] = worth
                book.width[count] = stop - power
                book.owner[count] = device
                count += 1
            power = max(power, stop)
    return count


@allocating
def _best_total(meter: Record, outcome: Record, book: _Book, count: int, work: Workspace) -> float:
    """Sort the stores' bids. Return the total power that is best by those and the meter's cost."""
    _sort(book, count)
    line = work.line[: count + 1]
    line[0, 0] = book.powers.sum()
    line[0, 1] = 0.0
    for place in range(count):
        segment = book.order[place]
        line[place + 1, 0] = line[place, 0] + book.width[segment]
        line[place + 1, 1] = line[place, 1] + book.width[segment] * book.worth[segment]
    meter["energy_min"] = line[0, 0]
    meter["energy_max"] = line[-1, 0]
    return best_power(meter, outcome, 0.0, line, no_menu(), _TIE, work)


@allocating
def _meters_bids(
    meter: Record, outcome: Record, book: _Book, count: int, work: Workspace
) -> tuple[int, float]:
    """Let the meter bid for what it could spare of the highest total power.

    Where export pays more than import, it bids at the price of the side that is best to be on.

    Returns:
        The number of segments, and the power that there is to share out.
    """
    buy = (meter.buy + outcome.price) * meter.hours
    sell = (meter.sell + meter.sell_follows * outcome.price) * meter.hours
    imports = sell > buy and _best_total(meter, outcome, book, count, work) > -outcome.own_load
    costs = work.costs
    for node in range(cost_over_moves(meter, outcome, work) - 1):
        book.width[count] = costs[node + 1, 0] - costs[node, 0]
        worth = (costs[node + 1, 1] - costs[node, 1]) / book.width[count]
        is_import = (costs[node, 0] + costs[node + 1, 0]) / 2 > -outcome.own_load
        if sell > buy and is_import != imports:
            worth = min(worth, buy) if imports else max(worth, sell)
        book.worth[count] = worth
        book.owner[count] = _METER
        count += 1
    supply = meter.power_max
    for power in book.powers:
        supply -= power
    return count, supply


@jitable
def _accept(book: _Book, count: int, supply: float) -> tuple[int, float]:
    """Add the best segments to the powers. Return the place of the marginal one, and its share."""
    for place in range(count):
        segment = book.order[place]
        taken = min(book.width[segment], max(supply, 0.0))
        if book.owner[segment] != _METER:
            book.powers[book.owner[segment]] += taken
        supply -= book.width[segment]
        if supply <= 0:
            return place, taken
    return count, 0.0


@jitable
def _residual_cost(
    stage: Record,
    device: int,
    book: _Book,
    count: int,
    margin: int,
    taken: float,
    costs: FloatArray,
) -> int:
    """Write what one store's power costs the others and the meter, as a polyline over its move.

    At its cleared power, all segments before the margin are theirs. With less, they get later ones
    too, and with more they lose some.
    """
    place = margin
    spare = book.powers[device] - stage.power_min
    while place < count:
        segment = book.order[place]
        if book.owner[segment] != device:
            if book.width[segment] - taken >= spare:
                taken += spare
                break
            spare -= book.width[segment] - taken
        place += 1
        taken = 0.0

    power = stage.power_min
    same = 1e-9 * (stage.power_max - stage.power_min)
    costs[0, 0] = change(stage, power)
    costs[0, 1] = paid = 0.0
    nodes = 1
    while power < stage.power_max - same and place >= 0:
        if place < count and book.owner[book.order[place]] != device and taken > 0:
            width = min(taken, (0.0 if power < -same else stage.power_max) - power)
            wear = stage.wear_cost * stage.hours * (-1 if power < -same else 1)
            paid += width * (book.worth[book.order[place]] + wear)
            power += width
            taken -= width
            if width > same:
                costs[nodes, 0] = change(stage, power)
                costs[nodes, 1] = paid
                nodes += 1
        else:
            place -= 1
            taken = book.width[book.order[place]] if place >= 0 else 0.0
    return nodes


@jitable
def _as_polyline(ends: FloatArray, slopes: FloatArray, line: FloatArray) -> int:
    least, most = ends
    cell = (most - least) / CELLS
    line[0, 0] = least
    line[0, 1] = 0.0
    if cell <= 1e-12 * most:
        return 1
    for index in range(CELLS):
        line[index + 1, 0] = least + (index + 1) * cell
        line[index + 1, 1] = line[index, 1] + slopes[index] * cell
    return CELLS + 1


@jitable
def _slope_range(energy: Any, ends: FloatArray, slopes: FloatArray) -> tuple[float, float]:
    """The slopes just above and just below an energy. Beyond the range, they are infinite."""
    least, most = ends
    if most - least <= 1e-11 * most:
        return -np.inf, np.inf
    position = (energy - least) / (most - least) * CELLS
    above = int(position + 1e-6)
    below = int(np.ceil(position - 1e-6)) - 1
    slope_above = slopes[max(above, 0)] if above < CELLS else -np.inf
    slope_below = slopes[min(below, CELLS - 1)] if below >= 0 else np.inf
    return slope_above, slope_below
