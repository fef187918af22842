"""From a case file's settings to a `Case`."""

import math
from collections.abc import Iterator, Sequence
from datetime import date, datetime, timedelta

import numpy as np

from plmp_gym.case.bounds import MAX_BASIS_TERMS
from plmp_gym.case.distributions import Variable
from plmp_gym.case.feeder import Feeder
from plmp_gym.case.germ import Germ
from plmp_gym.case.model import Case, Demand, Generator, Measurements, Plant, Slack, Varying
from plmp_gym.errors import PLMPError, shortlist
from plmp_gym.readers.case_file import schema
from plmp_gym.readers.case_file.consistency import validate
from plmp_gym.readers.case_file.demand import build_demand, check_size, expand
from plmp_gym.readers.case_file.document import CaseFile
from plmp_gym.readers.case_file.groups import Assignment, Part
from plmp_gym.readers.case_file.measured import FittedErrors, without_history
from plmp_gym.readers.case_file.mistakes import Mistakes
from plmp_gym.readers.grids.cells import leave_out_line
from plmp_gym.readers.grids.elements import IGNORED_SHUNT
from plmp_gym.readers.grids.grid import Grid
from plmp_gym.readers.tables.profiles import Profiles, read_profiles
from plmp_gym.readers.tables.samples import read_samples


def assemble(file: CaseFile) -> Case:
    """Read the grid and the profiles, and resolve every name."""
    mistakes = Mistakes(str(file.source.path))
    settings, grid, assignment = validate(file.table, mistakes)
    _check_terms(len(settings.germ), settings.degree, "use fewer variables", mistakes)
    variables, germ_notes = _variables(settings, mistakes)
    columns = list(dict.fromkeys([*assignment.columns, *settings.unit_columns]))
    with mistakes.under("profiles"):
        read = read_profiles(settings.profiles, columns, **settings.reader_options)
        with mistakes.under("forecast"):
            profiles = without_history(read, assignment.parts)
            with mistakes.under("example_day"):
                example_day = _day_number(settings.example_day, profiles)
            generators = tuple(_generators(settings, profiles, mistakes))
    mistakes.raise_any()
    shape = profiles.days, 24 * 60 // settings.step_minutes
    with mistakes.under("load and pv"):
        check_size(assignment.parts, math.prod(shape), len(grid.feeder), settings.degree)
    mistakes.raise_any()
    errors = FittedErrors.of(assignment.parts, read, profiles, settings.drivers, mistakes)
    germ = _germ(variables, errors, settings.degree, mistakes)
    demand, measurements, notes = _demand(
        assignment, profiles, shape, grid.feeder, germ, errors, mistakes
    )
    notes = [*_grid_notes(settings, grid), *germ_notes, *profiles.notes, *assignment.notes, *notes]
    notes += errors.notes(settings.drivers) if errors else []
    default_bus = settings.default_bus
    return Case(
        name=settings.name or file.name,
        feeder=grid.feeder,
        germ=germ,
        demand=demand,
        slack=_slack(settings.slack.cost, profiles, shape),
        generators=generators,
        base_mva=settings.base_mva,
        risk=settings.risk,
        margin=settings.margin,
        voltage_pu=settings.voltage_pu,
        flow_limit=settings.flow_limit,
        start=profiles.start,
        step_minutes=settings.step_minutes,
        example_day=example_day,
        default_bus=_remotest_bus(grid.feeder) if default_bus is None else default_bus,
        notes=tuple(dict.fromkeys(notes)),
        network=settings.network,
        back_off=settings.back_off,
        infeasible=settings.infeasible,
        curtailable=tuple(_plants(assignment.parts, profiles)),
        measurements=measurements,
    )


def _grid_notes(settings: schema.Settings, grid: Grid) -> list[str]:
    is_linear = settings.network == "linear"
    notes = [note for note in grid.notes if is_linear or not note.endswith(IGNORED_SHUNT)]
    fixed, node = grid.fixed, grid.feeder.node
    dispatched = {node(each.bus) for each in settings.generator}
    pairs = zip(fixed.row, fixed.bus, strict=True)
    if twice := [row for row, bus in pairs if row.table == "gen" and node(bus) in dispatched]:
        notes.append(
            f"A [[generator]] stands at the bus of the grid's {shortlist(twice)}, and both count. "
            f"If they are the same unit, set {leave_out_line(settings.leave_out, twice)}"
        )
    return notes


def _check_terms(variables: int, degree: int, cure: str, mistakes: Mistakes) -> None:
    if (terms := math.comb(variables + degree, degree)) > MAX_BASIS_TERMS:
        mistakes.add(
            "degree",
            f"{degree} with {variables} germ variables makes {terms:,} basis terms, above the "
            f"limit of {MAX_BASIS_TERMS}. Lower it, or {cure}.",
        )
        mistakes.raise_any()


