"""The figures of docs/real-prices.md.

Run it with `python scripts/real_prices.py NEW_YORK.csv BELGIUM.csv`. Each table has the columns
`time`, `day_ahead` and `real_time`, and the page says where they come from.
"""

import argparse
import tempfile
import time
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import plmp_gym
from baselines import compare
from plmp_gym.plots import style
from plmp_gym.readers.case_file.document import DATA_FOLDER
from plmp_gym.scaffold.folder import new_case

BATTERY = plmp_gym.Device(1, 0.5, charge_efficiency=0.9, discharge_efficiency=0.9)
WEAR = plmp_gym.Tariff(export_fee=10)
"""The published battery pays 10 for each MWh that it discharges, and nothing to charge."""
BUSES = {"bus 8, before the line": (8, style.BLUE), "bus 10, behind it": (10, style.ORANGE)}


def cleared(table: Path, test_from: str | None = None) -> plmp_gym.Market:
    with tempfile.TemporaryDirectory() as folder:
        made = new_case(
            folder,
            profiles=table,
            price_column="day_ahead",
            real_time_column="real_time",
            test_from=test_from,
        )
        return plmp_gym.clear(made.path)


def replay(market: plmp_gym.Market, title: str, **options: object) -> None:
    """Print each row's profit over all test days, and its share of perfect foresight's."""
    start = time.process_time()
    comparison = compare(
        case=market, errors="measured", forecast="updated", device=BATTERY, tariff=WEAR, **options
    )
    seconds = time.process_time() - start
    days = len(market.case.split_days("test"))
    profit = days * comparison.table()["profit"]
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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("new_york", type=Path, help="Zone N.Y.C., 2017 to 2019")
    parser.add_argument("belgium", type=Path, help="May 2024 to October 2025")
    tables = parser.parse_args()

    new_york = cleared(tables.new_york, test_from="2019-01-01")
    belgium = cleared(tables.belgium)
    for options in ({}, {"correlation": "autoregressive", "baselines": ["lsmc"]}):
        replay(new_york, "New York", **options)
        replay(belgium, "Belgium", **options)
        replay(belgium, "Belgium, a step late", price_delay=1, **options)
    summer = cleared(tables.belgium, test_from="2025-05-22")
    replay(summer, "Belgium, after its first year", baselines=["markov-dp"])
    figure = shielding_figure(congested_market(tables.belgium))
    style.save_figure(figure, "docs/images/real-prices.png")


if __name__ == "__main__":
    main()
