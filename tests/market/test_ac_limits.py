"""Under `network = "ac"` the limits hold in the AC power flow, alone and within envelopes."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from baselines import validate
from plmp_gym import InfeasibleError, clear, load_case
from plmp_gym.market.envelope import Envelopes
from plmp_gym.market.operation import Trading, operate
from tests.feeders import flexible_case, random_case
from tests.market.test_prices import assert_same_market

SAMPLES = 2000
NOISE = 0.02
"""Of a rate from so many samples, and the chance of germs beyond the error's bound."""
HEAVY_LOSSES = [177, 232, 261, 273]
"""Random feeders on which the deviations' losses need more than the default back-off."""


def under_ac(seed, back_off=0.002):
    make = flexible_case if seed % 3 == 2 else random_case
    case = replace(make(seed, max_buses=25), network="ac", back_off=back_off, infeasible="relax")
    if seed % 4 == 1:
        case = replace(case, voltage_pu=(0.9, 1.1))
    if seed % 5 == 1:
        case = replace(case, feeder=replace(case.feeder, reactance=3 * case.feeder.reactance))
    return case


def draw(market, samples=SAMPLES):
    return market.case.germ.sample(np.random.default_rng(0), (samples, market.case.steps))


def surplus(market, germ, trading=None):
    """How far any grid limit's AC rate is above the larger of ε and its rate in the model."""
    relaxed = set(market.relaxed()["step"])
    worst = 0.0
    for step, snapshot in enumerate(operate(market, np.zeros(len(germ), int), germ, trading)):
        if step not in relaxed:
            state = snapshot.ac()
            assert np.isfinite(state).all()
            grid_rows = snapshot.limits.grid_rows
            ac = snapshot.violated(state)[:grid_rows].mean(axis=1)
            linear = snapshot.violated(snapshot.linear())[:grid_rows].mean(axis=1)
            worst = max(worst, (ac - np.maximum(linear, market.case.risk)).max())
    return worst


def surplus_at_the_corners(market, germ, buses, rated_mw):
    """With each storage at either edge of the envelope in force, at every step."""
    envelopes = Envelopes(market, buses, rated_mw)
    steps = np.tile(np.arange(market.case.steps), (len(germ), 1))
    (charge, discharge), _ = envelopes.in_force(steps, germ, envelopes.sites(buses))
    worst = 0.0
    for charges in itertools.product([True, False], repeat=len(buses)):
        power_mw = np.where(charges, charge, -discharge) * rated_mw
        trading = Trading(buses, power_mw.swapaxes(0, 1), shared=False)
        worst = max(worst, surplus(market, germ, trading))
    return worst


@pytest.mark.filterwarnings("ignore:.*cannot keep its grid limits")
@pytest.mark.parametrize(
    "seed",
    [
        *range(8),
        *HEAVY_LOSSES,
        *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 80)),
    ],
)
def test_random_feeders_keep_their_limits_with_storage_of_any_size(seed):
    try:
        market = clear(under_ac(seed), cache=False)
    except InfeasibleError:
        pytest.skip("This feeder has no AC power flow.")
    rng = np.random.default_rng(seed)
    buses = rng.choice(market.buses[1:], rng.integers(1, 4)).tolist()
    rated_mw = 10 ** rng.uniform(-1, 2, len(buses))
    germ = draw(market)
    assert surplus(market, germ) <= NOISE
    assert surplus_at_the_corners(market, germ, buses, rated_mw) <= NOISE


@pytest.mark.parametrize("seed", [232, 273])
def test_without_a_back_off_nothing_is_kept_free(seed):
    market = clear(under_ac(seed, back_off=0), cache=False)
    assert surplus(market, draw(market)) > 0.3


def test_both_methods_keep_the_same_room():
    case = under_ac(232)
    market = clear(case, cache=False)
    assert market.relaxed().empty
    assert_same_market(market, clear(case, cache=False, method="reference"))


@pytest.mark.parametrize(
    ("name", "buses", "keys"),
    [("voltage", [5, 10], {}), ("voltage", [11], {"back_off": 0}), ("congestion", [1, 14], {})],
)
def test_large_storage_keeps_the_limits_of_the_built_in_cases(name, buses, keys):
    market = clear(load_case(name, network="ac", **keys).select_days(20, 21), cache=False)
    assert surplus_at_the_corners(market, draw(market, 1000), buses, [50.0] * len(buses)) <= NOISE


def test_the_envelope_gives_up_little_of_what_the_grid_can_carry():
    market = clear(load_case("voltage", network="ac").select_days(20, 21), cache=False)
    germ = draw(market, 20)
    steps = np.tile(np.arange(24), (len(germ), 1))
    (charge, _), _ = Envelopes(market, [10], [50.0]).in_force(steps, germ, np.zeros(1, int))
    a_fifth_more = Trading([10], 1.2 * 50 * charge.swapaxes(0, 1), shared=False)
    for snapshot in operate(market, np.zeros(len(germ), int), germ, a_fifth_more):
        assert snapshot.violated(snapshot.ac()).any(axis=0).all()


def test_storage_that_relieves_a_full_line_or_is_on_another_tree_stays_free():
    market = clear(load_case("congestion", network="ac").select_days(71, 72), cache=False)
    lowest, highest = market.envelope([5, 10], 0.25)[0, 12].T
    assert_array_equal(lowest, -0.25)
    assert_allclose(highest[1], 0)

    two_trees = clear(load_case("oberrhein", network="ac").select_days(324, 325), cache=False)
    envelope = two_trees.envelope([169, 190], 0.25)[0]
    assert envelope[:, 0, 1].min() == 0
    assert_array_equal(envelope[:, 1], np.tile([-0.25, 0.25], (24, 1)))


@pytest.mark.slow
@pytest.mark.parametrize("capacity_mwh", [1, 8])
@pytest.mark.parametrize("name", ["congestion", "voltage"])
def test_default_keys_hold_on_every_tenth_day(name, capacity_mwh):
    year = load_case(name, network="ac")
    for day in range(0, year.days, 10):
        one_day = year.select_days(day, day + 1)
        rates = validate(one_day, day=0, samples=4000, capacity_mwh=capacity_mwh).rates
        assert (rates[["ac", "ac_with_envelopes"]] <= 0.075).all(axis=None)
