"""Made-up stages of six steps, and their optimum by brute force."""

import numpy as np
from numpy.testing import assert_allclose

from baselines.solvers.state_grid import Resolution, state_grid
from plmp_gym.problem import (
    Bounds,
    Dynamics,
    Kink,
    Stage,
    StageCost,
    feasible_range,
    map_arrays,
    transition,
    unstack,
)

STEPS = 6
IDEAL = Dynamics.create(1.0, 0.0, 0.4, 0.4)
LOSSY = Dynamics.create(1.0, 0.0, 0.36, 0.45)
LEAKY = Dynamics.create(0.95, 0.01, 0.36, 0.45)


def random_stages(rng, dynamics, rows, kinks=(), cells=8, parts=None, impact=None):
    """Stages [step, row] and a state grid, under an envelope that is often shut or wide open.

    Its shares are in whole `parts` if given. Each of the `kinks` is "wear", "fee" or "concave".
    """
    firm = rng.uniform(-0.3, 1, (2, STEPS)).clip(0)
    if dynamics is LEAKY:
        firm[0] = firm[0].clip(0.3)
    live = np.maximum(firm[..., None], rng.uniform(-0.3, 1.3, (2, STEPS, rows)).clip(0, 1))
    if parts:
        firm, live = (np.round(each * parts) / parts for each in (firm, live))
    edges = np.array([[0.0] * (STEPS - 1) + [0.5], [1.0] * (STEPS - 1) + [0.5]])
    lowest, highest = feasible_range(dynamics, Bounds(-firm[1], firm[0], *edges))
    firm_stages = Stage(dynamics, Bounds(-firm[1], firm[0], lowest, highest), StageCost(0.0))
    grid = state_grid(unstack(firm_stages, STEPS), 0.5, Resolution(cells), discrete=False)

    at = rng.integers(-8, 9, (2, STEPS, rows)) / 10
    known = {"wear": Kink(0.0, 0.3, 0.3), "fee": Kink(at[0], 0.8, -0.1)}
    known["concave"] = Kink(at[1], -0.5, 0.0)
    price = rng.normal(size=(STEPS, rows))
    cost = StageCost(price, tuple(known[name] for name in kinks), impact=impact)
    bounds = Bounds(-live[1], live[0], lowest[:, None], highest[:, None])
    return Stage(dynamics, bounds, cost), grid


def row_of(stages, row):
    shape = stages.cost.price.shape
    return map_arrays(lambda values: np.broadcast_to(values, shape)[:, row], stages)


def profit_of(stages, actions):
    """That of a plan [step, row], after checking that no bound changes it."""
    soc = np.full(actions.shape[1], 0.5)
    for step, action in enumerate(actions):
        soc, applied = transition(*stages.select(step)[:2], soc, action)
        assert_allclose(applied, action, atol=1e-6)
    return stages.cost.profit(actions).sum(axis=0)


def brute_force(stages, count, penalties=None, grid=None):
    """The most that a plan over so many even states makes of stages [step], less its penalties."""
    states = np.linspace(0, 1, count)
    value = np.zeros(count)
    for step in reversed(range(STEPS)):
        dynamics, (least, most, lowest, highest), cost = stages.select(step)
        action = dynamics.action_for(states - dynamics.idle(states)[:, None])
        allowed = (action > least - 1e-9) & (action < most + 1e-9)
        allowed &= (states > lowest - 1e-9) & (states < highest + 1e-9)
        value = np.where(allowed, cost.profit(action) + value, -np.inf).max(axis=1)
        if penalties is not None:
            value -= np.interp(states, grid[step], penalties[step])
    return value[count // 2]
