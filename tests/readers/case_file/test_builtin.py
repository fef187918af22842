from functools import cache

import numpy as np
import pandas as pd
import pytest

from plmp_gym import clear, load_case
from plmp_gym.readers.case_file.document import BUILT_IN, DATA_FOLDER

TEST_DAYS = np.arange(366) // 7 % 5 == 4


@cache
def market(name):
    return clear(load_case(name), cache=False)


def price(name, bus):
    """The mean and the standard deviation, each [day, step]."""
    coefficients = market(name).coefficients("active_price", at=[bus])[:, :, 0]
    return coefficients[..., 0], np.linalg.norm(coefficients[..., 1:], axis=-1)


def extreme(name, quantity, element):
    """[step] The mean plus the margin, on the example day."""
    case = market(name).case
    z = market(name).coefficients(quantity, case.example_day, [element])[:, 0]
    return z[:, 0] + 1.644854 * np.linalg.norm(z[:, 1:], axis=-1)


def at_limit(values, limit):
    assert values.max() < limit + 1e-5
    return np.flatnonzero(values > limit - 1e-5).tolist()


def box_limit_mw(rating_mva):
    return 0.95 * rating_mva / 2**0.5


@pytest.mark.parametrize("name", BUILT_IN[:4])
def test_every_day_clears_without_notes_or_spikes(name):
    case = market(name).case
    assert (case.name, case.days, case.steps, case.notes) == (name, 366, 24, ())
    assert len(case.feeder.buses) == (179 if name == "oberrhein" else 15)
    assert set(case.feeder.ratio) == set(case.feeder.slack_voltage_pu) == {1}
    mean, std = price(name, case.default_bus)
    assert np.abs(mean).max() < 110 and 0 < std.min() < std.max() < 65


@pytest.mark.parametrize("name", BUILT_IN[1:4])
def test_the_default_bus_feels_the_limit_on_many_training_and_test_days(name):
    case = market(name).case
    at_slack = price(name, 58 if name == "oberrhein" else 0)[0]
    felt = (np.abs(price(name, case.default_bus)[0] - at_slack) > 0.5).any(axis=1)
    assert min(felt[TEST_DAYS].mean(), felt[~TEST_DAYS].mean()) > 0.4


def test_balancing_has_one_price_and_is_most_volatile_in_the_afternoon():
    prices = market("balancing").active_price
    np.testing.assert_allclose(np.ptp(prices, axis=2), 0, atol=1e-9)
    std = price("balancing", 10)[1][market("balancing").case.example_day]
    assert 13 <= std.argmax() <= 17
    assert std[12:18].mean() > 1.3 * max(std[:6].mean(), std[6:12].mean())


def test_congestion_binds_by_day_and_prices_behind_the_line_are_higher_and_wider():
    day = market("congestion").case.example_day
    steps = at_limit(extreme("congestion", "active_flow", "line 8-9"), box_limit_mw(0.5))
    assert steps == list(range(9, 20))
    for behind, before in zip(price("congestion", 10), price("congestion", 8), strict=True):
        assert (behind[day, steps] > 1.5 * before[day, steps]).all()
        np.testing.assert_allclose(behind[day, :9], before[day, :9], atol=1e-4)


def test_voltage_reaches_its_upper_limit_at_bus_9_at_midday_and_lowers_the_price():
    steps = at_limit(extreme("voltage", "squared_voltage", 9), 1.05**2)
    assert steps == list(range(8, 15))
    noon = market("voltage").case.example_day, 12
    assert price("voltage", 9)[0][noon] < 0 < price("voltage", 0)[0][noon]


def test_oberrhein_binds_above_its_generator_at_hour_19_and_not_at_hour_0():
    steps = at_limit(extreme("oberrhein", "active_flow", "line 54-169"), box_limit_mw(2.5))
    assert 19 in steps and 0 not in steps
    day = market("oberrhein").case.example_day
    rent = price("oberrhein", 169)[0][day] - price("oberrhein", 54)[0][day]
    assert rent[19] > 0.5 and rent[0] == pytest.approx(0, abs=1e-4)


def test_the_sun_does_not_jump_with_the_clocks():
    solar = pd.read_csv(DATA_FOLDER / "profiles.csv").solar.to_numpy().reshape(366, 24)
    winter, summer = solar[:60].sum(axis=0), solar[120:240].sum(axis=0)
    noons = [np.average(np.arange(24) + 0.5, weights=season) for season in (winter, summer)]
    assert noons[0] == pytest.approx(noons[1], abs=0.5)
