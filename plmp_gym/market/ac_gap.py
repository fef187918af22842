"""What LinDistFlow misses of the AC power flow's mean voltages, as a note for the user."""

import numpy as np

from plmp_gym.arrays import FloatArray
from plmp_gym.market.market import Market
from plmp_gym.market.network.limits import VOLTAGE
from plmp_gym.market.network.power_flow import power_flow
from plmp_gym.market.quantities import magnitude
from plmp_gym.market.solution import MEAN
from plmp_gym.progress import progress

NOTABLE_GAP_PU = 0.01


def ac_gap_note(market: Market) -> str | None:
    """For a linear market whose mean voltages are far from AC: where they are, and the cure."""
    case = market.case
    if case.network == "ac" or not case.has_grid:
        return None
    linear_pu, ac_pu, position = market._derived("ac-gap", lambda: _widest_gaps(market))
    unsolved = np.flatnonzero(np.isnan(ac_pu))
    if len(unsolved):
        return (
            f"The AC power flow has no solution at {len(unsolved):,} of {len(ac_pu):,} steps, "
            f"first at {case.time(int(unsolved[0])):%Y-%m-%d %H:%M}, so the linear model's "
            "voltages and prices mean little there. Check the units of the grid's powers and "
            'impedances, or `scale` the load or the PV down, and then set `network = "ac"`.'
        )
    gap = np.abs(linear_pu - ac_pu)
    step = int(gap.argmax())
    if gap[step] <= NOTABLE_GAP_PU:
        return None
    return (
        f"The linear model's mean voltages are more than {NOTABLE_GAP_PU} p.u. from the AC power "
        f"flow's at {(gap > NOTABLE_GAP_PU).sum():,} of {len(gap):,} steps. At worst, bus "
        f"{market.buses[int(position[step])]} has {linear_pu[step]:.4f} p.u. for "
        f"{ac_pu[step]:.4f} at {case.time(step):%Y-%m-%d %H:%M}. To count losses, line charging "
        'and shunts, set `network = "ac"` in the case file, or pass `--network ac`.'
    )


def _widest_gaps(market: Market) -> FloatArray:
    """[3, step] The linear and the AC voltage where they differ most, and that bus's position."""
    feeder = market.case.feeder
    gaps = []
    steps = market.case.step_range(None)
    with progress("Checking against AC", steps.stop) as advance:
        for block in market._quantities.blocks(steps):
            for _, grid, mean in market._grid.chunks(block, MEAN):
                linear_pu = magnitude(grid.state(mean, VOLTAGE, feeder.bus_node)[..., 0].T)
                p_mw, q_mvar = grid.pattern @ mean[..., 0].T
                ac_pu = power_flow(feeder, p_mw, q_mvar).voltage_pu[feeder.bus_node]
                position = np.abs(linear_pu - ac_pu).argmax(axis=0)
                step = np.arange(len(mean))
                gaps.append([linear_pu[position, step], ac_pu[position, step], position])
                advance(len(mean))
    return np.concatenate(gaps, axis=1)
