"""The arguments of devices and tariffs: numbers that may vary by step and day, and their tables.

A user writes a schedule as a number, `[step]` or `[day, step]`. On a case it becomes a series over
the case's one time axis.
"""

import hashlib
import zlib
from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields, is_dataclass
from datetime import date
from typing import Annotated, Any, TypeVar, get_args, get_origin

import numpy as np
from numpy.typing import ArrayLike

from plmp_gym.arrays import BoolArray, FloatArray, Number, read_only
from plmp_gym.case.model import Case
from plmp_gym.checks import check_number
from plmp_gym.errors import PLMPError, shortlist, suggest

Schedule = ArrayLike
"""A number, `[step]` or `[day, step]`."""
BY_STEP = ("day", "step")
BY_DAY = ("day",)
_MINUTES_A_DAY = 24 * 60
_LONGEST_LIST = 288
"""A longer array is described by its shape and a digest."""
_Kind = TypeVar("_Kind")


def check_schedule(
    name: str,
    given: object,
    wanted: str = "finite",
    holds: Callable[[Any], Any] = np.isfinite,
    axes: tuple[str, ...] = BY_STEP,
) -> Number:
    """A user's schedule as a float, or as a locked copy with some of the last `axes`."""
    try:
        if isinstance(given, str | bytes) or given is None:
            raise TypeError
        values = np.array(given, float)
    except (TypeError, ValueError):
        raise PLMPError(f"{name} must be {_forms(axes)}, not {given!r:.80}.") from None
    if values.ndim > len(axes) or not values.size:
        raise PLMPError(f"{name} has shape {values.shape}. Give {_forms(axes)}.")
    wrong = ~(np.isfinite(values) & holds(values))
    if wrong.any():
        found = values[wrong].flat[0]
        shown = "NaN" if np.isnan(found) else f"{found:g}"
        raise PLMPError(f"{name} is {shown}{first_place(wrong, axes)}. It must be {wanted}.")
    return read_only(values) if values.ndim else float(values)


def check_arguments(made: Any) -> None:
    """Check each number and schedule of a frozen dataclass that has a `Rule`, and store it so."""
    for field in fields(made):
        value = getattr(made, field.name)
        is_optional = field.default is None
        annotation = get_args(field.type)[0] if is_optional else field.type
        if get_origin(annotation) is Annotated and not (is_optional and value is None):
            kind, rule, *axes = get_args(annotation)
            check: Any = check_number if kind is float else check_schedule
            vars(made)[field.name] = check(field.name, value, *rule, *axes)


def first_place(wrong: BoolArray, axes: tuple[str, ...] = BY_STEP) -> str:
    """Such as " at day 3, step 7", for a mask with some of the last `axes`."""
    if not np.ndim(wrong):
        return ""
    index = np.argwhere(wrong)[0]
    named = zip(axes[-len(index) :], index, strict=True)
    return " at " + ", ".join(f"{axis} {at}" for axis, at in named)


def check_same_shape(schedules: Mapping[str, Number]) -> None:
    """Refuse schedules that cannot be for the same days and steps."""
    shapes = {name: np.shape(values) for name, values in schedules.items() if np.ndim(values)}
    longest = max(shapes.values(), key=len, default=())
    if any(shape != longest[-len(shape) :] for shape in shapes.values()):
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise PLMPError(f"These shapes differ: {listed}. Give each as {_forms(BY_STEP)}.")


def tabulate(name: str, values: Any, case: Case, axes: tuple[str, ...] = BY_STEP) -> FloatArray:
    """[time], or [day] for `BY_DAY`: a checked schedule on a case."""
    whole = (case.days, case.steps)[: len(axes)]
    if np.ndim(values) and values.shape != whole[-values.ndim :]:
        raise PLMPError(
            f"{name} has shape {values.shape}, and case {case.name!r} has {case.days} days of "
            f"{case.steps} steps. Give {_forms(axes)}."
        )
    return np.broadcast_to(values, whole).ravel()


def tabulate_local(name: str, values: Any, case: Case) -> FloatArray:
    """[time] As `tabulate`, but `[step]` values, or 24 hourly ones, follow the wall clock."""
    if np.shape(values) in ((case.steps,), (24,)):
        return on_wall_clock(values, case).ravel()
    return tabulate(name, values, case)


def on_wall_clock(daily: FloatArray, case: Case) -> FloatArray:
    """[day, step] Each step's mean of values that recur every day on the wall clock.

    They divide the day from the hour `day_starts` on into equal parts of whole minutes, which need
    not be the case's steps.
    """
    by_minute = np.repeat(daily, _MINUTES_A_DAY // len(daily))
    wall_minutes = case.wall_clock().astype("datetime64[m]").astype(int)
    into_day = (wall_minutes - 60 * case.day_starts) % _MINUTES_A_DAY
    starts, start_of_step = np.unique(into_day, return_inverse=True)
    covered = by_minute.take(starts[:, None] + np.arange(case.step_minutes), mode="wrap")
    # Around the first minute's value, so that rounding leaves equal prices equal.
    means = covered[:, 0] + (covered - covered[:, :1]).mean(axis=1)
    return means[start_of_step].reshape(case.days, case.steps)


def draw_by_date(purpose: str, seed: int, first: date, days: int, count: int) -> FloatArray:
    """[day, count] Uniform numbers, of which a date has the same in every case that includes it."""
    stream = [zlib.crc32(purpose.encode()), seed]
    ordinals = range(first.toordinal(), first.toordinal() + days)
    return np.array([np.random.default_rng([*stream, day]).random(count) for day in ordinals])


def _forms(axes: tuple[str, ...]) -> str:
    if axes == BY_DAY:
        return "a number or an array [day]"
    return "a number, an array [step] or an array [day, step]"


def from_arguments(kind: type[_Kind], arguments: Mapping[str, Any]) -> _Kind:
    """Make a device or a tariff from a table of its arguments, with errors that list them."""
    known = [field for field in fields(kind) if field.init]  # type: ignore[arg-type]
    names = [field.name for field in known]
    for name in arguments:
        if name not in names:
            raise PLMPError(f"{kind.__name__} has no argument {name!r}. {suggest(name, names)}")
    required = [f.name for f in known if f.default is MISSING and f.default_factory is MISSING]
    if missing := [name for name in required if name not in arguments]:
        raise PLMPError(f"{kind.__name__} needs {shortlist(missing)}. Add it to the table.")
    return kind(**arguments)


def describe_arguments(made: Any) -> dict[str, Any]:
    """A device's or a tariff's arguments that are not at their defaults, as JSON data."""
    described = {}
    for field in fields(made):
        value = _as_json(getattr(made, field.name))
        is_first_seed = field.name == "seed" and not value
        if field.default is MISSING or not (value == _as_json(field.default) or is_first_seed):
            described[field.name] = value
    return described


def _as_json(value: Any) -> Any:
    if is_dataclass(value):
        return describe_arguments(value)
    if isinstance(value, tuple | list):
        return [_as_json(item) for item in value]
    if not isinstance(value, np.ndarray):
        return value if value is None or isinstance(value, str | int | float) else str(value)
    if value.size <= _LONGEST_LIST and value.dtype.kind in "biuf":
        return value.tolist()
    # Single precision, so that rounding between machines rarely changes the digest.
    stored = value.astype(np.float32) if value.dtype.kind == "f" else value
    digest = hashlib.sha256(stored.tobytes()).hexdigest()[:12]
    return f"array {value.shape} {digest}"
