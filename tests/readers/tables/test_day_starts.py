"""Days that are cut at another hour than midnight, from the table to the figures."""

import numpy as np
import pandas as pd
import pytest

from plmp_gym import PLMPError, clear, load_case, plots
from plmp_gym.plots.report import binding_rows
from tests.readers.tables.builders import lines, read, times

pytestmark = pytest.mark.filterwarnings("ignore::plmp_gym.PLMPWarning")


@pytest.mark.parametrize(("timezone", "offset"), [(None, ""), ("America/New_York", "-04:00")])
def test_days_are_cut_at_the_hour_on_the_tables_clock(timezone, offset):
    values = [hour % 11 for hour in range(72)]
    profiles = read(lines(times(72), values), day_starts=17, timezone=timezone)
    assert profiles.start.isoformat() == f"2025-06-13T17:00:00{offset}"
    assert profiles.values["load"].tolist() == [values[17:41], values[41:65]]
    with pytest.raises(PLMPError, match="from 17:00 to 17:00"):
        read(lines(), day_starts=17)


def test_overnight_has_the_year_of_measured_from_noon_to_noon():
    case = load_case("overnight")
    assert (case.day_starts, case.days, case.notes) == (12, 351, load_case("measured").notes)
    assert str(case.time(case.example_day * 24)) == "2016-03-12 12:00:00+01:00"
    assert str(case.select_days(3, 5).time(13)) == "2016-01-19 01:00:00+01:00"
    ours, theirs = (
        (each.measurements.weight @ each.demand.p_mw.sum(axis=1)).ravel()
        for each in (case, load_case("measured"))
    )
    np.testing.assert_allclose(ours, theirs[12:-12], rtol=1e-9)


def test_the_hours_after_midnight_are_forecast_as_their_own_day_of_the_week():
    index = pd.date_range("2025-01-06", periods=24 * 50, freq="h")
    usual = np.where(index.weekday < 5, 1.0, 0.4)
    noise = np.random.default_rng(0).normal(0, 0.01, len(index))
    frame = pd.DataFrame({"x": usual + noise}, index)
    group = {"buses": [3], "profile": "x", "forecast": "history", "p_mw": 1}
    case = load_case("overnight", profiles=frame, load=[group], pv=None)
    expected = usual[14 * 24 + 12 : -12]
    forecast = case.demand.weights.mean(slice(None))[:, 0]
    assert np.abs(forecast - expected).max() < 0.03


def test_figures_and_tables_show_the_time_of_day():
    case = load_case("overnight")
    market = clear(case.select_days(case.example_day, case.example_day + 1), cache=False)
    axes = plots.fan(market, "active_price").axes[-1]
    labels = [label.get_text() for label in axes.get_xticklabels()]
    assert dict(zip(axes.get_xticks(), labels, strict=True))[12] == "0"
    assert labels[0] == labels[-1] == "12"
    assert "13 March 2016, 01:00" in plots.by_bus(market, "active_price", 13).get_suptitle()
    assert "12:00–15:00" in str(binding_rows(market, 0))
