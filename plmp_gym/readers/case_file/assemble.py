"""From a case file's settings to a `Case`.

Each stage gathers all of its mistakes, and raises them before a later stage needs its result.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta

import numpy as np

from plmp_gym.arrays import FloatArray
from plmp_gym.case.bounds import MAX_BASIS_TERMS
from plmp_gym.case.distributions import Variable
from plmp_gym.case.feeder import Feeder
from plmp_gym.case.germ import Germ
from plmp_gym.case.model import Case, Generator, Plant, RealTimePrice, Slack, Varying, held_out
from plmp_gym.errors import PLMPError
from plmp_gym.readers.case_file import measured, schema
from plmp_gym.readers.case_file.demand import Expansion, build_demand, check_size, expand
from plmp_gym.readers.case_file.document import CaseFile
from plmp_gym.readers.case_file.findings import Findings
from plmp_gym.readers.case_file.groups import Part, assign
from plmp_gym.readers.case_file.validation import validate
from plmp_gym.readers.case_file.variables import read_variables
from plmp_gym.readers.measurements.components import ErrorSeries
from plmp_gym.readers.measurements.forecasts import FEWEST_DAYS
from plmp_gym.readers.measurements.prices import fit_real_time_price
from plmp_gym.readers.tables.profiles import Profiles, read_profiles

PRICE_VARIABLE = "real-time price"
_SAME_IN_CASE = {
    *("base_mva", "risk", "margin", "voltage_pu", "flow_limit", "step_minutes", "network"),
    *("back_off", "infeasible"),
}


def assemble(file: CaseFile) -> Case:
    """Read the grid and the profiles, fit what was measured, and resolve every name."""
    findings = Findings(str(file.source.path))
    settings, grid = validate(file.table, findings)
    parts, constant = assign(settings, grid, findings)
    stated = read_variables(settings, findings)

    # The profiles, and all that names their days or columns.
    columns = [name for part in parts for name in (part.column, part.forecast) if name is not None]
    with findings.fatal("profiles"):
        with_history = read_profiles(settings, [*dict.fromkeys(columns + settings.unit_columns)])
    with findings.fatal("forecast"):
        profiles = measured.without_history(with_history, parts)
    findings.notes += profiles.notes
    with findings.under("example_day"):
        example_day = _day_number(settings.example_day, profiles)
    with findings.under("test_from"):
        first_test_day = None
        if settings.test_from is not None:
            training_days = FEWEST_DAYS if any(part.is_measured for part in parts) else 1
            first_test_day = _day_number(settings.test_from, profiles, earliest=training_days)
    generators = tuple(_generators(settings, profiles, findings))
    shape = profiles.days, 24 * 60 // settings.step_minutes
    with findings.fatal("load and pv"):
        check_size(parts, math.prod(shape), len(grid.feeder), settings.degree)

    # The germ: the stated variables, then the groups' errors, then the price's.
    is_test = held_out(profiles.days, first_test_day)
    components, fits = measured.fit_groups(parts, with_history, is_test, settings.drivers, findings)
    fitted: dict[str, ErrorSeries] = dict(components)
    day_ahead = np.full(shape, _varying(settings.slack.cost.linear, profiles), float)
    price_scale = None
    if isinstance(column := settings.slack.real_time, str):
        with findings.fatal("slack.real_time"):
            price_scale, fitted[PRICE_VARIABLE] = fit_real_time_price(
                column, profiles.values[column], day_ahead, is_test, findings.notes
            )
    germ = _germ(stated, fitted, settings.degree, findings)

    expansions = []
    for part in parts:
        with findings.under(part.owner):
            if part.is_measured:
                expansions.append(measured.expand(*fits[part], germ, first=len(stated)))
            else:
                expansions.append(expand(part, profiles.values, germ, findings.notes))
    findings.raise_any()
    expansions.append(Expansion([(0, np.ones(shape), 1)]))  # That of the constant elements.
    replay = measured.measurements(expansions, germ, fitted, is_test) if fits or fitted else None
    default_bus = settings.default_bus
    return Case(
        name=settings.name or file.name,
        feeder=grid.feeder,
        germ=germ,
        demand=build_demand(parts, constant, expansions, grid.feeder, len(germ.terms)),
        slack=_slack(settings.slack, day_ahead, price_scale, germ),
        generators=generators,
        start=profiles.start.isoformat(),
        example_day=example_day,
        default_bus=_remotest_bus(grid.feeder) if default_bus is None else default_bus,
        notes=tuple(dict.fromkeys(findings.notes)),
        curtailable=tuple(_curtailable_plants(parts, profiles)),
        measurements=replay,
        first_test_day=first_test_day,
        timezone=profiles.timezone,
        clock=profiles.clock,
        has_prices="slack" in file.table,
        **{key: getattr(settings, key) for key in _SAME_IN_CASE},
    )


def _day_number(day: int | date, profiles: Profiles, earliest: int = 0) -> int:
    first = profiles.start.date()
    number = (day - first).days if isinstance(day, date) else day
    if not earliest <= number < profiles.days:
        fault = (
            "leaves too few training days" if 0 <= number < earliest else "is no day of the case"
        )
        raise PLMPError(
            f"{day} {fault}. Choose from days {earliest} to {profiles.days - 1}, which are "
            f"{first + timedelta(earliest)} to {first + timedelta(profiles.days - 1)}."
        )
    return number


def _germ(
    stated: list[Variable], fitted: Mapping[str, ErrorSeries], degree: int, findings: Findings
) -> Germ:
    variables = list(stated)
    for name, series in fitted.items():
        with findings.under(f"the fitted variable {name!r}"):
            variables.append(Variable.create(name, "samples", series.samples(), degree))
    if (terms := math.comb(len(variables) + degree, degree)) > MAX_BASIS_TERMS:
        findings.add(
            "degree",
            f"{degree} with {len(variables)} germ variables makes {terms:,} basis terms, above the "
            f"limit of {MAX_BASIS_TERMS}. Lower it, use fewer variables, or lower `drivers`.",
        )
    findings.raise_any()
    # Arrays of germs need a variable, even in a case where nothing is uncertain.
    return Germ(tuple(variables or [Variable.create("unused", "normal", (0, 1), degree)]), degree)


def _slack(
    table: schema.SlackTable, day_ahead: FloatArray, measured_scale: FloatArray | None, germ: Germ
) -> Slack:
    real_time = None
    if measured_scale is not None:
        last = len(germ.variables) - 1
        std = np.full(day_ahead.shape, measured_scale * germ.variables[last].std)
        real_time = RealTimePrice(germ.term(last, 1), std)
    elif stated := table.real_time:
        std = np.full(day_ahead.shape, stated.std, float)
        real_time = RealTimePrice(germ.term(germ.index(stated.germ), 1), std)
    return Slack(day_ahead, table.cost.quadratic, table.cost.variance, real_time)


def _varying(value: float | str, profiles: Profiles) -> Varying:
    return profiles.values[value] if isinstance(value, str) else value


def _costs(cost: schema.Cost, profiles: Profiles) -> tuple[Varying, float, float]:
    return _varying(cost.linear, profiles), cost.quadratic, cost.variance


def _generators(
    settings: schema.Settings, profiles: Profiles, findings: Findings
) -> Iterator[Generator]:
    for number, table in enumerate(settings.generator, 1):
        low, high = (_varying(end, profiles) for end in table.p_mw)
        if (crossed := np.flatnonzero(np.greater(low, high))).size:
            time = profiles.start + timedelta(minutes=settings.step_minutes * int(crossed[0]))
            findings.add(
                f"p_mw in generator {number}",
                f"{table.p_mw[0]!r} is above {table.p_mw[1]!r} at {crossed.size:,} steps, first at "
                f"{time:%Y-%m-%d %H:%M}. Write the lower limit first, and check the signs.",
            )
        yield Generator(table.bus, (low, high), table.q_mvar, *_costs(table.cost, profiles))


def _curtailable_plants(parts: Sequence[Part], profiles: Profiles) -> Iterator[Plant]:
    for group, part in enumerate(parts):
        if part.q_of or not (cost := getattr(part.table, "curtailment_cost", None)):
            continue
        q_group = group if part.table.q_profile is None else group + 1
        active = part.power.real.tolist()
        reactive = parts[q_group].power.imag.tolist()
        for bus, p_mw, q_mvar in zip(part.bus.tolist(), active, reactive, strict=True):
            if p_mw > 0:
                yield Plant(bus, p_mw, q_mvar, group, q_group, *_costs(cost, profiles))


def _remotest_bus(feeder: Feeder) -> int:
    """The bus with the largest resistance to its root; of several, the lowest."""
    resistance = feeder.sum_along_path(feeder.resistance)[feeder.bus_node]
    is_remotest = np.isclose(resistance, resistance.max(), rtol=1e-9, atol=0)
    return int(feeder.buses[is_remotest.argmax()])
