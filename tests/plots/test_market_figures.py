import math
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.collections import PathCollection
from numpy.testing import assert_allclose

import plmp_gym
from plmp_gym import PLMPError, plots
from plmp_gym.plots.style import COLUMN_IN
from tests.plots.labels import assert_readable, drawn_labels, legend_of
from tests.plots.markets import example_day, reference, unlimited


def mean_of(axes):
    return axes.lines[0].get_ydata()[:-1]


def limits_of(axes):
    return [line.get_ydata()[0] for line in axes.lines[1:]]


def band_of(collection, count):
    """[(low, high), position] Read from the outline's level stretches, in order along the axis."""
    outline = collection.get_paths()[0].vertices
    start, stop = outline[:-1], outline[1:]
    level = start[:, 0] != stop[:, 0]
    middle, height = (start[level, 0] + stop[level, 0]) / 2, start[level, 1]
    return height[np.lexsort([height, middle])].reshape(count, 2).T


def dots_of(figure):
    return next(each for each in figure.axes[0].collections if isinstance(each, PathCollection))


@pytest.mark.parametrize(
    ("quantity", "at", "label"),
    [
        ("active_price", 10, "Price (per MWh)"),
        ("reactive_price", 10, "Reactive price (per Mvarh)"),
        ("voltage", 5, "Voltage (p.u.)"),
        ("squared_voltage", 5, "Squared voltage (p.u.²)"),
        ("active_flow", "line 2-3", "Active flow (MW)"),
        ("reactive_flow", "line 2-3", "Reactive flow (Mvar)"),
        ("active_dispatch", "generator 1 at bus 4", "Active output (MW)"),
        ("reactive_dispatch", "generator 1 at bus 4", "Reactive output (Mvar)"),
        ("slack_import", "slack", "Import (MW)"),
    ],
)
def test_a_fan_shows_the_markets_mean_and_quantiles(quantity, at, label):
    market = reference("congested")
    (axes,) = plots.fan(market, quantity, at).axes
    assert axes.get_ylabel() == label
    assert_allclose(mean_of(axes), market.mean(quantity, 0)[at], atol=1e-8)
    for band, tail in zip(axes.collections, [0.005, 0.05, 0.25], strict=False):
        wanted = [market.quantile(quantity, level, 0)[at] for level in (tail, 1 - tail)]
        assert_allclose(band_of(band, 24), wanted, atol=1e-8)


def test_a_fan_shows_the_day_asked_for_and_by_default_the_example_day():
    market = plmp_gym.clear(
        replace(plmp_gym.load_case("balancing").select_days(0, 3), example_day=2)
    )
    for day, figure in enumerate([plots.fan(market, "active_price", day=d) for d in (0, 1, None)]):
        assert_allclose(mean_of(figure.axes[0]), market.day_ahead[day, :, 10])
        assert figure.get_suptitle() == f"Bus 10, {day + 1} January 2016"


@pytest.mark.parametrize(
    ("shape", "share"), [("box", 0.5**0.5), ("polygon", math.cos(math.pi / 12)), ("paper", 1)]
)
def test_a_flows_limit_follows_its_shape(shape, share):
    market = plmp_gym.clear(replace(example_day("congestion").case, flow_limit=shape), cache=False)
    (axes,) = plots.fan(market, "active_flow", "line 8-9").axes
    assert limits_of(axes)[-1] == pytest.approx(0.5 * 0.95 * share)


def test_limits_are_drawn_when_near_and_named_when_far():
    market = example_day("voltage")
    assert limits_of(plots.fan(market, "voltage", 9).axes[0]) == [0.95, 1.05]
    assert limits_of(plots.fan(market, "squared_voltage", 9).axes[0]) == [0.95**2, 1.05**2]
    assert limits_of(plots.fan(market, "active_dispatch").axes[0]) == [-4, 4]
    assert "limits off scale: 0.95, 1.05" in legend_of(plots.fan(market, "voltage", 12))
    assert legend_of(plots.fan(market, "active_price")) == ["mean", "50%", "90%", "99%"]


def test_the_bar_marks_the_steps_at_which_that_limit_binds():
    market = example_day("congestion")
    bar = plots.fan(market, "active_flow", "line 8-9").axes[0].collections[-1]
    assert np.flatnonzero(band_of(bar, 24)[1]).tolist() == list(range(9, 20))
    assert "binds" not in legend_of(plots.fan(market, "reactive_flow", "line 8-9"))
    assert "binds" in legend_of(plots.fan(example_day("voltage"), "voltage", 9))


def test_by_bus_puts_each_value_at_its_own_label():
    market = example_day("oberrhein")
    figure, mean = plots.by_bus(market, "voltage", 19), market.mean("voltage", 0).iloc[19]
    (axes,) = figure.axes
    for width_in in figure.get_figwidth(), COLUMN_IN:
        figure.set_figwidth(width_in)
        assert_readable(figure)
        buses = [int(label.get_text()) for label in axes.get_xticklabels()]
        assert len(buses) >= 15
        assert_allclose(mean_of(axes)[axes.get_xticks()], mean[buses], atol=1e-8)
    assert_allclose(np.sort(mean_of(axes)), np.sort(mean), atol=1e-8)


def test_by_bus_keeps_the_buses_asked_for_in_their_order():
    market = reference("congested")
    (axes,) = plots.by_bus(market, "active_price", 19, buses=[10, 1, 4]).axes
    assert_allclose(mean_of(axes), market.day_ahead[0, 19, [10, 1, 4]])
    wanted = market.quantile("active_price", 0.95, 0).iloc[19][[10, 1, 4]]
    assert_allclose(band_of(axes.collections[1], 3)[1], wanted)


