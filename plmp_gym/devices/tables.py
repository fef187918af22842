"""Devices in the episodes of a span: their stores, feasible ranges and uncontrolled plans."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from plmp_gym.arrays import FloatArray, Number, compact, side_by_side
from plmp_gym.devices.device import SCHEDULES, Device
from plmp_gym.errors import PLMPError
from plmp_gym.store import (
    Store,
    by_step,
    change,
    common_shape,
    feasible_range,
    idle,
    power_for,
    transition,
)
from plmp_gym.timeline import Span

_ROUNDING = 1e-9
"""A share of the capacity by which an episode may miss its bounds."""


@dataclass(frozen=True, eq=False)
class DeviceTables:
    """Tables are [step, row, device], with a length of 1 along an axis on which they don't vary."""

    capacity_mwh: FloatArray
    power_mw: FloatArray
    """Each [device]."""
    schedules: dict[str, FloatArray]
    """The arguments of `Device` that may vary by step, by name."""
    store: Store
    initial: FloatArray
    final: FloatArray
    """Each [row or 1, device or 1]: the energy at the episodes' two ends."""
    reachable: tuple[FloatArray, FloatArray]
    """The least and the most energy that any actions lead to after each step."""

    @classmethod
    def create(
        cls, devices: Mapping[str, Device], span: Span, *, may_end_higher: bool = False
    ) -> Self:
        """From devices by name, whose "days" are the span's episodes. Refuses an infeasible one."""

        def table(name: str) -> FloatArray:
            values = (np.atleast_2d(getattr(device, name)).T for device in devices.values())
            return side_by_side([compact(each[..., None]) for each in values])

        def energies(socs: list[Any]) -> FloatArray:
            return compact(side_by_side([np.reshape(soc, (-1, 1)) for soc in socs]) * capacity_mwh)

        capacity_mwh = np.array([device.capacity_mwh for device in devices.values()])
        power_mw = np.array([device.power_mw for device in devices.values()])
        schedules = {name: table(name) for name in SCHEDULES}
        hours = 24 / span.case.steps
        own = Store(
            retention=(1 - table("standing_loss")) ** hours,
            drain=schedules["demand_mw"] * hours,
            gain=schedules["charge_efficiency"] * hours,
            loss=hours / table("discharge_efficiency"),
            power_min=schedules["power_min"] * power_mw,
            power_max=schedules["power_max"] * power_mw,
            energy_min=schedules["soc_min"] * capacity_mwh,
            energy_max=schedules["soc_max"] * capacity_mwh,
            wear_cost=table("wear_cost"),
            uncontrolled=np.zeros((1, 1, 1)),
        )
        initial = energies([each.initial_soc for each in devices.values()])
        final = energies([each.soc_at_end for each in devices.values()])
        shape = (span.length, *common_shape([*own, initial, final])[1:])
        reach = _Reach(list(devices), capacity_mwh, span)
        least, most = reach.follow(own, np.full(shape[1:], initial))
        reach.check_end(final, -np.inf if may_end_higher else least[-1], most[-1])

        energy_min = np.full(shape, own.energy_min)
        energy_max = np.full(shape, own.energy_max)
        energy_min[-1] = np.maximum(final, energy_min[-1]) if may_end_higher else final
        if not may_end_higher:
            energy_max[-1] = final
        ended = own._replace(energy_min=energy_min, energy_max=energy_max)
        lowest, highest = feasible_range(ended, span.length)
        store = own._replace(energy_min=lowest, energy_max=highest)
        store = store._replace(uncontrolled=_uncontrolled(store, initial, final))
        store = Store._make(compact(np.asarray(each)) for each in store)
        reachable = (compact(least.clip(lowest, highest)), compact(most.clip(lowest, highest)))
        return cls(capacity_mwh, power_mw, schedules, store, initial, final, reachable)

    @property
    def flexible_mw(self) -> float:
        """The largest distance from the uncontrolled power that the power bounds ever allow.

        It is the unit of an operating envelope.
        """
        up = np.max(self.store.power_max - self.store.uncontrolled)
        down = np.max(self.store.uncontrolled - self.store.power_min)
        return float(max(up, down) or self.power_mw.max())


def _uncontrolled(stores: Store, initial: FloatArray, final: FloatArray) -> FloatArray:
    """The powers that head for the final energy as fast as the bounds allow."""
    powers = np.empty(np.shape(stores.energy_min))
    energy: Number = initial
    for step, store in enumerate(by_step(stores, len(powers))):
        wanted = power_for(store, final - idle(store, energy))
        energy, powers[step] = transition(store, energy, wanted)
    return powers


@dataclass(frozen=True)
class _Reach:
    """Follows the energies that can be reached, and names the first bound that none keeps."""

    names: list[str]
    capacity_mwh: FloatArray
    span: Span

    def follow(self, stores: Store, initial: FloatArray) -> FloatArray:
        """[(least, most), step, row, device] The energies within all bounds so far."""
        reached = np.empty((2, self.span.length, *initial.shape))
        least = most = initial
        for step, store in enumerate(by_step(stores, self.span.length)):
            least = np.asarray(idle(store, least) + change(store, store.power_min))
            most = np.asarray(idle(store, most) + change(store, store.power_max))
            self._refuse_miss("soc_min", step, store.energy_min, most.clip(max=store.energy_min))
            self._refuse_miss("soc_max", step, store.energy_max, least.clip(min=store.energy_max))
            least = least.clip(store.energy_min, store.energy_max, out=reached[0, step])
            most = most.clip(store.energy_min, store.energy_max, out=reached[1, step])
        return reached

    def check_end(self, final: FloatArray, least: Number, most: FloatArray) -> None:
        self._refuse_miss("final_soc", self.span.length - 1, final, final.clip(least, most))

    def _refuse_miss(self, bound_name: str, step: int, bound: Number, nearest: FloatArray) -> None:
        missed = np.abs(nearest - bound) > _ROUNDING * self.capacity_mwh
        if not missed.any():
            return
        row, device = np.argwhere(missed)[0]
        wanted = np.broadcast_to(bound / self.capacity_mwh, missed.shape)[row, device]
        reached = (nearest / self.capacity_mwh)[row, device]
        if reached < wanted:
            reach = "at most"
            cure = f"Lower {bound_name} or demand_mw, or raise power_max, soc_max or initial_soc"
        else:
            reach = "at least"
            cure = f"Raise {bound_name} or demand_mw, or lower power_min, soc_min or initial_soc"
        who = f"Device {self.names[device]!r}" if self.names[device] else "The device"
        raise PLMPError(
            f"{who} cannot meet its demand and bounds: after {self.span.place(step, row)}, "
            f"{bound_name} is {wanted:.6g}, and the state of charge is {reach} {reached:.6g}. "
            f"{cure} before it."
        )
