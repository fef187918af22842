"""A profit that no plan can pass under redispatch, from nothing but the market's prices.

Shift any path of states by one random amount and round it down to a grid. Each move becomes
one of its two neighbours on the grid, and keeps its mean. The price rises with the power, so if
every move on the grid is priced one part nearer to rest, the rounded paths earn on average at
least what the path did. So does the best of them.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def upper_bound(fleet, episodes, parts, power_mw=None, agent=0):
    """[episode] With rated power in so many parts, which must also divide half the capacity.

    The other agents keep their `power_mw` [step, episode, agent]. Steps are hours.
    """
    prosumer, site = fleet.prosumers[agent], fleet.bus_place[agent]
    rise = prosumer.options.c_rate
    share, half = np.linspace(-1, 1, 2 * parts + 1), round(0.5 / rise * parts)
    assert np.isclose(half * rise, 0.5 * parts)
    others = np.zeros((*episodes.times.shape, len(fleet))) if power_mw is None else power_mw
    most = []
    for episode, germ in enumerate(episodes.germ):
        power = np.repeat(others[None, :, episode], len(share), axis=0)
        power[..., agent] = (share - np.sign(share) / parts)[:, None] * prosumer.power_mw
        found = fleet.redispatch.solve(episodes.times[:, episode], germ, power @ fleet.at_bus)
        value = np.where(np.arange(2 * half + 1) == half, 0, -np.inf)
        wear = prosumer.options.wear_cost * np.abs(share)
        for margin in (-share * found.delta_price[..., site].T - wear)[::-1]:
            reached = sliding_window_view(np.pad(value, parts, constant_values=-np.inf), len(share))
            value = (reached + margin).max(axis=1)
        most.append(value[half] * prosumer.unit_mw)
    return np.array(most)
