"""The keys of a case file: their types, defaults and ranges."""

from collections.abc import Callable
from datetime import date, datetime
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, WrapValidator, model_validator

from plmp_gym.case.bounds import MAX_DEGREE
from plmp_gym.readers.tables.entry import ProfileSettings, StrictModel, readable

FORMAT = 1
HISTORY = "history"
PATTERN = "{}"
# No real quantity comes near these, and within them no product or square leaves a float's range.
SMALLEST = 1e-12
LARGEST = 1e12


def _unless(is_other: Callable[[object], bool]) -> WrapValidator:
    """Let some other values pass as they are. Unlike a union, this reports a wrong value once."""
    return WrapValidator(lambda value, validate: value if is_other(value) else validate(value))


def _day(value: object, as_number: Callable[[object], int]) -> int | date:
    if not isinstance(value, str | date):
        return as_number(value)
    try:
        return datetime.fromisoformat(str(value)).date()
    except ValueError:
        raise ValueError(f"{value!r} is no day number, nor a date like 2016-06-21.") from None


def _pair(value: object) -> tuple[Any, ...]:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError(f"should be two numbers in square brackets, not {value!r}.")
    return tuple(value)


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if not any(isinstance(end, str) for end in pair) and pair[0] > pair[1]:
        raise ValueError(f"{pair[0]:g} is above {pair[1]:g}. Write the lower limit first.")
    return pair


Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
NonNegative = Annotated[float, Field(ge=0, le=LARGEST)]
Positive = Annotated[float, Field(ge=SMALLEST, le=LARGEST)]
PerUnit = Annotated[float, Field(gt=0, le=2)]
_OR_TEXT = _unless(lambda value: isinstance(value, str))
_OR_ALL = _unless(lambda value: isinstance(value, str) and value == "all")
_OR_OBJECT = _unless(lambda value: not isinstance(value, dict | str | int | float))
_ORDERED_PAIR = BeforeValidator(_pair), AfterValidator(_ascending)
Varying = Annotated[Number, _OR_TEXT]
"""A number, or the name of a profile column."""
Day = Annotated[int, WrapValidator(_day)]
"""A day's number, or a date."""


class Normal(StrictModel):
    distribution: Literal["normal"]
    mean: Number = 0
    std: Positive = 1


class Beta(StrictModel):
    distribution: Literal["beta"]
    alpha: Positive
    beta: Positive


class Uniform(StrictModel):
    distribution: Literal["uniform"]
    low: Number = 0
    high: Number = 1

    @model_validator(mode="after")
    def _has_width(self) -> Self:
        if self.low >= self.high:
            raise ValueError(f"low ({self.low:g}) should be below high ({self.high:g}).")
        return self


class Gamma(StrictModel):
    distribution: Literal["gamma"]
    shape: Positive
    scale: Positive = 1


class Samples(StrictModel):
    distribution: Literal["samples"]
    file: Annotated[Any, readable()]
    column: str


Distribution = Normal | Beta | Uniform | Gamma | Samples
GermEntry = Annotated[Distribution, Field(discriminator="distribution"), _OR_OBJECT]
"""Or samples, or a distribution of chaospy's or SciPy's, which `variables` checks."""


class Cost(StrictModel):
    linear: Varying = 0
    quadratic: NonNegative = 0
    variance: NonNegative = 0


class StatedPrice(StrictModel):
    germ: str
    std: NonNegative


class SlackTable(StrictModel):
    cost: Cost
    real_time: Annotated[StatedPrice | None, _OR_TEXT] = None
    """Or the name of a profile column."""
    voltage_pu: Annotated[float, Field(ge=0.5, le=1.5)] | None = None


