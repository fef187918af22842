"""Small markets for figures, usual and odd."""

from dataclasses import replace
from functools import cache

import numpy as np

import plmp_gym
from plmp_gym.case.weights import Weights
from tests import DATA
from tests.feeders import random_case, random_feeder


@cache
def reference(name):
    return plmp_gym.clear(DATA / "reference" / name / "case.toml", cache=False)


@cache
def example_day(name):
    case = plmp_gym.load_case(name)
    return plmp_gym.clear(case.select_days(case.example_day, case.example_day + 1), cache=False)


def unlimited(buses, steps=24, spread=1.0):
    """A random grid with no generators, ratings or coordinates."""
    case, feeder = random_case(0, steps), random_feeder(np.random.default_rng(0), buses)
    feeder = replace(
        feeder,
        resistance=feeder.resistance * 1e-3,
        reactance=feeder.reactance * 1e-3,
        ratio=np.ones(buses),
    )
    shape = case.demand.weights.to_dense()
    shape[..., 1:] *= spread
    p_mw = np.outer([1, 0.5, -0.3], np.ones(buses)) / buses
    demand = replace(case.demand, p_mw=p_mw, q_mvar=0.3 * p_mw, weights=Weights.from_dense(shape))
    case = replace(case, feeder=feeder, demand=demand, generators=(), default_bus=3)
    return plmp_gym.clear(case, cache=False)


@cache
def some_days(name, days):
    return plmp_gym.clear(plmp_gym.load_case(name).select_days(0, days), cache=False)
