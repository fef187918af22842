"""Figures of any market and of the policies that trade in it.

Each function returns a new matplotlib `Figure` that pyplot knows nothing of. Save it with
`figure.savefig(path)`.

Bands hold the central 50%, 90% and 99% of outcomes, and their line is the mean. A limit that lies
far from the bands is named in the legend, and not drawn. Each built-in policy has a fixed colour.
Names are plain text in matplotlib's default font; for other scripts, set `rcParams["font.family"]`.
"""

from plmp_gym.plots.distributions import by_bus, fan, voltage_histogram
from plmp_gym.plots.episodes import episode
from plmp_gym.plots.grid import grid_fans, grid_map
from plmp_gym.plots.measured import measured_fan, persistence
from plmp_gym.plots.mistakes import diagnosis
from plmp_gym.plots.policies import regret

__all__ = [
    "by_bus",
    "diagnosis",
    "episode",
    "fan",
    "grid_fans",
    "grid_map",
    "measured_fan",
    "persistence",
    "regret",
    "voltage_histogram",
]
