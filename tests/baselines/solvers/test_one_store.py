"""The fast methods for one store against the general ones, on random stages."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from baselines.hindsight import by_horizon, outcomes_in
from baselines.solvers import foresight
from baselines.solvers.problem import Problem
from baselines.solvers.program import Program
from plmp_gym.envs.spec import EnvironmentSpec
from tests.devices.builders import random_options, small_market


def random_problem(seed, count=4):
    """Half are within an envelope."""
    market = small_market()
    options = random_options(seed, market.case) | {"limits": ["ignore", "enforce"][seed % 2]}
    spec = EnvironmentSpec.of_one(market, None, False, days=1, **options)
    episodes = spec.sampler([1]).draw(np.random.default_rng(seed), count)
    ((_, horizon),) = by_horizon(spec, episodes)
    return spec, horizon, np.ascontiguousarray(outcomes_in(spec, episodes)[..., 0])


def cost_of(stages, outcomes, power):
    meter = outcomes["own_load"] + power
    price = np.where(meter > 0, stages["buy"], stages["sell"]) + outcomes["price"]
    return (stages["hours"] * (price * meter + stages["wear_cost"] * np.abs(power))).sum(axis=-1)


@pytest.mark.parametrize("seed", range(20))
def test_the_polyline_plans_as_well_as_the_program(seed):
    _, horizon, known = random_problem(seed)
    stages = horizon.one_store
    start = horizon.initial.repeat(len(known))
    fast, *_ = foresight.plan(stages, 0.0, known, start)
    program = Program(horizon.stages, horizon.salvage)
    general = np.array([program.solve(each, horizon.initial).power[:, 0] for each in known])
    assert_allclose(cost_of(stages, known, fast), cost_of(stages, known, general), atol=1e-5)
    now, later = known[:, 0].copy(), known[:, 1:].copy()
    first = foresight.first_powers(stages, 0.0, later, np.arange(len(known)), now, start)
    assert_allclose(first, fast[:, 0], atol=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_a_backup_is_the_value_of_the_best_power_and_no_other_is_better(seed):
    spec, horizon, known = random_problem(seed)
    rng = np.random.default_rng(seed)
    recursion = Problem(spec.prosumers[0]).recursion(horizon, 16, discrete=False)
    others = np.tile(np.linspace(-1, 1, 101) * spec.power_mw, (len(known), 1))
    for step, outcomes in enumerate(known.T):
        after = rng.normal(size=(len(known), len(recursion.grid[step + 1])))
        values = recursion.backup(step, after, outcomes)
        for state in rng.integers(values.shape[1], size=3):
            decision = (
                step,
                np.full(len(known), recursion.grid[step][state]),
                outcomes,
                after,
                None,
            )
            best = recursion.best_powers(*decision, tie=0.0)
            q = recursion.action_values(*decision, np.column_stack([best, others]))
            assert_allclose(q[:, 0], values[:, state], atol=1e-7)
            assert_allclose(q.max(axis=1), values[:, state], atol=1e-7)


@pytest.mark.parametrize("seed", range(10))
def test_with_linear_penalties_the_inner_problem_is_the_programs(seed):
    _, horizon, known = random_problem(seed, count=1)
    stages = horizon.one_store
    slope = np.random.default_rng(seed).normal(0, 30, len(stages))
    points = np.tile([0, stages["energy_max"].max() + 1], (len(stages), 1))
    before_step = np.append(0, slope[:-1])[:, None] * points
    penalties = before_step[None].astype(np.float32)
    found = foresight.penalised_optimum(stages, known, horizon.initial.item(), points, penalties)

    slope[-1] = 0
    program = Program(horizon.stages, horizon.salvage)
    plan = program.solve(known[0], horizon.initial, energy_cost=slope[:, None])
    saved = cost_of(stages, known, stages["uncontrolled"]) - cost_of(
        stages, known, plan.power[:, 0]
    )
    assert_allclose(found, saved - slope @ plan.energy[:, 0], rtol=1e-4, atol=1e-3)
