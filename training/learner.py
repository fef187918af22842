"""The training loop, the SB3 model that each `method` trains, and the plain one that users get."""

import math
import random
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium.vector import AutoresetMode
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import ConstantSchedule
from stable_baselines3.common.vec_env import VecEnv

from baselines.weights.policy_file import Network, describe
from baselines.weights.sharing import Sharing
from plmp_gym.envs.scenarios import Split
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.envs.vector import SpecVectorEnv
from plmp_gym.errors import PLMPError
from plmp_gym.progress import progress
from training.adapter import SB3VecEnv, ShapedRewards
from training.checkpoint import Checkpoint, Evaluator, best_row, set_weights
from training.exporting import layers_of, linear_layers
from training.settings import Settings
from training.sites import EachDevice, SharedActor
from training.soap import Soap
from training.tailored_ppo import RepeatedEpisodes, SplitAction, TailoredPPO, kinks_in

_ACTIVATIONS = {"tanh": torch.nn.Tanh, "relu": torch.nn.ReLU}
_FINISHED_LOG_STD = -3.0
"""A split action's noise has no counterpart in one action, and SB3's `predict` draws by default."""
_DISCOUNT_A_DAY = 0.8
_ONE_AT_A_TIME = threading.Lock()
"""SB3 draws from the global generators, which a Dask worker's threads would share."""


