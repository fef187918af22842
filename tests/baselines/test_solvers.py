"""The solvers on made-up offers, against cvxpy, brute force and quadrature."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss
from numpy.testing import assert_allclose
from scipy.special import ndtri

from baselines.solvers import integer, nodes, thresholds
from baselines.solvers.bellman import Bellman
from baselines.solvers.ceiling import ceiling
from baselines.solvers.curve import Curve, lattice_of_shares
from baselines.solvers.offer import Offer, Room
from baselines.solvers.piecewise import highest
from baselines.solvers.score_grid import ScoreGrid
from plmp_gym.envs.scenarios import LEVELS
from plmp_gym.envs.storage import Storage

STEPS = 6


def random_room(rng, storage, rows, parts=None):
    """An envelope that is often shut or wide open, around a firm one; in whole `parts` if given."""
    firm = rng.uniform(-0.3, 1, (2, STEPS)).clip(0)
    live = np.maximum(firm[..., None], rng.uniform(-0.3, 1.3, (2, STEPS, rows)).clip(0, 1))
    if parts:
        firm, live = (np.round(each * parts) / parts for each in (firm, live))
    corridor = np.stack(storage.corridor_within(*firm), axis=1)
    return Room(-live[1], live[0], corridor[1:, :1], corridor[1:, 1:]), corridor


def walk(storage, offers, shares):
    """The margin of a plan [step, row], after checking that no cut changes it."""
    state = np.full(shares.shape[1], 0.5)
    for step, share in enumerate(shares):
        state, applied = storage.move(step, state, share, offers[step].room)
        assert_allclose(applied, share, atol=1e-7)
    return offers.margin(storage, shares).sum(axis=0)


def on_fine_lattice(storage, offers, states, charges=None, node_sets=None):
    """The most that a plan over these states makes of one row's offers [step], less its charges."""
    value = np.zeros(len(states))
    for step in reversed(range(STEPS)):
        least, most, lowest, highest_state = offers[step].room
        share = storage.action_for(states - states[:, None])
        allowed = (share > least - 1e-9) & (share < most + 1e-9)
        allowed &= (states > lowest - 1e-9) & (states < highest_state + 1e-9)
        value = np.where(allowed, offers[step].margin(storage, share) + value, -np.inf).max(axis=1)
        if charges is not None:
            value -= np.interp(states, node_sets[step], charges[step])
    return value[len(states) // 2]


def test_the_sliding_maximum_is_that_of_a_dense_sampling():
    rng = np.random.default_rng(0)
    values, (start, stop) = rng.normal(size=(19, 4)), np.sort(rng.uniform(0, 18, (2, 60, 4)), 0)
    start[:20], stop[10:30] = np.floor(start[:20]), np.ceil(stop[10:30])
    stop[-5:] = start[-5:]
    for (point, row), found in np.ndenumerate(highest(values, start, stop)):
        tried = np.arange(19.0).clip(start[point, row], stop[point, row])
        assert found == pytest.approx(np.interp(tried, range(19), values[:, row]).max())


@pytest.mark.parametrize("impact", [None, 0.5, 300], ids=str)
@pytest.mark.parametrize("wear", [0, 0.4])
def test_thresholds_solve_the_convex_program(impact, wear):
    rng, storage = np.random.default_rng(1), Storage(1, 0.1, 1, wear, STEPS)
    # Equal prices and steps without any impact are the ties that a bisection must survive.
    price, room = rng.normal(size=(STEPS, 5)).round(), random_room(rng, storage, 5)[0]
    impacts = None if impact is None else impact * rng.integers(3, size=price.shape)
    offers = Offer(price, impact=impacts, room=room)
    shares, exact = thresholds.plan(storage, offers)
    share = cp.Variable(price.shape)
    state = 0.5 + storage.rise * cp.cumsum(share, axis=0)
    loss = cp.multiply(price, share) + wear * cp.abs(share)
    loss += 0 if impact is None else cp.multiply(impacts, share**2)
    limits = [share >= room.least, share <= room.most, state >= room.lowest, state <= room.highest]
    cp.Problem(cp.Minimize(cp.sum(loss)), limits).solve(cp.CLARABEL)
    assert exact.all()
    assert_allclose(walk(storage, offers, shares), -loss.value.sum(axis=0), atol=1e-6)
    assert_allclose(thresholds.first_share(storage, np.full(5, 0.5), offers), shares[0], atol=1e-9)


def test_with_losses_the_plan_is_the_best_or_is_known_not_to_be():
    rng, storage = np.random.default_rng(2), Storage(1, 0.1, 0.8, 0, STEPS)
    price, day_ahead = rng.normal(size=(STEPS, 8)), rng.normal(1, 4, size=(STEPS, 8))
    offers = Offer(price, day_ahead, room=random_room(rng, storage, 8)[0])
    shares, exact = thresholds.plan(storage, offers)
    rows = [offers.map(lambda each: np.broadcast_to(each, price.shape))[:, row] for row in range(8)]
    best = walk(storage, offers, np.stack([integer.plan(storage, row) for row in rows], axis=1))
    assert 0 < exact.sum() < 8
    assert_allclose(walk(storage, offers, shares)[exact], best[exact], atol=1e-7)
    brute = np.array([on_fine_lattice(storage, row, np.linspace(0, 1, 301)) for row in rows])
    assert (brute <= best + 1e-7).all()
    assert (brute > best - 0.1).all()


@pytest.mark.parametrize(("efficiency", "wear"), [(1, 0), (1, 0.3), (0.8, 0)])
def test_the_ceiling_is_never_below_a_plan_between_its_nodes(efficiency, wear):
    rng, storage = np.random.default_rng(3), Storage(1, 0.1, efficiency, wear, STEPS)
    room, corridor = random_room(rng, storage, 12, parts=40)
    offers = Offer(rng.normal(size=(STEPS, 12)), rng.normal(size=(STEPS, 12)), room=room)
    bellman = Bellman(storage, False, nodes.lattice(storage, corridor, 8))
    charges = [0.3 * rng.normal(size=(len(each), 12)) for each in bellman.nodes[:-1]]
    rows = offers.map(lambda each: np.broadcast_to(each, offers.price.shape))
    states = np.linspace(0, 1, 201)
    brute = [
        on_fine_lattice(storage, rows[:, row], states, [c[:, row] for c in charges], bellman.nodes)
        for row in range(12)
    ]
    gap = ceiling(bellman, offers, charges) - brute
    assert gap.min() > -1e-9
    assert gap.mean() < 0.3


def test_on_exact_nodes_the_ceiling_is_the_optimum():
    rng, storage = np.random.default_rng(4), Storage(1, 1 / 16, 1, 0.2, STEPS)
    bellman, offers = Bellman.create(storage, False), Offer(rng.normal(size=(STEPS, 6)))
    charges = [rng.normal(size=(len(each), 6)) for each in bellman.nodes[:-1]]
    for row, found in enumerate(ceiling(bellman, offers, charges)):
        own = Offer(offers.price[:, row], room=offers[:, row].room_until_midnight(storage))
        charged = [each[:, row] for each in charges]
        brute = on_fine_lattice(storage, own, np.linspace(0, 1, 41), charged, bellman.nodes)
        assert found == pytest.approx(brute)


def test_under_price_impact_values_keep_to_the_envelope():
    rng, storage = np.random.default_rng(5), Storage(1, 0.1, 1, 0.1, STEPS)
    room, corridor = random_room(rng, storage, 6)
    offers = Offer(rng.normal(size=(STEPS, 6)), impact=np.full((STEPS, 1), 0.5), room=room)
    bellman = Bellman(storage, False, nodes.lattice(storage, corridor, 128))
    start = bellman.values([offers[step, None] for step in range(STEPS)])[0]
    exact = walk(storage, offers, thresholds.plan(storage, offers)[0])
    assert_allclose([np.interp(0.5, bellman.nodes[0], row) for row in start.T], exact, atol=5e-3)


def test_a_curve_has_its_knees_just_short_of_the_jumps():
    edge = np.array([0.337, -0.71, 0.01, 5])

    def price_at(row, share):
        return share + 9 * np.sign(edge[row]) * (share / edge[row] > 1)

    curve = Curve.trace(lattice_of_shares(1), price_at, 4, jump=0.1)
    short = np.abs(edge[:3]) - np.abs(curve.knee.sum(axis=1)[:3])
    assert ((short > 0) & (short < 1e-3)).all()
    assert not curve.knee[3].any()
    share = np.linspace(-1, 1, 999)[:, None]
    assert (share * curve.at(share) >= share * price_at(np.arange(4), share) - 1e-12).all()


@pytest.mark.parametrize("correlation", [[0.9] * 6, [0.95, 0, -0.6, 0.5, 0.8, 0.3]], ids=str)
def test_the_grid_expects_what_the_next_scores_bring(correlation):
    rng, correlation = np.random.default_rng(6), np.array(correlation)
    slopes = rng.normal(size=(9, 6))
    grid = ScoreGrid.fitted(slopes.T @ slopes, correlation, 200)
    values, before = rng.normal(size=(3, len(grid.scores))), rng.normal(size=(1, 6))
    noise = rng.standard_normal((100_000, 6))
    for score, mean in (
        (correlation * before + np.sqrt(1 - correlation**2) * noise, grid.expected(values, before)),
        (noise, grid.expected_at_first(values)),
    ):
        found = grid.at(values, score)
        assert (np.abs(found.mean(axis=1) - mean[:, 0]) < 4 * found.std(axis=1) / 316).all()
    assert_allclose(grid.at(values, grid.scores), values, atol=1e-9)


def test_the_drawn_levels_leave_the_expectation_exact_to_a_millionth():
    grid = ScoreGrid.fitted(np.ones((1, 1)), np.zeros(1), 40)
    values = np.abs(grid.scores.T - hermegauss(5)[0][:, None])
    levels = ndtri((np.arange(LEVELS) + 0.5) / LEVELS)[:, None]
    exact = grid.expected(values, levels[:1])[:, 0]
    assert_allclose(grid.at(values, levels).mean(axis=1), exact, atol=3e-6)
