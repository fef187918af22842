"""The benchmark's tasks. Each is a Gymnasium id, and spells out all that it does not share with the
paper's setting, so that no change of a default moves it."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Task:
    """`PLMP-ESS-v0` on a built-in case with some options, and how a policy is scored there."""

    case: str
    options: dict[str, Any]
    """Plain data, so that Gymnasium and Minari can store them."""
    reference: str
    """The row that earns 100%, or "best" for the best baseline."""
    episodes: int = 2100
    """Of a score. Their noise is small beside that over weeks."""
    scoring: dict[str, Any] = field(default_factory=dict)
    """The options that are added for scoring."""
    max_cost: float | None = None
    """The largest mean of a day's summed `info["cost"]` with which a score counts."""


ALLOWED_COST = 0.1
"""On `PLMP-Safe-v0`, a day."""
_AR1_DAY = {"correlation": "ar1", "forecast": "updated", "days": 1}
_AR1_WEEK = _AR1_DAY | {"days": 7}
_FEE = {"import_fee": 100}
_LOAD_SHARE = 0.0052
"""4 MWh a year."""
_PV_SHARE = 0.043
"""6 MWh a year."""
_HOME = {
    "device": {
        "capacity_mwh": 0.01,
        "power_mw": 0.005,
        "charge_efficiency": 0.9**0.5,
        "discharge_efficiency": 0.9**0.5,
    },
    "tariff": _FEE,
    "load_share": _LOAD_SHARE,
    "pv_share": _PV_SHARE,
}
_HOUSEHOLD = {
    "devices": {"battery": "battery", "car": "ev", "tank": "water-heater"},
    "load_share": _LOAD_SHARE,
    "pv_share": _PV_SHARE,
    "import_limit_kw": 7,
}
_GARAGE = {"devices": {f"car_{i}": "ev" for i in range(20)}, "import_limit_kw": 44}
_PEAK = {"devices": {"battery": "battery"}, "load_share": 0.0156, "pv_share": 0.129}
_REDISPATCH = {"price_impact": "redispatch"}

SUITE = {
    "PLMP-Paper-v0": Task("balancing", {}, "full-dp"),
    "PLMP-Envelope-v0": Task("congestion", {"limits": "enforce"}, "full-dp"),
    "PLMP-Safe-v0": Task("congestion", {"limits": "observe"}, "safe-dp", max_cost=ALLOWED_COST),
    "PLMP-MoverJumps-v0": Task("congestion", _REDISPATCH | {"show_jumps": True}, "full-dp"),
    "PLMP-Memory-v0": Task("measured", _AR1_DAY | {"correlation": "autoregressive"}, "bound"),
    "PLMP-Household-v0": Task(
        "overnight", {"site": _HOUSEHOLD, "tariff": _FEE, **_AR1_WEEK}, "bound", episodes=120
    ),
    "PLMP-Garage-v0": Task(
        "overnight", {"site": _GARAGE, "tariff": _FEE, **_AR1_DAY}, "bound", episodes=420
    ),
    "PLMP-Peak-v0": Task(
        "overnight",
        {"site": _PEAK, "tariff": _FEE | {"peak_price": 4300}, **_AR1_WEEK},
        "hindsight",
        episodes=200,
    ),
}
"""The eight that `benchmark` runs by default, and that make up the overall score."""
TASKS = SUITE | {
    "PLMP-Persistent-v0": Task("congestion", {"correlation": 0.9, "forecast": "updated"}, "bound"),
    "PLMP-Measured-v0": Task("measured", _AR1_DAY, "best", scoring={"errors": "measured"}),
    "PLMP-Mover-v0": Task("congestion", _REDISPATCH, "full-dp"),
    "PLMP-EV-v0": Task("overnight", {"device": "ev", **_AR1_DAY}, "bound"),
    "PLMP-Heater-v0": Task("measured", {"device": "water-heater", **_AR1_DAY}, "bound"),
    "PLMP-Home-v0": Task("measured", _HOME | _AR1_DAY, "bound"),
}