class Learner:
    """One training. Make and use it inside `repeatable`.

    Attributes:
        model: The model that learns, with shaped rewards.
        checkpoint: The learning curve so far, and the best weights.
    """

    def __init__(
        self, spec: EnvironmentSpec, settings: Settings, seed: int, split: Split = "train"
    ) -> None:
        self._environment = describe(spec)
        self._spec = spec.changed(spec.discrete, days=learning_days(spec))
        self._settings = settings
        self._seed = seed
        self._split = split
        self._twins = settings.twins or 1
        self._episodes = self._twins * max(1, settings.num_envs // len(spec) // self._twins)
        self.model = self._learning_model()
        job = self._environment | settings.data() | {"seed": seed}
        if not (isinstance(split, str) and split == "train"):
            job["split"] = spec.case.split_days(split).tolist()
        self.checkpoint = Checkpoint(job)

    def learn(self, path: Path | None = None, log: Any = None) -> None:
        """Train, and leave the model with the best weights.

        `path` is the checkpoint's file, and `log` a writer of TensorBoard's.
        """
        policy = self.model.policy
        evaluator = Evaluator(self._spec, self._split)
        curve = self.checkpoint.curve
        # In a round, every copy plays one episode.
        round_steps = self._episodes * len(self._spec) * self._spec.length
        rounds = math.ceil(self._settings.steps / round_steps)
        edges = np.linspace(0, rounds, min(self._settings.checkpoints, rounds) + 1).astype(int)
        with progress("Training PPO", rounds * round_steps) as advance:
            advance(edges[len(curve)] * round_steps)
            for start, stop in pairwise(edges[len(curve) :].tolist()):
                began = time.perf_counter()
                self._learn_interval(stop - start, share_left=1 - (start + stop) / 2 / rounds)
                row = {"steps": stop * round_steps, **evaluator.evaluate(self.network())}
                row["seconds"] = time.perf_counter() - began
                is_best = best_row([*curve, row], self._spec, self._settings) is row
                self.checkpoint.record(row, policy, is_best=is_best)
                if path is not None:
                    self.checkpoint.save(path, policy)
                if log is not None:
                    for name in row.keys() - {"steps", "seconds"}:
                        log.add_scalar(name, row[name], row["steps"])
                advance((stop - start) * round_steps)
        set_weights(policy, self.checkpoint.best)

    def network(self) -> Network:
        """The policy as it stands, with no record of its training."""
        model = self.model
        layers = model.policy.layers() if isinstance(model, TailoredPPO) else layers_of(model)
        if isinstance(model.env, SplitAction):
            layers = model.env.joined(layers)
        sharing = model.env.sharing if isinstance(model.env, EachDevice) else None
        return Network(layers, self._settings.activation, self._environment, "", sharing=sharing)

    def finished_model(self) -> PPO:
        """The same policy as SB3's own PPO and MlpPolicy, in an environment with true rewards."""
        spec = self._spec
        envs = SB3VecEnv(SpecVectorEnv(spec, self._episodes, self._split, AutoresetMode.DISABLED))
        if not isinstance(self.model, TailoredPPO):
            finished = self._plain_model(envs, net_arch=self._settings.layers)
            finished.policy.load_state_dict(self.model.policy.state_dict())
            return finished
        network = self.network()
        layers = network.layers
        first_stage: dict[str, object] = {}
        if network.sharing:
            first_stage["features_extractor_class"] = SharedActor
            first_stage["features_extractor_kwargs"] = {"network": network}
            layers = ((np.eye(network.width), np.zeros(network.width)),)
        widths = {"pi": [len(bias) for _, bias in layers[:-1]], "vf": self._settings.layers}
        finished = self._plain_model(envs, net_arch=widths, **first_stage)
        for layer, (weights, bias) in zip(linear_layers(finished), layers, strict=True):
            layer.load_state_dict({"weight": torch.tensor(weights.T), "bias": torch.tensor(bias)})
        if not spec.discrete:
            torch.nn.init.constant_(finished.policy.log_std, _FINISHED_LOG_STD)
        return finished

    def _learn_interval(self, rounds: int, share_left: float) -> None:
        """Seeding each interval anew makes a resumed training equal to one that never stopped."""
        model = self.model
        model.lr_schedule = ConstantSchedule(self._settings.learning_rate * share_left)
        if isinstance(model, TailoredPPO):
            model.ent_coef = self._settings.entropy * share_left
        seeds = np.random.SeedSequence([self._seed, len(self.checkpoint.curve)])
        model.set_random_seed(int(seeds.generate_state(1)[0] >> 1))
        try:
            model.learn(rounds * self._spec.length * model.n_envs)
            diverged = not all(weights.isfinite().all() for weights in model.policy.parameters())
        except ValueError as error:
            diverged = "constraint" in str(error)  # This is how torch's distributions refuse a NaN.
            if not diverged:
                raise
        if diverged:
            raise PLMPError(
                "Training diverged. Lower `learning_rate`, or bring `log_std` nearer to 0."
            )

    def _learning_model(self) -> PPO:
        spec = self._spec
        settings = self._settings
        repeated = RepeatedEpisodes(spec, self._episodes // self._twins, self._twins, self._split)
        batch = SB3VecEnv(repeated, infos=False)
        envs: VecEnv = ShapedRewards(batch, settings.control_variate, settings.multiplier or 0)
        if settings.method == "plain":
            return self._plain_model(envs, net_arch=settings.layers)
        ramp = None if spec.discrete else settings.ramp
        if spec.layout.devices:
            envs = EachDevice(envs, Sharing.of(spec, ramp))
        elif ramp:
            envs = SplitAction(envs, ramp, kinks_in(spec.layout))
        return self._new_model(
            partial(TailoredPPO, envs, spec, self._twins),
            net_arch=settings.layers,
            steps=spec.case.steps,
            optimizer_class=Soap,
        )

    def _plain_model(self, envs: VecEnv, **policy_kwargs: object) -> PPO:
        adam = {"eps": 1e-5, "fused": True}
        algorithm = partial(PPO, "MlpPolicy", envs)
        return self._new_model(algorithm, optimizer_kwargs=adam, **policy_kwargs)

    def _new_model(self, algorithm: Callable[..., PPO], **policy_kwargs: object) -> PPO:
        settings = self._settings
        policy_kwargs["activation_fn"] = _ACTIVATIONS[settings.activation]
        policy_kwargs["log_std_init"] = settings.log_std
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
            model = algorithm(
                learning_rate=settings.learning_rate,
                n_steps=self._spec.case.steps,
                batch_size=settings.batch_size,
                n_epochs=settings.epochs,
                gamma=discount(self._spec),  # The tailored advantages have none.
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


def learning_days(spec: EnvironmentSpec) -> int:
    """Longer episodes are learned in pieces of so many days, which look the same to a policy.

    Whole, every copy would be in one season for many updates. A piece shows most of a peak
    charge's month, and lets the slowest store fill and empty twice.
    """
    usual = 28 if spec.options.has_peak_charge else 7
    cycling = math.ceil(4 * max(spec.capacity_mwh / spec.power_mw) / 24)
    return min(spec.options.days, max(usual, cycling))


def discount(spec: EnvironmentSpec) -> float:
    """The observation does not show how many days are left, so no critic could add them all up."""
    return 1.0 if spec.options.days == 1 else _DISCOUNT_A_DAY ** (1 / spec.case.steps)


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
