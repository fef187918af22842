"""Small markets, and playing them without `compare`."""

import numpy as np

import plmp_gym
from baselines.bound import Bound
from baselines.hindsight import equilibrium
from baselines.rollout import follow, roll_out
from plmp_gym.envs.actions import to_shares
from tests import DATA

BETA = {"distribution": "beta", "alpha": 5, "beta": 2}
NORMAL = {"distribution": "normal"}
OSQP = {"solver": "OSQP", "eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 200_000}
"""Arguments of cvxpy's `solve`. The baselines use other solvers, so this one is independent."""


def market_of(germ, steps=24, **overrides):
    """The plain reference case, with a group of loads for each variable, up to six."""
    loads = [
        {"buses": [bus], "profile": ["shops", "homes"][bus % 2], "germ": name, "spread": 0.15}
        for bus, name in enumerate(germ, 1)
    ]
    loads[-1]["buses"] = list(range(len(germ), 7))
    pv = [{"buses": [2, 4, 6], "profile": "solar"}]
    case = plmp_gym.load_case(
        DATA / "reference/plain/case.toml",
        germ=germ,
        load=loads,
        pv=pv,
        step_minutes=1440 // steps,
        **overrides,
    )
    return plmp_gym.clear(case, cache=False)


def draw(fleet, count, day=0, seed=0):
    days = np.resize(day, count)
    return fleet.sampler("all").draw(np.random.default_rng(seed), count, {"day": days})


def played(kind, fleet, episodes):
    policy = kind(fleet)
    if hasattr(policy, "begin_episodes"):
        policy.begin_episodes(episodes.day)

    def choose(simulator):
        actions = policy.predict(simulator.observe()[:, 0])[0]
        return to_shares(actions, len(episodes), fleet.discrete).reshape(len(episodes), -1)

    return roll_out(fleet, episodes, choose)


def in_hindsight(fleet, episodes, plan=equilibrium):
    return follow(fleet, episodes, plan(fleet, episodes))


def penalised(fleet, episodes, *energies, with_bound=True):
    """[episode] The bound, and the penalty on each path [step, episode, device] of the energy."""
    bound = Bound(fleet)
    found = np.zeros((1 + len(energies), len(episodes)))
    for penalties in bound.penalties(episodes):
        if with_bound:
            found[0, penalties.members] = bound.optimum(episodes, penalties)
        for row, energy in enumerate(energies, 1):
            own = energy[:, penalties.members].swapaxes(0, 1)
            found[row, penalties.members] = penalties.along(own)
    return found


def profit(record):
    return record.profit.sum(axis=(0, 2))


def error(values):
    """Four standard errors of the mean."""
    return 4 * values.std() / np.sqrt(len(values))
