"""Draw the README's picture, and print its numbers. Run with `make pictures`."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.image import imsave

import plmp_gym
from baselines import compare
from plmp_gym import plots
from plmp_gym.plots import style

POLICIES = ["rule", "dp", "mpc", "markov-dp"]
ERRORS = {
    "independent,\nas in the paper": {"correlation": 0},
    "drawn with their\nfitted persistence": {},
    "as measured": {"errors": "measured"},
}


def profits(market: plmp_gym.Market) -> pd.DataFrame:
    """Mean profit per test day, by policy and kind of errors. Measured days have no bound."""
    rows = [*POLICIES, "bound"]
    tables = {
        label: compare(case=market, forecast="updated", **options).table()["profit"].reindex(rows)
        for label, options in ERRORS.items()
    }
    return pd.DataFrame(tables)


def bars(table: pd.DataFrame) -> Figure:
    figure, (axes,) = style.new_figure()
    places, width, entries = np.arange(len(table.columns)), 0.8 / len(POLICIES), {}
    for i, (name, colour) in enumerate(style.policy_colours(POLICIES).items()):
        left = places - 0.4 + i * width
        entries[name] = axes.bar(left, table.loc[name], 0.92 * width, align="edge", color=colour)
        axes.bar_label(entries[name], fmt="%.0f", label_type="center", color="white", fontsize=8)
    entries["bound on any policy"] = axes.hlines(
        table.loc["bound"], places - 0.44, places + 0.44, style.INK, "--", linewidth=1
    )
    axes.set_xticks(places, table.columns)
    axes.set_ylabel("Profit (currency per day)")
    style.add_title(figure, "A battery's profit, when the forecast errors are")
    style.add_legend(figure, entries)
    return figure


def main() -> None:
    market = plmp_gym.clear("measured")
    table, panels = profits(market), []
    for figure in plots.measured_fan(market, days=2), bars(table):
        figure.set(size_inches=(4.8, 3.3), dpi=160)
        figure.canvas.draw()
        panels.append(np.asarray(figure.canvas.buffer_rgba()))
    imsave("docs/images/overview.png", np.hstack(panels))
    print(table.rename(columns=lambda label: label.replace("\n", " ")).round(2).to_string())


if __name__ == "__main__":
    main()
