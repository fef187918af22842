"""The groups with a `forecast`: their fitted errors as a part of the case, and what to warn of."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np

from plmp_gym.arrays import BoolArray
from plmp_gym.case.germ import Germ
from plmp_gym.case.model import Measurements
from plmp_gym.case.weights import Weights
from plmp_gym.errors import PLMPError, shortlist
from plmp_gym.readers.case_file.demand import NOTABLE_MISSED_VARIANCE, Expansion, divisor
from plmp_gym.readers.case_file.groups import Part
from plmp_gym.readers.case_file.mistakes import Mistakes
from plmp_gym.readers.measurements.components import ErrorSeries
from plmp_gym.readers.measurements.fit import Fit, MeasuredColumn, fit_errors
from plmp_gym.readers.measurements.forecasts import FEWEST_DAYS, HISTORY_DAYS, Forecaster
from plmp_gym.readers.tables.profiles import Profiles

_CURE = "remove `forecast`, and give the group a `germ` and a `spread` if it is uncertain."


def without_history(profiles: Profiles, parts: Sequence[Part]) -> Profiles:
    """The case's own days: all but those that forecasts from history need first."""
    measured = [part for part in parts if part.is_measured]
    dropped = HISTORY_DAYS if any(part.forecast is None for part in measured) else 0
    if measured and profiles.days < dropped + FEWEST_DAYS:
        history = f"{dropped} days of history for the first forecast, and " if dropped else ""
        raise PLMPError(
            f"the profiles are too short, with {profiles.days} whole days. It takes {history}"
            f"{FEWEST_DAYS} days to fit the errors. Give {dropped + FEWEST_DAYS} days or more, or "
            f"{_CURE}"
        )
    if not dropped:
        return profiles
    start = profiles.start + timedelta(dropped)
    note = (
        f"The first {dropped} days of the profiles serve as history for the forecasts, and are "
        f"dropped. Day 0 is {start.date()}."
    )
    return replace(
        profiles,
        start=start,
        values={name: values[dropped:] for name, values in profiles.values.items()},
        days=profiles.days - dropped,
        notes=(*profiles.notes, note),
    )


@dataclass(frozen=True)
class _Place:
    """Where a measured part stands in the fit."""

    column: int
    factor: float
    """What `normalize` puts on the column."""


