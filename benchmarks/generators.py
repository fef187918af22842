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


def with_generators(count: int, seed: int = 0, band=(0.973, 1.035)) -> Case:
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
    """Each group is split into parts along the feeders, and each part has a variable of its own."""
    demand, parts = case.demand, count // 3
    germ = Germ(tuple(Variable.create(f"part {i}", "normal", (0, 1), 1) for i in range(count)), 1)
    old = demand.weights.dense(slice(None)).reshape(case.days, case.steps, len(demand.names), -1)
    part_of_node = np.arange(len(case.feeder)) * parts // len(case.feeder)
    group, part = np.divmod(np.arange(count), parts)
    inside = part_of_node == part[:, None]
    new = np.zeros((case.days, case.steps, count, count + 1))
    new[..., 0] = old[:, :, group, 0]
    new[:, :, range(count), range(1, count + 1)] = 2 * old[:, :, group, 1:].sum(axis=3)
    names = tuple(f"part {i}" for i in range(count))
    p_mw, q_mvar = demand.p_mw[group] * inside, demand.q_mvar[group] * inside
    demand = Demand(names, p_mw, q_mvar, Weights.from_dense(new), np.zeros(count))
    return replace(case, germ=germ, demand=demand)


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
