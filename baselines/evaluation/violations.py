"""`validate`: how often the limits are really broken, with and without prosumers trading."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from baselines.evaluation.fleets import play_built_in
from plmp_gym.arrays import Array
from plmp_gym.checks import check_count, check_list
from plmp_gym.envs.episodes import Episodes
from plmp_gym.envs.fleet import Fleet
from plmp_gym.envs.prosumer import CaseLike, as_market
from plmp_gym.market.market import Market
from plmp_gym.market.operation import Snapshot, Trading, operate
from plmp_gym.market.sampling import draw_germs
from plmp_gym.progress import progress

if TYPE_CHECKING:
    import pandas as pd

_USUAL_BUSES = (5, 10)
_NODE_SAMPLES_AT_ONCE = 200_000


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """One day by Monte Carlo. Each dict has "without" and, if any trade, "with" prosumers."""

    settings: dict[str, Any]
    """The case, day, steps, samples, seed, risk, margin, and the prosumers' buses and size."""
    rates: pd.DataFrame
    """A row for each limit and step that binds or is ever violated: `element`, `limit`, `step`,
    `binds`, and the share of samples over it in the `linear` model and under `ac` power flow, then
    `linear_with_prosumers` and `ac_with_prosumers`."""
    voltage_error_pu: dict[str, float]
    """The largest gap between the linear and the AC voltage at any bus, step and sample."""
    unsolved: dict[str, float]
    """The share of AC power flows that have no solution. They count against no limit."""
    watched_bus: int
    watched_step: int
    """Where and when a voltage is closest to its limit in the market."""
    watched_voltage_pu: dict[str, Array]
    """[sample] The AC voltage there, on the same germs with and without prosumers."""

    def worst(self) -> pd.DataFrame:
        """For each limit, the number of steps at which it binds and its worst step's rates."""
        groups = self.rates.drop(columns="step").groupby(["element", "limit"], sort=False)
        return (
            groups.max()
            .assign(binds=groups["binds"].sum())
            .rename(columns={"binds": "binding_steps"})
        )

    def __str__(self) -> str:
        settings, worst = self.settings, self.worst()
        lines = [
            f"{settings['case']}, day {settings['day']}, {settings['samples']:,} samples: each "
            f"limit's violation rate at its worst step, against ε = {settings['risk']:.2%}",
            worst.rename(columns=lambda name: name.replace("_", " "))
            .reset_index()
            .to_string(index=False, float_format="{:.2%}".format)
            if len(worst)
            else "No limit binds, and none is violated.",
        ]
        if settings["buses"]:
            size = f"{settings['capacity_mwh']:g} MWh and C-rate {settings['c_rate']:g}"
            lines.append(f"Prosumers: dp at buses {settings['buses']}, each with {size}.")
        return "\n".join(lines + self._voltage_lines())

    def _voltage_lines(self) -> list[str]:
        lines, bus, watched = [], self.watched_bus, self.watched_voltage_pu
        at_bus = self.rates[self.rates["element"] == f"bus {bus}"]
        for name, column in zip(watched, ("ac", "ac_with_prosumers"), strict=False):
            low, high = np.nanquantile(watched[name], [0.05, 0.95])
            lines += [
                f"{name.capitalize()} prosumers:",
                f"  linear voltages are within {self.voltage_error_pu[name]:.4f} p.u. of AC",
                f"  under AC, bus {bus} breaks a voltage limit in "
                f"{at_bus[column].sum() / self.settings['steps']:.2%} of all steps",
                f"  at step {self.watched_step}, 90% of its voltages are {low:.4f} to {high:.4f}",
            ]
            if self.unsolved[name]:
                lines.append(f"  {self.unsolved[name]:.2%} of the AC power flows have no solution")
        return lines

    __repr__ = __str__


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
    episodes = Episodes(np.full(samples, day), germ)
    size: dict[str, Any] = {"capacity_mwh": capacity_mwh, "c_rate": c_rate}
    fleet = Fleet.create(market, buses, **size) if check_list("buses", buses) else None
    bus, step = _tightest_voltage(market, day)
    runs = ["without", "with"] if fleet else ["without"]
    tallies = {name: _Tally(cleared.feeder.node(bus), step) for name in runs}
    with progress("Validating", samples) as advance:
        for batch in episodes.parts(max(1, _NODE_SAMPLES_AT_ONCE // len(cleared.feeder))):
            tallies["without"].add(operate(market, batch.day, batch.germ))
            if fleet:
                trading = Trading(buses, play_built_in(fleet, batch, "dp").power_mw, shared=False)
                tallies["with"].add(operate(market, batch.day, batch.germ, trading))
            advance(len(batch))
    settings = {
        "case": cleared.name,
        "day": day,
        "steps": cleared.steps,
        "samples": samples,
        "seed": seed,
    }
    settings |= {"risk": cleared.risk, "margin": cleared.margin}
    return Validation(
        settings | {"buses": [int(each) for each in buses], **size},
        _rates(market, day, np.concatenate([each.counts for each in tallies.values()]) / samples),
        {name: each.error_pu for name, each in tallies.items()},
        {name: each.unsolved / samples / cleared.steps for name, each in tallies.items()},
        bus,
        step,
        {name: np.concatenate(each.watched) for name, each in tallies.items()},
    )


@dataclass
class _Tally:
    watched_node: int
    watched_step: int
    counts: Any = 0
    """[(linear, AC), row, step]"""
    error_pu: float = 0.0
    unsolved: int = 0
    watched: list[Array] = field(default_factory=list)

    def add(self, steps: Iterable[Snapshot]) -> None:
        counts = []
        for step, snapshot in enumerate(steps):
            states = snapshot.linear(), snapshot.ac()
            counts.append([np.count_nonzero(snapshot.violated(state), axis=1) for state in states])
            linear, ac = map(snapshot.voltage_pu, states)
            solved = np.isfinite(ac[0])
            self.error_pu = float(np.abs(linear - ac).max(initial=self.error_pu, where=solved))
            self.unsolved += int((~solved).sum())
            if step == self.watched_step:
                self.watched.append(ac[self.watched_node].copy())
        self.counts = self.counts + np.stack(counts, axis=-1)


def _tightest_voltage(market: Market, day: int) -> tuple[int, int]:
    """The bus and step with the least room; among binding ones, with the widest spread."""
    case, squared = market.case, market.coefficients("squared_voltage", day)
    low, high = np.square(case.voltage_pu)
    mean, margin = squared[..., 0], case.gamma * np.linalg.norm(squared[..., 1:], axis=-1)
    room = np.minimum(high - mean, mean - low) - margin
    room[:, case.feeder.parent[case.feeder.bus_node] < 0] = np.inf
    step, position = np.unravel_index(np.argmin(room - 1e-4 * margin), room.shape)
    return int(market.buses[position]), int(step)


def _rates(market: Market, day: int, rates: Array) -> pd.DataFrame:
    """From rates [model, row, step]."""
    import pandas as pd

    solution, limits, steps = market._solution, market._quantities.limits, market.case.steps
    binds, today = np.zeros(rates.shape[1:], bool), solution.entry_step // steps == day
    binds[solution.entry_row[today], solution.entry_step[today] % steps] = True
    row, step = np.nonzero(binds | rates.any(axis=0))
    table = pd.DataFrame(
        [limits.describe(each) for each in row.tolist()], columns=["element", "limit"]
    )
    models = "linear", "ac", "linear_with_prosumers", "ac_with_prosumers"
    return table.assign(
        step=step, binds=binds[row, step], **dict(zip(models, rates[:, row, step], strict=False))
    )