@dataclass(frozen=True, eq=False)
class MeasuredGroups:
    """The fit to all parts with a forecast. It is empty if there are none."""

    fit: Fit
    places: dict[Part, _Place]
    start: datetime
    """Of day 0."""

    @classmethod
    def of(
        cls,
        parts: Sequence[Part],
        with_history: Profiles,
        held_out: BoolArray,
        drivers: int,
        mistakes: Mistakes,
    ) -> "MeasuredGroups":
        """Fit the last days of the profiles, as many as `held_out` has."""
        history_days = with_history.days - len(held_out)
        training_days = history_days + np.flatnonzero(~held_out)
        # Parts that follow the same column with the same forecast share their errors.
        keys: dict[tuple[str, str, str | None], int] = {}
        places = {}
        for part in parts:
            if part.is_measured:
                column = keys.setdefault((part.kind, part.column, part.forecast), len(keys))
                with mistakes.under(part.owner):
                    peak = divisor(part, with_history.values, training_days)
                    places[part] = _Place(column, 1 / peak)
        mistakes.raise_any()

        size_mva = np.zeros(len(keys))
        sum_mw = np.zeros(len(keys))
        for part, place in places.items():
            size_mva[place.column] += place.factor * np.abs(part.power).sum()
            sum_mw[place.column] += place.factor * part.power.real.sum()
        values = with_history.values
        columns = [
            MeasuredColumn(
                kind, values[name], values[forecast] if forecast else None, size_mva[i], sum_mw[i]
            )
            for i, (kind, name, forecast) in enumerate(keys)
        ]
        start = with_history.start + timedelta(history_days)
        fit = fit_errors(columns, Forecaster(held_out, start), drivers)
        groups = cls(fit, places, start)
        groups._refuse_certain_groups(mistakes)
        mistakes.raise_any()
        return groups

    def expand(self, part: Part, germ: Germ, first_variable: int) -> Expansion:
        """A part in the basis. The fit's variables stand in the germ from `first_variable` on."""
        place = self.places[part]
        forecast = self.fit.forecasts[place.column]
        terms = [(0, forecast.mean, place.factor)]
        for i, loading in enumerate(self.fit.loadings[place.column].tolist(), first_variable):
            if loading:
                size = place.factor * loading * germ.variables[i].std
                terms.append((germ.term(i, 1), forecast.scale, size))
        return Expansion(terms, float(self.fit.missed_variance[place.column]))

    def measurements(
        self, parts: Sequence[Part], germ: Germ, weights: Weights, fitted: Sequence[ErrorSeries]
    ) -> Measurements:
        """What a replay needs. `fitted` are the germ's last variables, ours and the price's."""
        shape = weights.series.shape[:2]
        means = np.array([variable.mean for variable in germ.variables])
        first = len(means) - len(fitted)
        raw_germ = np.tile(means, (*shape, 1))
        persistence = np.zeros(len(means))
        for i, series in enumerate(fitted, first):
            raw_germ[..., i] = series.values
            persistence[i] = series.persistence()

        basis_at_mean = germ.basis(means)
        weight = np.empty((weights.groups, *shape))
        for group, part in enumerate([*parts, None]):  # The last group is the constant one.
            if part in self.places:
                place = self.places[part]
                weight[group] = self.fit.measured(place.column) * place.factor
            else:
                own = np.flatnonzero(weights.group == group)
                entries = weights.entries(slice(None), own)
                weight[group].flat = entries @ basis_at_mean[weights.term[own]]
        return Measurements(
            germ=raw_germ,
            persistence=persistence,
            fitted=np.arange(len(means)) >= first,
            weight=np.ascontiguousarray(np.moveaxis(weight, 0, -1)),
            held_out=self.fit.held_out,
        )

    def notes(self, drivers: int) -> list[str]:
        if not self._names:
            return []
        return [
            *self._certain_notes(),
            *self._driver_notes(drivers),
            *self._replay_notes(),
            *self._start_notes(),
            *self._overreach_notes(),
        ]

    @cached_property
    def _names(self) -> dict[int, str]:
        """Of the fit's columns that any power follows."""
        return {at.column: part.column for part, at in self.places.items() if part.power.any()}

    def _time(self, step: int) -> datetime:
        return self.start + timedelta(days=1) * step / self.fit.measured(0).shape[1]

    def _certain_notes(self) -> Iterator[str]:
        forecasts = self.fit.forecasts
        if names := [
            repr(name) for i, name in self._names.items() if not forecasts[i].is_uncertain
        ]:
            yield f"No errors to fit, so taken as certain: {shortlist(names)}."

    def _driver_notes(self, drivers: int) -> Iterator[str]:
        missed = self.fit.missed_variance
        if missed.max() > NOTABLE_MISSED_VARIANCE:
            yield (
                f"`drivers = {drivers}` leaves out {missed.mean():.0%} of the variance of the "
                f"{len(self._names)} measured columns' errors on average, and {missed.max():.0%} "
                f"of {self._names[int(missed.argmax())]!r}. More `drivers` keep more."
            )

    def _replay_notes(self) -> Iterator[str]:
        """Of measurements that no germ can reach, apart from what `drivers` leaves out."""
        missed = {name: self.fit.missed_steps(i) for i, name in self._names.items()}
        if names := [repr(name) for name, steps in missed.items() if steps.size]:
            steps = np.unique(np.concatenate(list(missed.values())))
            yield (
                f"The measured germ misses {shortlist(names)} at {len(steps):,} steps, first at "
                f"{self._time(int(steps[0])):%Y-%m-%d %H:%M}. No training day has such an error "
                "at that time of day, so a replay leaves it out."
            )

    @cached_property
    def _late_starts(self) -> dict[int, int]:
        """For each column that has one, its first day, counted from the start of the history."""
        days = {i: self.fit.columns[i].late_start() for i in self._names}
        return {i: day for i, day in days.items() if day is not None}

    def _start_notes(self) -> Iterator[str]:
        if not self._late_starts:
            return
        history_days = len(self.fit.columns[0].values) - len(self.fit.held_out)
        date = (self.start + timedelta(max(self._late_starts.values()) - history_days)).date()
        names = shortlist(repr(self._names[i]) for i in self._late_starts)
        yield (
            f"Idle at first, and running only from {date}: {names}. The days around a start give "
            "errors far larger than the usual ones, and those are then drawn on any day. Leave "
            f"them out with `start = {date}` in the table's entry of `profiles`."
        )

    def _overreach_notes(self) -> Iterator[str]:
        columns = (i for i in self._names if i not in self._late_starts)
        found = {self._names[i]: each for i in columns if (each := self.fit.overreach(i))}
        if not found:
            return
        name, first = next(iter(found.items()))
        yield (
            f"Drawn errors reach far beyond the measured ones for {shortlist(map(repr, found))}. "
            f"At {self._time(first.step):%H:%M}, {name!r} is drawn up to {first.drawn:.3g} off "
            f"its forecast, and no training day was more than {first.measured:.3g} off. A replay, "
            'with errors="measured", is not affected.'
        )

    def _refuse_certain_groups(self, mistakes: Mistakes) -> None:
        """Among a group's many columns, an idle meter is no mistake."""
        is_uncertain: dict[str, bool] = {}
        for part, place in self.places.items():
            varies = bool(np.ptp(self.fit.measured(place.column)[~self.fit.held_out]))
            has_errors = varies and self.fit.forecasts[place.column].is_uncertain and not part.q_of
            is_uncertain[part.owner] = is_uncertain.get(part.owner, False) or has_errors
        for owner in (owner for owner in is_uncertain if not is_uncertain[owner]):
            message = "the profile is constant or foreseen exactly, so it has no errors to fit."
            mistakes.add(f"forecast in {owner}", f"{message} Check the columns, or {_CURE}")