def test_small_fans_stand_under_their_parents_on_one_scale():
    market = example_day("voltage")
    figure = plots.grid_fans(market, "active_price")
    panels = {int(axes.get_title("left").split()[1]): axes for axes in figure.axes}
    assert sorted(panels) == list(range(15))
    assert len({axes.get_ylim() for axes in figure.axes}) == 1
    for bus, axes in panels.items():
        assert_allclose(mean_of(axes), market.day_ahead[0, :, bus])
    heights = [panels[bus].get_position().y0 for bus in (0, 1, 2, 3, 8, 9, 10, 11)]
    assert (np.diff(heights) < 0).all()
    assert [line.get_linestyle() for line in figure.artists] == ["solid"] * 14


def test_small_fans_of_a_large_grid_keep_both_ends_of_the_binding_line():
    figure = plots.grid_fans(example_day("oberrhein"), "active_price")
    assert {"bus 54", "bus 169"} <= {axes.get_title("left") for axes in figure.axes}
    assert "buses left out" in legend_of(figure)


def test_the_map_shows_mean_and_spread_at_the_grids_coordinates():
    market = example_day("oberrhein")
    figure = plots.grid_map(market, "active_price", 19)
    dots, std = dots_of(figure), market.std("active_price", 0).iloc[19]
    assert_allclose(dots.get_offsets(), market.case.feeder.coordinates)
    assert_allclose(dots.get_array(), market.day_ahead[0, 19])
    assert np.corrcoef(dots.get_sizes(), std)[0, 1] == pytest.approx(1)
    assert {f"σ = {std.max():.3g} per MWh", "flow limit binds"} <= set(legend_of(figure))
    assert "flow limit binds" not in legend_of(plots.grid_map(market, "active_price", 0))


def test_the_voltage_map_shows_a_voltage_held_at_its_limit():
    figure = plots.grid_map(example_day("voltage"), "voltage", 11)
    assert dots_of(figure).get_array()[[0, 9]].tolist() == pytest.approx([1.0, 1.05])
    assert "σ = 0 p.u." in legend_of(figure)


def test_a_map_with_missing_coordinates_is_a_tree_with_every_bus_numbered():
    case = example_day("congestion").case
    coordinates = case.feeder.coordinates.copy()
    coordinates[3] = np.nan
    market = plmp_gym.clear(replace(case, feeder=replace(case.feeder, coordinates=coordinates)))
    figure = plots.grid_map(market, "voltage", 12)
    places = dots_of(figure).get_offsets()
    assert len(np.unique(places, axis=0)) == 15
    assert places[[0, 1, 2, 3, 8, 9], 1].tolist() == [0, -1, -2, -3, -4, -5]
    assert {str(bus) for bus in range(15)} <= {text for text, _ in drawn_labels(figure)}


@pytest.mark.parametrize(
    "options",
    [
        {"buses": 2, "steps": 1},
        {"buses": 20, "steps": 96, "spread": 0},
        pytest.param({"buses": 3000, "steps": 96}, marks=pytest.mark.slow),
    ],
    ids=str,
)
@pytest.mark.parametrize("quantity", ["active_price", "voltage"])
def test_odd_cases_are_readable(options, quantity):
    market = unlimited(**options)
    assert_readable(plots.fan(market, quantity))
    assert_readable(plots.by_bus(market, quantity, 0))
    assert_readable(plots.grid_map(market, quantity, 0))
    assert_readable(plots.grid_fans(market, quantity))


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda market: plots.fan("congestion", "voltage"), "Call plmp_gym.clear"),
        (lambda market: plots.fan(market, "votage"), "Did you mean 'voltage'"),
        (lambda market: plots.fan(market, "voltage", 99), "no element 99"),
        (lambda market: plots.fan(market, "voltage", day=1), "no day 1"),
        (lambda market: plots.fan(market, "active_flow"), "`at` one of line 0-1"),
        (lambda market: plots.fan(unlimited(2), "active_dispatch"), "Nothing in case"),
        (lambda market: plots.by_bus(market, "active_flow", 0), "draw it with `fan`"),
        (lambda market: plots.by_bus(market, "voltage", 24), "steps 0 to 23"),
        (lambda market: plots.by_bus(market, "voltage", 0, buses=[]), "`buses` is empty"),
        (lambda market: plots.grid_map(market, "voltage", -1), "no step -1"),
        (lambda market: plots.grid_fans(market, "voltage", buses=[99]), "no supplied bus 99"),
        (lambda market: plots.grid_fans(market, "voltage", buses=[]), "`buses` is empty"),
    ],
)
def test_mistakes_name_their_cure(draw, message):
    with pytest.raises(PLMPError, match=message):
        draw(reference("congested"))


def test_a_fan_shows_the_storages_firm_envelope():
    market = example_day("congestion")
    figure = plots.fan(market, "active_flow", "line 8-9", storage_mw={10: 0.25, 5: 0.1})
    published = market.envelope([10, 5], [0.25, 0.1])[0].sum(axis=1)
    assert_allclose(band_of(figure.axes[1].collections[0], 24), published.T)
    assert published[:, 1].min() == pytest.approx(0.1) and "firm envelope" in legend_of(figure)
    assert_readable(figure)
    with pytest.raises(PLMPError, match="rated powers by bus"):
        plots.fan(market, "active_price", storage_mw=0.25)
