"""What a growing fleet of storage does to the market. `make study` runs it.

Ten prosumers stand half at bus 5 and half at bus 10. The fleet's size is its rated power over the
market's uncertainty: the root mean square of σ(net demand) on the test days.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import plmp_gym
from baselines.evaluation.adapter import PolicyAdapter
from baselines.evaluation.fleets import roll_out_built_in
from baselines.rollout import Rollout
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.market.network.limits import ACTIVE_FLOW
from plmp_gym.market.operation import Trading, operate
from plmp_gym.plots import style
from plmp_gym.progress import progress
from plmp_gym.spreadsheet import write_csv
from training import train

CASES = ("balancing", "congestion")
BUSES = [5, 10] * 5
C_RATE = 0.25
SIZES = (1e-4, 0.25, 0.5, 1, 2, 4)
VARIANTS = {
    "dp": ({}, style.BLUE, "-"),
    "dp, ramp limit 0.25": ({"ramp_limit": 0.25}, style.BLUE, "--"),
    "dp, price one step late": ({"price_delay": 1}, style.BLUE, "o-"),
    "dp, both": ({"price_delay": 1, "ramp_limit": 0.25}, style.BLUE, "x--"),
    "shared PPO": ({}, style.RED, "s-"),
    "dp within envelopes": ({"price_impact": False, "limits": "enforce"}, style.GREEN, "^-"),
}
MEASURES = {
    "import_spread": "Standard deviation of the\nimport (MW)",
    "violations": "Steps with a grid limit\nviolated (%)",
    "profit": "Profit per MWh of storage\n(currency per day)",
    "autocorrelation": "Import's correlation with\nthe step before",
}


def real_persistence() -> list[float]:
    """For the built-in germ's two loads and its PV: that of the main such error in `measured`."""
    case = plmp_gym.clear("measured").case
    names = [variable.name for variable in case.germ.variables]
    fitted = dict(zip(names, case.measurements.persistence.round(2).tolist(), strict=True))
    return [fitted["load error 1"], fitted["load error 1"], fitted["pv error 1"]]


def uncertainty_mw(market: plmp_gym.Market) -> float:
    case = market.case
    net = case.demand.weights.combine(case.demand.p_mw.sum(axis=1), slice(None))
    variance = (net[:, 1:] ** 2).sum(axis=1).reshape(case.days, -1)
    return float(np.sqrt(variance[case.split_days("test")].mean()))


def on_the_grid(
    spec: EnvironmentSpec, episodes: Episodes, power_mw: np.ndarray
) -> tuple[np.ndarray, ...]:
    """[step, episode] The import less its day-ahead mean, and whether a grid limit is broken."""
    if spec.redispatch is not None:
        outcomes = [
            spec.redispatch.solve(steps, episodes.germ[:, i], power_mw[i] @ spec.at_bus)
            for i, steps in enumerate(episodes.times)
        ]
        return np.array([x.import_mw for x in outcomes]), np.array([x.violation for x in outcomes])
    market, imported, violated = spec.market, [], []
    for snapshot in operate(market, episodes.day, episodes.germ, Trading(BUSES, power_mw, False)):
        state = snapshot.linear()
        imported.append(state[ACTIVE_FLOW, market.case.feeder.parent < 0].sum(axis=0))
        violated.append(snapshot.violated(state)[: snapshot.limits.grid_rows].any(axis=0))
    mean = market.coefficients("slack_import")[episodes.day, :, 0, 0].T
    return np.array(imported) - mean, np.array(violated)


def measure(spec: EnvironmentSpec, episodes: Episodes, record: Rollout) -> dict[str, float]:
    deviation, violated = on_the_grid(spec, episodes, record.power_mw)
    profit = record.profit.sum(axis=(0, 2)).mean() / spec.capacity_mwh.sum()
    return {
        "import_spread": np.sqrt((deviation**2).mean()),
        "violations": 100 * violated.mean(),
        # The published price charges a fleet nothing for its effect, so that profit says little.
        "profit": profit if spec.options.price_impact else np.nan,
        "autocorrelation": np.corrcoef(deviation[1:].ravel(), deviation[:-1].ravel())[0, 1],
    }


def play(variant: str, spec: EnvironmentSpec, episodes: Episodes, steps: int) -> Rollout:
    if variant.startswith("dp"):
        return roll_out_built_in(spec, episodes, "dp")
    # A fleet keeps its last checkpoint, so one is enough.
    trained = train(spec, settings={"steps": steps, "checkpoints": 1})
    return PolicyAdapter(variant, trained.policy, spec).roll_out(episodes)


def study(case: str, episodes: int, steps: int) -> pd.DataFrame:
    market, rows = plmp_gym.clear(case), []
    common = {"price_impact": "redispatch", "correlation": real_persistence(), "c_rate": C_RATE}
    with progress(f"Studying {case}", len(SIZES) * len(VARIANTS)) as advance:
        for size in SIZES:
            capacity_mwh = size * uncertainty_mw(market) / C_RATE / len(BUSES)
            for variant, (rules, *_) in VARIANTS.items():
                spec = EnvironmentSpec.create(
                    market, BUSES, capacity_mwh=capacity_mwh, **common | rules
                )
                batch = spec.sampler("test").draw(np.random.default_rng(0), episodes)
                found = measure(spec, batch, play(variant, spec, batch, steps))
                rows.append({"case": case, "variant": variant, "size": size, **found})
                advance(1)
    print(f"{case}: the market's uncertainty is {uncertainty_mw(market):.3f} MW; {common}")
    return pd.DataFrame(rows)


def draw(table: pd.DataFrame, path: Path) -> None:
    figure, panels = style.new_figure(len(MEASURES), len(CASES), (7.5, 8), sharex=True)
    grid, lines = np.reshape(panels, (len(MEASURES), len(CASES))), {}
    for column, case in zip(grid.T, CASES, strict=True):
        for axes, (name, label) in zip(column, MEASURES.items(), strict=True):
            for variant, rows in table[table["case"] == case].groupby("variant", sort=False):
                _, colour, dashes = VARIANTS[variant]
                (lines[variant],) = axes.plot(rows["size"], rows[name], dashes, color=colour, ms=4)
            axes.set_ylabel(label)
        column[2].set_yscale("symlog", linthresh=10)
        column[0].set_title(case, fontsize=10)
        column[-1].set_xlabel("Fleet's power / market's uncertainty")
    style.add_legend(figure, lines)
    style.save_figure(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=500)
    parser.add_argument("--steps", type=int, default=1_000_000, help="Of each fleet's training.")
    parser.add_argument("--out", type=Path, default=Path("runs/study"))
    parser.add_argument("--figure", type=Path, default=Path("docs/images/fleet.png"))
    arguments = parser.parse_args()
    table = pd.concat(
        [study(case, arguments.episodes, arguments.steps) for case in CASES]
    ).set_index(["case", "variant", "size"])
    write_csv(table, arguments.out / "fleet.csv")
    draw(table.reset_index(), arguments.figure)
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
