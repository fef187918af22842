"""The policy file: a small neural network in numpy, and a record of the environment it fits."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from plmp_gym.archive import damaged, read_archive, write_archive
from plmp_gym.arrays import Array
from plmp_gym.envs.options import BY_AGENT, Options
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.files import PathLike

FORMAT = 2
ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "tanh": np.tanh,
    "relu": lambda x: np.maximum(x, 0),
}
Layers = tuple[tuple[Array, Array], ...]
"""Each layer's weights [in, out] and bias [out]."""


@dataclass(frozen=True, eq=False)
class Network:
    layers: Layers
    activation: str
    environment: dict[str, Any]
    """As `describe` gives it."""
    command: str
    """What made the policy."""
    training_days: tuple[int, ...] | None = None
    """The days of its case that it learned on. None where the file does not say."""
    training_steps: int | None = None
    """The environment steps that its training took."""
    method: str | None = None
    """Either "tailored" or "plain", if `training.train` made it."""

    def actions(self, observations: Array) -> Array:
        """[batch, feature] -> the most likely actions."""
        for weights, bias in self.layers[:-1]:
            observations = ACTIVATIONS[self.activation](observations @ weights + bias)
        weights, bias = self.layers[-1]
        output = observations @ weights + bias
        return output.argmax(axis=1) if self.environment["discrete"] else output.clip(-1, 1)

    def save(self, path: PathLike) -> None:
        header = {
            "activation": self.activation,
            "environment": self.environment,
            "command": self.command,
            "training_steps": self.training_steps,
            "method": self.method,
        }
        arrays: dict[str, Array] = {}
        if self.training_days is not None:
            arrays["training_days"] = np.array(self.training_days, np.int32)
        for i, (weights, bias) in enumerate(self.layers):
            arrays |= {f"weights{i}": weights, f"bias{i}": bias}
        write_archive(path, "policy", FORMAT, header, arrays)

    @classmethod
    def load(cls, path: PathLike) -> "Network":
        header, arrays = read_archive(path, "policy", FORMAT)
        try:
            if "training_days" in arrays:
                header["training_days"] = tuple(arrays.pop("training_days").tolist())
            layers = tuple(
                (arrays[f"weights{i}"], arrays[f"bias{i}"]) for i in range(len(arrays) // 2)
            )
            network = cls(layers, **header)
            network.actions(np.zeros((1, network.environment["features"]), np.float32))
            if layers[-1][1].shape != (3 if network.environment["discrete"] else 1,):
                raise ValueError("The last layer is missing.")
        except (LookupError, TypeError, ValueError) as error:
            raise damaged(path, "policy") from error
        return network

    def misfits(self, here: Mapping[str, Any], *, strict: bool = True) -> list[str]:
        """How an environment, as `describe` gives it, differs from the one it was trained in."""
        saved = completed(self.environment)
        # Its prices tell a case apart, so a renamed copy fits and an edited one does not. Measured
        # days are there to try a policy on, wherever it learned. The default overload price depends
        # on the case, and was once always 1000, so a difference there only gets a note.
        names = [name for name in here if name not in ("case", "errors", "overload_price")]
        if not (here["price_impact"] or here["tariff"]) and here["limits"] == "ignore":
            names.remove("capacity_mwh")  # Neither the observations nor the rewards have a size.
        if not strict:
            names = ["discrete", "features", "steps", "forecast"]
        different = [name for name in names if not is_same(saved.get(name), here[name])]
        # Another device or tariff changes sizes and scales too, so it is named first.
        causes = [name for name in different if name in ("device", "tariff")]
        return [
            f"{name} {saved.get(name)!r:.120}, not {here[name]!r:.120}"
            for name in (*causes, *(name for name in different if name not in causes))
        ]


def describe(spec: EnvironmentSpec) -> dict[str, Any]:
    """An environment as JSON data. What differs by agent is a list if there are several."""

    def by_agent(values: Any) -> Any:
        plain = [each.item() if isinstance(each, np.generic) else each for each in values]
        return plain if len(spec) > 1 else plain[0]

    options = [each.options.data() for each in spec.prosumers]
    return {
        "case": spec.market.case.name,
        "bus": by_agent([each.prices.bus for each in spec.prosumers]),
        "discrete": spec.discrete,
        **spec.options.data(),
        **{name: by_agent([each[name] for each in options]) for name in BY_AGENT},
        "capacity_mwh": by_agent(spec.capacity_mwh),
        "c_rate": by_agent([_c_rate(each) for each in spec.prosumers]),
        "ramp_limit": spec.ramp_limit,
        "steps": spec.steps,
        "features": spec.layout.features,
        "spread": by_agent(spec.price_scale),
        "mean_day_ahead": by_agent([each.prices.day_ahead.mean() for each in spec.prosumers]),
        "mean_chance_up": by_agent([each.prices.forecast()[1].mean() for each in spec.prosumers]),
    }


def _c_rate(prosumer: Prosumer) -> float:
    if prosumer.options.device is None:
        return prosumer.options.c_rate
    return prosumer.power_mw / prosumer.device.device.capacity_mwh


def completed(saved: Mapping[str, Any]) -> dict[str, Any]:
    """A stored description, with the options that came after it at their defaults."""
    defaults = Options().data()
    if isinstance(saved.get("bus"), list):
        defaults |= {name: [defaults[name]] * len(saved["bus"]) for name in BY_AGENT}
    return defaults | dict(saved)


def is_same(saved: Any, here: Any) -> bool:
    """Equal but for rounding, which differs between machines."""
    if isinstance(saved, list) and isinstance(here, list):
        return len(saved) == len(here) and all(map(is_same, saved, here))
    if isinstance(saved, dict) and isinstance(here, dict):
        return saved.keys() == here.keys() and all(is_same(saved[k], here[k]) for k in saved)
    if isinstance(saved, float) and isinstance(here, float):
        return math.isclose(saved, here, rel_tol=1e-4, abs_tol=1e-9)
    return bool(saved == here)
