"""`new` for a table of day-ahead and real-time prices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from plmp_gym import PLMPError, clear, load_case
from plmp_gym.scaffold.folder import new_case
from tests import DATA
from tests.readers.case_file.builders import prices

COLUMNS = {"price_column": "Day_Ahead", "real_time_column": "real_time"}
pytestmark = pytest.mark.filterwarnings("ignore::plmp_gym.PLMPWarning")


@pytest.fixture
def new(tmp_path):
    def new(table, **options):
        table.to_csv(tmp_path / "prices.csv", index_label="time")
        return new_case(tmp_path / "new", profiles=tmp_path / "prices.csv", **COLUMNS | options)

    return new


def replay(made):
    market = clear(made.path)
    days = range(market.case.days)
    return np.ravel([market.real_time(market.measured_germ[day], day) for day in days])


def test_it_keeps_the_tables_step_and_holds_prices_over_short_gaps(new):
    table = prices(9, 96)
    table.iloc[100:108] = np.nan
    made = new(table, test_from="2025-01-13")
    assert_allclose(replay(made), table.real_time.ffill(), atol=1e-9)
    case = load_case(made.path)
    assert (case.step_minutes, case.has_grid) == (15, False)
    assert case.split_days("test").tolist() == [7, 8]
    assert "15 minutes" in " ".join(made.notes) and any("8" in note for note in case.notes)


@pytest.mark.parametrize("order", [1, -1], ids=["gets finer", "gets coarser"])
def test_a_step_that_changes_is_kept_at_its_finest(new, order):
    table = prices(9, 96)
    is_hourly = (table.index.day < 13)[::order]
    written = table[~is_hourly | (table.index.minute == 0)]
    assert_allclose(replay(new(written)), written.real_time.reindex(table.index).ffill(), atol=1e-9)


def test_a_step_may_be_chosen(new):
    table = prices(2, 96)
    made = new(table, step_minutes=60)
    assert_allclose(replay(made), table.real_time.resample("h").mean(), atol=1e-9)


@pytest.mark.parametrize("start", ["2025-03-28", "2025-10-24"])
def test_local_times_cross_a_clock_change(new, start):
    table = prices(5, 96)
    times = pd.date_range(start, periods=len(table), freq="15min", tz="Europe/Brussels")
    made = new(table.set_axis(times.tz_localize(None)), timezone="Europe/Brussels")
    assert_allclose(replay(made), table.real_time, atol=1e-9)


def test_with_a_grid_the_real_price_replaces_the_placeholder_costs(new):
    table = prices(3).assign(load=1.0)
    case = load_case(new(table, grid=str(DATA / "reference/plain/grid.json")).path)
    assert (case.slack.quadratic, case.slack.variance) == (0, 0)
    assert case.germ.variables[-1].name == "real-time price"


def test_the_cure_for_another_unit_works(new, tmp_path):
    table = prices(3)
    with pytest.raises(PLMPError, match="`derive` converts"):
        new(table.assign(real_time=table.real_time / 1000))
    entry = {"file": tmp_path / "prices.csv", "derive": {"per_mwh": {"real_time": 1000.0}}}
    made = new_case(tmp_path / "new", profiles=entry, **COLUMNS | {"real_time_column": "per_mwh"})
    assert_allclose(replay(made), table.real_time, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "fill_gaps"),
        ({"real_time_column": "day_ahead", "fill_gaps": 9}, "equals the day-ahead price"),
        ({"real_time_column": "realtime"}, "--real-time-column.*Did you mean 'real_time'"),
        ({"real_time_column": None}, "--price-column and --real-time"),
        ({"price_column": None, "grid": "case33bw"}, "needs the day-ahead prices too"),
        ({"load_column": "day_ahead"}, "does not tell its unit"),
    ],
)
def test_a_refusal_writes_nothing(new, tmp_path, options, message):
    table = prices(3)
    table.iloc[30:34] = np.nan
    with pytest.raises(PLMPError, match=message):
        new(table, **options)
    assert not (tmp_path / "new").exists()
