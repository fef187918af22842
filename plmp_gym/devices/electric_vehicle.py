"""A car at a home charger, as a `Device`.

Its state is the battery's. Each trip is a demand that takes out what the next session puts back,
and the state of charge is fixed at each departure. So every session gets exactly its energy, and
only its timing is free.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self
from weakref import WeakKeyDictionary

import numpy as np

from plmp_gym.arrays import FloatArray
from plmp_gym.case.model import Case
from plmp_gym.checks import (
    NotNegative,
    Positive,
    PositiveShare,
    Share,
    check_choice,
    check_count,
    check_flag,
)
from plmp_gym.devices.device import Device, for_each_day
from plmp_gym.devices.sessions import (
    Sessions,
    Stays,
    Timetable,
    draw_overnight,
    make_timetable,
    repeat_log,
)
from plmp_gym.errors import PLMPError
from plmp_gym.files import PathLike
from plmp_gym.schedules import check_arguments, from_arguments
from plmp_gym.timeline import Span

if TYPE_CHECKING:
    import pandas as pd

USUAL_CAPACITY_KWH = 60
_COLUMN_KEYS = ("plug_in", "plug_out", "energy_kwh")
_READING_KEYS = ("where", "timezone", "time_format", "decimal", "separator", "encoding")
_on_cases: WeakKeyDictionary[Case, WeakKeyDictionary["ElectricVehicle", Any]] = WeakKeyDictionary()
"""What `_on_case` gave. A large site is tabulated anew for each episode."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ElectricVehicle:
    """A car that charges at home, and may feed back. Its name is "ev".

    By default it has one overnight session a day, drawn from real quantiles of arrival, departure
    and energy. A session that crosses an episode's start or end is split, with a warning, so a case
    whose days start at noon suits it best. Uncontrolled, it charges on arrival.

    Args:
        capacity_kwh: The battery's. By default 60, or more if the largest session needs it.
        power_kw: The charger's, in both directions.
        efficiency: Of charging, and likewise of discharging.
        departure_soc: The state of charge at each departure, as a share of the capacity.
        min_soc: It is never discharged below this, nor in a session at which it arrives with less.
        v2g: Whether it may discharge into the grid (vehicle to grid).
        wear_cost: In currency for each MWh charged or discharged.
        seed: Of the drawn sessions. By default 0, and in a `Site` another for each car.
        sessions: Those of `from_sessions`, or a table of that method's `file`, three columns and
            options for reading.

    Returns:
        A device for the `device` option of an environment, `compare` or `train`.

    Examples:
        >>> import gymnasium as gym
        >>> import plmp_gym
        >>> car = plmp_gym.ElectricVehicle(power_kw=22, v2g=True)
        >>> env = gym.make("PLMP-ESS-v0", case="overnight", device=car)
        >>> observation, info = env.reset(seed=0)
        >>> env.step([1.0])[4]["power_mw"]  # At noon it is away.
        0.0
    """

    capacity_kwh: Positive | None = None
    power_kw: Positive = 11.0
    efficiency: PositiveShare = 0.95
    departure_soc: PositiveShare = 0.8
    min_soc: Share = 0.2
    v2g: bool = False
    wear_cost: NotNegative = 0.0
    seed: int | None = None
    sessions: Sessions | Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        check_arguments(self)
        check_flag("v2g", self.v2g)
        if self.seed is not None:
            check_count("seed", self.seed, least=0)
        if self.v2g and self.min_soc > self.departure_soc:
            raise PLMPError("min_soc is above departure_soc. Lower the one or raise the other.")
        if self.sessions is not None and not isinstance(self.sessions, Sessions):
            vars(self)["sessions"] = _as_sessions(self.sessions, self.power_kw)

    @classmethod
    def from_sessions(
        cls,
        table: "PathLike | pd.DataFrame",
        *,
        plug_in: str,
        plug_out: str,
        energy_kwh: str,
        **options: Any,
    ) -> Self:
        """The car of a real charging log. Each session takes exactly its metered energy.

        Days beyond the log repeat it, whole weeks away. A step that is partly plugged in has that
        share of the power. Whatever is moved, split, merged or undeliverable is counted in a
        warning, once the car meets a case.

        Args:
            table: A CSV, .xlsx or Parquet file or a DataFrame, with a row for each session.
            plug_in: The column of the date and time at which a session begins.
            plug_out: The column of those at which it ends.
            energy_kwh: The column of the energy that the meter counted, in kWh.
            **options: The car's other arguments, and `where`, `timezone`, `time_format`, `decimal`,
                `separator` and `encoding` as for profiles. `where={"user": "A"}` chooses one car of
                several. Sessions keep their local time of day: that of the log's own `timezone` or
                UTC offsets, or else that of the case, also for a log in UTC.

        Returns:
            The car.

        Examples:
            >>> import pandas as pd
            >>> import plmp_gym
            >>> log = pd.DataFrame(
            ...     {"in": ["2025-06-02 18:10"], "out": ["2025-06-03 07:30"], "kWh": [12.4]}
            ... )
            >>> car = plmp_gym.ElectricVehicle.from_sessions(
            ...     log, plug_in="in", plug_out="out", energy_kwh="kWh", power_kw=3.7
            ... )
            >>> car.sessions.energy_kwh
            array([12.4])
        """
        log = {"file": table, "plug_in": plug_in, "plug_out": plug_out, "energy_kwh": energy_kwh}
        log |= {key: options.pop(key) for key in _READING_KEYS if key in options}
        return from_arguments(cls, options | {"sessions": log})

    def to_device(self, case: Case) -> Device:
        """The car on the days and steps of a case, with each day as an episode.

        Args:
            case: Its dates choose the sessions.

        Returns:
            The device, whose `power_max` is the share of each step that the car is plugged in.

        Examples:
            >>> import plmp_gym
            >>> device = plmp_gym.ElectricVehicle().to_device(plmp_gym.load_case("overnight"))
            >>> device.capacity_mwh, device.power_max.shape
            (0.06, (351, 24))
        """
        return for_each_day(self._on, case)

    def _on(self, span: Span) -> tuple[Device, str]:
        case = span.case
        by_car = _on_cases.setdefault(case, WeakKeyDictionary())
        if self not in by_car:
            by_car[self] = self._on_case(case)
        sessions, moved_days, capacity_kwh = by_car[self]
        timetable = make_timetable(sessions, span)
        row, first_step, last_step, wanted_kwh = timetable.stays

        # A stay gets no more energy than the charger gives and the battery takes.
        hours_so_far = np.pad(timetable.plugged_in, [(0, 0), (1, 0)]).cumsum(axis=1)
        hours_so_far *= 24 / case.steps
        hours = hours_so_far[row, last_step + 1] - hours_so_far[row, first_step]
        from_empty_kwh = capacity_kwh * self.departure_soc / self.efficiency
        energy_kwh = np.minimum(wanted_kwh, self.power_kw * hours).clip(max=from_empty_kwh)

        stays = timetable.stays._replace(energy_kwh=energy_kwh)
        device = self._device(stays, timetable.plugged_in, capacity_kwh, 24 / case.steps)
        return device, _note(span, timetable, energy_kwh, moved_days)

    def _on_case(self, case: Case) -> tuple[Sessions, int, float]:
        """The sessions, how many days lie beyond their log, and the capacity in kWh."""
        if not isinstance(self.sessions, Sessions):
            sessions = draw_overnight(case, self.seed or 0)
            moved_days = 0
            largest_kwh = 0.0
        else:
            sessions, moved_days = repeat_log(self.sessions, case)
            largest_kwh = float(self.sessions.energy_kwh.max())
        unsplit = make_timetable(sessions, Span.every(case, case.days)).stays
        largest_kwh = unsplit.energy_kwh.max(initial=largest_kwh)
        needed_kwh = largest_kwh * self.efficiency / self.departure_soc
        return sessions, moved_days, self.capacity_kwh or max(USUAL_CAPACITY_KWH, needed_kwh)

    def _device(
        self, stays: Stays, plugged_in: FloatArray, capacity_kwh: float, step_hours: float
    ) -> Device:
        row, first_step, last_step, energy_kwh = stays
        stored_kwh = self.efficiency * energy_kwh

        # The trip is over a step early if one is free, so that the agent sees what is needed.
        follows_another = np.diff(row, prepend=-1) == 0
        first_free = np.where(follows_another, np.roll(last_step, 1) + 1, 0)
        trips_kwh = np.zeros(plugged_in.shape)
        trips_kwh[row, np.maximum(first_step - 1, first_free)] = stored_kwh

        feeds_back = self.v2g & (self.departure_soc - stored_kwh / capacity_kwh >= self.min_soc)
        marks = np.zeros((len(plugged_in), plugged_in.shape[1] + 1), int)
        marks[row, first_step] += feeds_back
        marks[row, last_step + 1] -= feeds_back
        may_discharge = marks.cumsum(axis=1)[:, :-1] > 0

        soc_min = np.where(may_discharge, self.min_soc, 0.0)
        soc_max = np.ones(plugged_in.shape)
        soc_min[row, last_step] = self.departure_soc
        soc_max[row, last_step] = self.departure_soc
        return Device(
            capacity_kwh / 1000,
            self.power_kw / 1000,
            power_min=np.where(may_discharge, -plugged_in, 0.0),
            power_max=plugged_in,
            soc_min=soc_min,
            soc_max=soc_max,
            initial_soc=self.departure_soc,
            demand_mw=trips_kwh / 1000 / step_hours,
            charge_efficiency=self.efficiency,
            discharge_efficiency=self.efficiency,
            wear_cost=self.wear_cost,
        )


