"""The groups with a `forecast`: their fitted errors as a part of the case."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.distributions import Variable
from plmp_gym.case.germ import Germ
from plmp_gym.case.model import Measurements
from plmp_gym.case.split import held_out
from plmp_gym.case.weights import Weights
from plmp_gym.errors import PLMPError, shortlist
from plmp_gym.readers.case_file.demand import NOTABLE_MISSED_VARIANCE, Expansion, divisor
from plmp_gym.readers.case_file.groups import Part
from plmp_gym.readers.case_file.mistakes import Mistakes
from plmp_gym.readers.measurements.fit import Fit, Measured, fit_errors
from plmp_gym.readers.measurements.forecasts import FEWEST_DAYS, HISTORY_DAYS, Forecaster
from plmp_gym.readers.tables.profiles import Profiles

_CURE = "remove `forecast`, and give the group a `germ` and a `spread` if it is uncertain."


def without_history(profiles: Profiles, parts: Sequence[Part]) -> Profiles:
    """The case's own days: all but those that forecasts from history need first."""
    measured = [part for part in parts if part.table.forecast is not None]
    dropped = HISTORY_DAYS * any(part.forecast is None for part in measured)
    if measured and profiles.days < dropped + FEWEST_DAYS:
        history = f"{dropped} days of history for the first forecast, and " if dropped else ""
        raise PLMPError(
            f"the profiles are too short, with {profiles.days} whole days. It takes {history}"
            f"{FEWEST_DAYS} days to fit the errors. Give {dropped + FEWEST_DAYS} days or more, or "
            f"{_CURE}"
        )
    if not dropped:
        return profiles
    start = datetime.fromisoformat(profiles.start) + timedelta(dropped)
    note = (
        f"The first {dropped} days of the profiles serve as history for the forecasts, and are "
        f"dropped. Day 0 is {start.date()}."
    )
    return replace(
        profiles,
        start=start.isoformat(),
        values={name: values[dropped:] for name, values in profiles.values.items()},
        days=profiles.days - dropped,
        notes=(*profiles.notes, note),
    )


