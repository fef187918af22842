"""The SB3 model that each `method` trains, and the plain one that a user gets."""

import warnings
from typing import Any

import torch
from gymnasium.vector import AutoresetMode
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv

from baselines.weights.policy_file import Layers
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.envs.vector import SpecVectorEnv
from training.adapter import SB3VecEnv
from training.exporting import layers_of, linear_layers
from training.settings import Settings
from training.shaping import Shaped
from training.tailored.algorithm import Levers, TailoredPPO, TwinEnvs
from training.tailored.soap import Soap

_ACTIVATIONS = {"tanh": torch.nn.Tanh, "relu": torch.nn.ReLU}
_FINISHED_LOG_STD = -3.0
"""The levers' noise has no counterpart in one action, and SB3's `predict` draws by default."""


def learning_model(spec: EnvironmentSpec, settings: Settings, seed: int) -> PPO:
    """On the training days, with shaped rewards."""
    twins = settings.twins or 1
    batch = TwinEnvs(spec, max(1, settings.num_envs // len(spec) // twins), twins)
    envs: VecEnv = Shaped(
        SB3VecEnv(batch, infos=False), settings.control_variate, settings.multiplier or 0
    )
    if settings.method == "plain":
        return _plain(envs, spec, settings, seed, settings.layers)
    if settings.ramp and not spec.discrete:
        envs = Levers(envs, settings.ramp)
    network = {"net_arch": settings.layers, "steps": spec.storage.steps, "optimizer_class": Soap}
    return _made(TailoredPPO, (envs, twins, len(spec)), spec, settings, seed, network)


def actor_layers(model: PPO) -> Layers:
    return model.policy.layers() if isinstance(model, TailoredPPO) else layers_of(model)


def finished_model(model: PPO, spec: EnvironmentSpec, settings: Settings, seed: int) -> PPO:
    """The same policy as SB3's own PPO and MlpPolicy, in an environment with the true rewards."""
    episodes = model.n_envs // len(spec)
    envs = SB3VecEnv(SpecVectorEnv(spec, episodes, "train", AutoresetMode.DISABLED))
    if not isinstance(model, TailoredPPO):
        model.set_env(envs)
        return model
    layers = actor_layers(model)
    widths = {"pi": [len(bias) for _, bias in layers[:-1]], "vf": settings.layers}
    plain = _plain(envs, spec, settings, seed, widths)
    for layer, (weights, bias) in zip(linear_layers(plain), layers, strict=True):
        layer.load_state_dict({"weight": torch.tensor(weights.T), "bias": torch.tensor(bias)})
    if not spec.discrete:
        torch.nn.init.constant_(plain.policy.log_std, _FINISHED_LOG_STD)
    plain.num_timesteps = model.num_timesteps
    return plain


def _plain(envs: VecEnv, spec: EnvironmentSpec, settings: Settings, seed: int, widths: Any) -> PPO:
    network = {"net_arch": widths, "optimizer_kwargs": {"eps": 1e-5, "fused": True}}
    return _made(PPO, ("MlpPolicy", envs), spec, settings, seed, network)


def _made(
    kind: type[PPO],
    arguments: tuple[Any, ...],
    spec: EnvironmentSpec,
    settings: Settings,
    seed: int,
    network: dict[str, Any],
) -> PPO:
    shared = {"activation_fn": _ACTIVATIONS[settings.activation], "log_std_init": settings.log_std}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "You have specified a mini-batch size")
        model = kind(  # type: ignore[misc]
            *arguments,
            learning_rate=settings.learning_rate,
            n_steps=spec.storage.steps,
            batch_size=settings.batch_size,
            n_epochs=settings.epochs,
            gamma=1.0,
            gae_lambda=settings.gae_lambda,
            clip_range=settings.clip_range,
            ent_coef=settings.entropy,
            vf_coef=settings.value_weight,
            policy_kwargs=shared | network,
            seed=seed,
            device="cpu",
        )
    model.set_logger(Logger(None, []))  # SB3's default leaves a folder behind at every `learn`.
    return model
