"""S, the price's response to a deviation of demand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from plmp_gym import InfeasibleError, clear
from plmp_gym.market.sensitivity import sensitivity
from plmp_gym.market.units import Units
from tests.feeders import random_case


def assert_reproduces_prices(market):
    """λ_k = S·demand_k for every k ≥ 1, and S is positive semidefinite."""
    case, nodes = market.case, market.case.feeder.bus_node
    response = market.price_response(market.buses, reactive=True)
    demand = (
        np.hstack([case.demand.p_mw[:, nodes], case.demand.q_mvar[:, nodes]]).T
        @ case.demand.weights.to_dense()
    )
    prices = np.concatenate([market.active_price, market.reactive_price], axis=2)[..., 1:]
    assert_allclose(response @ demand[..., 1:], prices, atol=1e-4 * max(abs(prices).max(), 0.01))
    eigenvalues = np.linalg.eigvalsh(response)
    assert (eigenvalues[..., 0] >= -1e-12 * eigenvalues[..., -1]).all()


@pytest.mark.parametrize("name", ["plain", "congested", "overvoltage"])
def test_reference_cases(name, reference_market):
    assert_reproduces_prices(reference_market(name))


@pytest.mark.parametrize("name", ["balancing", "congestion", "voltage", "oberrhein"])
def test_built_in_cases(name):
    case = clear(name).case
    if name == "oberrhein":
        case = case.select_days(case.example_day, case.example_day + 1)
    assert_reproduces_prices(clear(case, cache=False))


@pytest.mark.parametrize("seed", range(40))
def test_random_feeders_and_their_dispatch(seed):
    try:
        market = clear(random_case(seed, max_buses=20), cache=False)
    except InfeasibleError:
        market = clear(random_case(0, max_buses=20), cache=False)
    assert_reproduces_prices(market)
    case = market.case
    shares = sensitivity(case, market._solution, case.feeder.bus_node, reactive=True).dispatch
    demand = np.hstack([case.demand.p_mw, case.demand.q_mvar]).T @ case.demand.weights.to_dense()[0]
    dispatch = Units(case).dispatch(market._solution, slice(None))
    assert_allclose(shares @ demand[..., 1:], dispatch[..., 1:], atol=1e-4)


def test_closed_form_counts_only_generators_that_are_free_to_move(reference_market):
    idle = reference_market("congested").price_response([1, 4])[0, 0]
    assert_allclose(idle, 2 / (10 / 100), rtol=1e-6)
    free = reference_market("overvoltage").price_response([1, 12])[0, 0]
    assert_allclose(free, 2 / (10 * (1 / 10 + 1 / 500)), rtol=1e-6)
