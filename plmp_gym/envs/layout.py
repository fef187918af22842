"""The observation's blocks of entries, and where each stands."""

from collections.abc import Collection, Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box

from plmp_gym.arrays import IntArray
from plmp_gym.case.model import Case
from plmp_gym.devices.device import SCHEDULES
from plmp_gym.envs.options import Options

BOUND = 100.0
NEED_HOURS = (1, 2, 3, 4, 6, 8, 12, 24)
DEVICE_ENTRIES = (
    *("state_of_charge", "lowest_power", "highest_power", "room"),
    *(f"need_{hours}h" for hours in NEED_HOURS),
    *("plugged_for", "uncontrolled", "size", "duration", "efficiency"),
)
"""The entries of each device of a site."""
TARIFF_SERIES = ("import_fee", "export_fee", "export_price")


class Block(NamedTuple):
    """Entries of one kind."""

    published: bool
    """Whether it depends on the episode's days and the step alone."""
    first: int | None = None
    """If it looks ahead: it has an entry for each step, from so many ahead to a day's length."""
    items: tuple[object, ...] = ()
    """If it has several values for a step: their labels."""

    @property
    def width(self) -> int:
        return len(self.items) or 1


_LIVE = Block(published=False)
_THIS_STEP = Block(published=True)
_FROM_THIS_STEP = Block(published=True, first=0)
_LATER_STEPS = Block(published=True, first=1)


class Layout:
    """`layout[name]` is the slice of a block's entries. All agents of a fleet share one.

    Attributes:
        ahead: The steps that a block looks ahead, this one included. They make a day.
        delay: By how many steps everything that reveals the germ is late.
        devices: The names of a `site`'s devices. Without that option there are none.
    """

    def __init__(self, case: Case, options: Sequence[Options], varying: Collection[str]) -> None:
        """`varying` names the data of the devices and the tariff that are not always the same."""
        first = options[0]
        self.varying = varying
        self.ahead = case.steps
        self.delay = first.price_delay
        self.devices = list(first.site.devices) if first.site else []
        self.blocks = {} if self.devices else {"state_of_charge": _LIVE}
        self.blocks |= _market_blocks(case, first)
        if any(each.has_own_load for each in options):
            self.blocks |= {"own_load": _LIVE, "mean_own_load": _FROM_THIS_STEP}
            if "expected" in self.blocks:
                self.blocks["expected_own_load"] = self.blocks["expected"]
            if first.site and first.site.export_limit_kw is not None:
                self.blocks["own_pv"] = _LIVE
        if first.tariff and not self.devices:
            self.blocks |= _one_devices_blocks(first, varying)
        self.blocks |= {name: _FROM_THIS_STEP for name in TARIFF_SERIES if name in varying}
        if first.has_peak_charge:
            self.blocks |= {"peak": _LIVE, "peak_price": _THIS_STEP, "peak_time_left": _THIS_STEP}
        if self.devices:
            labels = (f"{device}_{entry}" for device in self.devices for entry in DEVICE_ENTRIES)
            self.blocks["devices"] = _LIVE._replace(items=tuple(labels))
        if first.days > 1:
            self.blocks["time_left"] = _THIS_STEP

        self._slices = {}
        self.features = 0
        for name, block in self.blocks.items():
            size = block.width * (1 if block.first is None else self.ahead - block.first)
            self._slices[name] = slice(self.features, self.features + size)
            self.features += size

    def __getitem__(self, name: str) -> slice:
        return self._slices[name]

    def __contains__(self, name: str) -> bool:
        return name in self._slices

    def of_each_device(self, entry: str) -> slice:
        """Where one of `DEVICE_ENTRIES` stands for each device, also without a `site`."""
        if not self.devices:
            return self[entry]
        block = self["devices"]
        return slice(block.start + DEVICE_ENTRIES.index(entry), block.stop, len(DEVICE_ENTRIES))

    @property
    def names(self) -> list[str]:
        """Each entry's block, then how many steps ahead it looks, then its item."""
        names = []
        for name, block in self.blocks.items():
            lags = [""] if block.first is None else range(block.first, self.ahead)
            for parts in product([name], lags, block.items or [""]):
                names.append("_".join(str(x) for x in parts if x != "").removeprefix("devices_"))
        return names

    @cached_property
    def published(self) -> IntArray:
        """The entries that depend on the episode's days and the step alone."""
        slices = [self[name] for name, block in self.blocks.items() if block.published]
        if self.devices:
            slices.append(self.of_each_device("plugged_for"))
        return np.r_[tuple(slices)]

    def space(self) -> Box:
        high = np.full(self.features, BOUND, np.float32)
        high[self.of_each_device("state_of_charge")] = 1
        high[self["time"]] = 1
        low = -high
        if "charge_limit" in self:
            shares = slice(self["charge_limit"].start, self["firm_discharge"].stop)
            low[shares] = 0
            high[shares] = 1
        return Box(low, high)


def _market_blocks(case: Case, options: Options) -> dict[str, Block]:
    blocks = {"time": _THIS_STEP, "price": _LIVE}
    if options.forecast == "coefficients":
        blocks["coefficients"] = _LATER_STEPS._replace(items=tuple(range(1, len(case.germ.terms))))
    else:
        blocks |= {"magnitude": _LATER_STEPS, "chance_up": _LATER_STEPS}
    if options.efficiency < 1 or options.tariff:
        blocks["day_ahead"] = _FROM_THIS_STEP
    if options.price_impact is True:
        blocks["impact"] = _THIS_STEP
    if options.price_impact == "redispatch":
        blocks |= {"price_charging": _LIVE, "price_discharging": _LIVE}
    if options.show_jumps:
        blocks |= {"jump_charging": _LIVE, "jump_discharging": _LIVE}
    if options.forecast == "updated":
        blocks["score"] = _LIVE._replace(items=tuple(each.name for each in case.germ.variables))
        blocks["expected"] = _LIVE._replace(first=0 if options.price_delay else 1)
    if options.limits != "ignore":
        blocks |= {"charge_limit": _LIVE, "discharge_limit": _LIVE}
        blocks |= {"firm_charge": _LATER_STEPS, "firm_discharge": _LATER_STEPS}
    return blocks


def _one_devices_blocks(options: Options, varying: Collection[str]) -> dict[str, Block]:
    """With a bill and no `site`: the device's feasible range, and those of its data that vary."""
    blocks = {"lowest_soc": _THIS_STEP, "highest_soc": _THIS_STEP}
    if "uncontrolled" in varying:
        # An envelope lies around the uncontrolled action, so its later values matter there.
        blocks["uncontrolled"] = _THIS_STEP if options.limits == "ignore" else _FROM_THIS_STEP
    blocks |= {name: _FROM_THIS_STEP for name in SCHEDULES if name in varying}
    if "final_soc" in varying:
        blocks["final_soc"] = _THIS_STEP
    return blocks
