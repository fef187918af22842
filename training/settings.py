"""PPO's settings, which are data: `settings.toml`, and whatever the user lays over it."""

import tomllib
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError, suggest

_Count = Annotated[int, Field(ge=1)]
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
    layers: list[_Count]
    activation: Literal["tanh", "relu"]
    checkpoints: _Count
    method: Literal["tailored", "plain"] = "plain"
    twins: _Count | None = None
    ramp: Annotated[float, Field(gt=0)] | None = None
    multiplier: Annotated[float, Field(ge=0)] | None = None

    def data(self) -> dict[str, Any]:
        """As files record them. Those at their defaults are left out, as they are in old files."""
        return self.model_dump(exclude_defaults=True)


def load_settings(spec: EnvironmentSpec, overrides: Mapping[str, Any] | None = None) -> Settings:
    given = dict(overrides or {})
    method = given.setdefault("method", _implied_method(given))
    methods = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
    tables = methods["plain" if method == "plain" else "tailored"]
    chosen = {
        key: value for name in tables if _applies(name, spec) for key, value in tables[name].items()
    }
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
    return settings


def _implied_method(given: Mapping[str, Any]) -> str:
    """A whole set of plain settings, as a policy file records it, means that method."""
    needed = {name for name, field in Settings.model_fields.items() if field.is_required()}
    is_whole = needed <= given.keys() and not given.keys() & set(_TAILORED)
    is_other_network = given.get("activation") == "tanh" or given.get("layers") == []
    return "plain" if is_whole or is_other_network else "tailored"


def _applies(table: str, spec: EnvironmentSpec) -> bool:
    """A table is named after an option that is on, or after an option's value."""
    options = {"common": True, "discrete": spec.discrete, **asdict(spec.options)}
    return bool(options[table]) if table in options else table in options.values()


def _check_use(settings: Settings, spec: EnvironmentSpec) -> None:
    """Refuse what would be ignored, or cannot be built."""
    if settings.method == "plain" and (idle := [k for k in _TAILORED if k in settings.data()]):
        raise PLMPError(
            f'PPO\'s settings: {idle[0]} needs method = "tailored", with ReLU layers. Drop it.'
        )
    if settings.method == "tailored" and not (settings.activation == "relu" and settings.layers):
        raise PLMPError(
            'PPO\'s settings: method = "tailored" needs one or more ReLU layers. Use "plain".'
        )
    if settings.multiplier and spec.options.limits == "ignore":
        raise PLMPError(
            "PPO's settings: multiplier weighs a cost, and this environment has none. Give it "
            'limits="observe".'
        )
