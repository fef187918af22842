"""One market, written down in different ways, has one set of prices."""

import copy
import json
import tomllib

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.toolbox import reindex_buses

from plmp_gym import PLMPError, clear, load_case
from tests import DATA

PLAIN = DATA / "reference/plain"
SPRING = DATA / "inputs/clock_change_spring.csv"


def assert_reference_prices(folder, case, bus_named=lambda bus: bus):
    expected = json.loads((folder / "expected.json").read_text())
    buses = [bus_named(bus) for bus in expected["buses"]]
    prices = clear(case, cache=False).coefficients("active_price", at=buses)
    np.testing.assert_allclose(
        prices, np.broadcast_to(expected["active_price"], prices.shape), atol=2e-3
    )


@pytest.mark.parametrize(
    "path", sorted((DATA / "inputs").glob("*.csv")), ids=lambda path: path.stem
)
def test_every_kind_of_profile_file(path):
    case = load_case(PLAIN, profiles=path, timezone="Europe/Zurich" if path == SPRING else None)
    assert case.days == (3 if path == SPRING else 1)
    assert_reference_prices(PLAIN, case)


def test_a_missing_hour_asks_for_the_timezone():
    with pytest.raises(PLMPError, match="timezone"):
        load_case(PLAIN, profiles=SPRING)


def test_a_net_and_data_frames_from_python():
    frame = pd.read_csv(PLAIN / "profiles.csv", index_col="time", parse_dates=True)
    tables = [frame[["solar"]], frame[["homes", "shops"]]]
    net = pp.from_json(PLAIN / "grid.json")
    assert_reference_prices(PLAIN, load_case(PLAIN, grid=net, profiles=tables))


def reverse_lines(net, rng):
    chosen = rng.random(len(net.line)) < 0.5
    ends = net.line.loc[chosen, ["to_bus", "from_bus"]].to_numpy()
    net.line.loc[chosen, ["from_bus", "to_bus"]] = ends


def split_lines(net, rng):
    """Into two lines that each carry a share of the current, and of the rating."""
    for index in rng.choice(net.line.index, 4, replace=False):
        line, share = net.line.loc[index].copy(), rng.uniform(0.2, 0.8)
        for row, part in ((index, share), (net.line.index.max() + 1, 1 - share)):
            net.line.loc[row] = line
            net.line.loc[row, ["length_km", "max_i_ka"]] = (
                line.length_km / part,
                line.max_i_ka * part,
            )


def add_open_tie(net, rng):
    start, end = rng.choice(net.load.bus.unique(), 2, replace=False)
    tie = pp.create_line_from_parameters(net, start, end, 1, 0.2, 0.1, 10, 0.4)
    pp.create_switch(net, end, tie, "l", closed=False)


def shuffle_rows(net, rng):
    for table in ("bus", "line", "load", "sgen"):
        net[table] = net[table].sample(frac=1, random_state=rng)


def renumber(net, table, rng):
    """New numbers with gaps, in the grid and in the case's tables."""
    numbers = rng.choice(500, len(net.bus), replace=False).tolist()
    new = dict(zip(net.bus.index, numbers, strict=True))
    reindex_buses(net, dict(new))
    for group in table["load"] + table["pv"]:
        group["buses"] = [new[bus] for bus in group["buses"]]
    for generator in table["generator"]:
        generator["bus"] = new[generator["bus"]]
    return new


@pytest.mark.parametrize("name", ["congested", "overvoltage"])
def test_the_same_grid_written_another_way(name):
    folder = DATA / "reference" / name
    original = pp.from_json(folder / "grid.json")
    for seed in range(5):
        rng, net = np.random.default_rng(seed), copy.deepcopy(original)
        for change in (split_lines, add_open_tie, reverse_lines, shuffle_rows):
            change(net, rng)
        table = tomllib.loads((folder / "case.toml").read_text())
        new = renumber(net, table, rng)
        groups = {key: table[key] for key in ("load", "pv", "generator")}
        case = load_case(folder, grid=net, **groups)
        assert case.notes == ()
        assert_reference_prices(folder, case, new.get)
