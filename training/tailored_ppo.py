"""Tailored PPO: SB3's loop and clipped loss, with advantages that hold little of the prices' noise.

The critic W_t values the post-decision state of step t, and H_t is the same value had the state of
charge stayed as it was. Neither has seen the next price. With the temporal differences

    δ_t = r_{t+1} + W_{t+1} − W_t,        D_t = Σ_k λ^k · δ_{t+k}

the critic's target is W_t + D_t, and the advantage is r_t + W_t + λ·D_t − H_t, less a baseline.

Several copies play each episode, on common random numbers. What a later price brings to all of
them is no effect of their actions, so δ is centred over the copies. The baseline is the other
copies' advantage, weighted by how near their state of charge is.

A bill pays the whole price, so most of W is the stored energy at its usual price. There, r gains
that price times the change in stored energy: potential-based shaping, which keeps the best policy
and leaves the critic only the rest to learn.
"""

from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode
from scipy.linalg import block_diag
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from baselines.weights.policy_file import Layers
from plmp_gym.arrays import FloatArray
from plmp_gym.envs.layout import Layout
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.envs.scenarios import Episodes, Sampler, Split
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.envs.vector import SpecVectorEnv
from training.networks import CHARGE, StoragePolicy

_KERNEL_WIDTH = 0.2
"""Copies whose observed states of charge are this close have much the same choice."""
_SHRINKAGE = 0.1
_LEAST_WEIGHT = 0.03
_PLATEAU = 1.5
"""About twice the starting noise of an action."""


class RepeatedEpisodes(SpecVectorEnv):
    """Common random numbers: each drawn episode is played by `copies` copies side by side."""

    def __init__(
        self, spec: EnvironmentSpec, episodes: int, copies: int, split: Split = "train"
    ) -> None:
        super().__init__(spec, episodes * copies, split, AutoresetMode.DISABLED)
        self._sampler = _RepeatingSampler(self._sampler, copies)  # type: ignore[assignment]


