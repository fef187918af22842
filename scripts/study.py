"""What a growing fleet of storage does to the market. Run with `make study`.

Ten prosumers, half at bus 5 and half at bus 10, move the price. The fleet's size is its rated power
over the market's uncertainty: the root mean square of σ(net demand) on the test days.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import plmp_gym
from baselines.evaluation.fleets import play_built_in
from baselines.evaluation.playing import Record, replay
from baselines.hindsight import equilibrium
from plmp_gym.envs.episodes import Episodes, Sampler, split_days
from plmp_gym.envs.fleet import Fleet
from plmp_gym.market.lindistflow import ACTIVE_FLOW
from plmp_gym.market.operation import Trading, operate
from plmp_gym.plots.style import add_legend, new_figure, policy_colours, save_figure
from plmp_gym.progress import progress
from plmp_gym.spreadsheet import write_csv

CASES = ("balancing", "congestion")
BUSES = [5, 10] * 5
CORRELATION, C_RATE = 0.8, 0.25
SIZES = (1e-4, 0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4)
VARIANTS = {
    "dp": ({}, "dp", "-"),
    "dp, ramp limit 0.25": ({"ramp_limit": 0.25}, "dp", "--"),
    "dp, price one step late": ({"price_delay": 1}, "dp", "o-"),
    "dp, both": ({"price_delay": 1, "ramp_limit": 0.25}, "dp", "x--"),
    "hindsight equilibrium": ({}, "hindsight", ":"),
}
MEASURES = {
    "import_spread": "Spread of the slack's import\n(MW)",
    "violations": "Steps with a grid limit\nviolated (%)",
    "profit": "Profit per MWh of storage\n(currency per day)",
    "autocorrelation": "Import's correlation with\nthe step before",
}


def uncertainty_mw(market: plmp_gym.Market) -> float:
    case = market.case
    deviations = case.demand.p_mw.sum(axis=1) @ case.demand.shape[split_days(case.days, "test")]
    return float(np.sqrt((deviations[..., 1:] ** 2).sum(axis=-1).mean()))


def measure(fleet: Fleet, episodes: Episodes, record: Record) -> dict[str, float]:
    """In the linear model, with the generators taking their share of the storage's power."""
    market, imported, violated = fleet.market, [], []
    for snapshot in operate(
        market, episodes.day, episodes.germ, Trading(BUSES, record.power_mw, True)
    ):
        state = snapshot.linear()
        imported.append(state[ACTIVE_FLOW, market.case.feeder.parent < 0].sum(axis=0))
        violated.append(snapshot.violated(state)[: snapshot.limits.grid_rows].any(axis=0))
    deviation = np.array(imported) - market.coefficients("slack_import")[episodes.day, :, 0, 0].T
    return {
        "import_spread": np.sqrt((deviation**2).mean()),
        "violations": 100 * np.mean(violated),
        "profit": record.profit.sum(axis=(0, 2)).mean() / fleet.storage.capacity_mwh.sum(),
        "autocorrelation": np.corrcoef(deviation[1:].ravel(), deviation[:-1].ravel())[0, 1],
    }


def study(case: str, episodes: int) -> pd.DataFrame:
    market, rows = plmp_gym.clear(case), []
    batch = Sampler(market, "test", CORRELATION).draw(np.random.default_rng(0), episodes)
    with progress(f"Studying {case}", len(SIZES) * len(VARIANTS)) as advance:
        for size in SIZES:
            capacity_mwh = size * uncertainty_mw(market) / C_RATE / len(BUSES)
            for variant, (rules, *_) in VARIANTS.items():
                fleet = Fleet.create(
                    market,
                    BUSES,
                    capacity_mwh=capacity_mwh,
                    price_impact=True,
                    correlation=CORRELATION,
                    **rules,
                )
                if variant.startswith("dp"):
                    record = play_built_in(fleet, batch, "dp")
                else:
                    record = replay(fleet, batch, equilibrium(fleet, batch))
                rows.append(
                    {
                        "case": case,
                        "variant": variant,
                        "size": size,
                        **measure(fleet, batch, record),
                    }
                )
                advance(1)
    print(f"{case}: the market's uncertainty is {uncertainty_mw(market):.3f} MW")
    return pd.DataFrame(rows)


def draw(table: pd.DataFrame, path: Path) -> None:
    figure, panels = new_figure(len(MEASURES), len(CASES), (7.5, 8), sharex=True)
    grid, lines = np.reshape(panels, (len(MEASURES), len(CASES))), {}
    for column, case in zip(grid.T, CASES, strict=True):
        for axes, (name, label) in zip(column, MEASURES.items(), strict=True):
            for variant, rows in table[table["case"] == case].groupby("variant", sort=False):
                _, policy, dashes = VARIANTS[variant]
                style = {"color": policy_colours([policy])[policy], "markersize": 4.5}
                (lines[variant],) = axes.plot(rows["size"], rows[name], dashes, **style)
            axes.set_ylabel(label)
        column[2].set_yscale("symlog", linthresh=10)
        column[0].set_title(case, fontsize=10)
        column[-1].set_xlabel("Fleet's power / market's uncertainty")
    add_legend(figure, lines)
    save_figure(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=500)
    parser.add_argument("--out", type=Path, default=Path("runs/study"))
    parser.add_argument("--figure", type=Path, default=Path("docs/images/fleet.png"))
    arguments = parser.parse_args()
    table = pd.concat([study(case, arguments.episodes) for case in CASES]).set_index(
        ["case", "variant", "size"]
    )
    write_csv(table, arguments.out / "fleet.csv")
    draw(table.reset_index(), arguments.figure)
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
