"""One storage at one bus: all that an environment or a policy needs to know of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.model import Case
from plmp_gym.envs.observation import Layout
from plmp_gym.envs.options import Options
from plmp_gym.envs.prices import BusPrices
from plmp_gym.envs.published import Table
from plmp_gym.envs.storage import Storage
from plmp_gym.files import PathLike
from plmp_gym.market.clearing import clear
from plmp_gym.market.envelope import Envelope, Envelopes
from plmp_gym.market.market import Market

if TYPE_CHECKING:
    from plmp_gym.market.redispatch import Redispatch

CaseLike = Market | Case | PathLike


@dataclass(frozen=True, eq=False)
class Prosumer:
    prices: BusPrices
    options: Options
    discrete: bool
    envelopes: Envelopes
    """Those of the whole fleet that it was made in. They cost nothing until they are read."""

    @property
    def market(self) -> Market:
        return self.prices.market

    @cached_property
    def storage(self) -> Storage:
        options, steps = self.options, self.market.case.steps
        return Storage(
            options.capacity_mwh, options.c_rate, options.efficiency, options.wear_cost, steps
        )

    @property
    def reward_unit(self) -> float:
        """The profit that makes a reward of 1."""
        return float(self.prices.spread * self.storage.step_mwh)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.market.case, self.options)

    @cached_property
    def table(self) -> Table:
        """Its rows are the days."""
        return Table.of(self)

    @cached_property
    def correlation(self) -> Array:
        """[variable]"""
        return np.full(len(self.market.case.germ.variables), self.options.correlation, float)

    @cached_property
    def impact(self) -> Array | None:
        """[day, step] How far charging at rated power lifts the price per MWh, on the tangent."""
        if self.options.price_impact is not True:
            return None
        return self.market.price_response([self.prices.bus])[..., 0, 0] * self.storage.power_mw

    @cached_property
    def redispatch(self) -> Redispatch | None:
        """Its bus is the only site."""
        return redispatch_at(self.market, [self.prices.bus], self.options)

    @cached_property
    def firm(self) -> Envelope:
        """Each [day, step]."""
        return Envelope(*self.envelopes.firm[..., self._site[0]])

    @cached_property
    def corridor(self) -> tuple[Array, Array]:
        """The lowest and highest state of charge [day, step + 1] from which the firm envelope
        lets the day end half full."""
        return self.storage.corridor_within(*self.firm)

    def envelope(self, steps: Array, germ: Array) -> Envelope:
        """In force at steps [...], counted through all days, and raw germs [..., variable]."""
        steps = np.broadcast_to(steps, np.broadcast_shapes(np.shape(steps), germ.shape[:-1]))
        germ = np.broadcast_to(germ, (*steps.shape, germ.shape[-1]))
        return Envelope(*self.envelopes.in_force(steps, germ, self._site)[0][..., 0])

    @property
    def _site(self) -> Array:
        return self.envelopes.sites([self.prices.bus])


def redispatch_at(market: Market, buses: Sequence[int], options: Options) -> Redispatch | None:
    if options.price_impact != "redispatch":
        return None
    from plmp_gym.market.redispatch import Redispatch

    return Redispatch(market, buses, options.overload_price)


def as_market(case: CaseLike) -> Market:
    return case if isinstance(case, Market) else clear(case)
