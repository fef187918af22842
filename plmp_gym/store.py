"""A store of energy, stated once for the simulator and for every solver.

The state e is the stored energy in MWh. The action p is the power at the grid in MW, positive to
charge. In each step,

    e′ = retention · e − drain + gain · p⁺ − loss · p⁻
    power_min ≤ p ≤ power_max,    energy_min ≤ e′ ≤ energy_max

The functions here take floats or arrays alike, and the solvers compile them. `plmp_gym.meter` turns
power into money.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from plmp_gym.arrays import FloatArray, Number, by_sign, clip


class Store(NamedTuple):
    """One step's data of a device, or arrays of them."""

    retention: Number
    """The share of the stored energy that a step keeps."""
    drain: Number
    """The MWh that the demand takes."""
    gain: Number
    """The MWh that charging at 1 MW adds."""
    loss: Number
    """The MWh that discharging at 1 MW takes."""
    power_min: Number
    power_max: Number
    energy_min: Number
    energy_max: Number
    """The feasible range after the step: from within it, the episode can be completed."""
    wear_cost: Number
    """Per MWh at the grid, either way."""
    uncontrolled: Number
    """The power if nobody controls the device."""


def idle(store: Store, energy: Number) -> Number:
    """The next energy at zero power."""
    return store.retention * energy - store.drain


def change(store: Store, power: Number) -> Number:
    """What a power adds to the idle energy."""
    return by_sign(power, store.gain, store.loss)


def power_for(store: Store, added: Number) -> Number:
    """The power that adds so much to the idle energy."""
    return by_sign(added, 1 / store.gain, 1 / store.loss)


def energy_before(store: Store, energy: Number, power: Number) -> Number:
    """The energy from which a power leads to this one."""
    return (energy + store.drain - change(store, power)) / store.retention


def energy_after(store: Store, energy: Number, power: Number) -> Number:
    """The next energy, for a power within `power_range`."""
    return clip(idle(store, energy) + change(store, power), store.energy_min, store.energy_max)


def power_range(store: Store, energy: Number) -> tuple[Number, Number]:
    """The lowest and the highest power that keep all bounds, now and later."""
    resting = idle(store, energy)
    lowest = clip(power_for(store, store.energy_min - resting), store.power_min, store.power_max)
    highest = clip(power_for(store, store.energy_max - resting), store.power_min, store.power_max)
    return lowest, highest


def transition(store: Store, energy: Number, power: Number) -> tuple[Number, Number]:
    """The next energy, and the power as far as the bounds let it be applied."""
    resting = idle(store, energy)
    asked = clip(power, store.power_min, store.power_max)
    reached = clip(resting + change(store, asked), store.energy_min, store.energy_max)
    # Clipped again, so that rounding gives no power to a device that is unplugged.
    applied = clip(power_for(store, reached - resting), store.power_min, store.power_max)
    return reached, applied


def within_envelope(
    store: Store, charge: Number, discharge: Number, flexible_mw: Number
) -> tuple[Number, Number]:
    """The power bounds under an operating envelope, which lies around the uncontrolled power."""
    lowest = clip(store.uncontrolled - discharge * flexible_mw, store.power_min, store.power_max)
    highest = clip(store.uncontrolled + charge * flexible_mw, store.power_min, store.power_max)
    return lowest, highest


def by_step(stores: Store, steps: int) -> list[Store]:
    """Arrays [step or 1, ...] -> a store for each step."""
    columns = [np.broadcast_to(each, (steps, *np.shape(each)[1:])) for each in stores]
    return list(map(Store._make, zip(*columns, strict=True)))


def feasible_range(stores: Store, steps: int) -> tuple[FloatArray, FloatArray]:
    """The least and the most energy after each step from which all later bounds can be kept.

    The arrays are [step or 1, ...], and those of the result [step, ...].
    """
    shape = (steps, *common_shape(stores)[1:])
    lowest = np.full(shape, stores.energy_min)
    highest = np.full(shape, stores.energy_max)
    for step, store in reversed(list(enumerate(by_step(stores, steps)))[1:]):
        needed = energy_before(store, lowest[step], store.power_max)
        allowed = energy_before(store, highest[step], store.power_min)
        lowest[step - 1] = clip(needed, lowest[step - 1], highest[step - 1])
        highest[step - 1] = clip(allowed, lowest[step - 1], highest[step - 1])
    return lowest, highest


def common_shape(arrays: Iterable[Number]) -> tuple[int, ...]:
    return np.broadcast_shapes(*map(np.shape, arrays))
