"""Figures of any market and of the policies that trade in it.

Each function returns a new matplotlib `Figure` that pyplot knows nothing of. Save it with
`figure.savefig(path)`.
"""

from plmp_gym.plots.distributions import by_bus, fan, voltage_histogram
from plmp_gym.plots.grid import grid_fans, grid_map
from plmp_gym.plots.measured import measured_fan, persistence
from plmp_gym.plots.mistakes import diagnosis
from plmp_gym.plots.policies import regret

__all__ = [
    "by_bus",
    "diagnosis",
    "fan",
    "grid_fans",
    "grid_map",
    "measured_fan",
    "persistence",
    "regret",
    "voltage_histogram",
]
