"""What real-time local prices are worth to a household, and to the grid. `make study` runs it.

Each device runs `markov-dp` under three tariffs, on the same drawn test weeks of `overnight`. For
the grid, twenty such households stand behind the congested line, each with its own car or draws.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import plmp_gym
from baselines.evaluation.rows import built_in_adapter
from baselines.rollout import replay
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.envs.tasks import TASKS
from plmp_gym.plots import style
from plmp_gym.progress import progress
from plmp_gym.spreadsheet import write_csv

BUS = 10
DAYS = 7
HOUSEHOLDS = 20
DISTINCT_HOUSEHOLDS = 5
"""Each has its own sessions or draws. The others repeat them, to save time."""
HOME = TASKS["PLMP-Home-v0"].options
DEVICES = ("car", "car with V2G", "water heater", "home battery")
TARIFF_COLOURS = {"flat": style.GREY, "day-ahead": style.BLUE, "real-time": style.RED}
PANELS = {
    "saving": "Saving on the bill\n(currency a year)",
    "violations": "Steps that break\na grid limit (%)",
}


def household(device: str, price: float | str, seed: int) -> dict[str, Any]:
    """One household's options. All pay the import fee of the task PLMP-Home-v0."""
    options = {"tariff": HOME["tariff"] | {"price": price}, "correlation": "ar1", "days": DAYS}
    if device == "home battery":
        return HOME | options
    if device == "water heater":
        return options | {"device": plmp_gym.WaterHeater(seed=seed)}
    return options | {"device": plmp_gym.ElectricVehicle(v2g="V2G" in device, seed=seed)}


def uncontrolled_mw(spec: EnvironmentSpec, episodes: Episodes) -> np.ndarray:
    """[step, episode, household]"""
    outlook, rows = spec.outlook(episodes)
    shape = (episodes.length, len(outlook.span.first_days), len(spec))
    return np.broadcast_to(outlook.store.uncontrolled, shape)[:, rows]


def best_powers(spec: EnvironmentSpec, episodes: Episodes) -> tuple[np.ndarray, float]:
    """[step, episode] The powers of a household that saves all it can, and its saving a day."""
    rollout = built_in_adapter("markov-dp", spec).roll_out(episodes)
    saving = rollout.profit.sum(axis=0).mean() / DAYS
    if saving < 1e-6 * spec.prosumers[0].reward_unit:
        # With nothing to gain, any timing is optimal, and a household would not bother.
        return uncontrolled_mw(spec, episodes)[..., 0], 0.0
    return rollout.power_mw[..., 0], saving


def measure(market: plmp_gym.Market, device: str, price: float | str, weeks: int) -> dict:
    """The mean household's saving, and the share of steps in which the street breaks a limit."""
    kinds = 1 if device == "home battery" else DISTINCT_HOUSEHOLDS
    households = [household(device, price, seed) for seed in range(kinds)]
    specs = [EnvironmentSpec.of_one(market, BUS, False, **options) for options in households]
    episodes = specs[0].sampler("test").draw(np.random.default_rng(0), weeks)
    powers, savings = zip(*(best_powers(spec, episodes) for spec in specs), strict=True)

    repeats = HOUSEHOLDS // kinds
    options = households[0] | {"device": [each["device"] for each in households] * repeats}
    street = EnvironmentSpec.create(market, [BUS] * HOUSEHOLDS, limits="observe", **options)
    plan = np.tile(np.stack(powers, axis=-1), repeats)
    left_alone = replay(street, episodes, uncontrolled_mw(street, episodes))
    return {
        "saving": 365 * np.mean(savings),
        "violations": 100 * replay(street, episodes, plan).violation.mean(),
        "uncontrolled bill": 365 * left_alone.bill.sum(axis=0).mean() / DAYS,
        "uncontrolled violations": 100 * left_alone.violation.mean(),
    }


def study(weeks: int) -> pd.DataFrame:
    market = plmp_gym.clear("overnight")
    training_days = market.case.split_days("train")
    flat = float(market.day_ahead[training_days, :, list(market.buses).index(BUS)].mean())
    prices = {"flat": flat, "day-ahead": "day-ahead", "real-time": "real-time"}
    rows = {}
    with progress("Studying households", len(DEVICES) * len(prices)) as advance:
        for device in DEVICES:
            for tariff, price in prices.items():
                rows[device, tariff] = measure(market, device, price, weeks)
                advance(1)
    print(f"The flat price is the training days' mean, {flat:.1f} per MWh.")
    return pd.DataFrame(rows).T.rename_axis(["device", "tariff"])


def draw(table: pd.DataFrame, path: Path) -> None:
    figure, panels = style.new_figure(len(PANELS), 1, (7.2, 4.2), sharex=True)
    places = np.arange(len(DEVICES))
    entries = {}
    for axes, (column, label) in zip(panels, PANELS.items(), strict=True):
        for offset, (tariff, colour) in enumerate(TARIFF_COLOURS.items(), -1):
            values = table[column].xs(tariff, level="tariff")
            bars = axes.bar(places + 0.27 * offset, values, 0.25, color=colour)
            if column == "saving":
                axes.bar_label(bars, fmt="%.0f", fontsize=style.SMALL_PT)
            else:
                axes.bar_label(bars, fmt="%.1f", label_type="center", color="white", fontsize=8)
            entries[f"{tariff} price"] = bars
        axes.set_ylabel(label)
        axes.margins(y=0.15)
    usual = table["uncontrolled violations"].iloc[0]
    entries["no control"] = panels[1].axhline(usual, color=style.INK, linestyle=":", linewidth=1)
    panels[1].set_xticks(places, DEVICES, fontsize=style.FONT_PT)
    style.add_legend(figure, entries)
    style.save_figure(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=200)
    parser.add_argument("--out", type=Path, default=Path("runs/study"))
    parser.add_argument("--figure", type=Path, default=Path("docs/images/households.png"))
    arguments = parser.parse_args()
    table = study(arguments.episodes)
    write_csv(table, arguments.out / "households.csv")
    draw(table, arguments.figure)
    print(table.round(2).to_string())


if __name__ == "__main__":
    main()