def _note(span: Span, wanted: Timetable, delivered_kwh: FloatArray, moved_days: int) -> str:
    """What was changed to fit the sessions to the episodes, if anything."""
    case = span.case
    changes = []
    if moved_days:
        changes.append(f"Days beyond the log, which repeat it whole weeks away: {moved_days:,}.")
    if wanted.split:
        changes.append(
            f"Sessions split where an episode starts or ends, at {case.day_starts}:00, with energy "
            f"in proportion to time: {wanted.split:,}."
        )
    if wanted.outside_kwh > 1e-9:
        changes.append(f"That leaves {wanted.outside_kwh:,.2f} kWh outside the episodes' days.")
    if wanted.split and not 9 <= case.day_starts <= 15:
        changes.append('To keep nights whole, use case="overnight", or set `day_starts = 12`.')
    if wanted.merged:
        changes.append(f"Sessions merged with one that shares a step: {wanted.merged:,}.")
    wanted_kwh = wanted.stays.energy_kwh
    short_kwh = wanted_kwh - delivered_kwh
    if short := np.count_nonzero(short_kwh > 1e-9):
        changes.append(
            f"Sessions that cannot get all their energy: {short:,}, which lack "
            f"{short_kwh.sum():,.2f} kWh in all. Raise `power_kw` or `capacity_kwh`."
        )
    if not changes:
        return ""
    total = f"On case {case.name!r}, the car's sessions ask for {wanted_kwh.sum():,.2f} kWh."
    return " ".join([total, *changes])


def _as_sessions(table: object, power_kw: float) -> Sessions:
    """From a table that names a log's file and columns, or from a stored one of the sessions."""
    if not isinstance(table, Mapping):
        raise PLMPError(
            f"sessions must be a table of `file`, {', '.join(_COLUMN_KEYS)}, not {table!r:.60}. "
            "Or use `ElectricVehicle.from_sessions`."
        )
    if "file" not in table:
        return from_arguments(Sessions, table)
    known = ("file", *_COLUMN_KEYS, *_READING_KEYS)
    for key in table:
        check_choice("key of `sessions`", key, known)
    from plmp_gym.devices.charging_log import read_log  # A drawn car needs no reader.

    names: list[Any] = [table.get(key) for key in _COLUMN_KEYS]
    keys = {key: table[key] for key in _READING_KEYS if key in table}
    return read_log(table["file"], names, keys, power_kw)
