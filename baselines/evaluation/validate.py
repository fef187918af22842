"""`validate`: one day's drawn germs, without prosumers, with them, and within envelopes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from baselines.evaluation.fleets import roll_out_built_in
from baselines.evaluation.validation import RUNS, Validation
from plmp_gym.arrays import BoolArray, FloatArray
from plmp_gym.checks import check_count, check_list
from plmp_gym.envs.assembly import CaseLike, as_market
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.market.market import Market
from plmp_gym.market.network.limits import Limits
from plmp_gym.market.operation import Trading, operate
from plmp_gym.market.quantities import draw_germs
from plmp_gym.market.redispatch import Redispatch
from plmp_gym.progress import progress

if TYPE_CHECKING:
    import pandas as pd

_USUAL_BUSES = (5, 10)
_NODE_SAMPLES_AT_ONCE = 200_000
_PRICE_SAMPLES = 2000
"""At most so many are dispatched again, which takes long with many generators."""
_NO_PRICE = 1e-3
"""A delta price below this, per MWh, has no sign."""


class _Run(NamedTuple):
    """What the samples come to without prosumers, with them, or with them in envelopes."""

    rates: FloatArray
    """[(linear, AC), limit, step] The share of the samples that break it."""
    overall: dict[str, float]
    """Its row of `Validation.overall`."""
    voltage_error_pu: float
    watched_voltage_pu: FloatArray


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
    import pandas as pd

    check_count("samples", samples, least=2)
    market = as_market(case)
    cleared = market.case
    cleared.require_grid("`validate`")
    day = cleared.step_range(cleared.example_day if day is None else day).start // cleared.steps
    if buses is None:
        buses = _USUAL_BUSES if np.isin(_USUAL_BUSES, market.buses).all() else [cleared.default_bus]
    buses = check_list("buses", buses)
    germ = draw_germs(cleared, samples, seed, "samples", results=1)

    specs: dict[str, EnvironmentSpec | None] = {"without": None}
    if buses:
        free = EnvironmentSpec.create(market, buses, capacity_mwh=capacity_mwh, c_rate=c_rate)
        specs["with"] = free
        specs["enveloped"] = free.changed(discrete=False, limits="enforce")
    watched = _tightest_voltage(market, day)
    episodes = Episodes(np.full(samples, day), germ)
    with progress("Validating", samples * len(specs)) as advance:
        runs = {
            name: _run(market, episodes, spec, watched, advance) for name, spec in specs.items()
        }

    binds = _binding(market, day)
    redispatch = None
    if cleared.network == "linear":
        sites = sorted({int(bus) for bus in buses or [cleared.default_bus]})
        grid_binds = np.asarray(binds[: market._grid.limits.grid_rows].any(axis=0))
        redispatch = _against_redispatch(market, day, germ[:_PRICE_SAMPLES], sites, grid_binds)

    unlimited = {name: run for name, run in runs.items() if name != "enveloped"}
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
        rates=_rates(market, binds, runs),
        voltage_error_pu={name: run.voltage_error_pu for name, run in unlimited.items()},
        unsolved={name: run.overall["unsolved"] for name, run in unlimited.items()},
        watched_bus=watched[0],
        watched_step=watched[1],
        watched_voltage_pu={name: run.watched_voltage_pu for name, run in unlimited.items()},
        overall=pd.DataFrame([run.overall for run in runs.values()], list(runs)),
        redispatch=redispatch,
    )


def _run(
    market: Market,
    episodes: Episodes,
    prosumers: EnvironmentSpec | None,
    watched: tuple[int, int],
    advance: Callable[[int], None],
) -> _Run:
    """`watched` are the bus and the step whose AC voltages are kept."""
    case = market.case
    limits = market._grid.limits
    watched_bus, watched_step = watched
    violations = np.zeros((2, len(limits.bound), case.steps))
    broken_steps = np.zeros(2)
    excess = unsolved_steps = profit = error_pu = 0.0
    watched_pu = []
    for batch in episodes.parts(max(1, _NODE_SAMPLES_AT_ONCE // len(case.feeder))):
        trading = None
        if prosumers:
            rollout = roll_out_built_in(prosumers, batch, "dp")
            profit += rollout.profit.sum()
            buses = [each.prices.bus for each in prosumers.prosumers]
            trading = Trading(buses, rollout.power_mw, shared=False)
        for step, snapshot in enumerate(operate(market, batch.day, batch.germ, trading)):
            linear = snapshot.linear()
            ac = snapshot.ac()
            violated = np.stack([snapshot.violated(linear), snapshot.violated(ac)])
            on_grid = violated[:, : limits.grid_rows]
            violations[..., step] += np.count_nonzero(violated, axis=2)
            broken_steps += on_grid.any(axis=1).sum(axis=1)
            excess += _worst_excess(limits, ac, on_grid[1]).sum()

            ac_pu = snapshot.voltage_pu(ac)
            is_solved = np.isfinite(ac_pu[0])
            unsolved_steps += int(np.count_nonzero(~is_solved))
            gap_pu = np.abs(snapshot.voltage_pu(linear) - ac_pu)
            error_pu = float(gap_pu.max(initial=error_pu, where=is_solved))
            if step == watched_step:
                watched_pu.append(ac_pu[case.feeder.node(watched_bus)].copy())
        advance(len(batch))

    samples = len(episodes)
    in_linear, in_ac = broken_steps
    overall = {
        "linear": in_linear / (samples * case.steps),
        "ac": in_ac / (samples * case.steps),
        "excess": excess / max(in_ac, 1),
        "unsolved": unsolved_steps / (samples * case.steps),
        "profit": profit / samples,
    }
    return _Run(violations / samples, overall, error_pu, np.concatenate(watched_pu))


def _worst_excess(limits: Limits, state: FloatArray, violated: BoolArray) -> FloatArray:
    """[sample] As a share of the limit's size, or 0. `violated` is [grid row, sample]."""
    rows = np.flatnonzero(violated.any(axis=1))
    node, weights = limits.on_state(rows)
    excess = np.einsum("rq,qrn->rn", weights, state[:, node]) - limits.bound[rows, None]
    return (excess / limits.size(rows)[:, None]).max(axis=0, initial=0, where=violated[rows])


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


