"""`validate`: one day's drawn germs, without prosumers, with them, and within envelopes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from baselines.evaluation.fleets import roll_out_built_in
from baselines.evaluation.violations.counting import AC, LINEAR, Tally, against_redispatch
from baselines.evaluation.violations.result import RUNS, Validation
from plmp_gym.arrays import BoolArray
from plmp_gym.checks import check_count, check_list
from plmp_gym.envs.assembly import CaseLike, as_market
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.market.market import Market
from plmp_gym.market.operation import Trading, operate
from plmp_gym.market.quantities import draw_germs
from plmp_gym.progress import progress

if TYPE_CHECKING:
    import pandas as pd

_USUAL_BUSES = (5, 10)
_NODE_SAMPLES_AT_ONCE = 200_000
_PRICE_SAMPLES = 2000
"""At most so many are dispatched again, which takes long with many generators."""


def validate(
    case: CaseLike = "balancing",
    *,
    day: int | None = None,
    samples: int = 10_000,
    seed: int = 0,
    buses: Sequence[int] | None = None,
    capacity_mwh: float = 1.0,
    c_rate: float = 0.25,
) -> Validation:
    """Check the chance constraints by Monte Carlo, in the market's model and under AC power flow.

    It draws germs for one day, dispatches the generators as cleared, and counts the violations of
    each limit. Prosumers trade twice on the same germs: freely, and within their envelopes.

    Args:
        case: A built-in name, a path, a `Case` or a `Market`. It must have a grid.
        day: Counted from 0. By default the case's `example_day`.
        samples: Germs for each step.
        seed: Fixes the germs.
        buses: Where price-taking `dp` prosumers trade, the slack taking their power. By default
            5 and 10, or the case's `default_bus` if the grid lacks those; `[]` for none.
        capacity_mwh: Of each prosumer's battery, in MWh.
        c_rate: Each battery's rated power over its capacity, per hour.

    Returns:
        The rates of violation, which print as a summary.

    Examples:
        >>> from baselines import validate
        >>> result = validate("congestion", samples=200, buses=[10])
        >>> line = result.worst().loc["line 8-9", "P downstream"]
        >>> bool(line["linear_with_envelopes"] < 0.1 < line["linear_with_prosumers"])
        True
    """
    check_count("samples", samples, least=2)
    market = as_market(case)
    cleared = market.case
    cleared.require_grid("`validate`")
    day = cleared.step_range(cleared.example_day if day is None else day).start // cleared.steps
    if buses is None:
        buses = _USUAL_BUSES if np.isin(_USUAL_BUSES, market.buses).all() else [cleared.default_bus]
    buses = check_list("buses", buses)
    germ = draw_germs(cleared, samples, seed, "samples", results=1)

    runs: dict[str, EnvironmentSpec | None] = {"without": None}
    if buses:
        free = EnvironmentSpec.create(market, buses, capacity_mwh=capacity_mwh, c_rate=c_rate)
        runs["with"] = free
        runs["enveloped"] = free.changed(discrete=False, limits="enforce")
    limits = market._grid.limits
    watched_bus, watched_step = _tightest_voltage(market, day)
    tallies = {name: Tally(limits, cleared.feeder.node(watched_bus), watched_step) for name in runs}
    _simulate(market, Episodes(np.full(samples, day), germ), buses, runs, tallies)

    binds = _binding(market, day)
    redispatch = None
    if cleared.network == "linear":
        sites = buses or [cleared.default_bus]
        grid_binds = np.asarray(binds[: limits.grid_rows].any(axis=0))
        redispatch = against_redispatch(market, day, germ[:_PRICE_SAMPLES], sites, grid_binds)

    total_steps = samples * cleared.steps
    unlimited = {name: tally for name, tally in tallies.items() if name != "enveloped"}
    return Validation(
        settings={
            "case": cleared.name,
            "day": day,
            "steps": cleared.steps,
            "samples": samples,
            "seed": seed,
            "risk": cleared.risk,
            "margin": cleared.margin,
            "network": cleared.network,
            "back_off": cleared.back_off,
            "buses": [int(bus) for bus in buses],
            "capacity_mwh": capacity_mwh,
            "c_rate": c_rate,
        },
        rates=_rates(market, binds, tallies, samples),
        voltage_error_pu={name: tally.voltage_error_pu for name, tally in unlimited.items()},
        unsolved={name: tally.unsolved_steps / total_steps for name, tally in unlimited.items()},
        watched_bus=watched_bus,
        watched_step=watched_step,
        watched_voltage_pu={
            name: np.concatenate(tally.watched_voltage_pu) for name, tally in unlimited.items()
        },
        overall=_overall(tallies, samples, total_steps),
        redispatch=redispatch,
    )


def _simulate(
    market: Market,
    episodes: Episodes,
    buses: Sequence[int],
    runs: dict[str, EnvironmentSpec | None],
    tallies: dict[str, Tally],
) -> None:
    """Add every episode to each run's tally. A run without a spec has no prosumers."""
    batch_size = max(1, _NODE_SAMPLES_AT_ONCE // len(market.case.feeder))
    with progress("Validating", len(episodes)) as advance:
        for batch in episodes.parts(batch_size):
            for name, spec in runs.items():
                trading = None
                if spec is not None:
                    record = roll_out_built_in(spec, batch, "dp")
                    tallies[name].profit += record.profit.sum()
                    trading = Trading(buses, record.power_mw, shared=False)
                tallies[name].add(operate(market, batch.day, batch.germ, trading))
            advance(len(batch))


def _tightest_voltage(market: Market, day: int) -> tuple[int, int]:
    """The bus and step with the least headroom; among binding ones, with the largest σ."""
    case = market.case
    squared = market.coefficients("squared_voltage", day)
    low, high = np.square(case.voltage_pu)
    mean = squared[..., 0]
    margin = case.gamma * np.linalg.norm(squared[..., 1:], axis=-1)
    headroom = np.minimum(high - mean, mean - low) - margin
    is_slack = case.feeder.parent[case.feeder.bus_node] < 0
    headroom[:, is_slack] = np.inf
    step, position = np.unravel_index(np.argmin(headroom - 1e-4 * margin), headroom.shape)
    return int(market.buses[position]), int(step)


def _binding(market: Market, day: int) -> BoolArray:
    """[row, step] Whether the limit binds."""
    solution = market._solution
    entry_day, entry_step = np.divmod(solution.entry_step, market.case.steps)
    today = entry_day == day
    binds = np.zeros((len(market._grid.limits.bound), market.case.steps), bool)
    binds[solution.entry_row[today], entry_step[today]] = True
    return binds


def _rates(
    market: Market, binds: BoolArray, tallies: dict[str, Tally], samples: int
) -> pd.DataFrame:
    import pandas as pd

    counts = {}
    for name, tally in tallies.items():
        counts["linear" + RUNS[name]] = tally.violations[LINEAR]
        counts["ac" + RUNS[name]] = tally.violations[AC]
    row, step = np.nonzero(binds | np.any(list(counts.values()), axis=0))
    names = [market._grid.limits.describe(each) for each in row.tolist()]
    rates = {column: count[row, step] / samples for column, count in counts.items()}
    table = pd.DataFrame(names, columns=["element", "limit"])
    return table.assign(step=step, binds=binds[row, step], **rates)


def _overall(tallies: dict[str, Tally], samples: int, total_steps: int) -> pd.DataFrame:
    import pandas as pd

    rows = [
        {
            "linear": tally.broken_steps[LINEAR] / total_steps,
            "ac": tally.broken_steps[AC] / total_steps,
            "excess": tally.excess / max(tally.broken_steps[AC], 1),
            "unsolved": tally.unsolved_steps / total_steps,
            "profit": tally.profit / samples,
        }
        for tally in tallies.values()
    ]
    return pd.DataFrame(rows, index=list(tallies))
