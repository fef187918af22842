"""How far a linear market's mean voltages are from the AC power flow's."""

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.market.ac import power_flow
from plmp_gym.market.limits import VOLTAGE
from plmp_gym.market.market import Market
from plmp_gym.market.quantities import MEAN, magnitude

NOTABLE_GAP_PU = 0.01


def ac_gap_note(market: Market) -> str | None:
    """What to tell the user if the gap is notable at any bus and step, with the cure."""
    case = market.case
    if case.network == "ac":
        return None
    linear, ac, position = market._derived("ac-gap", lambda: _widest_gaps(market))
    if (unsolved := np.flatnonzero(np.isnan(ac))).size:
        return (
            f"The AC power flow has no solution at {len(unsolved):,} of {len(ac):,} steps, first "
            f"at {case.time(int(unsolved[0])):%Y-%m-%d %H:%M}, so the linear model's voltages and "
            "prices mean little there. Check the units of the grid's powers and impedances, or "
            '`scale` the load or the PV down, and then set `network = "ac"`.'
        )
    gap = np.abs(linear - ac)
    if gap[step := int(gap.argmax())] <= NOTABLE_GAP_PU:
        return None
    return (
        f"The linear model's mean voltages are more than {NOTABLE_GAP_PU} p.u. from the AC power "
        f"flow's at {(gap > NOTABLE_GAP_PU).sum():,} of {len(gap):,} steps. At worst, bus "
        f"{market.buses[int(position[step])]} has {linear[step]:.4f} p.u. for {ac[step]:.4f} at "
        f"{case.time(step):%Y-%m-%d %H:%M}. To count losses, line charging and shunts, set "
        '`network = "ac"` in the case file, or pass `--network ac`.'
    )


def _widest_gaps(market: Market) -> Array:
    """[3, step] The linear and the AC voltage where they differ most, and that bus's position."""
    feeder, gaps = market.case.feeder, []
    for block in market._quantities.blocks(market.case.step_range(None)):
        for _, grid, mean in market._grid.chunks(block, MEAN):
            linear = magnitude(grid.state(mean, VOLTAGE, feeder.bus_node)[..., 0].T)
            ac = power_flow(feeder, *grid.pattern @ mean[..., 0].T).voltage_pu[feeder.bus_node]
            worst = np.abs(linear - ac).argmax(axis=0), np.arange(len(mean))
            gaps.append([linear[worst], ac[worst], worst[0]])
    return np.concatenate(gaps, axis=1)
