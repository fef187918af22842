"""One network for all of a site's devices: what it sees of each, and what its outputs mean.

For each device the network says how keen it is to charge, and how keen to discharge. A MWh at the
meter gets dearer at some *levels*: at zero, where exports turn into imports, and at the running
peak. A device that is a little keen charges only as far as the meter stays below the first level.
Each `PLATEAU` more takes it past the next one. Discharging passes the levels from the top down.
So "just use up the PV" and "just hold the peak" are wide ranges of the outputs.

All of this is worked out from the observation alone.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray
from plmp_gym.envs.layout import DEVICE_ENTRIES
from plmp_gym.envs.spec import EnvironmentSpec

PLATEAU = 1.5
"""About twice the starting noise of an output."""
_LOWEST = DEVICE_ENTRIES.index("lowest_power")
_HIGHEST = DEVICE_ENTRIES.index("highest_power")
_SIZE = DEVICE_ENTRIES.index("size")


@dataclass(frozen=True)
class Sharing:
    """Policy files store its fields. All but `ramp` are about the observation's entries."""

    devices: int
    first: int
    """The first of the devices' blocks."""
    own_load: int | None
    levels: list[int | None]
    """From the lowest up. None stands for zero."""
    ramp: float | None
    """The range of an output from zero to rated power. None if the outputs are discrete logits."""

    @classmethod
    def of(cls, spec: EnvironmentSpec, ramp: float | None) -> Self:
        layout = spec.layout
        # Under a delay the step's own load is not known yet, so its forecast stands in.
        loads = ["expected_own_load", "mean_own_load"] if layout.delay else ["own_load"]
        own_load = next((layout[name].start for name in loads if name in layout), None)
        may_export = own_load is not None or np.any(spec.kinds[0].devices.usual.store.power_min < 0)
        levels: list[int | None] = [None] if may_export else []
        if "peak" in layout:
            levels.append(layout["peak"].start)
        return cls(spec.devices, layout["devices"].start, own_load, levels, ramp)

    @property
    def top(self) -> float:
        """The output from which on a device takes its rated power, whatever the meter reads."""
        return (self.ramp or 0) + PLATEAU * len(self.levels)

    def inputs(self, observations: FloatArray) -> FloatArray:
        """[batch, feature] -> [batch · device, input]

        A device's state of charge comes first, as in the observation of a single device. The shared
        blocks follow, then all devices' mean entries by rated power, and then its other entries.
        """
        own = self._by_device(observations)
        after = self.first + self.devices * len(DEVICE_ENTRIES)
        size = own[..., _SIZE, None]
        mean = size.swapaxes(1, 2) @ own / size.sum(axis=1, keepdims=True).clip(1e-9)
        shared = observations[:, None]
        parts = own[..., :1], shared[..., : self.first], shared[..., after:], mean, own[..., 1:]
        spread = [np.broadcast_to(part, (*own.shape[:2], part.shape[2])) for part in parts]
        return np.concatenate(spread, axis=2).reshape(len(own) * self.devices, -1)

    def actions(self, observations: FloatArray, outputs: FloatArray) -> FloatArray:
        """[batch, device] Shares of the rated powers, from outputs [batch · device, 2]."""
        if self.ramp is None:
            return outputs
        own = self._by_device(observations)
        size = own[..., _SIZE]
        keenness = outputs.reshape(1, *size.shape, 2)
        passed = np.arange(len(self.levels) + 1, dtype=np.float32)[:, None, None, None]
        asked = ((keenness - PLATEAU * passed) / self.ramp).clip(0, 1)
        # [range, batch, device] The wish while the meter is below the first level, and so on up.
        wishes = (asked[..., 0] - asked[::-1, ..., 1]).clip(own[..., _LOWEST], own[..., _HIGHEST])

        power = wishes[0]
        own_load = _entry(observations, self.own_load)
        for level, wish in zip(self.levels, wishes[1:], strict=True):
            too_much = own_load + (size * power).sum(axis=1) - _entry(observations, level)
            way = power - wish
            whole_way = (size * way).sum(axis=1).clip(1e-9)
            power = power - way * (too_much / whole_way).clip(0, 1)[:, None]
        return power

    def _by_device(self, observations: FloatArray) -> FloatArray:
        """[batch, device, entry]"""
        blocks = observations[:, self.first : self.first + self.devices * len(DEVICE_ENTRIES)]
        return blocks.reshape(len(observations), self.devices, -1)


def has_choice(inputs: FloatArray) -> BoolArray:
    """[..., input] -> whether the device can take more than one power."""
    own = inputs[..., -len(DEVICE_ENTRIES) :]
    return own[..., _HIGHEST] - own[..., _LOWEST] > 1e-6


def _entry(observations: FloatArray, place: int | None) -> FloatArray | float:
    return 0.0 if place is None else observations[:, place]
