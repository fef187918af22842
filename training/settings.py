"""PPO's settings, which are data: `settings.toml`, and whatever the user lays over it."""

import tomllib
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from plmp_gym.case.bounds import MAX_COEFFICIENTS
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError, suggest

_Count = Annotated[int, Field(ge=1)]
_NUMBERS_PER_WEIGHT = 16
"""For the actor and the critic, with their gradients, optimiser, best copy and checkpoint."""
_TAILORED = ("twins", "ramp")


class Settings(BaseModel):
    """A rollout is one day of every copy, the discount is 1, and the learning rate falls to 0."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    steps: _Count
    num_envs: _Count
    batch_size: Annotated[int, Field(ge=2)]
    epochs: _Count
    learning_rate: Annotated[float, Field(gt=0)]
    gae_lambda: Annotated[float, Field(ge=0, le=1)]
    clip_range: Annotated[float, Field(gt=0)]
    entropy: Annotated[float, Field(ge=0)]
    value_weight: Annotated[float, Field(gt=0)]
    control_variate: float
    log_std: float
    layers: Annotated[list[_Count], Field(max_length=100)]
    activation: Literal["tanh", "relu"]
    checkpoints: Annotated[int, Field(ge=1, le=100_000)]
    method: Literal["tailored", "plain"]
    twins: _Count | None = None
    """How many copies share each episode's random numbers."""
    ramp: Annotated[float, Field(gt=0)] | None = None
    """The range of each half of a split action."""
    multiplier: Annotated[float, Field(ge=0)] | None = None

    def data(self) -> dict[str, Any]:
        """As files record them."""
        return self.model_dump(exclude_none=True)


def load_settings(spec: EnvironmentSpec, overrides: Mapping[str, Any] | None = None) -> Settings:
    given = dict(overrides or {})
    method = given.setdefault("method", "tailored")
    methods = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
    tables = methods["plain" if method == "plain" else "tailored"]
    chosen = {
        key: value for name in tables if _applies(name, spec) for key, value in tables[name].items()
    }
    if method == "tailored":  # Its network serves each device in turn.
        chosen |= {key: chosen[key] // spec.devices or 1 for key in ("steps", "num_envs")}
    try:
        settings = Settings(**chosen | given)
    except ValidationError as error:
        known = Settings.model_fields
        faults = [
            f"there is no setting {fault['loc'][0]!r}. {suggest(fault['loc'][0], known)}"
            if fault["type"] == "extra_forbidden"
            else f"{fault['loc'][0]} = {fault['input']!r}: {fault['msg']}."
            for fault in error.errors()
        ]
        raise PLMPError("PPO's settings: " + " ".join(faults)) from None
    _check_use(settings, spec)
    _check_size(settings, spec)
    return settings


def _applies(table: str, spec: EnvironmentSpec) -> bool:
    """A table is named after an option that is on, or after an option's value."""
    options = {"common": True, "discrete": spec.discrete, **spec.options.data()}
    options["several_days"] = spec.options.days > 1
    return bool(options[table]) if table in options else table in options.values()


def _check_use(settings: Settings, spec: EnvironmentSpec) -> None:
    """Refuse what would be ignored, or cannot be built."""
    idle = [name for name in _TAILORED if name in settings.data()]
    if settings.method == "plain" and idle:
        raise PLMPError(
            f'PPO\'s settings: {idle[0]} needs method = "tailored", with ReLU layers. Drop it.'
        )
    if settings.method == "tailored" and not (settings.activation == "relu" and settings.layers):
        raise PLMPError(
            'PPO\'s settings: method = "tailored" needs one or more ReLU layers. Set '
            'method = "plain".'
        )
    if settings.multiplier and spec.options.limits == "ignore":
        raise PLMPError(
            "PPO's settings: multiplier weighs a cost, and this environment has none. Give it "
            'limits="observe".'
        )


def _check_size(settings: Settings, spec: EnvironmentSpec) -> None:
    """Refuse what would exhaust the memory, before any of it is taken."""
    widths = [spec.layout.features, *settings.layers]
    weights = sum(inputs * outputs for inputs, outputs in pairwise(widths))
    copies = settings.twins or 1
    rollout = spec.case.steps * max(settings.num_envs, copies * len(spec))
    # The tailored critic values a whole rollout at once.
    is_tailored = settings.method == "tailored"
    batch = rollout * spec.devices if is_tailored else min(settings.batch_size, rollout)
    numbers = rollout * (spec.layout.features + copies) + batch * sum(settings.layers)
    numbers += _NUMBERS_PER_WEIGHT * weights
    if numbers > MAX_COEFFICIENTS:
        raise PLMPError(
            f"PPO's settings: {weights:,} weights and a rollout of {rollout:,} steps would take "
            "too much memory. Lower num_envs, twins or layers."
        )