class _RepeatingSampler:
    def __init__(self, sampler: Sampler, copies: int) -> None:
        self._sampler = sampler
        self._copies = copies

    def draw(
        self, rng: np.random.Generator, count: int, options: dict[str, Any] | None = None
    ) -> Episodes:
        drawn = self._sampler.draw(rng, count // self._copies, options)
        return drawn[np.arange(count) // self._copies]


class SplitAction(VecEnvWrapper):
    """The power is a charging less a discharging action, which give full power at `ramp`.

    So holding has a probability of its own, as full power has, and each has its own threshold
    price. The best power also often lies at a kink of the stage cost, such as where the meter
    reads zero or the price jumps.
    If the observation shows one, each half pauses there over a range of `_PLATEAU`:

        power = min(action / ramp, kink) + max(action − _PLATEAU, 0) / ramp
    """

    def __init__(self, envs: VecEnv, ramp: float, kinks: FloatArray | None = None) -> None:
        """`kinks` [feature, half] turns an observation into each kink's share of rated power."""
        top = ramp if kinks is None else ramp + _PLATEAU
        super().__init__(envs, action_space=Box(0, top, (2,), np.float32))
        self._ramp = ramp
        self._kinks = kinks

    def reset(self) -> VecEnvObs:
        self._observations = self.venv.reset()
        return self._observations

    def step_async(self, actions: FloatArray) -> None:
        self.venv.step_async(self.power(self._observations, actions))

    def step_wait(self) -> VecEnvStepReturn:
        result = self.venv.step_wait()
        self._observations = result[0]
        return result

    def power(self, observations: Any, halves: FloatArray) -> FloatArray:
        """[copy] As a share of the rated power, from clipped actions [copy, half]."""
        if self._kinks is not None:
            kink = np.maximum(observations @ self._kinks, 0) * self._ramp
            halves = np.minimum(halves, kink) + np.maximum(halves - _PLATEAU, 0)
        return (halves[:, 0] - halves[:, 1]) / self._ramp

    def joined(self, actor: Layers) -> Layers:
        """A plain network of `power`, from one that gives the two halves before their clipping.

        Each piece of a half u is a difference of ReLUs: clip(u, a, b) − a = (u − a)⁺ − (u − b)⁺.
        """
        *hidden, (weights, bias) = actor
        edges = [0, self._ramp]
        if self._kinks is not None:
            edges = [0, 0, _PLATEAU, _PLATEAU + self._ramp]
        edge_weights = np.tile(weights, len(edges))
        edge_bias = np.concatenate([bias - edge for edge in edges])
        if self._kinks is not None:
            # The kinks pass through the hidden layers in two more units, and are the second edge.
            hidden = _carrying(hidden, self._kinks)
            from_kinks = np.zeros((2, len(edge_bias)), np.float32)
            from_kinks[:, 2:4] = -self._ramp * np.eye(2)
            edge_weights = np.vstack([edge_weights, from_kinks])
        signs = np.tile(np.float32([1, -1, -1, 1]), len(edges) // 2)  # type: ignore[arg-type]
        output = (signs[:, None] / self._ramp, np.zeros(1, np.float32))
        return (*hidden, (edge_weights, edge_bias), output)


def kinks_in(layout: Layout) -> FloatArray | None:
    """[feature, (charging, discharging)] For `SplitAction`, or None if no kink is shown."""
    kinks = np.zeros((layout.features, 2), np.float32)
    if "own_load" in layout and not layout.delay:
        kinks[layout["own_load"]] = [-1, 1]
    elif "jump_charging" in layout:
        kinks[layout["jump_charging"], 0] = 1
        kinks[layout["jump_discharging"], 1] = 1
    return kinks if kinks.any() else None


def _carrying(
    layers: list[tuple[FloatArray, FloatArray]], inputs: FloatArray
) -> list[tuple[FloatArray, FloatArray]]:
    """ReLU layers with further units, which hand on the positive part of observation @ inputs."""
    count = inputs.shape[1]
    identity = np.eye(count, dtype=np.float32)
    weights = [np.hstack([layers[0][0], inputs])]
    weights += [block_diag(each, identity) for each, _ in layers[1:]]
    biases = [np.pad(bias, (0, count)) for _, bias in layers]
    return list(zip(weights, biases, strict=True))


class TailoredPPO(PPO):
    """A rollout must be one whole day, of environments ordered [episode, copy, agent]."""

    policy: StoragePolicy

    def __init__(self, envs: VecEnv, spec: EnvironmentSpec, copies: int, **arguments: Any) -> None:
        # Centred advantages would lose their baseline.
        super().__init__(StoragePolicy, envs, normalize_advantage=False, **arguments)
        self._shape = (self.n_steps, -1, copies, len(spec))
        self._energy_value = None
        if spec.options.tariff is not None:
            self._energy_value = spec.by_agent(energy_value).ravel().astype(np.float32)

    def train(self) -> None:
        day = self.rollout_buffer
        charge = day.observations[..., CHARGE]
        # The last step's entry is wrong, but alike for all copies, since the day's end is fixed.
        next_charge = np.roll(charge, -1, axis=0)
        with torch.no_grad():
            value = self.policy.post_decision_value(
                torch.from_numpy(day.observations).flatten(0, 1),
                torch.from_numpy(next_charge).flatten(),
            )
        reward = day.rewards.reshape(self._shape)
        if self._energy_value is not None:
            reward = reward + self._energy_value * (next_charge - charge).reshape(self._shape)
        advantages, targets = estimate_advantages(
            reward=reward,
            value=value.numpy().reshape(self._shape),
            holding_value=day.values.reshape(self._shape),
            charge=charge.reshape(self._shape),
            gae_lambda=self.gae_lambda,
            shrinks=self._energy_value is None,
        )
        day.advantages = advantages.reshape(charge.shape)
        day.returns = targets.reshape(charge.shape)
        day.observations = np.concatenate([day.observations, next_charge[..., None]], axis=-1)
        super().train()

    def _update_info_buffer(self, infos: Any, dones: Any = None) -> None:
        """The infos are empty, and looking through them would take a tenth of the time."""


def energy_value(prosumer: Prosumer) -> FloatArray:
    """[device] Roughly the reward that it costs to raise the observed state of charge by 1."""
    tables = prosumer.devices.usual
    buy, sell = prosumer.prices.own_part + prosumer.prices.market_part
    price = buy
    if np.any(tables.store.power_min < 0) or prosumer.options.pv_share:
        price = (buy + sell) / 2
    by_day = price.reshape(prosumer.case.days, -1)
    usual_price = by_day[prosumer.case.split_days("train")].mean()
    efficiency = tables.schedules["charge_efficiency"].mean(axis=(0, 1))
    return usual_price * tables.capacity_mwh / 2 / efficiency / prosumer.reward_unit


def estimate_advantages(
    reward: FloatArray,
    value: FloatArray,
    holding_value: FloatArray,
    charge: FloatArray,
    gae_lambda: float,
    *,
    shrinks: bool = True,
) -> tuple[FloatArray, FloatArray]:
    """The advantages and the critic's targets, from r, W, H and the observed state of charge.

    All are [step, episode, copy, agent]. Where no other copy is near, the baseline `shrinks` to 0,
    or else to the others' mean.
    """
    copies = reward.shape[2]
    value = value.copy()
    value[-1] = 0
    holding_value = holding_value.copy()
    holding_value[-1] = 0

    differences = np.zeros_like(value)
    differences[:-1] = reward[1:] + value[1:] - value[:-1]
    if copies > 1:
        differences -= differences.mean(axis=2, keepdims=True)
    for step in reversed(range(len(differences) - 1)):
        differences[step] += gae_lambda * differences[step + 1]
    advantage = reward + value + gae_lambda * differences - holding_value

    # What the other copies gained from a like state does not depend on this one's action.
    distance = (charge[:, :, None] - charge[:, :, :, None]) / _KERNEL_WIDTH
    weight = np.exp(-(distance**2))
    if not shrinks and copies > 1:
        weight += _LEAST_WEIGHT
    weight *= 1 - np.eye(copies, dtype=weight.dtype)[..., None]
    total_weight = weight.sum(axis=3) + (_SHRINKAGE if shrinks or copies == 1 else 0)
    baseline = (weight * advantage[:, :, None]).sum(axis=3) / total_weight
    return advantage - baseline, value + differences
