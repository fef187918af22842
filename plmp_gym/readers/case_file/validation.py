"""From a case file's table to its settings and its grid, with the checks that span keys."""

from collections.abc import Mapping
from typing import Any

from plmp_gym.errors import PLMPError, shortlist, suggest
from plmp_gym.readers.case_file import schema
from plmp_gym.readers.case_file.findings import Findings
from plmp_gym.readers.grids.elements import IGNORED_SHUNT
from plmp_gym.readers.grids.grid import Grid, read_grid

AC_BACK_OFF = 0.002
"""The default `back_off` under `network = "ac"`: room for the losses that deviations cause."""


def validate(table: Mapping[str, Any], findings: Findings) -> tuple[schema.Settings, Grid]:
    """The keys' own mistakes are raised together. Those in the names that they use are gathered."""
    with findings.fatal("format"):  # Alone, since the other keys would only look like mistakes.
        if isinstance(number := table.get("format"), int) and number > schema.FORMAT:
            raise PLMPError(f"{number} is newer than format {schema.FORMAT}. Upgrade plmp-gym.")
    defaults: dict[str, Any] = {"back_off": AC_BACK_OFF} if table.get("network") == "ac" else {}
    if "grid" not in table:
        defaults = {"base_mva": 1, "slack": {"cost": {}}}
    settings = findings.validated(schema.Settings, {**defaults, **table})
    _check_combinations(settings, findings)
    with findings.fatal("grid"):
        grid = read_grid(
            settings.grid,
            changes=[branch.model_dump(exclude_none=True) for branch in settings.branch],
            slack_voltage_pu=settings.slack.voltage_pu,
            leave_out=settings.leave_out,
        )
    is_linear = settings.network == "linear"
    findings.notes += (each for each in grid.notes if is_linear or not each.endswith(IGNORED_SHUNT))
    _check_names(settings, set(grid.feeder.buses.tolist()), findings)
    return settings, grid


def _check_combinations(settings: schema.Settings, findings: Findings) -> None:
    low, high = settings.voltage_pu
    if settings.back_off > 0 and 2 * settings.back_off >= high - low:
        lack = f"{settings.back_off:g} p.u. at each end leaves nothing of `voltage_pu`"
        findings.add("back_off", f"{lack}. Widen that, or lower this: 0.2% is 0.002.")
    if settings.risk > 0.5 and settings.margin == "gaussian":
        fault = f"{settings.risk:g} is above 0.5, where the gaussian margin turns negative"
        findings.add("risk", f"{fault}. It is the chance of breaking a limit, such as 0.05.")
    if settings.grid is None:
        used = [key for key in ("leave_out", "branch") if getattr(settings, key)]
        used += ["network"] if settings.network == "ac" else []
        for name, group in settings.groups.items():
            keys = [key for key in ("elements", "profile_by", "asymmetric") if getattr(group, key)]
            used += [f"{key} in {name}" for key in keys]
            used += [f"{name}, without `p_mw`"] if group.p_mw is None else []
        for key in used:
            findings.add(key, "needs a `grid`, and the case has none. Add one, or change this key.")
    findings.raise_any()


def _check_names(settings: schema.Settings, supplied: set[int], findings: Findings) -> None:
    """Of buses and of germ variables."""
    buses = {f"buses in {name}": group.buses or [] for name, group in settings.groups.items()}
    buses |= {f"bus in generator {n}": [each.bus] for n, each in enumerate(settings.generator, 1)}
    buses["default_bus"] = [] if settings.default_bus is None else [settings.default_bus]
    for key, named in buses.items():
        if unknown := sorted(set(named) - supplied):
            cure = f"Choose from {shortlist(sorted(supplied), 20)}."
            findings.add(key, f"the case has no supplied bus {shortlist(unknown)}. {cure}")
    variables = {f"germ in {name}": group.germ for name, group in settings.groups.items()}
    variables["slack.real_time"] = getattr(settings.slack.real_time, "germ", None)
    for key, variable in variables.items():
        if variable is not None and variable not in settings.germ:
            cure = suggest(variable, settings.germ) if settings.germ else "Define it there."
            findings.add(key, f"[germ] has no variable {variable!r}. {cure}")
