"""The rolling horizon: the stretch of an episode that a planner solves at each publication.

It covers the hours whose market is known, and one more day that repeats the last of them, or else
runs to the episode's end. Only that end has a terminal condition. Elsewhere, the energy that is
left is worth the mean price of the last day.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from baselines.solvers.stage import STAGE
from plmp_gym.arrays import Array, FloatArray, IntArray
from plmp_gym.case.model import Case
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.meter import NO_LIMIT
from plmp_gym.timeline import as_published, published_until


@dataclass(frozen=True, eq=False)
class Horizon:
    """All that is known of some consecutive steps, when the first of them begins."""

    stages: Array
    """[step, device] Records of `STAGE`. All devices have the same rates."""
    times: IntArray
    market_times: IntArray
    """Each [step]: its own time, and the time whose market stands for it."""
    used: int
    """The steps until the next publication."""
    reachable: FloatArray
    """[(least, most), step + 1, device] The energies before each step, and after the last."""
    initial: FloatArray
    """[device] The energy at the episode's start."""
    starts_episode: bool
    salvage: FloatArray
    """[device] What each MWh is worth after the last step."""

    def __len__(self) -> int:
        return len(self.stages)

    @cached_property
    def key(self) -> tuple[object, ...]:
        """Episodes that began on different days share a plan if this is the same."""
        arrays = (self.stages, self.market_times, self.reachable, self.initial, self.salvage)
        return self.used, self.starts_episode, *(each.tobytes() for each in arrays)

    @cached_property
    def one_store(self) -> Array:
        """[step] The stages of the first device."""
        return self.stages[:, 0].copy()


def publications(case: Case, days: int) -> IntArray:
    """The steps of an episode at which more of its market becomes known, from 0, and its length."""
    length = days * case.steps
    known = np.minimum(published_until(case, np.arange(length)), length)
    return np.append(np.flatnonzero(np.diff(known, prepend=0)), length)


def horizon_of(
    prosumer: Prosumer,
    first_days: IntArray,
    days: int,
    steps: range | None = None,
    envelope_price: float | None = None,
) -> list[Horizon]:
    """One for each of some episodes.

    Args:
        prosumer: Whose they are.
        first_days: The episodes'.
        days: Their length.
        steps: Those from one publication to the next. Without them, the whole episode is known.
        envelope_price: In currency for each unit of `info["cost"]`. With it, a plan may leave the
            envelope at that price. 0 ignores the envelope, and None keeps to it.
    """
    case = prosumer.case
    outlook, rows = prosumer.outlook(first_days, days)
    tables = prosumer.devices.tables(outlook.span)
    length = outlook.span.length
    own: IntArray = np.arange(length)
    market = own
    if steps is not None:
        now = np.array(steps.start)
        own = np.arange(steps.start, min(int(published_until(case, now)) + case.steps, length))
        market = as_published(case, now, own)

    def cut(table: object, at: IntArray = own) -> FloatArray:
        """[step, row, ...] -> [episode, step, ...]"""
        values = np.asarray(table)
        return values[at % len(values), rows[:, None] % values.shape[1]]

    stages = np.zeros((len(rows), len(own), len(prosumer.power_mw)), STAGE)
    store = outlook.firm_store if envelope_price is None else outlook.store
    for name, table in (store._asdict() | outlook.rates._asdict()).items():
        stages[name] = cut(table)
    starts = first_days[:, None] * case.steps
    stages["buy"], stages["sell"] = prosumer.prices.ahead(starts + own, starts + market)[..., None]
    if prosumer.impact is not None:
        stages["impact"] = prosumer.impact[starts + market, None]
    stages["flexible_mw"] = NO_LIMIT
    if prosumer.has_envelope and envelope_price != 0:
        stages["flexible_mw"] = flexible_mw = prosumer.devices.usual.flexible_mw
        stages["envelope_price"] = (envelope_price or 0) / flexible_mw

    initial = np.full(stages[:, 0].shape, outlook.initial[rows % len(outlook.initial)])
    reachable = np.empty((len(rows), 2, len(own) + 1, stages.shape[2]))
    for side, table in enumerate(tables.reachable):
        reachable[:, side] = cut(table, np.append(own[0] - 1, own))
        if own[0] == 0:
            reachable[:, side, 0] = initial
    salvage = _salvage(stages[:, -case.steps :]) * (own[-1] < length - 1)
    used = length if steps is None else len(steps)
    parts = zip(stages, starts, reachable, initial, salvage, strict=True)
    return [
        Horizon(each, start + own, start + market, used, reach, energy, own[0] == 0, worth)
        for each, start, reach, energy, worth in parts
    ]


def _salvage(stages: Array) -> FloatArray:
    """[episode, device] From a day's stages [episode, step, device].

    A store that can discharge is valued between buying and selling, and any other at buying.
    """
    bought = (stages["buy"] * stages["hours"] / stages["gain"]).mean(axis=1)
    sold = (stages["sell"] * stages["hours"] / stages["loss"]).mean(axis=1)
    return np.where(stages["power_min"].any(axis=1), (bought + sold) / 2, bought)
