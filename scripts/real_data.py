"""The figures that come from real data, which is not shipped.

Run it with `python scripts/real_data.py PART TABLE.csv`. docs/results.md says where each table
comes from, and the parts below say which columns it has.
"""

import argparse
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import plmp_gym
from baselines import compare
from plmp_gym.plots import style
from plmp_gym.readers.case_file.document import DATA_FOLDER
from plmp_gym.scaffold.folder import new_case

PRICES = {"price_column": "day_ahead", "real_time_column": "real_time"}
BUSES = {"bus 8, before the line": (8, style.BLUE), "bus 10, behind it": (10, style.ORANGE)}
GRID = Path(__file__).parents[1] / "tests/data/reference/plain/grid.json"
GERMANY = """\
grid = "grid.json"
profiles = "germany.csv"
base_mva = 10
risk = 0.05
voltage_pu = [0.95, 1.05]
slack = { cost = { linear = 50, quadratic = 15, variance = 200 } }
load = [{ profile = "load", forecast = "load_forecast", normalize = true }]
pv = [{ profile = "pv", forecast = "pv_forecast", normalize = true }]
"""


def solar_home(table: Path) -> None:
    """`time`, `load_kw` and `pv_kw`. Only the days before the benchmark's month are fitted."""
    market = cleared(table, load_column="load_kw", pv_column="pv_kw", test_from="2011-11-29")
    battery = plmp_gym.Battery(capacity_kwh=8, power_kw=16, efficiency=1)
    result = compare(
        case=market,
        site=plmp_gym.Site({"battery": battery}, import_limit_kw=3, export_limit_kw=0),
        tariff=plmp_gym.Tariff([100] * 6 + [200] * 18, export_price=0),
        split=market.case.split_days("test")[:30],
        days="all",
        errors="measured",
    )
    print(result.table()[["bill", "excess_kwh"]].round(6))


def new_york(table: Path) -> None:
    """`time`, `day_ahead` and `real_time`, from 2017 to 2019."""
    market = cleared(table, **PRICES, test_from="2019-01-01")
    replay(market, "New York", **trader(), price_delay=0)


def carrying(table: Path) -> None:
    """New York's table."""
    market = cleared(table, **PRICES, test_from="2019-01-01")
    for hours in 2, 4, 12, 48:
        for days in 1, 7, "all":
            options = trader(hours) | {"days": days, "baselines": [], "price_delay": 0}
            replay(market, f"{hours} hours, days={days}", **options)


def belgium(table: Path) -> None:
    """`time`, `day_ahead` and `real_time`."""
    market = cleared(table, **PRICES)
    replay(market, "Belgium", **trader())
    replay(market, "Belgium, with the price seen in time", **trader(), price_delay=0)
    style.save_figure(shielding_figure(congested_market(table)), "docs/images/real-prices.png")


def germany(table: Path) -> None:
    """`time`, `load`, `load_forecast`, `pv` and `pv_forecast`, which a small feeder follows."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copyfile(GRID, Path(folder, "grid.json"))
        shutil.copyfile(table, Path(folder, "germany.csv"))
        Path(folder, "case.toml").write_text(GERMANY, encoding="utf-8")
        market = plmp_gym.clear(folder)
    replay(market, "Germany")
    replay(market, "Germany, as AR(1)", correlation="ar1", baselines=["mpc", "markov-dp", "lsmc"])


def trader(hours: float = 2) -> dict[str, Any]:
    """The published battery pays 10 for each MWh that it discharges, and nothing to charge."""
    battery = plmp_gym.Device(0.5 * hours, 0.5, charge_efficiency=0.9, discharge_efficiency=0.9)
    return {"device": battery, "tariff": plmp_gym.Tariff(export_fee=10)}


def cleared(table: Path, **keys: Any) -> plmp_gym.Market:
    with tempfile.TemporaryDirectory() as folder:
        return plmp_gym.clear(new_case(folder, profiles=table, **keys).path)


def replay(market: plmp_gym.Market, title: str, **options: Any) -> None:
    """Print each row's profit over all test days, and its share of perfect foresight's."""
    start = time.process_time()
    result = compare(case=market, errors="measured", **options)
    seconds = time.process_time() - start
    days = result.days.sum()
    profit = days * result.table()["profit"]
    table = pd.DataFrame({"profit": profit, "% of hindsight": 100 * profit / profit["hindsight"]})
    print(f"\n{title}: {days} days, in {seconds:.0f} s\n{table.round(2)}", flush=True)


def congested_market(prices: Path) -> plmp_gym.Market:
    """`congestion` under these prices, with its profiles moved by whole weeks into 2025."""
    profiles = pd.read_csv(DATA_FOLDER / "profiles.csv", index_col="time", parse_dates=True)
    profiles.index += pd.Timedelta(weeks=470)
    case = plmp_gym.load_case(
        "congestion",
        profiles=[profiles, {"file": prices, "fill_gaps": 8, "fill": "hold"}],
        slack={"cost": {"linear": "day_ahead"}, "real_time": "real_time"},
    )
    return plmp_gym.clear(case)


def shielding_figure(market: plmp_gym.Market) -> Figure:
    std = market.std("active_price")
    binding = market.binding()
    congested = std.index.isin(binding.index[binding.element == "line 8-9"])
    print(f"\nLine 8-9 binds in {congested.sum():,} of {len(std):,} hours. Mean σ per MWh:")
    buses = [bus for bus, _ in BUSES.values()]
    print(std[buses].groupby(congested).mean().round(1))

    figure, (axes,) = style.new_figure()
    entries = {}
    for label, (bus, colour) in BUSES.items():
        by_hour = std[bus][congested].groupby(std.index.hour[congested])
        low, median, high = (by_hour.quantile(level) for level in (0.1, 0.5, 0.9))
        hours = median.index + 0.5
        axes.fill_between(hours, low, high, color=colour, alpha=0.2, linewidth=0)
        (entries[label],) = axes.plot(hours, median, color=colour)
    style.hour_axis(axes)
    axes.set(ylim=(0, None), ylabel="Standard deviation (€/MWh)")
    style.add_title(figure, "The real-time price while line 8-9 is congested")
    style.add_legend(figure, entries)
    return figure


def main() -> None:
    functions = solar_home, new_york, carrying, belgium, germany
    parts = {each.__name__.replace("_", "-"): each for each in functions}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("table", type=Path)
    arguments = parser.parse_args()
    parts[arguments.part](arguments.table)


if __name__ == "__main__":
    main()
