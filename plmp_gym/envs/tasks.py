"""The benchmark's tasks. Each is a Gymnasium id, and never changes."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Task:
    """`PLMP-ESS-v0` on a built-in case with some options, and how a policy is scored there."""

    case: str
    options: dict[str, Any]
    reference: str
    """What earns 100%: "full-dp", the "bound", or the "best" baseline."""
    scoring: dict[str, Any] = field(default_factory=dict)
    """The options that are added for scoring."""
    max_cost: float | None = None
    """The largest mean of a day's summed `info["cost"]` with which a score counts."""


TASKS = {
    "PLMP-Paper-v0": Task("balancing", {}, "full-dp"),
    "PLMP-Persistent-v0": Task("congestion", {"correlation": 0.9, "forecast": "updated"}, "bound"),
    "PLMP-Measured-v0": Task("measured", {"forecast": "updated"}, "best", {"errors": "measured"}),
    "PLMP-Envelope-v0": Task("congestion", {"limits": "enforce"}, "full-dp"),
    "PLMP-Safe-v0": Task("congestion", {"limits": "observe"}, "full-dp", max_cost=0.1),
    "PLMP-Mover-v0": Task("congestion", {"price_impact": "redispatch"}, "full-dp"),
}
