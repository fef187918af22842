"""Both grid models against dense matrices, from their own physics by finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from plmp_gym import clear
from plmp_gym.market.network.cleared import ClearedGrid
from plmp_gym.market.network.lindistflow import grid_state, no_load_voltage
from plmp_gym.market.network.model import IMPORT, NO_ROW
from plmp_gym.market.network.power_flow import power_flow
from tests.feeders import random_case

STEP = 1e-3


def all_rows(cleared, demand):
    """Demand [2, node, column] -> z [row, column] of the grid's rows, the import and no row."""
    feeder = cleared.case.feeder
    if cleared.case.network == "ac":
        flow = power_flow(feeder, *demand)
        state = np.stack([flow.voltage_pu**2, flow.p_mw, flow.q_mvar])
    else:
        state = grid_state(feeder, demand)
        state[0] += no_load_voltage(feeder)[:, None]
    imported = state[1, feeder.parent < 0].sum(axis=0)
    return np.vstack([*np.tensordot(cleared.limits.weights, state, 1), imported, 0 * imported])


@pytest.fixture(
    scope="module", params=[(seed, network) for seed in (5, 12, 22) for network in ("linear", "ac")]
)
def dense(request):
    """A cleared grid, z [step, row, k] and the slopes [step, row, 2, node]."""
    seed, network = request.param
    market, rng = clear(random_case(seed, max_buses=20), cache=False), np.random.default_rng(seed)
    feeder, nodes = market.case.feeder, len(market.case.feeder)
    shunt = rng.uniform(0, 0.02, nodes) + 1j * rng.uniform(-0.1, 0.1, nodes)
    ratio = np.where(feeder.parent < 0, 1, rng.uniform(0.98, 1.02, nodes))
    case = replace(market.case, network=network, feeder=replace(feeder, shunt=shunt, ratio=ratio))
    cleared = ClearedGrid(case, market._solution)
    nudges = STEP * np.eye(2 * nodes).reshape(2, nodes, -1)
    z, slopes = [], []
    for amounts in cleared.at(slice(None))[1]:
        demand = cleared.pattern @ amounts
        up, down = (all_rows(cleared, demand[..., :1] + sign * nudges) for sign in (1, -1))
        slopes.append((up - down).reshape(-1, 2, nodes) / (2 * STEP))
        z.append(np.tensordot(slopes[-1], demand, 2))
        z[-1][:, :1] = all_rows(cleared, demand[..., :1])
    return cleared, np.array(z), np.array(slopes)


@pytest.mark.parametrize("count", [1, 40])
def test_rows_are_the_power_flow_and_its_slopes(dense, count):
    cleared, z, slopes = dense
    rng = np.random.default_rng(count)
    rows = np.append(rng.integers(cleared.limits.grid_rows, size=count - 1), IMPORT)
    nodes = rng.integers(cleared.limits.nodes, size=3)
    grid, amounts = cleared.at(slice(None))
    assert_allclose(grid.values(rows, amounts), z[:, rows], atol=1e-5)
    assert_allclose(grid.demand_slopes(rows, nodes), slopes[:, rows][..., nodes], atol=1e-5)


def test_each_step_may_have_its_own_rows(dense):
    cleared, z, slopes = dense
    grid, amounts = cleared.at(slice(None))
    steps = np.array([2, 0])
    grid, amounts = grid.take(steps), amounts[steps]
    rows = np.array([[IMPORT, 1, NO_ROW], [2 * cleared.limits.nodes + 1, NO_ROW, IMPORT]])
    own = steps[:, None], rows
    assert_allclose(grid.values(rows, amounts), z[own], atol=1e-5)
    assert_allclose(grid.slopes(rows), np.tensordot(slopes[own], grid.pattern, 2), atol=1e-5)
    mean = grid.offsets(rows) + (grid.slopes(rows) @ amounts)[..., 0]
    assert_allclose(mean, z[own][..., 0], atol=1e-7)


def test_no_row_within_reach_is_missed(dense):
    cleared, z, slopes = dense
    on_grid, limits = slice(cleared.limits.grid_rows), cleared.limits
    nodes, power = np.array([1, limits.nodes - 1]), np.array([[0.4, 0.2], [0.0, 0.3]])
    reach = np.tensordot(np.abs(slopes[:, on_grid][..., nodes]), power, 2).max(axis=0)
    highest = z[:, on_grid, 0] + 4 * np.linalg.norm(z[:, on_grid, 1:], axis=2) + reach
    expected = np.flatnonzero((highest > limits.bound[on_grid] + 1e-7).any(axis=0))
    assert 0 < len(expected) < limits.grid_rows / 2
    grid, amounts = cleared.at(slice(None))
    rows, excess = grid.excess(amounts, grid.reach(nodes, power), sigmas=4)
    assert rows[(excess > 1e-7).any(axis=0)].tolist() == expected.tolist()
