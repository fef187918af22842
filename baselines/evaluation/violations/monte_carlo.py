"""`validate`: one day's drawn germs, without prosumers, with them, and within envelopes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from baselines.evaluation.fleets import roll_out_built_in
from baselines.evaluation.violations.prices import against_redispatch
from baselines.evaluation.violations.result import RUNS, Validation
from baselines.evaluation.violations.tally import Tally
from plmp_gym.arrays import Array
from plmp_gym.checks import check_count, check_list
from plmp_gym.envs.prosumer import CaseLike, as_market
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.market.market import Market
from plmp_gym.market.operation import Trading, operate
from plmp_gym.market.sampling import draw_germs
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
    """Draw germs, dispatch the generators as cleared, and count the violations of each limit.

    Prosumers play twice on the same germs: freely, and cut to their operating envelopes.

    Args:
        case: A built-in name, a path, a `Case` or a `Market`.
        day: By default the case's `example_day`.
        samples: Germs for each step.
        seed: Fixes the germs.
        buses: Where price-taking `dp` prosumers trade, the slack taking their power. By default
            5 and 10, or the case's `default_bus` if the grid lacks those; `[]` for none.
        capacity_mwh: Of each prosumer.
        c_rate: Of each prosumer, per hour.
    """
    check_count("samples", samples, 2)
    market = as_market(case)
    cleared = market.case
    day = cleared.step_range(cleared.example_day if day is None else day).start // cleared.steps
    if buses is None:
        buses = _USUAL_BUSES if np.isin(_USUAL_BUSES, market.buses).all() else [cleared.default_bus]
    germ = draw_germs(cleared, samples, seed, "samples", results=1)
    size: dict[str, Any] = {"capacity_mwh": capacity_mwh, "c_rate": c_rate}
    fleets: dict[str, EnvironmentSpec | None] = {"without": None}
    if buses := check_list("buses", buses):
        free = EnvironmentSpec.create(market, buses, **size)
        fleets |= {"with": free, "enveloped": free.changed(False, limits="enforce")}
    bus, step = _tightest_voltage(market, day)
    tallies = {name: Tally(cleared.feeder.node(bus), step) for name in fleets}
    _play(market, Episodes(np.full(samples, day), germ), buses, fleets, tallies)

    binds, redispatch = _binding(market, day), None
    if cleared.network == "linear":
        on_grid = binds[: market._grid.limits.grid_rows].sum(axis=0) > 0
        sites = buses or [cleared.default_bus]
        redispatch = against_redispatch(market, day, germ[:_PRICE_SAMPLES], sites, on_grid)
    settings = {"case": cleared.name, "day": day, "steps": cleared.steps, "samples": samples}
    settings |= {"seed": seed, "risk": cleared.risk, "margin": cleared.margin}
    settings |= {
        "network": cleared.network,
        "back_off": cleared.back_off,
        "buses": [int(each) for each in buses],
        **size,
    }
    overall = _overall(tallies, samples, cleared.steps)
    unlimited = {name: each for name, each in tallies.items() if name != "enveloped"}
    return Validation(
        settings,
        _rates(market, binds, tallies, samples),
        {name: each.error_pu for name, each in unlimited.items()},
        {name: each.unsolved / samples / cleared.steps for name, each in unlimited.items()},
        bus,
        step,
        {name: np.concatenate(each.watched) for name, each in unlimited.items()},
        overall,
        redispatch,
    )


def _play(
    market: Market,
    episodes: Episodes,
    buses: Sequence[int],
    fleets: dict[str, EnvironmentSpec | None],
    tallies: dict[str, Tally],
) -> None:
    with progress("Validating", len(episodes)) as advance:
        for batch in episodes.parts(max(1, _NODE_SAMPLES_AT_ONCE // len(market.case.feeder))):
            for name, spec in fleets.items():
                trading = None
                if spec is not None:
                    record = roll_out_built_in(spec, batch, "dp")
                    tallies[name].profit += record.profit.sum()
                    trading = Trading(buses, record.power_mw, shared=False)
                tallies[name].add(operate(market, batch.day, batch.germ, trading))
            advance(len(batch))


def _tightest_voltage(market: Market, day: int) -> tuple[int, int]:
    """The bus and step with the least room; among binding ones, with the widest spread."""
    case, squared = market.case, market.coefficients("squared_voltage", day)
    low, high = np.square(case.voltage_pu)
    mean, margin = squared[..., 0], case.gamma * np.linalg.norm(squared[..., 1:], axis=-1)
    room = np.minimum(high - mean, mean - low) - margin
    room[:, case.feeder.parent[case.feeder.bus_node] < 0] = np.inf
    step, position = np.unravel_index(np.argmin(room - 1e-4 * margin), room.shape)
    return int(market.buses[position]), int(step)


def _binding(market: Market, day: int) -> Array:
    """[row, step] Whether the limit binds."""
    solution, steps = market._solution, market.case.steps
    binds = np.zeros((len(market._grid.limits.bound), steps), bool)
    today = solution.entry_step // steps == day
    binds[solution.entry_row[today], solution.entry_step[today] % steps] = True
    return binds


def _rates(market: Market, binds: Array, tallies: dict[str, Tally], samples: int) -> pd.DataFrame:
    import pandas as pd

    counts = {
        model + RUNS[name]: count
        for name, tally in tallies.items()
        for model, count in zip(("linear", "ac"), tally.counts, strict=True)
    }
    row, step = np.nonzero(binds | np.any(list(counts.values()), axis=0))
    names = [market._grid.limits.describe(each) for each in row.tolist()]
    rates = {name: count[row, step] / samples for name, count in counts.items()}
    table = pd.DataFrame(names, columns=["element", "limit"])
    return table.assign(step=step, binds=binds[row, step], **rates)


def _overall(tallies: dict[str, Tally], samples: int, steps: int) -> pd.DataFrame:
    import pandas as pd

    rows = [
        {
            "linear": each.broken[0] / (samples * steps),
            "ac": each.broken[1] / (samples * steps),
            "excess": each.excess / max(each.broken[1], 1),
            "unsolved": each.unsolved / (samples * steps),
            "profit": each.profit / samples,
        }
        for each in tallies.values()
    ]
    return pd.DataFrame(rows, list(tallies))
