"""Seeded random cases, built directly as arrays, with limits drawn so that several bind."""

from dataclasses import replace
from functools import cache

import numpy as np

from plmp_gym.case.distributions import Variable
from plmp_gym.case.feeder import Feeder
from plmp_gym.case.germ import Germ
from plmp_gym.case.model import Case, Demand, Generator, Plant, RealTimePrice, Slack
from plmp_gym.case.weights import Weights
from plmp_gym.market.network.limits import Limits
from plmp_gym.market.network.lindistflow import grid_state
from plmp_gym.market.solver import fast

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
        demand=Demand(
            ("load 1", "load 2", "pv 1"), p_mw, q_mvar, Weights.from_dense(shape), np.zeros(groups)
        ),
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


def hard_case(seed, steps=3, max_buses=40):
    """10 to 30 generators whose costs tie, under limits that are 0.01% from infeasible."""
    case, rng = random_case(seed, steps, max_buses), np.random.default_rng([seed, 1])
    count, slack = rng.integers(10, 31), case.slack
    costs = [
        {"linear": 60.0, "quadratic": 20.0, "variance": 50.0},
        {"linear": 40.0, "quadratic": 0.0, "variance": 0.0},
        {"linear": 0.0, "quadratic": 0.0, "variance": 0.0},
        {"linear": slack.linear, "quadratic": slack.quadratic, "variance": slack.variance},
        {"linear": slack.linear, "quadratic": 0.0, "variance": 0.0},
    ]
    kinds = rng.choice(costs, rng.integers(1, 4))
    generators = [random_generator(rng, case.feeder, 4 / count) for _ in range(count)]
    case = replace(case, generators=tuple(replace(g, **rng.choice(kinds)) for g in generators))
    tight = np.where(rng.random(len(case.feeder)) < 0.3, 0.3, 1) * case.feeder.rating_mva
    band = (0.95, 1.05) if rng.random() < 0.5 else (0.99, 1.01)
    return barely_feasible(
        replace(case, feeder=replace(case.feeder, rating_mva=tight), voltage_pu=band)
    )


def barely_feasible(case, room=1e-4):
    """Each limit that cannot be kept is set to what its worst step needs, and `room` more."""
    limits, widened = Limits(case), fast.solve(case).widened
    needed = limits.bound.copy()
    size = limits.size(widened.row)
    np.maximum.at(needed, widened.row, needed[widened.row] + widened.excess + room * size)
    needed, bound = (
        z[: limits.grid_rows].reshape(-1, limits.nodes) for z in (needed, limits.bound)
    )
    fed = case.feeder.parent >= 0
    low, high = np.sqrt([-needed[1, fed].max(), needed[0, fed].max()])
    rating = case.feeder.rating_mva.copy()
    rating[fed] *= (needed[2:, fed] / bound[2:, fed]).max(axis=0) * case.voltage_pu[0] / low
    return replace(case, feeder=replace(case.feeder, rating_mva=rating), voltage_pu=(low, high))


def flexible_case(seed, steps=3, max_buses=25):
    """A random case with curtailable PV, generators that follow columns, and `"relax"`."""
    case, rng = random_case(seed, steps, max_buses), np.random.default_rng([seed, 2])
    demand, shape = case.demand, case.demand.weights.dense(slice(None))
    shape[0, 2] = 0  # The first step is at night.
    sunny = np.flatnonzero(demand.p_mw[2])
    p_mw, q_mvar = demand.p_mw.copy(), demand.q_mvar.copy()
    p_mw[2] *= 3
    q_mvar[2] = rng.choice([0, 0.3, -0.3]) * p_mw[2]
    costs = rng.uniform([-60, 5, 10], [60, 200, 500]) * (rng.random(3) > 0.3)
    plants = [
        Plant(int(case.feeder.buses[node]), -p_mw[2, node], -q_mvar[2, node], 2, 2, *costs)
        for node in sunny[rng.random(len(sunny)) < 0.7]
    ]
    generators = [
        replace(
            each,
            p_mw=(
                each.p_mw[0],
                np.maximum(each.p_mw[1] * rng.uniform(-0.5, 1.5, (1, steps)), each.p_mw[0]),
            ),
            linear=each.linear * rng.uniform(0, 1.5, (1, steps)),
        )
        for each in case.generators
    ]
    return replace(
        case,
        demand=replace(demand, p_mw=p_mw, q_mvar=q_mvar, weights=Weights.from_dense(shape[None])),
        generators=tuple(generators),
        curtailable=tuple(plants),
        infeasible="relax",
    )


def with_uncertain_price(case, seed):
    """The upstream price follows a variable of its own, or one that the demand shares."""
    rng = np.random.default_rng([seed, 3])
    germ, weights = case.germ, case.demand.weights
    variable = 0
    if seed % 3:
        variable = len(germ.variables)
        wider = germ_of(variable + 1, germ.degree)
        places = np.array([wider.terms.index(term) for term in germ.terms])
        germ, weights = wider, replace(weights, term=places[weights.term], terms=len(wider.terms))
    std = rng.uniform(2, 60, case.slack.linear.shape)
    return replace(
        case,
        germ=germ,
        demand=replace(case.demand, weights=weights),
        slack=replace(case.slack, real_time=RealTimePrice(germ.term(variable, 1), std)),
    )


def one_bus_case(days, steps, generators=()):
    """No lines and no demand, under an uncertain upstream price."""
    rng = np.random.default_rng(0)
    nothing = np.zeros((1, 1))
    weights = Weights.from_dense(np.ones((days, steps, 1, 2)) * [1, 0])
    real_time = RealTimePrice(1, rng.uniform(10, 60, (days, steps)))
    return replace(
        random_case(0),
        name="one bus",
        feeder=random_feeder(rng, 1),
        germ=germ_of(1, 1),
        demand=Demand(("constant",), nothing, nothing, weights, np.zeros(1)),
        slack=Slack(rng.normal(40, 30, (days, steps)), 0.0, 0.0, real_time),
        generators=generators,
        step_minutes=1440 // steps,
        default_bus=0,
    )
