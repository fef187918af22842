"""Draw the pictures of the README and of docs/concepts.md. `make pictures` runs it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import plmp_gym
from baselines import compare
from plmp_gym.plots import style
from plmp_gym.plots.bands import Bands

WIDTH_IN = 7.2
BUS, STEP = 10, 12
HOURS = np.arange(25)


def two_markets() -> Figure:
    figure = style.blank_figure((WIDTH_IN, 1.9))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 4), ylim=(0, 1))
    axes.set_axis_off()
    boxes = [
        ("Wholesale market", "sets the price at\nthe substation"),
        ("Local market", "publishes a price\ndistribution for\neach bus and hour"),
        ("Forecast errors", "select one price\nfrom the hour's\ndistribution"),
        ("Your agent", "sees that price,\nand charges or\ndischarges"),
    ]
    for place, (title, text) in enumerate(boxes):
        centre = place + 0.5
        colour = "#d9e8f5" if place < 2 else "#fbe5d0"
        axes.fill_between([centre - 0.41, centre + 0.41], 0.06, 0.76, color=colour, lw=0)
        axes.text(centre, 0.63, title, ha="center", weight="bold", fontsize=9.5, color=style.INK)
        axes.text(centre, 0.33, text, ha="center", va="center", fontsize=9.5, color=style.INK)
        if place:
            arrow = {"arrowstyle": "->", "color": style.INK}
            axes.annotate("", (place + 0.09, 0.41), (place - 0.09, 0.41), arrowprops=arrow)
    axes.text(1, 0.86, "The day before", ha="center", fontsize=10, color=style.BLUE)
    axes.text(3, 0.86, "Each hour of the day", ha="center", fontsize=10, color=style.RED)
    return figure


def price_distribution(market: plmp_gym.Market) -> Figure:
    """One day's PLMP on both sides of the congested line, with one realised day."""
    case = market.case
    day = case.example_day
    germ = case.germ.sample(np.random.default_rng(3), (case.steps,))
    figure, panels = style.new_figure(1, 2, (WIDTH_IN, 2.7), sharey=True)
    titles = {8: "Bus 8, before the congested line", BUS: f"Bus {BUS}, behind it"}
    for axes, (bus, title) in zip(panels, titles.items(), strict=True):
        coefficients = market.coefficients("active_price", day, at=[bus])[:, 0]
        bands = Bands.of(case.germ, coefficients).draw(axes, HOURS)
        realised = market.real_time(germ, day)[:, list(market.buses).index(bus)]
        (points,) = axes.plot(HOURS[:-1] + 0.5, realised, "o", color=style.RED, ms=3.5)
        axes.set_title(title, fontsize=style.FONT_PT)
        style.hour_axis(axes)
    panels[0].set_ylabel("Price per MWh")
    entries = {"day-ahead price": bands.pop("mean"), "real-time price, one outcome": points}
    style.add_legend(figure, entries | {f"{share} of outcomes": x for share, x in bands.items()})
    return figure


def polynomial_chaos(market: plmp_gym.Market) -> Figure:
    """From the germ, through one price's coefficients, to its distribution."""
    case = market.case
    germ = case.germ.sample(np.random.default_rng(0), (200_000,))
    coefficients = market.coefficients("active_price", case.example_day, at=[BUS])[STEP, 0]
    names = [variable.name for variable in case.germ.variables]
    figure, (inputs, terms, price) = style.new_figure(
        1, 3, (WIDTH_IN, 2.5), width_ratios=[1, 1.2, 1]
    )

    standardised = (germ - germ.mean(axis=0)) / germ.std(axis=0)
    edges = np.linspace(-4, 4, 51)
    colours = [style.BLUE, style.ORANGE, style.GREEN]
    for values, name, colour in zip(standardised.T, names, colours, strict=True):
        inputs.hist(values, edges, density=True, histtype="step", color=colour, label=name)
    inputs.legend(fontsize=style.SMALL_PT, frameon=False, loc="upper left", handlelength=1)
    inputs.set(xlabel="Standard deviations", ylim=(0, 0.62), yticks=[])
    _title(inputs, "The germ: three random inputs")

    first_order = coefficients[: len(names) + 1]
    bars = terms.bar(["mean", *names], first_order, color=[style.NAVY, *colours])
    terms.bar_label(bars, fmt="%.0f", fontsize=style.SMALL_PT)
    terms.set_ylabel("Per MWh")
    terms.margins(y=0.12)
    _title(terms, "The price's first coefficients")

    price.hist(case.germ.basis(germ) @ coefficients, 60, density=True, color="#6aa7d6")
    price.axvline(coefficients[0], color=style.NAVY)
    price.set(xlabel="Price per MWh", yticks=[])
    _title(price, "The price's distribution")
    return figure


def regret_and_bound(market: plmp_gym.Market) -> Figure:
    """What the policies earn under persistent errors, between nothing and perfect foresight."""
    comparison = compare(episodes=2000, case=market, correlation=0.9, forecast="updated")
    table = comparison.table()
    # The control variate removes the noise by which a policy's mean could pass the bound.
    profit = table["minus_bound"] + table.loc["bound", "profit"]
    labels = {
        "hindsight": "hindsight: knows the day's prices",
        "markov-dp": "markov-dp: the optimal policy",
        "mpc": "mpc: plans on expected prices",
        "dp": "dp: ignores that errors persist",
        "rule": "rule: follows the price's sign",
    }
    figure, (axes,) = style.new_figure(size=(WIDTH_IN, 2.4))
    colours = style.policy_colours(labels)
    axes.barh(list(labels.values()), profit[list(labels)], 0.6, color=list(colours.values()))
    bound = profit["bound"]
    axes.axvline(bound, color=style.GREY, linestyle="--", linewidth=1)
    axes.text(bound, -0.6, "the bound", ha="center", va="bottom", fontsize=style.FONT_PT)
    gaps = [
        (3, profit["dp"], bound, "left to learn"),
        (3, bound, profit["hindsight"], "unavoidable"),
        (4, profit["rule"], profit["hindsight"], "regret"),
    ]
    for row, start, stop, text in gaps:
        axes.annotate("", (start, row + 0.15), (stop, row + 0.15), arrowprops={"arrowstyle": "<->"})
        axes.text((start + stop) / 2, row, text, ha="center", fontsize=style.FONT_PT)
    axes.set(xlabel="Mean profit per day", ylim=(4.5, -0.55))
    axes.tick_params(axis="y", labelsize=style.FONT_PT)
    axes.grid(visible=False)
    return figure


def _title(axes: Axes, text: str) -> None:
    axes.set_title(text, fontsize=style.FONT_PT)


def main() -> None:
    market = plmp_gym.clear("congestion")
    figures = {
        "markets": two_markets(),
        "price": price_distribution(market),
        "chaos": polynomial_chaos(market),
        "regret": regret_and_bound(market),
    }
    for name, figure in figures.items():
        figure.savefig(f"docs/images/{name}.png", dpi=150)


if __name__ == "__main__":
    main()
