"""What a market's linear model of the grid misses of the AC power flow, as notes for the user.

LinDistFlow misses losses and shunts, already in the mean. The linearised AC power flow is exact in
the mean, and misses what is of second order in the deviations.
"""

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.market.market import Market
from plmp_gym.market.network.limits import ROUNDING, SUGGESTED_BACK_OFF, VOLTAGE
from plmp_gym.market.network.power_flow import power_flow
from plmp_gym.market.quantities import magnitude
from plmp_gym.market.solution import MEAN, std_of
from plmp_gym.market.units import source_amounts
from plmp_gym.progress import progress

NOTABLE_GAP_PU = 0.01
_TRIAL_GERMS = 64
_TRIALS_PER_LIMIT = 3
_MOST_TRIALS = 24
_NOTABLE_RATE = 0.2
"""How far a trial's rate must be above the case's `risk`. So few germs cannot tell less."""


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


def back_off_note(market: Market) -> str | None:
    """For an AC market: a warning if the AC power flow breaks a limit that binds with σ = 0."""
    case = market.case
    steps, rows = _binding_without_margin(market)
    for trial in _trials(rows):
        step = int(steps[trial])
        row = int(rows[trial])
        rate = _ac_violation_rate(market, step, row)
        if rate > case.risk + _NOTABLE_RATE:
            element, limit = market._grid.limits.describe(row)
            more = max(SUGGESTED_BACK_OFF, 2 * case.back_off)
            return (
                f"Case {case.name!r} holds {element} ({limit}) at its limit with no margin in "
                f"{np.count_nonzero(rows == row):,} steps, and the AC power flow breaks it there: "
                f"at {case.time(step):%Y-%m-%d %H:%M} in about {rate:.0%} of draws, against a "
                f"`risk` of {100 * case.risk:g}%. To leave room for the linearisation's error, put "
                f"back_off = {more:g} at the top of the case file. Large storage needs more."
            )
    return None


def _binding_without_margin(market: Market) -> tuple[IntArray, IntArray]:
    """The steps and rows of the grid limits that bind with σ = 0, and were not widened."""
    solution = market._solution
    limits = market._grid.limits
    # Where σ > 0, a multiplier lies on the surface of its cone. So inside it, σ = 0.
    on_surface = limits.gamma[solution.entry_row] * solution.multiplier[:, 0]
    is_inside = std_of(solution.multiplier) < (1 - 1e-4) * on_surface
    chosen = is_inside & solution.on_unwidened_grid(limits.grid_rows)
    return solution.entry_step[chosen], solution.entry_row[chosen]


def _trials(rows: IntArray) -> list[int]:
    """A few positions in `rows` for each limit, the most frequent limits first."""
    distinct, counts = np.unique(rows, return_counts=True)
    trials = []
    for row in distinct[np.argsort(-counts, kind="stable")]:
        own = np.flatnonzero(rows == row)
        parts = np.array_split(own, min(len(own), _TRIALS_PER_LIMIT))
        trials += [int(part[len(part) // 2]) for part in parts]
    return trials[:_MOST_TRIALS]


def _ac_violation_rate(market: Market, step: int, row: int) -> float:
    """The share of a few fixed germs at which the AC power flow breaks the true limit."""
    case = market.case
    limits = market._grid.limits
    basis = case.germ.basis(case.germ.sample(np.random.default_rng(0), (_TRIAL_GERMS,)))
    amounts = source_amounts(case, market._solution, np.array([step]))[0] @ basis.T
    p_mw, q_mvar = market._grid.pattern @ amounts
    state = power_flow(case.feeder, p_mw, q_mvar).state()
    node, weights = limits.on_state(np.array(row))
    return float(np.mean(weights @ state[:, node] > limits.bound[row] + ROUNDING))
