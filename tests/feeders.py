"""Seeded random cases, built directly as arrays, with limits drawn so that several bind."""

from dataclasses import replace
from functools import cache

import numpy as np

from plmp_gym.case.distributions import Variable
from plmp_gym.case.feeder import Feeder
from plmp_gym.case.germ import Germ
from plmp_gym.case.model import Case, Demand, Generator, Slack
from plmp_gym.market.lindistflow import grid_state

LAWS = [("normal", (0, 1)), ("beta", (5, 2)), ("gamma", (3, 1)), ("uniform", (0, 1))]


@cache
def germ_of(variables, degree):
    laws = enumerate(LAWS[:variables])
    return Germ(tuple(Variable.create(f"xi{i}", *law, degree) for i, law in laws), degree)


def random_feeder(rng, nodes):
    parent, path = [-1], [0]
    second_root = rng.integers(2, nodes) if nodes > 6 and rng.random() < 0.25 else None
    for node in range(1, nodes):
        if node == second_root:
            path = []
        elif rng.random() < 0.3:
            path = path[: rng.integers(1, len(path) + 1)]
        parent.append(path[-1] if path else -1)
        path.append(node)
    parent = np.array(parent)
    fed = parent >= 0
    return Feeder(
        buses=np.arange(nodes) * 3,
        bus_node=np.arange(nodes),
        coordinates=np.full((nodes, 2), np.nan),
        parent=parent,
        resistance=fed * rng.uniform(0.5, 2, nodes),
        reactance=fed * rng.uniform(0.3, 2, nodes),
        ratio=np.where(fed & (rng.random(nodes) < 0.05), rng.uniform(0.99, 1.01, nodes), 1),
        rating_mva=np.full(nodes, np.inf),
        branch_name=np.array([f"line {3 * up}-{3 * node}" for node, up in enumerate(parent)]),
        shunt=np.zeros(nodes, complex),
        slack_voltage_pu=np.ones(nodes),
    )


def random_generator(rng, feeder, size_mw):
    def maybe(value):
        return value * (rng.random() > 0.15)

    reactive = size_mw * rng.uniform(0.02, 0.5) * (rng.random() < 0.5)
    return Generator(
        bus=int(rng.choice(feeder.buses[1:])),
        p_mw=(-size_mw * (rng.random() < 0.4), size_mw * rng.uniform(0.3, 1)),
        q_mvar=(-reactive, reactive),
        linear=rng.uniform(20, 110),
        quadratic=maybe(rng.uniform(5, 200)),
        variance=maybe(rng.uniform(10, 500)),
    )


def random_case(seed, steps=3, max_buses=60):
    rng = np.random.default_rng(seed)
    nodes, groups = rng.integers(2, max_buses + 1), 3
    feeder, germ = random_feeder(rng, nodes), germ_of(rng.integers(1, 4), rng.integers(1, 4))
    p_mw = rng.uniform(0, 1, (groups, nodes)) * (rng.random((groups, nodes)) < 0.7)
    p_mw *= np.array([[1], [1], [-rng.choice([0.5, 4])]]) * 8 / nodes
    shape = np.zeros((1, steps, groups, len(germ.terms)))
    shape[..., 0] = rng.uniform(0.5, 1, (steps, groups))
    for group in range(groups):
        for degree in range(1, germ.degree + 1):
            k = germ.term(group % len(germ.variables), degree)
            shape[:, :, group, k] = shape[:, :, group, 0] * rng.uniform(0.03, 0.15) / degree**2
    q_mvar = 0.3 * np.maximum(p_mw, 0)

    # Set the limits near what the grid carries without generators.
    z = np.einsum("qng,tgk->qntk", grid_state(feeder, np.stack([p_mw.T, q_mvar.T])), shape[0])
    reach = (np.abs(z[..., 0]) + 1.645 * np.linalg.norm(z[..., 1:], axis=-1)).max(axis=2)
    weakest = int(feeder.buses[reach[0].argmax()])
    generators = [random_generator(rng, feeder, 5) for _ in range(rng.integers(0, 5))]
    generators[:1] = [replace(first, bus=weakest) for first in generators[:1]]
    relieved = feeder.sum_behind(np.isin(feeder.buses, [g.bus for g in generators]) * 1.0) > 0
    tight = relieved & (rng.random(nodes) < 0.4)
    factor = np.where(tight, rng.uniform(0.8, 1.2, nodes), rng.uniform(1.45, 3, nodes))
    rating = np.maximum(np.sqrt(2) * reach[1:].max(axis=0) / 0.95, 0.5) * factor
    impedance = rng.uniform(0.08, 0.15 if generators else 0.1) / max(reach[0].max(), 1e-3)
    feeder = replace(
        feeder,
        resistance=feeder.resistance * impedance,
        reactance=feeder.reactance * impedance,
        rating_mva=np.where(feeder.parent < 0, np.inf, rating),
    )
    quadratic, variance = rng.uniform([5, 10], [30, 200]) * (rng.random(2) > 0.1)
    robust = rng.random() < 0.25
    return Case(
        name=f"random {seed}",
        feeder=feeder,
        germ=germ,
        demand=Demand(("load 1", "load 2", "pv 1"), p_mw, q_mvar, shape, np.zeros(groups)),
        slack=Slack(rng.uniform(20, 70, (1, steps)), quadratic, variance),
        generators=tuple(generators),
        base_mva=10.0,
        risk=0.2 if robust else 0.05,
        margin="robust" if robust else "gaussian",
        voltage_pu=(0.95, 1.05),
        flow_limit=str(rng.choice(["box", "polygon", "paper"])),
        start="2025-01-01T00:00:00",
        step_minutes=1440 // steps,
        example_day=0,
        default_bus=int(feeder.buses[-1]),
    )
