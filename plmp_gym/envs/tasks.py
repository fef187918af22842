"""The benchmark's tasks. Each is a Gymnasium id, and never changes."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Task:
    """`PLMP-ESS-v0` on a built-in case with some options, and how a policy is scored there."""

    case: str
    options: dict[str, Any]
    """Plain data, so that Gymnasium and Minari can store them."""
    reference: str
    """What earns 100%: "full-dp", the "bound", or the "best" baseline."""
    scoring: dict[str, Any] = field(default_factory=dict)
    """The options that are added for scoring."""
    max_cost: float | None = None
    """The largest mean of a day's summed `info["cost"]` with which a score counts."""


ALLOWED_COST = 0.1
"""On `PLMP-Safe-v0`, a day."""
_UPDATED = {"forecast": "updated"}
_HOME = {
    "device": {
        "capacity_mwh": 0.01,
        "power_mw": 0.005,
        "charge_efficiency": 0.9**0.5,
        "discharge_efficiency": 0.9**0.5,
    },
    "tariff": {"import_fee": 100},
    "load_share": 0.0052,  # 4 MWh a year.
    "pv_share": 0.043,  # 6 MWh a year.
}

CORE_TASKS = {
    "PLMP-Paper-v0": Task("balancing", {}, "full-dp"),
    "PLMP-Persistent-v0": Task("congestion", {"correlation": 0.9, **_UPDATED}, "bound"),
    "PLMP-Measured-v0": Task("measured", _UPDATED, "best", scoring={"errors": "measured"}),
    "PLMP-Envelope-v0": Task("congestion", {"limits": "enforce"}, "full-dp"),
    "PLMP-Safe-v0": Task("congestion", {"limits": "observe"}, "full-dp", max_cost=ALLOWED_COST),
    "PLMP-Mover-v0": Task("congestion", {"price_impact": "redispatch"}, "full-dp"),
}
"""The six that `benchmark` runs by default, and that make up the overall score."""
TASKS = CORE_TASKS | {
    "PLMP-EV-v0": Task("overnight", {"device": "ev", **_UPDATED}, "bound"),
    "PLMP-Heater-v0": Task("measured", {"device": "water-heater", **_UPDATED}, "bound"),
    "PLMP-Home-v0": Task("measured", _HOME | _UPDATED, "bound"),
    "PLMP-Memory-v0": Task("measured", {"correlation": "autoregressive", **_UPDATED}, "bound"),
    "PLMP-MoverJumps-v0": Task(
        "congestion", {"price_impact": "redispatch", "show_jumps": True}, "full-dp"
    ),
}
