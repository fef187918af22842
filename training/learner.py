"""PPO on the batched environment, in legs that each end with a measurement and a checkpoint."""

import math
import random
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from gymnasium.vector import AutoresetMode
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import ConstantSchedule

from baselines.evaluation.player import Player
from baselines.evaluation.playing import replay
from baselines.hindsight import equilibrium
from baselines.weights.policy_file import describe
from plmp_gym.envs.batched import FleetVectorEnv
from plmp_gym.envs.fleet import Fleet
from plmp_gym.errors import PLMPError
from plmp_gym.progress import progress
from training.adapter import SB3VecEnv
from training.checkpoint import Checkpoint, set_weights
from training.exporting import to_network
from training.settings import Settings
from training.variance import LessLuck

VALIDATION_EPISODES = 4096
VALIDATION_SEED = 2**31
_ACTIVATIONS = {"tanh": torch.nn.Tanh, "relu": torch.nn.ReLU}
_ONE_AT_A_TIME = threading.Lock()
"""SB3 draws from the global generators, which a Dask worker's threads would share."""


def learn(
    fleet: Fleet,
    settings: Settings,
    seed: int,
    path: Path | None,
    log: Callable[[dict[str, float]], None],
) -> tuple[PPO, list[dict[str, float]]]:
    """The model with the least regret on training days, and the learning curve.

    `path` is the checkpoint: read if it exists, and written after each leg.
    """
    with _ONE_AT_A_TIME, _repeatable():
        model, measure = _build(fleet, settings, seed), _yardstick(fleet)
        state = Checkpoint({**describe(fleet), **settings.model_dump(), "seed": seed})
        if path is not None and path.exists():
            state.restore(path, model.policy)
        edges = _leg_edges(settings, model.n_steps * model.n_envs)
        with progress("Training PPO", edges[-1]) as advance:
            advance(edges[len(state.curve)])
            for leg in range(len(state.curve), len(edges) - 1):
                began, (start, stop) = time.perf_counter(), edges[leg : leg + 2]
                rate = settings.learning_rate * (1 - (start + stop) / 2 / edges[-1])
                leg_seed = int(np.random.SeedSequence([seed, leg]).generate_state(1)[0] >> 1)
                _run_leg(model, start, stop, rate, leg_seed)
                row = {"steps": stop, **measure(model), "seconds": time.perf_counter() - began}
                # A fleet earns most before its agents learn to compete, so it keeps its last.
                state.record(row, model.policy, keep_last=len(fleet) > 1)
                if path is not None:
                    state.save(path, model.policy)
                log(row)
                advance(stop - start)
        set_weights(model.policy, state.best)
    model.set_env(SB3VecEnv(model.env.unwrapped.envs))  # type: ignore[union-attr]
    return model, state.curve


def _leg_edges(settings: Settings, rollout: int) -> list[int]:
    """The step counts at which legs begin and end. Each leg has whole rollouts."""
    rollouts = math.ceil(settings.steps / rollout)
    edges = np.linspace(0, rollouts, min(settings.checkpoints, rollouts) + 1)
    return [rollout * int(edge) for edge in edges]


def _build(fleet: Fleet, settings: Settings, seed: int) -> PPO:
    episodes = max(1, settings.num_envs // len(fleet))
    envs = SB3VecEnv(FleetVectorEnv(fleet, episodes, "train", AutoresetMode.DISABLED), infos=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "You have specified a mini-batch size")
        model = PPO(
            "MlpPolicy",
            # A delayed price holds the agents' own effect, so it is no luck.
            LessLuck(envs, 0 if fleet.price_delay else settings.control_variate),
            learning_rate=settings.learning_rate,
            n_steps=fleet.storage.steps,
            batch_size=settings.batch_size,
            n_epochs=settings.epochs,
            gamma=1.0,
            gae_lambda=settings.gae_lambda,
            clip_range=settings.clip_range,
            ent_coef=settings.entropy,
            vf_coef=settings.value_weight,
            policy_kwargs={
                "net_arch": settings.layers,
                "activation_fn": _ACTIVATIONS[settings.activation],
                "log_std_init": settings.log_std,
                "optimizer_kwargs": {"eps": 1e-5, "fused": True},
            },
            seed=seed,
            device="cpu",
        )
    model.set_logger(Logger(None, []))  # SB3's default leaves a folder behind at every `learn`.
    return model


def _run_leg(model: PPO, start: int, stop: int, learning_rate: float, seed: int) -> None:
    """Seeding each leg anew makes a resumed training equal to one that never stopped."""
    assert model.env is not None
    model.set_env(model.env, force_reset=True)
    model.set_random_seed(seed)
    model.num_timesteps, model.lr_schedule = start, ConstantSchedule(learning_rate)
    try:
        model.learn(stop - start, reset_num_timesteps=False)
        diverged = not all(weights.isfinite().all() for weights in model.policy.parameters())
    except ValueError as error:
        # This is how torch's distributions refuse a NaN.
        if not (diverged := "constraint" in str(error)):
            raise
    if diverged:
        raise PLMPError(
            f"Training diverged after {model.num_timesteps:,} steps. Lower `learning_rate`, or "
            "bring `log_std` nearer to 0."
        )


def _yardstick(fleet: Fleet) -> Callable[[PPO], dict[str, float]]:
    """Mean profit and regret per agent, in currency, on fixed episodes of training days."""
    count = max(16, VALIDATION_EPISODES // len(fleet) ** 2)
    episodes = fleet.sampler("train").draw(np.random.default_rng(VALIDATION_SEED), count)
    best = replay(fleet, episodes, equilibrium(fleet, episodes))
    hindsight = float(best.profit.sum(axis=0).mean())

    def measure(model: PPO) -> dict[str, float]:
        player = Player("ppo", to_network(model, fleet, "").actions, fleet)
        profit = float(player.play(episodes).profit.sum(axis=0).mean())
        return {"profit": profit, "regret": hindsight - profit}

    return measure


@contextmanager
def _repeatable() -> Iterator[None]:
    """One thread, which is as quick at this size, and the global generators put back afterwards."""
    threads, python, numpy = torch.get_num_threads(), random.getstate(), np.random.get_state()  # noqa: NPY002
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        torch.set_num_threads(threads)
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002
