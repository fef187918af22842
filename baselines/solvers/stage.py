"""One step as the compiled solvers take it, and what it costs as a function of the power.

A *stage* is a record of all that is known ahead: the fields of a `Store`, those of the meter's
`Rates`, and a few more. An *outcome* is a record of what the germ then decides.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from baselines.solvers.compiled import jitable
from plmp_gym.arrays import Array, FloatArray, clip
from plmp_gym.meter import Rates, bill, curtailment, excess, excess_cost, wear
from plmp_gym.store import Store, within_envelope

_EXTRAS = (
    "impact",  # How far each MW of charging lifts the price.
    "flexible_mw",  # The unit of the envelope. Without one, it is `NO_LIMIT`.
    "envelope_price",  # For each MW beyond the envelope. With 0, it cannot be left.
)
STAGE = np.dtype([(name, float) for name in (*Store._fields, *Rates._fields, *_EXTRAS)])
OUTCOME = np.dtype([(name, float) for name in ("price", "own_load", "curtailable", "up", "down")])
"""The delta price, own load less PV, the PV that may be curtailed, and the envelope's shares."""
MOST_NODES = 12
Record = Any
"""One of a stage or of an outcome, as compiled code sees it."""


def outcomes(
    price: ArrayLike,
    own_load: ArrayLike = 0.0,
    curtailable: ArrayLike = 0.0,
    envelope: Any = (1.0, 1.0),
) -> Array:
    """Records [...] of values that broadcast against each other."""
    values: list[Any] = [price, own_load, curtailable, *envelope]
    table = np.empty((*np.broadcast(*values).shape, len(values)))
    for place, each in enumerate(values):
        table[..., place] = each
    return table.view(OUTCOME)[..., 0]


def store_of(stages: Array) -> Store:
    """The same stages, as arrays for the functions of `plmp_gym.store`."""
    return Store._make(stages[name] for name in Store._fields)


@jitable
def power_bounds(stage: Record, outcome: Record) -> Any:
    """The lowest and the highest power that a plan may ask for."""
    if stage.envelope_price > 0:
        return stage.power_min, stage.power_max
    return within_envelope(stage, outcome.up, outcome.down, stage.flexible_mw)


@jitable
def cost(stage: Record, outcome: Record, price: float, power: float) -> Any:
    """What a power costs at this delta price. Passing a limit is priced, and not barred."""
    net = outcome.own_load + power
    meter = net + curtailment(stage, price, net, outcome.curtailable)
    total = bill(stage, price + stage.impact * power, meter) + wear(stage, stage.wear_cost, power)
    total += excess_cost(stage, excess(stage, meter))
    if stage.envelope_price > 0:
        lowest, highest = within_envelope(stage, outcome.up, outcome.down, stage.flexible_mw)
        total += stage.envelope_price * abs(power - clip(power, lowest, highest))
    return total


@jitable
def uncontrolled_cost(stage: Record, outcome: Record) -> Any:
    """Against this, profit is counted. It has no price for excess."""
    net = outcome.own_load + stage.uncontrolled
    meter = net + curtailment(stage, outcome.price, net, outcome.curtailable)
    return bill(stage, outcome.price, meter) + wear(stage, stage.wear_cost, stage.uncontrolled)


@jitable
def bends(stage: Record, outcome: Record, powers: FloatArray) -> int:
    """Write the powers between which the cost is linear, ascending, and return their number."""
    lowest, highest = power_bounds(stage, outcome)
    same = 1e-12 * (stage.power_max - stage.power_min)
    powers[0] = lowest
    if highest - lowest <= same:
        return 1
    powers[1] = highest
    count = 2
    if stage.wear_cost > 0 or stage.gain != stage.loss:
        count = _insert(powers, count, 0.0, same)
    meter_at_zero = -outcome.own_load
    count = _insert(powers, count, meter_at_zero, same)
    count = _insert(powers, count, meter_at_zero + stage.import_limit, same)
    count = _insert(powers, count, meter_at_zero - stage.export_limit, same)
    if outcome.curtailable > 0:
        without_pv = meter_at_zero - outcome.curtailable
        count = _insert(powers, count, without_pv, same)
        count = _insert(powers, count, without_pv - stage.export_limit, same)
    if stage.envelope_price > 0:
        least, most = within_envelope(stage, outcome.up, outcome.down, stage.flexible_mw)
        count = _insert(powers, count, least, same)
        count = _insert(powers, count, most, same)
    return count


@jitable
def _insert(powers: FloatArray, count: int, power: Any, same: float) -> int:
    """Put a power among the ascending ones, if it lies between two of them."""
    for place in range(1, count):
        if powers[place - 1] + same < power < powers[place] - same:
            for later in range(count, place, -1):
                powers[later] = powers[later - 1]
            powers[place] = power
            return count + 1
    return count
