"""The policy file: a small neural network in numpy, and a record of the environment it fits."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from baselines.weights.sharing import Sharing
from plmp_gym.archive import damaged, read_archive, write_archive
from plmp_gym.arrays import Array
from plmp_gym.envs.options import BATTERY_OPTIONS, BY_AGENT, Options
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.files import PathLike

FORMAT = 3
SHIPPED = Path(__file__).parent
OF_PRICES = ("spread", "mean_day_ahead", "mean_chance_up")
"""The entries of a description that tell its case's prices from others."""
_CORRECTED_BY = 0.05
"""Corrections to clocks and to the AC market have moved those of formats 1 and 2 by far less."""
_LONGEST_SHOWN = 120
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
    sharing: Sharing | None = None
    """If the layers serve each of a site's devices in turn."""

    @property
    def width(self) -> int:
        """The number of `outputs`."""
        return 3 if self.environment["discrete"] else _count_devices(self.environment)

    def outputs(self, observations: Array) -> Array:
        """[batch, feature] -> the logits of discrete actions, or an action before its clipping."""
        hidden = self.sharing.inputs(observations) if self.sharing else observations
        for weights, bias in self.layers[:-1]:
            hidden = ACTIVATIONS[self.activation](hidden @ weights + bias)
        weights, bias = self.layers[-1]
        output = hidden @ weights + bias
        return self.sharing.actions(observations, output) if self.sharing else output

    def actions(self, observations: Array) -> Array:
        """[batch, feature] -> the most likely actions."""
        output = self.outputs(observations)
        return output.argmax(axis=1) if self.environment["discrete"] else output.clip(-1, 1)

    def save(self, path: PathLike) -> None:
        header = {
            "activation": self.activation,
            "environment": self.environment,
            "command": self.command,
            "training_steps": self.training_steps,
            "method": self.method,
            "sharing": self.sharing and asdict(self.sharing),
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
            stored = header["environment"]
            header["environment"] = migrated(stored)
            if "days" not in stored and Path(path).parent != SHIPPED:
                header["environment"]["prices_within"] = _CORRECTED_BY
            if header.get("sharing"):
                header["sharing"] = Sharing(**header["sharing"])
            network = cls(layers, **header)
            blank = np.zeros((1, network.environment["features"]), np.float32)
            if network.outputs(blank).shape != (1, network.width):
                raise ValueError("The last layer is missing.")
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise damaged(path, "policy") from error
        return network

    def options(self) -> dict[str, Any]:
        """The keyword arguments of the single environment that it was trained in.

        Long arrays are stored only as digests, so an option that has any is left out.
        """
        saved = self.environment
        omitted = [*BATTERY_OPTIONS] * bool(saved["device"] or saved["site"])
        omitted += [*BY_AGENT] * bool(saved["site"])
        omitted += ["overload_price"] * (saved["price_impact"] != "redispatch")
        names = [name for name in Options().data() if name not in (*omitted, "errors")]
        return {name: saved[name] for name in names if "array (" not in str(saved[name])}

    def misfits(self, here: Mapping[str, Any], *, strict: bool = True) -> list[str]:
        """How an environment, as `describe` gives it, differs from the one it was trained in."""
        saved = self.environment
        names = differences(saved, here)
        if not strict:
            needed = ["discrete", "features", "steps", "forecast"]
            if _count_devices(saved) != _count_devices(here):
                needed.append("site")
            names = [name for name in names if name in needed]
        return [contrast(name, saved[name], here[name]) for name in names]


def _count_devices(environment: Mapping[str, Any]) -> int:
    """Of one agent."""
    return len(environment["site"]["devices"]) if environment["site"] else 1


def describe(spec: EnvironmentSpec) -> dict[str, Any]:
    """An environment as JSON data. What differs by agent is a list if there are several."""

    def by_agent(value: Callable[[Prosumer], Any]) -> Any:
        by_kind = [
            np.asarray(x).item() if isinstance(x, np.generic) else x for x in map(value, spec.kinds)
        ]
        return [by_kind[kind] for kind in spec.kind] if len(spec) > 1 else by_kind[0]

    return {
        "case": spec.case.name,
        "bus": by_agent(lambda each: each.prices.bus),
        "discrete": spec.discrete,
        **spec.options.data(),
        **{name: by_agent(lambda each, name=name: each.options.data()[name]) for name in BY_AGENT},  # type: ignore[misc]
        "capacity_mwh": by_agent(lambda each: each.capacity_mwh.sum()),
        "c_rate": by_agent(_c_rate),
        "ramp_limit": spec.ramp_limit,
        "steps": spec.case.steps,
        "features": spec.layout.features,
        "spread": by_agent(lambda each: each.prices.scale),
        "mean_day_ahead": by_agent(lambda each: each.prices.day_ahead.mean()),
        "mean_chance_up": by_agent(lambda each: each.prices.forecast()[1].mean()),
    }


def _c_rate(prosumer: Prosumer) -> float:
    if prosumer.options.device is None and prosumer.options.site is None:
        return prosumer.options.c_rate
    return float(prosumer.power_mw.sum() / prosumer.capacity_mwh.sum())


def differences(trained: Mapping[str, Any], here: Mapping[str, Any]) -> list[str]:
    """The entries of two descriptions that differ in a way that matters to a policy.

    Its prices tell a case apart, so a renamed copy is the same and an edited one is not. Measured
    days are there to try a policy on, and all episodes of several days look alike.
    """
    ignored = {"case", "errors"}
    if trained["days"] > 1 and here["days"] > 1:
        ignored.add("days")
    if not (here["price_impact"] or here["tariff"]) and here["limits"] == "ignore":
        ignored.add("capacity_mwh")  # Neither the observations nor the rewards have a size.
    if here["price_impact"] != "redispatch":
        ignored.add("overload_price")
    if trained.get("case") == here["case"] and (within := trained.get("prices_within")):
        ignored |= {key for key in OF_PRICES if is_same(trained[key], here[key], within)}
    saved = _as_it_acts(trained)
    offered = _as_it_acts(here)
    names = [
        name for name in here if name not in ignored and not is_same(saved[name], offered[name])
    ]
    # Another device or tariff changes sizes and scales too, so it is named first.
    return sorted(names, key=lambda name: name not in ("site", "device", "tariff"))


def _as_it_acts(environment: Mapping[str, Any]) -> dict[str, Any]:
    """An action has a site's devices in their order, whatever their names."""
    site = environment["site"]
    return dict(environment) | {
        "site": site and site | {"devices": list(site["devices"].values())},
        "tariff": _with_export_price(environment["tariff"]),
    }


def contrast(name: str, saved: Any, here: Any) -> str:
    """Such as "bus 5, not 10". Of long tables, it gives the first entry that differs."""
    is_long = max(len(repr(saved)), len(repr(here))) > _LONGEST_SHOWN
    if is_long and isinstance(saved, dict) and isinstance(here, dict):
        for key in saved | here:
            if not is_same(saved.get(key), here.get(key)):
                return contrast(f"{name}.{key}", saved.get(key), here.get(key))
    return f"{name} {saved!r:.{_LONGEST_SHOWN}}, not {here!r:.{_LONGEST_SHOWN}}"


def migrated(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A stored description of any release. Options that came after it were as in the paper."""
    defaults = Options().data()
    if isinstance(stored.get("bus"), list):
        defaults |= {name: [defaults[name]] * len(stored["bus"]) for name in BY_AGENT}
    described = dict(stored) | {name: x for name, x in defaults.items() if name not in stored}
    if "days" not in stored:  # An export then earned the price, unless a fee was given.
        described["tariff"] = _with_export_price(described["tariff"])
    return described


def _with_export_price(tariff: dict[str, Any] | None) -> dict[str, Any] | None:
    """A tariff of its own price alone is the same as one that also pays it for exports."""
    if (
        tariff is None
        or tariff.keys() != {"price"}
        or tariff["price"] in ("real-time", "day-ahead")
    ):
        return tariff
    return tariff | {"export_price": tariff["price"]}


def is_same(saved: Any, here: Any, within: float = 1e-4) -> bool:
    """Equal but for rounding, which differs between machines."""
    if isinstance(saved, list) and isinstance(here, list):
        return len(saved) == len(here) and all(map(partial(is_same, within=within), saved, here))
    if isinstance(saved, dict) and isinstance(here, dict):
        return saved.keys() == here.keys() and all(is_same(saved[k], here[k]) for k in saved)
    if isinstance(saved, float) and isinstance(here, float):
        return math.isclose(saved, here, rel_tol=within, abs_tol=1e-9)
    return bool(saved == here)
