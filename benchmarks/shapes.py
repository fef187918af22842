"""Oberrhein with many units, and with voltage and flow limits that bind."""

from dataclasses import replace
from functools import cache

import numpy as np

import plmp_gym
from plmp_gym import Case
from plmp_gym.case.distributions import Variable
from plmp_gym.case.germ import Germ
from plmp_gym.case.model import Demand, Generator, Plant
from plmp_gym.case.weights import Weights


@cache
def oberrhein() -> Case:
    return plmp_gym.load_case("oberrhein")


def with_generators(count: int, seed: int = 0, band: tuple[float, float] = (0.973, 1.035)) -> Case:
    """The case's own generator and more at random buses, 20 MW in all, each with a range of Q."""
    case, rng = oberrhein(), np.random.default_rng(seed)
    buses = case.feeder.buses[case.feeder.parent[case.feeder.bus_node] >= 0]
    generators = [replace(case.generators[0], q_mvar=(-1, 1))]
    for bus in rng.choice(buses, count - 1, replace=count > len(buses)).tolist():
        size = 16 / count * rng.uniform(0.5, 1.5)
        costs = rng.uniform([2, 2, 20], [20, 50, 200]).tolist()
        generators.append(Generator(bus, (0, size), (-size / 3, size / 3), *costs))
    return replace(case, generators=tuple(generators), voltage_pu=band)


def with_variables(case: Case, count: int) -> Case:
    """The groups are split into parts along the feeders, each with a variable of its own."""
    demand, old = case.demand, case.demand.weights
    germ = Germ(tuple(Variable.create(f"part {i}", "normal", (0, 1), 1) for i in range(count)), 1)
    uncertain = np.flatnonzero(old.term > 0)
    entry = uncertain[np.arange(count) * len(uncertain) // count]
    group, inside = old.group[entry], np.zeros((count, len(case.feeder)))
    for each in np.unique(group):
        parts = np.flatnonzero(group == each)
        nodes = np.arange(len(case.feeder))
        inside[parts[nodes * len(parts) // len(nodes)], nodes] = 1
    mean = np.array([np.flatnonzero((old.group == each) & (old.term == 0))[0] for each in group])
    weights = Weights(
        old.series,
        group=np.tile(np.arange(count), 2),
        term=np.append(np.zeros(count, int), 1 + np.arange(count)),
        column=old.column[np.append(mean, entry)],
        factor=np.append(old.factor[mean], 2 * old.factor[entry]),
        groups=count,
        terms=count + 1,
    )
    names = tuple(f"part {i}" for i in range(count))
    p_mw, q_mvar = demand.p_mw[group] * inside, demand.q_mvar[group] * inside
    return replace(case, germ=germ, demand=Demand(names, p_mw, q_mvar, weights, np.zeros(count)))


def in_quarters(case: Case) -> Case:
    """Each hour as four steps."""
    weights = replace(case.demand.weights, series=case.demand.weights.series.repeat(4, axis=1))
    slack = replace(case.slack, linear=case.slack.linear.repeat(4, axis=1))
    return replace(case, demand=replace(case.demand, weights=weights), slack=slack, step_minutes=15)


def curtailable(scale: float = 4) -> Case:
    """Every PV plant is several times its size, and can be curtailed."""
    case = oberrhein()
    demand, group = case.demand, case.demand.names.index("pv 1")
    factor = np.where(np.arange(len(demand.names)) == group, scale, 1)[:, None]
    demand = replace(demand, p_mw=factor * demand.p_mw, q_mvar=factor * demand.q_mvar)
    p_mw, q_mvar = (
        -demand.p_mw[group, case.feeder.bus_node],
        -demand.q_mvar[group, case.feeder.bus_node],
    )
    plants = tuple(
        Plant(int(case.feeder.buses[i]), p_mw[i], q_mvar[i], group, group, 30, 20, 20)
        for i in np.flatnonzero(p_mw > 0)
    )
    return replace(case, demand=demand, curtailable=plants)
