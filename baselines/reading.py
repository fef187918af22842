"""How a built-in policy reads a batch of observations, in MW, MWh and currency."""

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.envs.layout import Layout
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.envs.published import MAGNITUDE_CENTRE, MAGNITUDE_SCALE


class Reading:
    """Observations [batch, feature] of one step.

    Attributes:
        left: The steps that they show, this one included: a day's, or fewer near the episode's end.
    """

    def __init__(self, observations: FloatArray, prosumer: Prosumer) -> None:
        self.observations = observations
        self.layout = prosumer.layout
        self.left = int(steps_left(observations[0], self.layout))
        self._prosumer = prosumer

    def __len__(self) -> int:
        return len(self.observations)

    def __getitem__(self, name: str) -> FloatArray:
        """[batch, entry] A block as it is shown, without the entries past the episode's end."""
        entries = self.observations[:, self.layout[name]]
        block = self.layout.blocks[name]
        if block.first is not None:
            entries = entries[:, : (self.left - block.first) * block.width]
        return entries.astype(float)

    def of_each_device(self, entry: str) -> FloatArray:
        """[batch, device] As it is shown."""
        return self.observations[:, self.layout.of_each_device(entry)].astype(float)

    def power_mw(self, name: str) -> FloatArray:
        """[batch, entry] A block of the own load, or the running peak."""
        return self[name] * self._prosumer.unit_mw

    @property
    def energy(self) -> FloatArray:
        """[batch, device]"""
        return (self.of_each_device("state_of_charge") + 1) / 2 * self._prosumer.capacity_mwh

    @property
    def price(self) -> FloatArray:
        """[batch] The latest delta price."""
        return self["price"][:, 0] * self._prosumer.prices.scale

    @property
    def own_load(self) -> FloatArray:
        """[batch] The latest own load less PV."""
        return self.power_mw("own_load")[:, 0] if "own_load" in self.layout else np.zeros(len(self))

    @property
    def peak_mw(self) -> FloatArray:
        """[batch] The running peak."""
        return self.power_mw("peak")[:, 0] if "peak" in self.layout else np.zeros(len(self))

    @property
    def envelope(self) -> FloatArray:
        """[(charge, discharge), batch] As it is in force."""
        return np.array([self["charge_limit"][:, 0], self["discharge_limit"][:, 0]])

    def summary(self) -> tuple[FloatArray, FloatArray]:
        """E|π_Δ| and Pr(π_Δ > 0), each [batch, later step]."""
        magnitude = self["magnitude"] / MAGNITUDE_SCALE + MAGNITUDE_CENTRE
        return magnitude * self._prosumer.prices.scale, (self["chance_up"] + 1) / 2


def step_of_day(observations: FloatArray, layout: Layout) -> IntArray:
    """[...] That observations [..., feature] show."""
    return np.rint((observations[..., layout["time"].start] + 1) * layout.ahead / 2).astype(int)


def steps_left(observations: FloatArray, layout: Layout) -> IntArray:
    """[...] Up to a day's. It is 0 once the episode is over."""
    if "time_left" in layout:
        return np.rint(observations[..., layout["time_left"].start] * layout.ahead).astype(int)
    step = step_of_day(observations, layout)
    return np.where(step < 0, 0, layout.ahead - step).clip(0)
