"""One prosumer's episode at one of its steps: what is known ahead of it, and what has happened."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.plots.bands import Bands
from plmp_gym.plots.style import date_of
from plmp_gym.store import Store, within_envelope
from plmp_gym.timeline import published_until

_LARGEST_IN_KW = 1.0
"""With a bill, a site of less than so many MW is shown in kW."""


class EpisodeView:
    """From a simulator's history. Powers are in `power_unit`, and prices per MWh.

    Attributes:
        price, meter: [played step] The price is that of an import.
        power, soc: [played step, device] The state of charge is that after the step.
        published: How many steps have their prices out.
        buy, sell: [step] The published mean prices. Without a bill, only the delta price is shown.
        store: [step, device]
        soc_bounds: [(lowest, highest), step, device] The devices' own.
        away: [step, device] Whether a device can neither charge nor discharge.
    """

    def __init__(self, spec: EnvironmentSpec, episode: Episodes, history: Sequence[Any]) -> None:
        self.spec = spec
        self.case = spec.case
        self.episode = episode
        self.prosumer = prosumer = spec.prosumers[0]
        self.is_billed = spec.options.tariff is not None
        self.price_name = "Import price" if self.is_billed else "Delta price"
        is_small = self.is_billed and prosumer.unit_mw < _LARGEST_IN_KW
        self.power_unit = "kW" if is_small else "MW"
        self.per_mw = 1000 if is_small else 1
        self.times = times = episode.times[:, 0]
        self.buy, self.sell = prosumer.prices.ahead(times, times) * self.is_billed

        self.step = step = len(history)
        self.published = min(int(published_until(self.case, np.array(step))), len(times))
        delta_price, power, energy, meter = zip(*history, strict=True) if step else [()] * 4
        self.price = self.buy[:step] + np.ravel(delta_price)
        self.meter = np.ravel(meter) * self.per_mw
        self.power = np.reshape(power, (step, spec.devices)) * self.per_mw
        self.soc = np.reshape(energy, (step, spec.devices)) / spec.capacity_mwh

        outlook, (row,) = spec.outlook(episode)

        def own(table: Any) -> FloatArray:
            return np.broadcast_to(table[:, row % table.shape[1]], (len(times), spec.devices))

        schedules = prosumer.devices.tables(outlook.span).schedules
        self.soc_bounds = (own(schedules["soc_min"]), own(schedules["soc_max"]))
        self.store: Any = Store._make(map(own, outlook.store))
        self.away: BoolArray = np.equal(self.store.power_min, self.store.power_max)
        self.initial_soc = own(outlook.initial[None])[0] / spec.capacity_mwh

    @property
    def title(self) -> str:
        day = int(self.episode.day[0])
        when = f"{date_of(self.case, day)} (day\N{NO-BREAK SPACE}{day})"
        if self.episode.days > 1:
            when = f"{self.episode.days} days from {when}"
        place = f", bus {self.prosumer.prices.bus}" if self.case.has_grid else ""
        return f"{self.case.name}{place}, {when}"

    def bands(self, steps: slice) -> Bands:
        """The published distribution of the price."""
        delta = self.prosumer.prices.delta[self.times[steps]]
        return Bands.of(self.case.germ, np.column_stack([self.buy[steps], delta]))

    def envelope(self) -> FloatArray:
        """[(lowest, highest), step] The one in force as far as it is known, and then the firm."""
        is_known = np.arange(len(self.times)) <= self.step - self.spec.layout.delay
        in_force = self.spec.envelope(self.episode)[..., 0, 0]
        charge, discharge = np.where(is_known, in_force, self.prosumer.firm[:, self.times])
        flexible_mw = self.prosumer.devices.usual.flexible_mw
        ends_mw = within_envelope(self.store, charge[:, None], discharge[:, None], flexible_mw)
        return np.array(ends_mw)[..., 0] * self.per_mw
