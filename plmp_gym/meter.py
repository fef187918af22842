"""The meter: the one place that turns power into money, and that keeps a site's limits.

The meter reads the devices' powers plus the own load less PV, in MW and positive for an import. The
paper's settlement is one more tariff, which pays the delta price and has its losses as fees.

Like those of `plmp_gym.store`, these functions take floats or arrays, and the solvers compile them.
"""

from collections.abc import Callable
from typing import NamedTuple

from plmp_gym.arrays import Number, absolute, by_sign, clip

NO_LIMIT = 1e12
"""In MW. It is finite, so that it can be multiplied by 0."""


class Rates(NamedTuple):
    """What is known ahead of one step at the meter, or arrays of that."""

    hours: Number
    buy: Number
    sell: Number
    """Per MWh, with the fees and without the delta price."""
    sell_follows: Number
    """1 if an export earns the delta price too, and 0 under an `export_price`."""
    import_limit: Number
    export_limit: Number
    excess_price: Number
    """Per MWh past either limit."""
    peak_price: Number
    """Per MW by which the running peak rises."""
    peak_kept: Number
    """0 where the running peak starts again, and else 1."""


def bill(rates: Rates, delta_price: Number, meter: Number) -> Number:
    """What the step's energy costs, in currency."""
    known_ahead = by_sign(meter, rates.buy, rates.sell)
    return rates.hours * (known_ahead + delta_price * by_sign(meter, 1.0, rates.sell_follows))


def wear(rates: Rates, wear_cost: Number, power: Number) -> Number:
    """What a device's wear costs, in currency. It is in the profit, and not in the bill."""
    return rates.hours * wear_cost * absolute(power)


def curtailment(rates: Rates, known_delta: Number, net: Number, curtailable: Number) -> Number:
    """The PV that is given up, for a meter that would else read `net`."""
    export_pays = rates.sell + rates.sell_follows * known_delta >= 0
    return clip(-net - rates.export_limit * export_pays, 0.0, curtailable)


def excess(rates: Rates, meter: Number) -> Number:
    """The power past either limit."""
    return absolute(meter - clip(meter, -rates.export_limit, rates.import_limit))


def excess_cost(rates: Rates, excess_mw: Number) -> Number:
    """In currency. Like wear, it is in the profit and not in the bill."""
    return rates.hours * rates.excess_price * excess_mw


def peak_charge(rates: Rates, peak: Number, meter: Number) -> tuple[Number, Number]:
    """What the step pays for raising the running peak, and the peak after it."""
    before = peak * rates.peak_kept
    after = clip(meter, before, NO_LIMIT)
    return rates.peak_price * (after - before), after


def give_way(
    rates: Rates,
    own_load: Number,
    power: Number,
    allowed: tuple[Number, Number],
    total: Callable[[Number], Number],
) -> Number:
    """The devices' powers, moved so that the meter keeps its limits as far as they can.

    Past the import limit, charging gives way first, and then stores discharge. Past the export
    limit, discharging gives way. In each stage, all devices move the same share of their way.

    Args:
        rates: With the limits.
        own_load: Less PV.
        power: Each device's, within its range.
        allowed: Each one's lowest and highest power.
        total: Sums over the devices.
    """
    lowest, highest = allowed
    net = own_load + total(power)
    too_much = net - rates.import_limit
    too_little = -rates.export_limit - net
    if _occurs(too_much):
        charging = power - clip(0.0, lowest, power)
        power, too_much = _move_back(power, charging, too_much, total)
    if _occurs(too_much):
        power, _ = _move_back(power, power - lowest, too_much, total)
    if _occurs(too_little):
        discharging = clip(0.0, power, highest) - power
        opposite, _ = _move_back(-power, discharging, too_little, total)
        power = -opposite
    return power


def _occurs(overshoot: Number) -> bool:
    return overshoot > 0 if isinstance(overshoot, float) else bool((overshoot > 0).any())


def _move_back(
    power: Number, way: Number, overshoot: Number, total: Callable[[Number], Number]
) -> tuple[Number, Number]:
    """Lower each power by the same share of its way. Return them, and the overshoot left."""
    whole_way = total(way)
    share = clip(overshoot, 0.0, whole_way) / (whole_way + 1e-300)
    return power - way * share, overshoot - whole_way
