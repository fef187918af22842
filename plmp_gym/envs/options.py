"""The options that every environment takes, checked in one place."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from plmp_gym.case.model import Case
from plmp_gym.checks import check_choice, check_number
from plmp_gym.errors import PLMPError, UnknownOptionError, shortlist, suggest
from plmp_gym.market.limits import OVERLOAD_PRICE

_CHOICES = {
    "forecast": ("summary", "coefficients", "updated"),
    "errors": ("drawn", "measured"),
    "limits": ("ignore", "enforce", "observe"),
}
_RANGES: dict[str, tuple[str, Callable[[float], bool]]] = {
    "capacity_mwh": ("above 0", lambda value: value > 0),
    "c_rate": ("above 0", lambda value: value > 0),
    "efficiency": ("above 0 and at most 1", lambda value: 0 < value <= 1),
    "wear_cost": ("of 0 or more", lambda value: value >= 0),
    "overload_price": ("above 0", lambda value: value > 0),
}


@dataclass(frozen=True)
class Options:
    """See `StorageEnv` for their meaning."""

    capacity_mwh: float = 1.0
    c_rate: float = 0.25
    efficiency: float = 1.0
    wear_cost: float = 0.0
    correlation: float | tuple[float, ...] | None = None
    """After `for_case`, a number if all variables share it, and else one for each."""
    forecast: str = "summary"
    price_impact: bool | str = False
    errors: str = "drawn"
    limits: str = "ignore"
    overload_price: float = OVERLOAD_PRICE

    @classmethod
    def create(cls, /, **options: Any) -> "Options":
        known = [field.name for field in fields(cls)]
        for name in options:
            if name not in known:
                raise UnknownOptionError(
                    f"The environment has no option {name!r}: it got an unexpected keyword "
                    f"argument {name!r}. {suggest(name, known)}"
                )
        return cls(**options)

    def __post_init__(self) -> None:
        for name, rule in _RANGES.items():
            object.__setattr__(self, name, check_number(name, getattr(self, name), *rule))
        object.__setattr__(self, "correlation", _check_correlation(self.correlation))
        for name, known in _CHOICES.items():
            check_choice(f"{name} setting" if name.endswith("s") else name, vars(self)[name], known)
        self._check_pricing()

    def for_case(self, case: Case) -> "Options":
        """These options with the case's default correlation, if the case can serve them."""
        if self.errors == "measured" and case.measurements is None:
            raise PLMPError(
                f'errors="measured" replays measurements, and case {case.name!r} has none. Give '
                'its groups a `forecast` in place of `germ` and `spread`, or use case="measured".'
            )
        if self.price_impact == "redispatch" and case.network == "ac":
            raise PLMPError(
                f'price_impact="redispatch" needs the linear network, and case {case.name!r} has '
                'network = "ac". Use price_impact=True, or load the case with network="linear".'
            )
        given, names = self.correlation, [variable.name for variable in case.germ.variables]
        if isinstance(given, tuple) and len(given) != len(names):
            raise PLMPError(
                f"correlation has {len(given)} values, and case {case.name!r} has {len(names)} "
                f"variables: {shortlist(names)}. Give one number, or one for each."
            )
        if given is None:
            given = 0.0 if case.measurements is None else tuple(case.measurements.persistence)
        if isinstance(given, tuple) and len(set(given)) == 1:
            given = given[0]
        return replace(self, correlation=given)

    def _check_pricing(self) -> None:
        impact = self.price_impact
        if not (isinstance(impact, bool) or (isinstance(impact, str) and impact == "redispatch")):
            raise PLMPError(f'price_impact must be True, False or "redispatch", not {impact!r}.')
        if impact and self.efficiency < 1:
            raise PLMPError(
                f"price_impact={impact!r} cannot be combined with an efficiency below 1, since "
                "hindsight would no longer be exact. Drop one of the two."
            )
        if impact == "redispatch" and self.limits != "ignore":
            raise PLMPError(
                f'price_impact="redispatch" cannot be combined with limits={self.limits!r}: they '
                "are two ways to keep the grid's limits, by prices and by envelopes. Drop one."
            )


def _check_correlation(given: Any) -> float | tuple[float, ...] | None:
    def check(value: Any) -> float:
        wanted = "from -1 to 1, or a list with one for each germ variable"
        return check_number("correlation", value, wanted, lambda number: abs(number) <= 1)

    if isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim):
        return tuple(map(check, given))
    return None if given is None else check(given)
