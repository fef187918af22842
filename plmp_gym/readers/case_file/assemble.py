"""From a case file's settings to a `Case`.

Each stage gathers all of its mistakes, and raises them before a later stage needs its result.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray
from plmp_gym.case.bounds import MAX_BASIS_TERMS
from plmp_gym.case.distributions import Variable
from plmp_gym.case.feeder import Feeder
from plmp_gym.case.germ import Germ
from plmp_gym.case.model import Case, Generator, Plant, RealTimePrice, Slack, Varying, held_out
from plmp_gym.errors import PLMPError, shortlist
from plmp_gym.readers.case_file import schema
from plmp_gym.readers.case_file.demand import Expansion, build_demand, check_size, expand
from plmp_gym.readers.case_file.document import CaseFile
from plmp_gym.readers.case_file.groups import Part, assign
from plmp_gym.readers.case_file.measured import MeasuredGroups, without_history
from plmp_gym.readers.case_file.mistakes import Mistakes
from plmp_gym.readers.case_file.validation import validate
from plmp_gym.readers.case_file.variables import read_variables
from plmp_gym.readers.grids.cells import leave_out_line
from plmp_gym.readers.grids.elements import IGNORED_SHUNT
from plmp_gym.readers.grids.grid import Grid
from plmp_gym.readers.measurements.components import ErrorSeries
from plmp_gym.readers.measurements.forecasts import FEWEST_DAYS
from plmp_gym.readers.measurements.prices import PriceFit, fit_real_time_price
from plmp_gym.readers.tables.profiles import Profiles, read_profiles

PRICE_VARIABLE = "real-time price"


def assemble(file: CaseFile) -> Case:
    """Read the grid and the profiles, fit what was measured, and resolve every name."""
    mistakes = Mistakes(str(file.source.path))
    settings, grid = validate(file.table, mistakes)
    assignment = assign(settings, grid, mistakes)
    parts = assignment.parts
    _check_terms(len(settings.germ), settings.degree, "use fewer variables", mistakes)
    stated, germ_notes = read_variables(settings, mistakes)

    # The profiles, and all that names their days or columns.
    columns = list(dict.fromkeys([*assignment.columns, *settings.unit_columns]))
    with mistakes.under("profiles"):
        with_history = read_profiles(settings, columns)
        with mistakes.under("forecast"):
            profiles = without_history(with_history, parts)
            with mistakes.under("example_day"):
                example_day = _day_number(settings.example_day, profiles)
            with mistakes.under("test_from"):
                first_test_day = _first_test_day(settings, parts, profiles)
            generators = tuple(_generators(settings, profiles, mistakes))
    mistakes.raise_any()
    shape = profiles.days, 24 * 60 // settings.step_minutes
    day_ahead = np.full(shape, _varying(settings.slack.cost.linear, profiles), float)
    with mistakes.under("load and pv"):
        check_size(parts, math.prod(shape), len(grid.feeder), settings.degree)
    mistakes.raise_any()

    # The germ: the stated variables, then the groups' errors, then the price's.
    is_test = held_out(profiles.days, first_test_day)
    price = _measured_price(settings.slack, day_ahead, profiles, is_test, mistakes)
    groups = MeasuredGroups.of(parts, with_history, is_test, settings.drivers, mistakes)
    fitted: dict[str, ErrorSeries] = dict(groups.fit.components)
    if price:
        fitted[PRICE_VARIABLE] = price.errors
    germ = _germ(stated, fitted, settings.degree, mistakes)

    expansions: list[Expansion] = []
    for part in parts:
        with mistakes.under(part.owner):
            if part.is_measured:
                expansions.append(groups.expand(part, germ, first_variable=len(stated)))
            else:
                expansions.append(expand(part, profiles.values, germ))
    mistakes.raise_any()
    demand = build_demand(assignment, expansions, grid.feeder, shape, len(germ.terms))
    measurements = None
    if groups.places or price:
        measurements = groups.measurements(parts, germ, demand.weights, list(fitted.values()))

    notes = [*_grid_notes(settings, grid), *germ_notes, *profiles.notes, *assignment.notes]
    notes += (note for expansion in expansions for note in expansion.notes)
    notes += groups.notes(settings.drivers)
    notes += price.notes if price else []
    default_bus = settings.default_bus
    return Case(
        name=settings.name or file.name,
        feeder=grid.feeder,
        germ=germ,
        demand=demand,
        slack=_slack(settings.slack, day_ahead, price, germ),
        generators=generators,
        base_mva=settings.base_mva,
        risk=settings.risk,
        margin=settings.margin,
        voltage_pu=settings.voltage_pu,
        flow_limit=settings.flow_limit,
        start=profiles.start.isoformat(),
        step_minutes=settings.step_minutes,
        example_day=example_day,
        default_bus=_remotest_bus(grid.feeder) if default_bus is None else default_bus,
        notes=tuple(dict.fromkeys(notes)),
        network=settings.network,
        back_off=settings.back_off,
        infeasible=settings.infeasible,
        curtailable=tuple(_curtailable_plants(parts, profiles)),
        measurements=measurements,
        first_test_day=first_test_day,
        timezone=profiles.timezone,
        clock=profiles.clock,
        has_prices="slack" in file.table,
    )


def _day_number(day: int | date, profiles: Profiles) -> int:
    first = profiles.start.date()
    number = (day - first).days if isinstance(day, date) else day
    if not 0 <= number < profiles.days:
        raise PLMPError(
            f"{day} is outside the profiles. Choose from days 0 to {profiles.days - 1}, which are "
            f"{first} to {first + timedelta(profiles.days - 1)}."
        )
    return number


def _first_test_day(
    settings: schema.Settings, parts: Sequence[Part], profiles: Profiles
) -> int | None:
    if settings.test_from is None:
        return None
    number = _day_number(settings.test_from, profiles)
    fewest = FEWEST_DAYS if any(part.is_measured for part in parts) else 1
    if number < fewest:
        earliest = profiles.start.date() + timedelta(fewest)
        raise PLMPError(
            f"{settings.test_from} leaves {number} training days, and it takes {fewest}. Choose "
            f"{earliest} or later."
        )
    return number


def _check_terms(variables: int, degree: int, cure: str, mistakes: Mistakes) -> None:
    if (terms := math.comb(variables + degree, degree)) > MAX_BASIS_TERMS:
        mistakes.add(
            "degree",
            f"{degree} with {variables} germ variables makes {terms:,} basis terms, above the "
            f"limit of {MAX_BASIS_TERMS}. Lower it, or {cure}.",
        )
        mistakes.raise_any()


def _germ(
    stated: list[Variable], fitted: Mapping[str, ErrorSeries], degree: int, mistakes: Mistakes
) -> Germ:
    _check_terms(len(stated) + len(fitted), degree, "lower `drivers`", mistakes)
    variables = list(stated)
    for name, series in fitted.items():
        with mistakes.under(f"the fitted variable {name!r}"):
            variables.append(Variable.create(name, "samples", series.samples(), degree))
    mistakes.raise_any()
    if not variables:  # Arrays of germs need one, even in a case where nothing is uncertain.
        variables.append(Variable.create("unused", "normal", (0, 1), degree))
    return Germ(tuple(variables), degree)


def _measured_price(
    table: schema.SlackTable,
    day_ahead: FloatArray,
    profiles: Profiles,
    is_test: BoolArray,
    mistakes: Mistakes,
) -> PriceFit | None:
    if column := table.real_time_column:
        with mistakes.under("slack.real_time"):
            return fit_real_time_price(column, profiles.values[column], day_ahead, is_test)
    return None


def _slack(
    table: schema.SlackTable, day_ahead: FloatArray, measured: PriceFit | None, germ: Germ
) -> Slack:
    real_time = None
    if measured:
        last = len(germ.variables) - 1
        std = np.full(day_ahead.shape, measured.scale * germ.variables[last].std)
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
    settings: schema.Settings, profiles: Profiles, mistakes: Mistakes
) -> Iterator[Generator]:
    for number, table in enumerate(settings.generator, 1):
        low = _varying(table.p_mw[0], profiles)
        high = _varying(table.p_mw[1], profiles)
        if (crossed := np.flatnonzero(np.greater(low, high))).size:
            time = profiles.start + timedelta(minutes=settings.step_minutes * int(crossed[0]))
            mistakes.add(
                f"p_mw in generator {number}",
                f"{table.p_mw[0]!r} is above {table.p_mw[1]!r} at {crossed.size:,} steps, first at "
                f"{time:%Y-%m-%d %H:%M}. Write the lower limit first, and check the signs.",
            )
        yield Generator(table.bus, (low, high), table.q_mvar, *_costs(table.cost, profiles))


def _curtailable_plants(parts: Sequence[Part], profiles: Profiles) -> Iterator[Plant]:
    for group, part in enumerate(parts):
        table = part.table
        if part.q_of or not (isinstance(table, schema.PVGroup) and table.curtailment_cost):
            continue
        q_group = group if table.q_profile is None else group + 1
        costs = _costs(table.curtailment_cost, profiles)
        active = part.power.real.tolist()
        reactive = parts[q_group].power.imag.tolist()
        for bus, p_mw, q_mvar in zip(part.bus.tolist(), active, reactive, strict=True):
            if p_mw > 0:
                yield Plant(bus, p_mw, q_mvar, group, q_group, *costs)


def _grid_notes(settings: schema.Settings, grid: Grid) -> list[str]:
    is_linear = settings.network == "linear"
    notes = [note for note in grid.notes if is_linear or not note.endswith(IGNORED_SHUNT)]
    dispatched = {grid.feeder.node(generator.bus) for generator in settings.generator}
    counted_twice = [
        row
        for row, bus in zip(grid.fixed.row, grid.fixed.bus, strict=True)
        if row.table == "gen" and grid.feeder.node(bus) in dispatched
    ]
    if counted_twice:
        notes.append(
            f"A [[generator]] stands at the bus of the grid's {shortlist(counted_twice)}, and both "
            "count. If they are the same unit, set "
            f"{leave_out_line(settings.leave_out, counted_twice)}"
        )
    return notes


def _remotest_bus(feeder: Feeder) -> int:
    """The bus with the largest resistance to its root; of several, the lowest."""
    resistance = feeder.sum_along_path(feeder.resistance)[feeder.bus_node]
    is_remotest = np.isclose(resistance, resistance.max(), rtol=1e-9, atol=0)
    return int(feeder.buses[is_remotest.argmax()])
