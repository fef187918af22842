"""From a case file's table to its settings and its grid, with every name checked."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from plmp_gym.case.feeder import Feeder
from plmp_gym.errors import shortlist, suggest
from plmp_gym.readers.case_file import schema
from plmp_gym.readers.case_file.mistakes import Mistakes
from plmp_gym.readers.grids.elements import Elements
from plmp_gym.readers.grids.grid import BranchChange, Grid, read_grid


def validate(table: Mapping[str, Any], mistakes: Mistakes) -> tuple[schema.Settings, Grid]:
    """The keys' own mistakes are raised together, and then those in the names that they use."""
    if isinstance(number := table.get("format"), int) and number > schema.FORMAT:
        # Alone, since the other keys would only look like mistakes.
        mistakes.add("format", f"{number} is newer than format {schema.FORMAT}. Upgrade plmp-gym.")
        mistakes.raise_any()
    settings = mistakes.validated(schema.Settings, table)
    grid = _single_bus()
    if settings.grid is None:
        for key in _keys_that_need_a_grid(settings):
            mistakes.add(key, "needs a `grid`, and the case has none. Add one, or change this key.")
    else:
        with mistakes.under("grid"):
            grid = read_grid(
                settings.grid,
                changes=[BranchChange(**branch.model_dump()) for branch in settings.branch],
                slack_voltage_pu=settings.slack.voltage_pu,
                leave_out=settings.leave_out,
            )
    mistakes.raise_any()
    _check_names(settings, set(grid.feeder.buses.tolist()), mistakes)
    return settings, grid


def _keys_that_need_a_grid(settings: schema.Settings) -> Iterator[str]:
    yield from (key for key in ("leave_out", "branch") if getattr(settings, key))
    if settings.network == "ac":
        yield "network"
    for name, group in settings.groups.items():
        keys = [key for key in ("elements", "profile_by", "asymmetric") if getattr(group, key)]
        yield from (f"{key} in {name}" for key in keys)
        if group.p_mw is None:
            yield f"{name}, without `p_mw`"


def _check_names(settings: schema.Settings, supplied: set[int], mistakes: Mistakes) -> None:
    """Of buses and of germ variables."""
    buses = {f"buses in {name}": group.buses or [] for name, group in settings.groups.items()}
    buses |= {f"bus in generator {n}": [each.bus] for n, each in enumerate(settings.generator, 1)}
    buses["default_bus"] = [] if settings.default_bus is None else [settings.default_bus]
    for key, named in buses.items():
        if unknown := sorted(set(named) - supplied):
            cure = f"Choose from {shortlist(sorted(supplied), 20)}."
            mistakes.add(key, f"the case has no supplied bus {shortlist(unknown)}. {cure}")
    variables = {f"germ in {name}": group.germ for name, group in settings.groups.items()}
    variables["slack.real_time"] = getattr(settings.slack.real_time, "germ", None)
    for key, variable in variables.items():
        if variable is not None and variable not in settings.germ:
            cure = suggest(variable, settings.germ) if settings.germ else "Define it there."
            mistakes.add(key, f"[germ] has no variable {variable!r}. {cure}")


def _single_bus() -> Grid:
    """Bus 0, with nothing connected to it."""
    feeder = Feeder(
        buses=np.array([0]),
        bus_node=np.array([0]),
        coordinates=np.full((1, 2), np.nan),
        parent=np.array([-1]),
        resistance=np.zeros(1),
        reactance=np.zeros(1),
        ratio=np.ones(1),
        rating_mva=np.array([np.inf]),
        branch_name=np.array(["external grid at bus 0"]),
        shunt=np.zeros(1, complex),
        slack_voltage_pu=np.ones(1),
    )
    nothing = Elements.of([])
    return Grid(feeder, loads=nothing, static_generators=nothing, fixed=nothing, notes=())
