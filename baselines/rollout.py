"""Rollouts: given episodes, run in the simulator under a policy or a fixed plan."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from baselines.hindsight import Plans
from plmp_gym.arrays import BoolArray, FloatArray
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.simulator import Simulator
from plmp_gym.envs.spec import EnvironmentSpec


class Rollout(NamedTuple):
    """Each [step, episode, agent], or None where the environment does not report it."""

    profit: FloatArray
    delta_price: FloatArray
    power_mw: FloatArray
    energy_mwh: FloatArray
    """These two are [step, episode, device], and the energy is that after the step."""
    cost: FloatArray | None
    violation: BoolArray | None
    bill: FloatArray | None
    uncontrolled_bill: FloatArray | None
    meter_mw: FloatArray | None
    curtailed_mw: FloatArray | None
    excess_mw: FloatArray | None

    @classmethod
    def join(cls, rollouts: Sequence["Rollout"]) -> "Rollout":
        """The episodes of one after those of another."""
        if len(rollouts) == 1:
            return rollouts[0]
        return _gather(rollouts, partial(np.concatenate, axis=1))


def roll_out(
    spec: EnvironmentSpec, episodes: Episodes, choose: Callable[[Simulator], FloatArray]
) -> Rollout:
    """`choose` gives the shares of rated power [episode, device] at each step."""
    return _run(spec, episodes, lambda simulator: simulator.act(choose(simulator)))


def replay(spec: EnvironmentSpec, episodes: Episodes, power_mw: FloatArray) -> Rollout:
    """Ask for powers [step, episode, device], which no ramp limit holds back."""
    unramped = spec if spec.ramp_limit is None else EnvironmentSpec(spec.prosumers)
    return roll_out(unramped, episodes, lambda simulator: power_mw[simulator.step] / spec.power_mw)


def follow(spec: EnvironmentSpec, episodes: Episodes, plans: Plans) -> Rollout:
    """Settle plans as they stand. What a better plan might gain counts in the last step."""
    power, energy, curtailed, shortfall = plans
    if energy is None or curtailed is None or shortfall is None:
        return replay(spec, episodes, power.swapaxes(0, 1))

    def settle(simulator: Simulator) -> tuple[Any, dict[str, Any]]:
        step = simulator.step
        return simulator.settle(energy[:, step], power[:, step], curtailed[:, step])

    rollout = _run(spec, episodes, settle)
    rollout.profit[-1, :, 0] += shortfall
    return rollout


def _run(
    spec: EnvironmentSpec,
    episodes: Episodes,
    step: Callable[[Simulator], tuple[Any, dict[str, Any]]],
) -> Rollout:
    simulator = Simulator(spec, episodes)
    steps = []
    while not simulator.over:
        _, info = step(simulator)
        info["energy_mwh"] = simulator.energy
        if "bill" in info:
            info["uncontrolled_bill"] = simulator.uncontrolled.bill + 0 * info["bill"]
            info["meter_mw"] = simulator.meter_mw
        steps.append([info.get(name) for name in Rollout._fields])
    return _gather(steps, np.array)


def _gather(parts: Sequence[Sequence[object]], join: Callable[..., FloatArray]) -> Rollout:
    fields = zip(*parts, strict=True)
    return Rollout._make(None if values[0] is None else join(values) for values in fields)
