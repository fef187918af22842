"""Operating envelopes, against their formula written out for every limit of the grid."""

from contextlib import suppress
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import plmp_gym
from plmp_gym import InfeasibleError, PLMPError
from plmp_gym.case.weights import Weights
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.simulator import Simulator
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.market.network.limits import Limits
from plmp_gym.market.network.lindistflow import grid_state
from tests.feeders import germ_of, random_case

STEPS = 6


def random_market(seed, change=lambda case: case):
    """The first random feeder that clears, and whose prices have a spread."""
    for attempt in range(100 * seed, 100 * seed + 100):
        case = change(random_case(attempt, steps=STEPS, max_buses=12))
        with suppress(InfeasibleError):
            if case and case.slack.variance and all(each.variance for each in case.generators):
                return plmp_gym.clear(case, cache=False)
    raise AssertionError("No feeder cleared.")


def random_fleet(market, rng, agents, limits):
    buses = rng.choice(market.buses[1:], agents).tolist()
    sizes = {"capacity_mwh": rng.uniform(10, 60, agents) / agents}
    sizes["c_rate"] = rng.uniform(0.05, 0.3, agents)
    return EnvironmentSpec.create(market, buses, limits=limits, **sizes)


class Grid:
    """All of one day's limits, from the market's public coefficients and one sweep of the tree."""

    def __init__(self, market, buses, day=0):
        feeder, limits = market.case.feeder, Limits(market.case)
        state = np.zeros((3, market.case.steps, len(feeder), len(market.case.germ.terms)))
        state[0][:, feeder.bus_node] = market.coefficients("squared_voltage", day)
        state[1][:, feeder.parent >= 0] = market.coefficients("active_flow", day)
        state[2][:, feeder.parent >= 0] = market.coefficients("reactive_flow", day)
        demand = np.zeros((2, len(feeder), len(buses)))
        demand[0, [feeder.node(bus) for bus in buses], range(len(buses))] = 1
        slopes = np.tensordot(limits.weights, grid_state(feeder, demand), 1).reshape(-1, len(buses))
        z = np.einsum("sq,qtnk->tsnk", limits.weights, state).reshape(
            len(state[0]), len(slopes), -1
        )
        rows = np.flatnonzero(np.isfinite(limits.bound[: limits.grid_rows]))
        self.z, self.slopes, self.basis = z[:, rows], slopes[rows].round(12), market.case.germ.basis
        self.bound = limits.bound[rows]
        margin = limits.gamma[rows] * np.linalg.norm(self.z[..., 1:], axis=-1)
        self.firm_room = self.bound - self.z[..., 0] - margin

    def room(self, germ):
        """[step, episode, row]"""
        return self.bound - np.einsum("trk,etk->ter", self.z, self.basis(germ))

    def shares(self, room, rated_mw):
        """[(charge, discharge), ..., agent]"""
        share = room.clip(0) / (abs(self.slopes) @ rated_mw).clip(1e-50)
        harmed = np.array([self.slopes > 0, self.slopes < 0])
        return np.array([np.where(each, share[..., None], 1).min(-2).clip(0, 1) for each in harmed])

    def broken(self, germ, power_mw):
        """[step, episode, row]"""
        return power_mw @ self.slopes.T > self.room(germ) + 1e-7


def play(fleet, episodes, choose):
    simulator, rows = Simulator(fleet, episodes), []
    while not simulator.over:
        seen = simulator.observe()
        rows.append({"seen": seen} | simulator.act(choose(simulator))[1])
    assert_allclose(simulator.energy / fleet.capacity_mwh, 0.5, atol=1e-12)
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


@pytest.mark.parametrize(("seed", "agents"), [(0, 1), (1, 1), (2, 3), (3, 10)])
@pytest.mark.parametrize("wild", [False, True], ids=["drawn", "far beyond the drawn"])
def test_envelopes_costs_and_violations_follow_the_formula(seed, agents, wild):
    market, rng = random_market(seed), np.random.default_rng(seed)
    fleet = random_fleet(market, rng, agents, "observe")
    buses, rated = [each.prices.bus for each in fleet.prosumers], fleet.power_mw
    episodes = fleet.sampler("all").draw(rng, 3000)
    if wild:
        episodes = Episodes(episodes.day, episodes.germ * rng.uniform(-4, 4, episodes.germ.shape))
    grid = Grid(market, buses)
    firm = grid.shares(grid.firm_room, rated)
    charge, discharge = np.maximum(grid.shares(grid.room(episodes.germ), rated), firm[:, :, None])
    assert min(charge.min(), discharge.min()) < 0.9

    day = play(fleet, episodes, lambda simulator: rng.uniform(-1.5, 1.5, simulator.energy.shape))
    published = market.envelope(buses, rated)[0]
    assert_allclose(published, np.stack([-firm[1], firm[0]], -1) * rated[:, None], atol=1e-4)
    assert_allclose(fleet.envelope(episodes), [charge, discharge], atol=1e-4)
    for name, now, ahead in ("charge", charge, firm[0]), ("discharge", discharge, firm[1]):
        assert_allclose(day["seen"][..., fleet.layout[f"{name}_limit"]][..., 0], now, atol=1e-4)
        shown = day["seen"][2, 0, :, fleet.layout[f"firm_{name}"]].T
        assert_allclose(shown, np.pad(ahead[3:], [(0, 2), (0, 0)]), atol=1e-4)
    applied = day["power_mw"] / rated
    assert_allclose(
        day["cost"], np.maximum(applied - charge, -applied - discharge).clip(0), atol=1e-4
    )
    broken = grid.broken(episodes.germ, day["power_mw"]).any(axis=2)
    assert broken.any()
    assert_array_equal(day["violation"], broken[..., None].repeat(agents, axis=2))
    own = fleet.prosumers[-1].envelope(np.arange(STEPS)[:, None], episodes.germ.swapaxes(0, 1))
    assert_allclose(own, [charge[..., -1], discharge[..., -1]], atol=1e-4)


