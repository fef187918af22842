"""The observation: its blocks of entries by name, and how a policy reads them back."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box

from plmp_gym.arrays import Array
from plmp_gym.case.model import Case
from plmp_gym.envs.options import Options
from plmp_gym.envs.prices import BusPrices
from plmp_gym.market.envelope import Envelope

CHARGE, TIME, PRICE, FORECAST = range(4)
BOUND = 100.0
MAGNITUDE_CENTRE = 0.8
"""E|π_Δ| of a normal price whose σ is the spread."""
MAGNITUDE_SCALE = 0.3
"""The forecasts are many and alike. Unscaled, they drown out the three entries that matter most."""


class Block(NamedTuple):
    published: bool
    """Whether it depends on the day and the step alone."""
    first: int | None = None
    """If it looks ahead: it has an entry for each step, from so many ahead to a day's length."""
    items: tuple[object, ...] = ()
    """If it has several values for a step: their labels."""

    @property
    def width(self) -> int:
        return len(self.items) or 1


class Layout:
    """`layout[name]` is the slice of a block's entries. Options only ever add blocks at the end."""

    def __init__(self, case: Case, options: Options) -> None:
        self.steps, self.blocks = case.steps, _blocks(case, options)
        self._slices, self.features = {}, 0
        for name, block in self.blocks.items():
            size = block.width * (1 if block.first is None else self.steps - block.first)
            self._slices[name] = slice(self.features, self.features + size)
            self.features += size

    def __getitem__(self, name: str) -> slice:
        return self._slices[name]

    def __contains__(self, name: str) -> bool:
        return name in self._slices

    def today(self, name: str, step: int) -> slice:
        """A block's entries, without those for steps past midnight."""
        block, entries = self.blocks[name], self._slices[name]
        if block.first is None:
            return entries
        return slice(entries.start, max(entries.start, entries.stop - step * block.width))

    @property
    def names(self) -> list[str]:
        """Each entry's block, then how many steps ahead it looks, then its item."""
        return [
            "_".join(map(str, [name, *ahead, *item]))
            for name, block in self.blocks.items()
            for ahead in ([()] if block.first is None else zip(range(block.first, self.steps)))
            for item in (zip(block.items) if block.items else [()])
        ]

    @cached_property
    def published(self) -> Array:
        """The entries that depend on the day and the step alone."""
        slices = (self[name] for name, block in self.blocks.items() if block.published)
        return np.r_[tuple(slices)]

    def space(self) -> Box:
        high = np.full(self.features, BOUND, np.float32)
        high[[CHARGE, TIME]] = 1
        low = -high
        if "charge_limit" in self:
            shares = slice(self["charge_limit"].start, self["firm_discharge"].stop)
            low[shares], high[shares] = 0, 1
        return Box(low, high)


def _blocks(case: Case, options: Options) -> dict[str, Block]:
    live, ahead = Block(published=False), Block(published=True, first=1)
    blocks = {"state_of_charge": live, "time": Block(published=True), "price": live}
    if options.forecast == "coefficients":
        blocks["coefficients"] = ahead._replace(items=tuple(range(1, len(case.germ.terms))))
    else:
        blocks |= {"magnitude": ahead, "chance_up": ahead}
    if options.efficiency < 1:
        blocks["day_ahead"] = Block(published=True, first=0)
    if options.price_impact is True:
        blocks["impact"] = Block(published=True)
    if options.price_impact == "redispatch":
        blocks |= {"price_charging": live, "price_discharging": live}
    if options.forecast == "updated":
        blocks["score"] = live._replace(items=tuple(each.name for each in case.germ.variables))
        blocks["expected"] = live._replace(first=1)
    if options.limits != "ignore":
        blocks |= {"charge_limit": live, "discharge_limit": live}
        blocks |= {"firm_charge": ahead, "firm_discharge": ahead}
    return blocks


def day_ahead_unit(prices: BusPrices, efficiency: float) -> float:
    """The day-ahead price at which a round trip's loss costs a spread, or a typical one if more."""
    training = prices.day_ahead[prices.market.case.split_days("train")]
    return max(prices.spread / (1 - efficiency), float(np.sqrt((training**2).mean())))


class Reading:
    """A batch of observations [batch, feature] of one step. Delta prices are in spreads."""

    def __init__(self, observations: Array, layout: Layout) -> None:
        self.observations, self.layout, self.steps = observations, layout, layout.steps
        self.step = int(step_of(observations[0], self.steps))
        self.state_of_charge = (observations[:, CHARGE].astype(float) + 1) / 2
        self.price = observations[:, PRICE].astype(float)

    def __getitem__(self, name: str) -> Array:
        """[batch, entry] A block, without the entries for steps past midnight."""
        return self.observations[:, self.layout.today(name, self.step)].astype(float)

    @property
    def envelope(self) -> Envelope:
        """Each [batch], as it is in force at this step."""
        return Envelope(self["charge_limit"][:, 0], self["discharge_limit"][:, 0])

    def summary(self) -> tuple[Array, Array]:
        """E|π_Δ| and Pr(π_Δ > 0), each [batch, step still to come]."""
        return self["magnitude"] / MAGNITUDE_SCALE + MAGNITUDE_CENTRE, (self["chance_up"] + 1) / 2

    def day_ahead(self, prices: BusPrices, efficiency: float) -> Array:
        """[batch, this step and those to come] Per MWh; 0 without losses, where it is not shown."""
        if efficiency == 1:
            return np.zeros((len(self.price), self.steps - self.step))
        return self["day_ahead"] * day_ahead_unit(prices, efficiency)


def step_of(observations: Array, steps: int) -> Array:
    return np.rint((observations[..., TIME] + 1) * steps / 2).astype(int)
