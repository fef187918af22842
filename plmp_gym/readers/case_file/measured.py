"""The groups with a `forecast`: their fitted errors as a part of the case."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta

import numpy as np

from plmp_gym.arrays import BoolArray
from plmp_gym.case.germ import Germ
from plmp_gym.case.model import Measurements
from plmp_gym.errors import PLMPError
from plmp_gym.readers.case_file.demand import Expansion, divisor
from plmp_gym.readers.case_file.document import HISTORY_NOTE
from plmp_gym.readers.case_file.findings import Findings
from plmp_gym.readers.case_file.groups import Part
from plmp_gym.readers.measurements.components import Component, ErrorSeries
from plmp_gym.readers.measurements.fit import FittedColumn, MeasuredColumn, fit_errors, fit_notes
from plmp_gym.readers.measurements.forecasts import FEWEST_DAYS, HISTORY_DAYS, Forecaster
from plmp_gym.readers.tables.profiles import Profiles

_CURE = "remove `forecast`, and give the group a `germ` and a `spread` if it is uncertain."


def without_history(profiles: Profiles, parts: Sequence[Part]) -> Profiles:
    """The case's own days: all but those that forecasts from history need first."""
    measured = [part for part in parts if part.is_measured]
    dropped = HISTORY_DAYS if any(part.forecast is None for part in measured) else 0
    if measured and profiles.days < dropped + FEWEST_DAYS:
        raise PLMPError(
            f"the profiles are too short, with {profiles.days} whole days. Give "
            f"{dropped + FEWEST_DAYS} days or more to forecast them and fit the errors, or {_CURE}"
        )
    if not dropped:
        return profiles
    start = profiles.start + timedelta(dropped)
    values = {name: values[dropped:] for name, values in profiles.values.items()}
    notes = (*profiles.notes, f"The first {dropped} {HISTORY_NOTE} Day 0 is {start.date()}.")
    return replace(profiles, start=start, values=values, days=profiles.days - dropped, notes=notes)


def fit_groups(
    parts: Sequence[Part], profiles: Profiles, held_out: BoolArray, drivers: int, findings: Findings
) -> tuple[dict[str, Component], dict[Part, tuple[FittedColumn, float]]]:
    """Fit the last days of the profiles, as many as `held_out` has.

    Returns:
        The variables by name, and for each part with a forecast its column and the factor that
        `normalize` puts on that.
    """
    history_days = profiles.days - len(held_out)
    training_days = history_days + np.flatnonzero(~held_out)
    # Parts that follow the same column with the same forecast share their errors.
    factors: dict[tuple[str, str, str | None], dict[Part, float]] = defaultdict(dict)
    for part in (part for part in parts if part.is_measured):
        with findings.fatal(part.owner):
            peak = divisor(part, profiles.values, training_days)
        factors[part.kind, part.column, part.forecast][part] = 1 / peak
    columns = [
        MeasuredColumn(
            name,
            kind,
            profiles.values[name],
            profiles.values[forecast] if forecast else None,
            size_mva=sum(factor * np.abs(part.power).sum() for part, factor in own.items()),
            sum_mw=sum(factor * part.power.real.sum() for part, factor in own.items()),
        )
        for (kind, name, forecast), own in factors.items()
    ]
    forecaster = Forecaster(held_out, profiles.start + timedelta(history_days))
    components, fitted = fit_errors(columns, forecaster, drivers)
    findings.notes += fit_notes(fitted, components, held_out, profiles.start)
    pairs = zip(fitted, factors.values(), strict=True)
    by_part = {part: (column, own[part]) for column, own in pairs for part in own}

    # Among a group's many columns, an idle meter is no mistake.
    certain = {part.owner for part in by_part}
    for part, (column, _) in by_part.items():
        if column.forecast.is_uncertain and np.ptp(column.measured[~held_out]) and not part.q_of:
            certain.discard(part.owner)
    for owner in sorted(certain):
        message = "the profile is constant or foreseen exactly, so it has no errors to fit."
        findings.add(f"forecast in {owner}", f"{message} Check the columns, or {_CURE}")
    return components, by_part


def expand(column: FittedColumn, factor: float, germ: Germ, first: int) -> Expansion:
    """A part in the basis. The fit's variables stand in the germ from `first` on."""
    terms = [(0, column.forecast.mean, factor)]
    for i, loading in enumerate(column.loadings.tolist(), first):
        if loading:
            size = factor * loading * germ.variables[i].std
            terms.append((germ.term(i, 1), column.forecast.scale, size))
    return Expansion(terms, column.missed_variance, column.measured * factor)


def measurements(
    groups: Sequence[Expansion], germ: Germ, fitted: Mapping[str, ErrorSeries], held_out: BoolArray
) -> Measurements:
    """What a replay needs. `fitted` are the germ's last variables."""
    means = np.array([variable.mean for variable in germ.variables])
    basis_at_mean = germ.basis(means)
    weights = [
        sum(series * factor * basis_at_mean[k] for k, series, factor in group.terms)
        if group.measured is None
        else group.measured
        for group in groups
    ]
    weight = np.ascontiguousarray(np.moveaxis(np.array(weights), 0, -1))
    first = len(means) - len(fitted)
    raw_germ = np.tile(means, (*weight.shape[:2], 1))
    persistence = np.zeros(len(means))
    for i, series in enumerate(fitted.values(), first):
        raw_germ[..., i] = series.values
        persistence[i] = series.persistence()
    return Measurements(raw_germ, persistence, np.arange(len(means)) >= first, weight, held_out)