def _variables(settings: schema.Settings, mistakes: Mistakes) -> tuple[list[Variable], list[str]]:
    """Those of `[germ]`, and notes."""
    variables, notes = [], []
    for name, table in settings.germ.items():
        with mistakes.under(f"germ.{name}"):
            if isinstance(table, schema.Samples):
                parameters, empty = read_samples(
                    table.file, table.column, decimal=settings.decimal, encoding=settings.encoding
                )
                notes += empty
            else:
                parameters = np.array(list(table.model_dump(exclude={"distribution"}).values()))
            variables.append(Variable.create(name, table.distribution, parameters, settings.degree))
    return variables, notes


def _germ(
    variables: list[Variable], errors: FittedErrors | None, degree: int, mistakes: Mistakes
) -> Germ:
    if errors:
        count = len(variables) + len(errors.fit.components)
        _check_terms(count, degree, "lower `drivers`", mistakes)
        variables = variables + errors.variables(degree, mistakes)
    # Arrays of germs need a variable, even in a case where nothing is uncertain.
    return Germ(tuple(variables or [Variable.create("unused", "normal", (0, 1), degree)]), degree)


def _demand(
    assignment: Assignment,
    profiles: Profiles,
    shape: tuple[int, int],
    feeder: Feeder,
    germ: Germ,
    errors: FittedErrors | None,
    mistakes: Mistakes,
) -> tuple[Demand, Measurements | None, list[str]]:
    expansions = []
    for part in assignment.parts:
        with mistakes.under(part.owner):
            if errors and part in errors.places:
                expansions.append(errors.expand(part, germ))
            else:
                expansions.append(expand(part, profiles.values, germ))
    mistakes.raise_any()
    demand = build_demand(assignment, expansions, feeder, shape, len(germ.terms))
    measurements = errors.measurements(assignment.parts, germ, demand.weights) if errors else None
    return demand, measurements, [note for each in expansions for note in each.notes]


def _day_number(day: int | date, profiles: Profiles) -> int:
    first = datetime.fromisoformat(profiles.start).date()
    number = (day - first).days if isinstance(day, date) else day
    if not 0 <= number < profiles.days:
        raise PLMPError(
            f"{day} is outside the profiles. Choose from days 0 to {profiles.days - 1}, which are "
            f"{first} to {first + timedelta(profiles.days - 1)}."
        )
    return number


def _varying(value: float | str, profiles: Profiles) -> Varying:
    return profiles.values[value] if isinstance(value, str) else value


def _costs(cost: schema.Cost, profiles: Profiles) -> tuple[Varying, float, float]:
    return _varying(cost.linear, profiles), cost.quadratic, cost.variance


def _slack(cost: schema.Cost, profiles: Profiles, shape: tuple[int, int]) -> Slack:
    linear = np.full(shape, _varying(cost.linear, profiles), float)
    return Slack(linear, cost.quadratic, cost.variance)


def _generators(
    settings: schema.Settings, profiles: Profiles, mistakes: Mistakes
) -> Iterator[Generator]:
    for number, table in enumerate(settings.generator, 1):
        low, high = (_varying(end, profiles) for end in table.p_mw)
        if (crossed := np.flatnonzero(np.greater(low, high))).size:
            time = datetime.fromisoformat(profiles.start)
            time += timedelta(minutes=settings.step_minutes * int(crossed[0]))
            mistakes.add(
                f"p_mw in generator {number}",
                f"{table.p_mw[0]!r} is above {table.p_mw[1]!r} at {crossed.size:,} steps, first at "
                f"{time:%Y-%m-%d %H:%M}. Write the lower limit first, and check the signs.",
            )
        yield Generator(table.bus, (low, high), table.q_mvar, *_costs(table.cost, profiles))


def _plants(parts: Sequence[Part], profiles: Profiles) -> Iterator[Plant]:
    for group, part in enumerate(parts):
        table = part.table
        if isinstance(table, schema.PVGroup) and table.curtailment_cost and not part.q_of:
            q_group = group + (table.q_profile is not None)
            costs = _costs(table.curtailment_cost, profiles)
            powers = part.power.real.tolist(), parts[q_group].power.imag.tolist()
            for bus, p_mw, q_mvar in zip(part.bus.tolist(), *powers, strict=True):
                if p_mw > 0:
                    yield Plant(bus, p_mw, q_mvar, group, q_group, *costs)


def _remotest_bus(feeder: Feeder) -> int:
    """The bus with the largest resistance to its root; of several, the lowest."""
    resistance = feeder.sum_along_path(feeder.resistance)[feeder.bus_node]
    return int(feeder.buses[np.isclose(resistance, resistance.max(), 1e-9, 0).argmax()])