def with_normal_germ(case):
    if len(case.germ.variables) == 1:
        weights = case.demand.weights.dense(slice(None))[None, ..., :2]
        demand = replace(case.demand, weights=Weights.from_dense(weights))
        return replace(case, germ=germ_of(1, 1), demand=demand, margin="gaussian", risk=0.05)
    return None


def with_robust_margin(case):
    return replace(case, margin="robust", risk=0.2)


def harmful_days(seed, limits):
    """For each way to do harm: the worst limit's rate over the one that sampling allows, whether a
    limit broke although the germ left it its firm room, and the cost."""
    market = random_market(seed, (with_normal_germ, with_robust_margin)[seed % 2])
    rng, count, risk = np.random.default_rng(seed), 2000, market.case.risk
    fleet = random_fleet(market, rng, 10 - seed % 10, limits)
    grid = Grid(market, [each.prices.bus for each in fleet.prosumers])
    episodes = fleet.sampler("all").draw(rng, count)
    room, reach = grid.room(episodes.germ), abs(grid.slopes) @ fleet.power_mw
    weakest = np.argmin(np.where(reach > 0, room / reach.clip(1e-50), np.inf), axis=2)
    push = np.sign(grid.slopes)[weakest]
    for attack in [
        lambda simulator: push[simulator.step],
        # Make room first, and let the day's end force the harmful move.
        lambda simulator: -push[-1],
        lambda simulator: push[simulator.step] * (-1) ** (simulator.step + 1),
        lambda simulator: np.ones(simulator.energy.shape),
        lambda simulator: -np.ones(simulator.energy.shape),
    ]:
        day = play(fleet, episodes, attack)
        broken = grid.broken(episodes.germ, day["power_mw"])
        yield (
            broken.mean(axis=1).max() / (risk + 4 * np.sqrt(risk / count)),
            (broken & (room > grid.firm_room[:, None])).any(),
            day["cost"].sum(),
        )


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(n, marks=pytest.mark.slow) for n in range(4, 60))]
)
def test_agents_that_try_to_do_harm_break_no_limit_more_often_than_the_risk(seed):
    for rate, broke_firm_room, cost in harmful_days(seed, "enforce"):
        assert rate <= 1
        assert not broke_firm_room
        assert cost == 0


@pytest.mark.parametrize("seed", range(4))
def test_the_same_agents_do_harm_if_they_are_only_observed(seed):
    assert any(rate > 1 and broke and cost for rate, broke, cost in harmful_days(seed, "observe"))


def test_an_action_is_cut_to_the_envelope_and_then_to_its_corridor():
    env = gym.make("PLMP-Envelope-v0", efficiency=0.81)
    names = env.unwrapped.observation_names
    firm = env.unwrapped.market.envelope([10], 0.25)[71, :, 0, 1]
    for action in 1, -1:
        seen, charge = env.reset(seed=0, options={"day": 71})[0], 0.5
        for step in range(24):
            limit = seen[names.index("charge_limit" if action > 0 else "discharge_limit")]
            wanted = charge + (0.9 if action > 0 else -1 / 0.9) * 0.25 * limit
            ends = max(0, 0.5 - 0.9 * firm[step + 1 :].sum()), min(1, 0.5 + (23 - step) / 3.6)
            seen, charge = env.step([action])[0], np.clip(wanted, *ends)
            assert (seen[0] + 1) / 2 == pytest.approx(charge, abs=1e-6)
            assert seen in env.observation_space


def test_observing_changes_no_power_and_no_earlier_entry():
    plain, safe = gym.make("PLMP-ESS-v0", case="congestion"), gym.make("PLMP-Safe-v0")
    assert_array_equal(plain.reset(seed=1)[0], safe.reset(seed=1)[0][:49])
    costs = []
    for step in range(24):
        ours, theirs = (env.step([(-1.0) ** step]) for env in (safe, plain))
        assert_array_equal(ours[0][:49], theirs[0])
        assert theirs[4] == {key: ours[4][key] for key in theirs[4]}
        costs.append(ours[4]["cost"])
    assert 0 < max(costs) <= 1


def test_only_limits_within_reach_are_kept():
    fleet = gym.make("PLMP-Envelope-v0").unwrapped._spec
    assert fleet.envelopes._near.count.max() == 2


def test_mistakes_are_explained(reference_market):
    market = reference_market("congested")
    for buses, power_mw, message in [
        ([], 1, "one bus for each"),
        (10, 1, "list"),
        ([99], 1, "no supplied bus 99"),
        ([5, 10], [1, 2, 3], "3 values for 2"),
        ([5], 0, "above 0"),
    ]:
        with pytest.raises(PLMPError, match=message):
            market.envelope(buses, power_mw)