def _rates(market: Market, binds: BoolArray, runs: dict[str, _Run]) -> pd.DataFrame:
    import pandas as pd

    row, step = np.nonzero(binds | np.any([run.rates for run in runs.values()], axis=(0, 1)))
    names = [market._grid.limits.describe(each) for each in row.tolist()]
    table = pd.DataFrame(names, columns=["element", "limit"])
    table = table.assign(step=step, binds=binds[row, step])
    for name, run in runs.items():
        table["linear" + RUNS[name]], table["ac" + RUNS[name]] = run.rates[:, row, step]
    return table


def _against_redispatch(
    market: Market, day: int, germ: FloatArray, buses: Sequence[int], binds: BoolArray
) -> pd.DataFrame:
    """At raw germs [sample, step, variable]. `binds` [step] is true where a grid limit does."""
    import pandas as pd

    case = market.case
    coefficients = market.coefficients("active_price", day, buses)
    redispatch = Redispatch(market, buses)
    no_storage_mw = np.zeros((len(germ), len(buses)))
    published = np.empty((len(buses), case.steps, len(germ)))
    redispatched = np.empty_like(published)
    for step in range(case.steps):
        basis = case.germ.basis(germ[:, step])
        published[:, step] = coefficients[step, :, 1:] @ basis[:, 1:].T
        steps = np.full(len(germ), day * case.steps + step)
        redispatched[:, step] = redispatch.solve(steps, germ[:, step], no_storage_mw).delta_price.T

    sets = {"all": np.ones_like(binds)}
    if binds.any():
        sets |= {"binding": binds, "free": ~binds}
    rows = [
        {"bus": bus, "steps": name}
        | _agreement(published[site, chosen], redispatched[site, chosen])
        for site, bus in enumerate(buses)
        for name, chosen in sets.items()
        if chosen.any()
    ]
    return pd.DataFrame(rows).set_index(["bus", "steps"])


def _agreement(published: FloatArray, redispatched: FloatArray) -> dict[str, float]:
    """Of two delta prices [step, sample]."""
    pair = np.stack([published.ravel(), redispatched.ravel()])
    both_vary = pair.std(axis=1).min() > _NO_PRICE
    signs = np.sign(pair) * (np.abs(pair) > _NO_PRICE)
    return {
        "count": len(published),
        "correlation": np.corrcoef(pair)[0, 1] if both_vary else np.nan,
        "bias": float((redispatched - published).mean()),
        "sign_differs": float(np.mean(signs[0] * signs[1] < 0)),
    }
