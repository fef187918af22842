"""Checks of a caller's plain arguments."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Annotated, Any, NamedTuple

import numpy as np

from plmp_gym.errors import PLMPError, suggest


class Rule(NamedTuple):
    """What an argument must be, in words and as a test. It stands in the argument's annotation."""

    wanted: str
    holds: Callable[[Any], Any]

    def __repr__(self) -> str:
        return repr(self.wanted)


POSITIVE = Rule("above 0", lambda x: x > 0)
NOT_NEGATIVE = Rule("of 0 or more", lambda x: x >= 0)
Positive = Annotated[float, POSITIVE]
NotNegative = Annotated[float, NOT_NEGATIVE]
Share = Annotated[float, Rule("from 0 to 1", lambda x: 0 <= x <= 1)]
PositiveShare = Annotated[float, Rule("above 0 and at most 1", lambda x: 0 < x <= 1)]


def is_whole(value: object) -> bool:
    """Whether a value is a Python or numpy integer, and no boolean."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_number(name: str, value: Any, wanted: str, holds: Callable[[float], bool]) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (is_number and holds(float(value))):
        raise PLMPError(f"{name} must be a number {wanted}, not {value!r}.")
    return float(value)


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise PLMPError(f"{name} must be True or False, not {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if not is_whole(value) or value < least:
        raise PLMPError(f"{name} must be a whole number of {least} or more, not {value!r}.")


def check_list(name: str, value: Any) -> list[Any]:
    if isinstance(value, str | bytes) or not np.iterable(value):
        raise PLMPError(f"{name} must be a list of values, such as [{value!r}].")
    return list(value)


def seeded(seed: int | None) -> np.random.Generator:
    if seed is not None:
        check_count("seed", seed, 0)
    return np.random.default_rng(seed)


def check_choice(name: str, value: Any, known: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in known:
        raise PLMPError(f"There is no {name} {value!r}. {suggest(value, known)}")


def for_each_bus(name: str, value: Any, buses: int) -> list[Any]:
    """From one value for all, or one for each."""
    values = [value] * buses if isinstance(value, str) or not np.iterable(value) else list(value)
    if len(values) != buses:
        raise PLMPError(
            f"{name} has {len(values)} values for {buses} buses. Give one, or one each."
        )
    return values
