"""A prosumer's market and options as the solvers take them: an `Offer` for each step."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from baselines.planning import redispatched
from baselines.solvers import nodes
from baselines.solvers.bellman import Bellman
from baselines.solvers.offer import Offer, Room
from plmp_gym.arrays import Array
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.envs.scenarios import Episodes, germ_at
from plmp_gym.envs.spec import EnvironmentSpec

CELLS = 64
"""Of the lattice of states of charge, under an envelope or redispatch."""


def is_limited(prosumer: Prosumer) -> bool:
    """Whether plans keep to an envelope, which they do also where it is only observed."""
    return prosumer.options.limits != "ignore"


def by_day(day: Array) -> Iterator[tuple[int, Array]]:
    """Each distinct day, and where it stands."""
    order = np.argsort(day, kind="stable")
    days, first = np.unique(day[order], return_index=True)
    return zip(days.tolist(), np.split(order, first[1:]), strict=True)


def at_price(prosumer: Prosumer, day: Any, step: Any, price: Array, envelope: Any = None) -> Offer:
    """Days and steps broadcast against the price, as does the envelope if there is one."""
    day, step = np.broadcast_arrays(day, step)
    room = None
    if is_limited(prosumer):
        lowest, highest = (edge[day, step + 1] for edge in prosumer.corridor)
        room = Room(-envelope.discharge, envelope.charge, lowest, highest)
    return Offer(
        price,
        prosumer.prices.day_ahead[day, step] if prosumer.storage.efficiency < 1 else 0.0,
        None if prosumer.impact is None else prosumer.impact[day, step],
        room,
    )


def at_germs(prosumer: Prosumer, day: int, germ: Array) -> Offer:
    """[step, point] A day's offers at raw germs [point, variable], the same at each step."""
    delta, step = prosumer.prices.delta[day], np.arange(prosumer.storage.steps)[:, None]
    if prosumer.redispatch is not None:
        return redispatched.offers(prosumer, day * len(step) + step, germ)
    used = np.flatnonzero(delta.any(axis=0))
    basis = np.reshape(list(prosumer.market.case.germ.evaluate(germ, used + 1)), (-1, len(germ)))
    envelope = prosumer.envelope(day * len(step) + step, germ) if is_limited(prosumer) else None
    return at_price(prosumer, day, step, delta[:, used] @ basis, envelope)


def in_episodes(spec: EnvironmentSpec, episodes: Episodes) -> Offer:
    """[step, episode, agent] With all storage at rest, and without the curves of redispatch."""

    def by_agent(tables: list[Array]) -> Array:
        return np.stack([table[episodes.day].T for table in tables], axis=-1)

    prosumers, room, impact = spec.prosumers, None, None
    day_ahead: Any = 0.0
    if is_limited(prosumers[0]):
        envelope = spec.envelope(episodes)
        edges = (by_agent([each.corridor[side][:, 1:] for each in prosumers]) for side in (0, 1))
        room = Room(-envelope.discharge, envelope.charge, *edges)
    if spec.storage.efficiency < 1:
        day_ahead = by_agent([each.prices.day_ahead for each in prosumers])
    if spec.response is not None:
        own = spec.per_agent(spec.response.diagonal(axis1=2, axis2=3))
        impact = own[episodes.day].swapaxes(0, 1) * spec.power_mw
    return Offer(spec.delta_prices(episodes), day_ahead, impact, room)


def corridor(prosumer: Prosumer, day: int) -> Array:
    """[step + 1, (lowest, highest)]"""
    if is_limited(prosumer):
        return np.stack([edge[day] for edge in prosumer.corridor], axis=1)
    return np.array(prosumer.storage.corridor)


def small_action(prosumer: Prosumer) -> float | None:
    """Under price impact, the least share of rated power that is worth resolving."""
    if prosumer.redispatch is not None:
        return redispatched.small_action(prosumer)
    if prosumer.impact is None:
        return None
    # A price π is worth about π / (2·impact) of the rated power; resolve a fifth of that.
    return 0.1 * prosumer.prices.scale / (prosumer.impact.mean() + 1e-100)


def bellman_for(prosumer: Prosumer, day: int, cells: int, discrete: bool) -> Bellman:
    """On exact nodes if they are not many more than `cells`, and on a lattice otherwise."""
    storage, small, exact = prosumer.storage, small_action(prosumer), None
    if not is_limited(prosumer) and (discrete or small is None):
        exact = (nodes.reachable if discrete else nodes.kinks)(storage, 2 * cells)
    states = exact or nodes.lattice(
        storage, corridor(prosumer, day), cells, small, _span(prosumer, day)
    )
    return Bellman(storage, discrete, states)


def _span(prosumer: Prosumer, day: int) -> float:
    """Twice how far from half full a typical day lets the storage go and come back."""
    if prosumer.redispatch is not None and (usable := redispatched.usable_share(prosumer)) < 1:
        return usable * prosumer.storage.rise * prosumer.storage.steps / 8
    if not is_limited(prosumer):
        return 1.0
    median = germ_at(prosumer.market, np.zeros((1, len(prosumer.correlation))))
    least, most = at_germs(prosumer, day, median).reach
    up, down = most.sum() * prosumer.storage.rise, -least.sum() * prosumer.storage.fall
    return float(2 * up * down / (up + down + 1e-300))