@dataclass(frozen=True, eq=False)
class FittedErrors:
    """A fit, and where each measured part stands in it."""

    fit: Fit
    profiles: Profiles
    places: dict[Part, tuple[int, float]]
    """The part's column of the fit, and the factor that `normalize` puts on it."""

    @classmethod
    def of(
        cls, parts: Sequence[Part], read: Profiles, kept: Profiles, drivers: int, mistakes: Mistakes
    ) -> "FittedErrors | None":
        """None if no part has a forecast. `kept` is what `without_history` leaves of `read`."""
        is_test = held_out(kept.days)
        index: dict[tuple[str, str, str | None], int] = {}
        places = {}
        for part in parts:
            if part.table.forecast is not None:
                column = index.setdefault((part.kind, part.column, part.forecast), len(index))
                with mistakes.under(part.owner):
                    places[part] = column, 1 / divisor(part, kept.values, ~is_test)
        mistakes.raise_any()
        if not places:
            return None
        power = np.zeros((len(index), 2))
        for part, (column, factor) in places.items():
            power[column] += factor * np.abs(part.power).sum(), factor * part.power.real.sum()
        columns = [
            Measured(kind, read.values[name], read.values[given] if given else None, *power[i])
            for i, (kind, name, given) in enumerate(index)
        ]
        forecaster = Forecaster(is_test, datetime.fromisoformat(kept.start).weekday())
        errors = cls(fit_errors(columns, forecaster, drivers), kept, places)
        errors._refuse_certain_groups(mistakes)
        mistakes.raise_any()
        return errors

    def variables(self, degree: int, mistakes: Mistakes) -> list[Variable]:
        variables = []
        for name, component in self.fit.components.items():
            with mistakes.under(f"the fitted variable {name!r}"):
                variables.append(Variable.create(name, "samples", component.samples(), degree))
        mistakes.raise_any()
        return variables

    def expand(self, part: Part, germ: Germ) -> Expansion:
        """The fitted variables are the germ's last."""
        column, factor = self.places[part]
        first, expected = len(germ.variables) - len(self.fit.components), self.fit.expected[column]
        terms = [(0, expected.mean, factor)]
        for i, loading in enumerate(self.fit.loadings[column].tolist(), first):
            if loading:
                size = factor * loading * germ.variables[i].std
                terms.append((germ.term(i, 1), expected.scale, size))
        return Expansion(terms, float(self.fit.missed_variance[column]))

    def measurements(self, parts: Sequence[Part], germ: Germ, weights: Weights) -> Measurements:
        shape, components = weights.series.shape[:2], self.fit.components.values()
        raw = np.tile([variable.mean for variable in germ.variables], (*shape, 1))
        at_mean = germ.basis(raw[0, 0])
        fitted = np.arange(len(germ.variables)) >= len(germ.variables) - len(components)
        persistence = np.zeros(len(fitted))
        for i, component in zip(np.flatnonzero(fitted), components, strict=True):
            raw[..., i], persistence[i] = component.values, component.persistence()
        weight = np.empty((weights.groups, *shape))
        for group, part in enumerate([*parts, None]):
            if part in self.places:
                weight[group] = self.profiles.values[part.column] * self.places[part][1]
            else:
                own = np.flatnonzero(weights.group == group)
                weight[group].flat = weights.entries(slice(None), own) @ at_mean[weights.term[own]]
        weight = np.ascontiguousarray(np.moveaxis(weight, 0, -1))
        return Measurements(raw, persistence, fitted, weight, held_out(shape[0]))

    def notes(self, drivers: int) -> list[str]:
        fit, notes = self.fit, []
        names = {i: part.column for part, (i, _) in self.places.items() if part.power.any()}
        if certain := [repr(name) for i, name in names.items() if not fit.expected[i].is_uncertain]:
            notes.append(f"No errors to fit, so taken as certain: {shortlist(certain)}.")
        if (missed := fit.missed_variance).max() > NOTABLE_MISSED_VARIANCE:
            notes.append(
                f"`drivers = {drivers}` leaves out {missed.mean():.0%} of the variance of the "
                f"{len(names)} measured columns' errors on average, and {missed.max():.0%} of "
                f"{names[int(missed.argmax())]!r}. More `drivers` keep more."
            )
        return notes + self._replay_notes(names)

    def _replay_notes(self, names: dict[int, str]) -> list[str]:
        """Of measurements that no germ can reach, apart from what `drivers` leaves out."""
        wrong = {}
        for column, name in names.items():
            if (steps := self.fit.missed_steps(column, self.profiles.values[name])).size:
                wrong[name] = steps
        if not wrong:
            return []
        steps = np.unique(np.concatenate(list(wrong.values())))
        first = datetime.fromisoformat(self.profiles.start)
        first += timedelta(days=1) * int(steps[0]) / self.fit.expected[0].mean.shape[1]
        return [
            f"The measured germ misses {shortlist(map(repr, wrong))} at {len(steps):,} steps, "
            f"first at {first:%Y-%m-%d %H:%M}. No training day has such an error at that time of "
            "day, so a replay leaves it out."
        ]

    def _refuse_certain_groups(self, mistakes: Mistakes) -> None:
        """Among a group's many columns, an idle meter is no mistake."""
        faults: dict[str, list[str | None]] = {}
        for part in self.places:
            if not part.q_of:
                faults.setdefault(part.owner, []).append(self._fault(part))
        for owner, each in faults.items():
            if all(each):
                message = f"{each[0]}, so there are no errors to fit. Check the columns, or {_CURE}"
                mistakes.add(f"forecast in {owner}", message)

    def _fault(self, part: Part) -> str | None:
        training = ~held_out(self.profiles.days)
        measured: Array = self.profiles.values[part.column][training]
        if measured.min() == measured.max():
            return f"{part.column!r} is constant"
        if self.fit.expected[self.places[part][0]].is_uncertain:
            return None
        if part.forecast is None:
            return f"{part.column!r} repeats itself exactly from day to day or from week to week"
        if np.array_equal(measured, self.profiles.values[part.forecast][training]):
            return f"{part.forecast!r} equals the profile {part.column!r}"
        return f"{part.forecast!r} differs from the profile {part.column!r} by a fixed bias alone"
