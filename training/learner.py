"""PPO on the batched environment, in legs that each end with a measurement and a checkpoint."""

import math
import random
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.utils import ConstantSchedule

from baselines.weights.policy_file import describe
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError
from plmp_gym.progress import progress
from training.checkpoint import Checkpoint, set_weights
from training.models import actor_layers, finished_model, learning_model
from training.settings import Settings
from training.yardstick import Yardstick, best_row

VALIDATION_EPISODES = 4096
VALIDATION_SEED = 2**31
_ONE_AT_A_TIME = threading.Lock()
"""SB3 draws from the global generators, which a Dask worker's threads would share."""


def learn(
    spec: EnvironmentSpec,
    settings: Settings,
    seed: int,
    path: Path | None,
    log: Callable[[dict[str, float]], None],
) -> tuple[PPO, list[dict[str, float]]]:
    """The model of the best checkpoint, and the learning curve.

    `path` is the checkpoint: read if it exists, and written after each leg.
    """
    with _ONE_AT_A_TIME, _repeatable():
        model = learning_model(spec, settings, seed)
        yardstick = Yardstick(spec, settings, VALIDATION_EPISODES, VALIDATION_SEED)
        job = {**describe(spec), **settings.data(), "method": settings.method, "seed": seed}
        state = Checkpoint(job)
        if path is not None and path.exists():
            state.restore(path, model.policy)
        edges = _leg_edges(settings, model.n_steps * model.n_envs)
        with progress("Training PPO", edges[-1]) as advance:
            advance(edges[len(state.curve)])
            for leg in range(len(state.curve), len(edges) - 1):
                began, (start, stop) = time.perf_counter(), edges[leg : leg + 2]
                left = 1 - (start + stop) / 2 / edges[-1]
                if settings.method == "tailored":
                    model.ent_coef = settings.entropy * left
                leg_seed = int(np.random.SeedSequence([seed, leg]).generate_state(1)[0] >> 1)
                _run_leg(model, start, stop, settings.learning_rate * left, leg_seed)
                measured = yardstick.measure(actor_layers(model))
                row = {"steps": stop, **measured, "seconds": time.perf_counter() - began}
                state.record(
                    row, model.policy, best_row([*state.curve, row], spec, settings) is row
                )
                if path is not None:
                    state.save(path, model.policy)
                log(row)
                advance(stop - start)
        set_weights(model.policy, state.best)
        return finished_model(model, spec, settings, seed), state.curve


def _leg_edges(settings: Settings, rollout: int) -> list[int]:
    """The step counts at which legs begin and end. Each leg has whole rollouts."""
    rollouts = math.ceil(settings.steps / rollout)
    edges = np.linspace(0, rollouts, min(settings.checkpoints, rollouts) + 1)
    return [rollout * int(edge) for edge in edges]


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
