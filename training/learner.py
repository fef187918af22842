"""The training loop, the SB3 model that each `method` trains, and the plain one that users get."""

import math
import random
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import torch
from gymnasium.vector import AutoresetMode
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import ConstantSchedule, update_learning_rate
from stable_baselines3.common.vec_env import VecEnv

from baselines.weights.policy_file import Layers, Network, describe
from plmp_gym.envs.scenarios import Split
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.envs.vector import SpecVectorEnv
from plmp_gym.errors import PLMPError
from plmp_gym.progress import progress
from training.adapter import SB3VecEnv, ShapedRewards
from training.checkpoint import Checkpoint, Evaluator, Row, best_row, set_weights
from training.exporting import layers_of, linear_layers
from training.settings import Settings
from training.soap import Soap
from training.tailored_ppo import RepeatedEpisodes, SplitAction, TailoredPPO, kinks_in

_ACTIVATIONS = {"tanh": torch.nn.Tanh, "relu": torch.nn.ReLU}
_FINISHED_LOG_STD = -3.0
"""A split action's noise has no counterpart in one action, and SB3's `predict` draws by default."""
_ONE_AT_A_TIME = threading.Lock()
"""SB3 draws from the global generators, which a Dask worker's threads would share."""


class Learner:
    """One training. Make and use it inside `repeatable`.

    Attributes:
        model: The model that learns, with shaped rewards.
        checkpoint: The learning curve so far, and the best weights.
    """

    def __init__(
        self,
        spec: EnvironmentSpec,
        settings: Settings,
        seed: int,
        path: Path | None = None,
        split: Split = "train",
    ) -> None:
        """`path` is the checkpoint's file, from which the training resumes if it exists."""
        self._spec = spec
        self._settings = settings
        self._seed = seed
        self._path = path
        self._split = split
        self.model = self._learning_model()
        self._environment = describe(spec)
        job = self._environment | settings.data() | {"seed": seed}
        if not (isinstance(split, str) and split == "train"):
            job["split"] = spec.case.split_days(split).tolist()
        self.checkpoint = Checkpoint(job)
        if path is not None and path.exists():
            self.checkpoint.restore(path, self.model.policy)

    def learn(self, log: Callable[[Row], None]) -> None:
        """Train through the remaining checkpoints, and leave the model with the best weights."""
        evaluator = Evaluator(self._spec, self._split)
        curve = self.checkpoint.curve
        edges = self._checkpoint_steps()
        with progress("Training PPO", edges[-1]) as advance:
            advance(edges[len(curve)])
            for interval in range(len(curve), len(edges) - 1):
                began = time.perf_counter()
                start = edges[interval]
                stop = edges[interval + 1]
                self._learn_interval(interval, start, stop, edges[-1])
                measured = evaluator.evaluate(self.network())
                row = {"steps": stop, **measured, "seconds": time.perf_counter() - began}
                is_best = best_row([*curve, row], self._spec, self._settings) is row
                self.checkpoint.record(row, self.model.policy, is_best=is_best)
                if self._path is not None:
                    self.checkpoint.save(self._path, self.model.policy)
                log(row)
                advance(stop - start)
        set_weights(self.model.policy, self.checkpoint.best)

    def network(self) -> Network:
        """The policy as it stands, with no record of its training."""
        return Network(self.actor_layers(), self._settings.activation, self._environment, "")

    def actor_layers(self) -> Layers:
        if not isinstance(self.model, TailoredPPO):
            return layers_of(self.model)
        layers = self.model.policy.layers()
        envs = self.model.env
        return envs.joined(layers) if isinstance(envs, SplitAction) else layers

    def finished_model(self) -> PPO:
        """The same policy as SB3's own PPO and MlpPolicy, in an environment with true rewards."""
        episodes = self.model.n_envs // len(self._spec)
        envs = SB3VecEnv(SpecVectorEnv(self._spec, episodes, self._split, AutoresetMode.DISABLED))
        if not isinstance(self.model, TailoredPPO):
            self.model.set_env(envs)
            # A later `learn` goes by the schedule, which must agree with `model.learning_rate`.
            self.model.lr_schedule = ConstantSchedule(self._settings.learning_rate)
            update_learning_rate(self.model.policy.optimizer, self._settings.learning_rate)
            return self.model
        layers = self.actor_layers()
        actor_widths = [len(bias) for _, bias in layers[:-1]]
        plain = self._plain_model(envs, {"pi": actor_widths, "vf": self._settings.layers})
        for layer, (weights, bias) in zip(linear_layers(plain), layers, strict=True):
            layer.load_state_dict({"weight": torch.tensor(weights.T), "bias": torch.tensor(bias)})
        if not self._spec.discrete:
            torch.nn.init.constant_(plain.policy.log_std, _FINISHED_LOG_STD)
        plain.num_timesteps = self.model.num_timesteps
        return plain

    def _checkpoint_steps(self) -> list[int]:
        """The step counts at the start and at each checkpoint, in whole rollouts."""
        rollout_steps = self.model.n_steps * self.model.n_envs
        rollouts = math.ceil(self._settings.steps / rollout_steps)
        edges = np.linspace(0, rollouts, min(self._settings.checkpoints, rollouts) + 1)
        return [rollout_steps * int(edge) for edge in edges]

    def _learn_interval(self, interval: int, start: int, stop: int, total: int) -> None:
        """Seeding each interval anew makes a resumed training equal to one that never stopped."""
        model = self.model
        share_left = 1 - (start + stop) / 2 / total
        model.lr_schedule = ConstantSchedule(self._settings.learning_rate * share_left)
        if isinstance(model, TailoredPPO):
            model.ent_coef = self._settings.entropy * share_left
        assert model.env is not None
        model.set_env(model.env, force_reset=True)
        seeds = np.random.SeedSequence([self._seed, interval])
        model.set_random_seed(int(seeds.generate_state(1)[0] >> 1))
        model.num_timesteps = start
        try:
            model.learn(stop - start, reset_num_timesteps=False)
            diverged = not all(weights.isfinite().all() for weights in model.policy.parameters())
        except ValueError as error:
            diverged = "constraint" in str(error)  # This is how torch's distributions refuse a NaN.
            if not diverged:
                raise
        if diverged:
            raise PLMPError(
                f"Training diverged after {model.num_timesteps:,} steps. Lower `learning_rate`, or "
                "bring `log_std` nearer to 0."
            )

    def _learning_model(self) -> PPO:
        spec = self._spec
        settings = self._settings
        copies = settings.twins or 1
        episodes = max(1, settings.num_envs // len(spec) // copies)
        batch = SB3VecEnv(RepeatedEpisodes(spec, episodes, copies, self._split), infos=False)
        envs: VecEnv = ShapedRewards(batch, settings.control_variate, settings.multiplier or 0)
        if settings.method == "plain":
            return self._plain_model(envs, settings.layers)
        if settings.ramp and not spec.discrete:
            envs = SplitAction(envs, settings.ramp, kinks_in(spec.layout))
        return self._new_model(
            partial(TailoredPPO, envs, spec, copies),
            net_arch=settings.layers,
            steps=spec.case.steps,
            optimizer_class=Soap,
        )

    def _plain_model(self, envs: VecEnv, widths: list[int] | dict[str, list[int]]) -> PPO:
        return self._new_model(
            partial(PPO, "MlpPolicy", envs),
            net_arch=widths,
            optimizer_kwargs={"eps": 1e-5, "fused": True},
        )

    def _new_model(self, algorithm: Callable[..., PPO], **policy_kwargs: object) -> PPO:
        settings = self._settings
        policy_kwargs["activation_fn"] = _ACTIVATIONS[settings.activation]
        policy_kwargs["log_std_init"] = settings.log_std
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
            model = algorithm(
                learning_rate=settings.learning_rate,
                n_steps=self._spec.length,
                batch_size=settings.batch_size,
                n_epochs=settings.epochs,
                gamma=1.0,
                gae_lambda=settings.gae_lambda,
                clip_range=settings.clip_range,
                ent_coef=settings.entropy,
                vf_coef=settings.value_weight,
                policy_kwargs=policy_kwargs,
                seed=self._seed,
                device="cpu",
            )
        model.set_logger(Logger(None, []))  # SB3's default leaves a folder behind at every `learn`.
        return model


@contextmanager
def repeatable() -> Iterator[None]:
    """One thread, which is as quick at this size, and the global generators put back afterwards."""
    with _ONE_AT_A_TIME:
        threads = torch.get_num_threads()
        python_state = random.getstate()
        numpy_state = np.random.get_state()  # noqa: NPY002
        torch.set_num_threads(1)
        try:
            with torch.random.fork_rng(devices=[]):
                yield
        finally:
            torch.set_num_threads(threads)
            random.setstate(python_state)
            np.random.set_state(numpy_state)  # noqa: NPY002