class Group(StrictModel):
    """A `[[load]]` or a `[[pv]]`."""

    buses: Annotated[list[int], Field(min_length=1)] | None = None
    elements: Annotated[list[int], Field(min_length=1)] | None = None
    asymmetric: bool = False
    profile_by: Annotated[str, Field(min_length=1)] | None = None
    profile: str | None = None
    q_profile: str | None = None
    forecast: str | None = None
    germ: str | None = None
    spread: NonNegative = 0
    response: Literal["linear", "lognormal", "clipped"] = "linear"
    normalize: bool = False
    scale: NonNegative = 1
    scaling: NonNegative | None = None
    p_mw: NonNegative | None = None

    @property
    def takes_rest(self) -> bool:
        """Whether it takes all elements that no other group names."""
        return not (self.buses or self.elements)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.profile is None and self.profile_by is None:
            raise ValueError("`profile` is missing. Add it, or `profile_by`.")
        patterns = [name for name in (self.profile, self.forecast) if name not in (None, HISTORY)]
        if self.profile_by and not all(PATTERN in str(name) for name in patterns):
            raise ValueError(
                f'with `profile_by`, `profile` and `forecast` are patterns such as "{PATTERN}_kw", '
                f"in which {PATTERN} stands for each element's value."
            )
        if self.buses and self.elements:
            raise ValueError("`elements` stands in place of `buses`. Keep one of the two keys.")
        drawn = self.germ is not None or "spread" in self.model_fields_set
        if self.forecast is not None and (drawn or self.response != "linear"):
            raise ValueError(
                "with a `forecast`, the errors are fitted to the measurements. Remove `germ`, "
                "`spread` and `response`, or else `forecast`."
            )
        if self.spread and self.germ is None:
            raise ValueError("`spread` needs a `germ`: the variable that the group follows.")
        if self.germ is not None and "spread" not in self.model_fields_set:
            raise ValueError("`germ` needs a `spread`, such as 0.1 for a deviation of 10%.")
        if self.p_mw is not None and self.scaling is not None:
            raise ValueError("`p_mw` replaces nameplate × `scaling`. Keep one of the two keys.")
        return self


class PVGroup(Group):
    curtailment_cost: Cost | None = None


class GeneratorTable(StrictModel):
    bus: int
    p_mw: Annotated[tuple[Varying, Varying], *_ORDERED_PAIR]
    q_mvar: Annotated[tuple[Number, Number], *_ORDERED_PAIR] = (0, 0)
    cost: Cost


class BranchTable(StrictModel):
    between: Annotated[tuple[int, int], BeforeValidator(_pair)]
    rating_mva: Positive | None = None
    max_i_ka: Positive | None = None
    length_km: Positive | None = None

    @model_validator(mode="after")
    def _makes_one_change(self) -> Self:
        if self.rating_mva is None and self.max_i_ka is None and self.length_km is None:
            raise ValueError("changes nothing. Set `rating_mva`, `max_i_ka` or `length_km`.")
        if self.rating_mva and self.max_i_ka:
            raise ValueError("give `rating_mva` or `max_i_ka`, not both.")
        return self


class Settings(ProfileSettings):
    """A whole case file."""

    format: Annotated[int, Field(ge=1)] = FORMAT
    name: Annotated[str, Field(min_length=1)] | None = None
    grid: Annotated[Any, readable("str", "pandapowerNet")] = None
    base_mva: Positive
    margin: Literal["gaussian", "robust"] = "gaussian"
    risk: Annotated[float, Field(ge=SMALLEST, lt=1)] = 0.05
    voltage_pu: Annotated[tuple[NonNegative, PerUnit], *_ORDERED_PAIR] = (0.95, 1.05)
    flow_limit: Literal["box", "polygon", "paper"] = "box"
    network: Literal["linear", "ac"] = "linear"
    back_off: Annotated[float, Field(ge=0, lt=1)] = 0.0
    infeasible: Literal["error", "relax"] = "error"
    degree: Annotated[int, Field(ge=1, le=MAX_DEGREE)] = 1
    drivers: Annotated[int, Field(ge=1)] = 10
    leave_out: dict[str, Annotated[list[int], _OR_ALL]] = Field({})
    example_day: Day = 0
    test_from: Day | None = None
    default_bus: int | None = None
    germ: dict[str, GermEntry] = Field({})
    slack: SlackTable
    load: list[Group] = Field([])
    pv: list[PVGroup] = Field([])
    generator: list[GeneratorTable] = Field([])
    branch: list[BranchTable] = Field([])

    @property
    def groups(self) -> dict[str, Group]:
        """Each under the name that messages give it, such as "pv 2"."""
        loads = {f"load {number}": group for number, group in enumerate(self.load, 1)}
        return loads | {f"pv {number}": group for number, group in enumerate(self.pv, 1)}

    @property
    def unit_columns(self) -> list[str]:
        """The profile columns that prices and generators' bounds follow."""
        costs = [self.slack.cost, *(each.cost for each in self.generator)]
        costs += [group.curtailment_cost for group in self.pv if group.curtailment_cost]
        used: list[object] = [cost.linear for cost in costs]
        used += [end for each in self.generator for end in each.p_mw]
        return [name for name in [*used, self.slack.real_time] if isinstance(name, str)]
