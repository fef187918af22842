"""Tailored PPO: SB3's loop and clipped loss, with advantages that hold little of the prices' noise.

Several copies play each episode, on common random numbers. What a later price brings to all of
them is no effect of their actions, so temporal differences δ are centred over the copies. Let

    D_t = Σ_k λ^k · δ_{t+k}

*For one device and one day,* the critic W_t values the post-decision state of step t, and H_t is
the same value had the state of charge stayed as it was. Neither has seen the next price. With
δ_t = r_{t+1} + W_{t+1} − W_t, the critic's target is W_t + D_t, and the advantage is
r_t + W_t + λ·D_t − H_t, less the other copies' advantage where their state of charge is near.

*On a site, with a peak charge or over several days,* copies are seldom in like states. There the
critic V_t values the observation, δ_t = r_t + V_{t+1} − V_t, and the advantage is D_t. A site's V
is the sum over its devices, which all get its advantage. Centring also spares the critic the profit
of the days to come, whose number the observation does not show.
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
from baselines.weights.sharing import PLATEAU, has_choice
from plmp_gym.arrays import FloatArray
from plmp_gym.envs.layout import Layout
from plmp_gym.envs.scenarios import Episodes, Split
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.envs.vector import SpecVectorEnv
from training.networks import CHARGE, StoragePolicy

_KERNEL_WIDTH = 0.2
"""Copies whose observed states of charge are this close have much the same choice."""
_SHRINKAGE = 0.1
_LEAST_WEIGHT = 0.03


class RepeatedEpisodes(SpecVectorEnv):
    """Common random numbers: each drawn episode is played by `copies` copies side by side."""

    def __init__(
        self, spec: EnvironmentSpec, episodes: int, copies: int, split: Split = "train"
    ) -> None:
        super().__init__(spec, episodes * copies, split, AutoresetMode.DISABLED)
        draw = self._sampler.draw

        def draw_repeated(rng: np.random.Generator, count: int, options: Any = None) -> Episodes:
            return draw(rng, episodes, options)[np.arange(count) // copies]

        self._sampler.draw = draw_repeated  # type: ignore[method-assign]


class SplitAction(VecEnvWrapper):
    """The power is a charging less a discharging action, which give full power at `ramp`.

    So holding has a probability of its own, as full power has, and each has its own threshold
    price. The best power also often lies at a kink of the stage cost, such as where the meter
    reads zero or the price jumps.
    If the observation shows one, each half pauses there over a range of `PLATEAU`:

        power = min(action / ramp, kink) + max(action − PLATEAU, 0) / ramp
    """

    def __init__(self, envs: VecEnv, ramp: float, kinks: FloatArray | None = None) -> None:
        """`kinks` [feature, half] turns an observation into each kink's share of rated power."""
        top = ramp if kinks is None else ramp + PLATEAU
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
            halves = np.minimum(halves, kink) + np.maximum(halves - PLATEAU, 0)
        return (halves[:, 0] - halves[:, 1]) / self._ramp

    def joined(self, actor: Layers) -> Layers:
        """A plain network of `power`, from one that gives the two halves before their clipping.

        Each piece of a half u is a difference of ReLUs: clip(u, a, b) − a = (u − a)⁺ − (u − b)⁺.
        """
        *hidden, (weights, bias) = actor
        edges = [0, self._ramp]
        if self._kinks is not None:
            edges = [0, 0, PLATEAU, PLATEAU + self._ramp]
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
    """A rollout is one day, of environments ordered [episode, copy, agent or device]."""

    policy: StoragePolicy

    def __init__(self, envs: VecEnv, spec: EnvironmentSpec, copies: int, **arguments: Any) -> None:
        # Centred advantages would lose their baseline.
        super().__init__(StoragePolicy, envs, normalize_advantage=False, **arguments)
        self._spec = spec
        self._shape = (self.n_steps, -1, copies, len(spec.power_mw))

    def train(self) -> None:
        day = self.rollout_buffer
        options = self._spec.options
        observations = day.observations
        value = day.values.reshape(self._shape)
        reward = day.rewards.reshape(self._shape)
        last: Any = self._last_obs
        if options.days == 1 and not (options.site or options.has_peak_charge):
            charge = observations[..., CHARGE].reshape(self._shape)
            # The last step's entry is wrong, but its value is not used.
            next_charge = np.roll(observations[..., CHARGE], -1, axis=0)
            day.observations = np.dstack([observations, next_charge])
            after = self._values(day.observations).reshape(self._shape)
            advantages, targets = estimate_advantages(
                reward, after, value, charge, self.gae_lambda, shrinks=options.tariff is None
            )
        else:
            last_value = np.where(self._last_episode_starts, 0, self._values(last))  # type: ignore[arg-type]
            next_value = np.vstack([day.values[1:], last_value]).reshape(self._shape)
            differences = reward + next_value - value
            if options.site:
                differences[:] = differences.sum(axis=3, keepdims=True)
            advantages = centred_sums(differences, self.gae_lambda)
            targets = value + advantages
        if options.site:  # What an absent car drew has no effect, and would only add noise.
            advantages *= has_choice(observations).reshape(self._shape)
        day.advantages = advantages.reshape(self.n_steps, -1)
        day.returns = targets.reshape(self.n_steps, -1)
        super().train()

    @torch.no_grad()
    def _values(self, steps: FloatArray) -> FloatArray:
        return self.policy.value_of(torch.from_numpy(steps).flatten(0, -2)).numpy().ravel()

    def _update_info_buffer(self, infos: Any, dones: Any = None) -> None:
        """The infos are empty, and looking through them would take a tenth of the time."""


def centred_sums(differences: FloatArray, gae_lambda: float) -> FloatArray:
    """D from δ, both [step, episode, copy, agent]."""
    sums = differences.copy()
    if sums.shape[2] > 1:
        sums -= sums.mean(axis=2, keepdims=True)
    for step in reversed(range(len(sums) - 1)):
        sums[step] += gae_lambda * sums[step + 1]
    return sums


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
    differences = centred_sums(differences, gae_lambda)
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
