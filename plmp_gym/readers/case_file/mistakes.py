"""Gathering all of a case file's mistakes into one message, each with its key."""

import reprlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from pydantic import BaseModel, ValidationError

from plmp_gym.errors import PLMPError, suggest
from plmp_gym.readers.case_file import schema
from plmp_gym.readers.tables.entry import Entry

MOST_SHOWN = 30

_TABLES: dict[str, type[BaseModel]] = {
    "profiles": Entry,
    "slack": schema.SlackTable,
    "real_time": schema.StatedPrice,
    "cost": schema.Cost,
    "load": schema.Group,
    "pv": schema.PVGroup,
    "curtailment_cost": schema.Cost,
    "generator": schema.GeneratorTable,
    "branch": schema.BranchTable,
    "normal": schema.Normal,
    "beta": schema.Beta,
    "uniform": schema.Uniform,
    "gamma": schema.Gamma,
    "samples": schema.Samples,
}
_REPEATED = ("load", "pv", "generator", "branch")
_DISTRIBUTIONS = ("normal", "beta", "uniform", "gamma", "samples")
_EXPECTED = {
    "float_type": "a number",
    "int_type": "a whole number",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "list_type": "a list in square brackets",
    "too_short": "a list of at least one",
    "dict_type": "a table of keys and values",
    "model_type": "a table of keys and values",
    "model_attributes_type": "a table of keys and values",
}


class CaseError(PLMPError):
    """A case's mistakes, in one message."""

    keys: Collection[str] = ()
    """Those at fault, such as "spread in load 2"."""


@dataclass
class Mistakes:
    """The mistakes found so far in one case."""

    origin: str
    lines: dict[str, str] = field(default_factory=dict)
    """Each line of the message, and the key that it is about."""

    def add(self, key: str, message: str) -> None:
        line = message if message.startswith(key) else f"{key}: {message}"
        self.lines[line] = key

    def add_invalid(self, error: ValidationError) -> None:
        for detail in error.errors():
            key = _key(detail["loc"])
            self.lines[f"{key}: {_explain(detail)}"] = key

    @contextmanager
    def under(self, key: str) -> Iterator[None]:
        """Record the block's `PLMPError` under a key, and go on."""
        try:
            yield
        except PLMPError as error:
            self.add(key, str(error))

    def raise_any(self) -> None:
        if self.lines:
            error = CaseError(self._message())
            error.keys = set(self.lines.values())
            raise error

    def _message(self) -> str:
        lines = list(self.lines)
        if len(lines) == 1:
            return f"{self.origin}: {lines[0]}"
        shown = "".join(f"\n  - {line}" for line in lines[:MOST_SHOWN])
        rest = f"\n  and {len(lines) - MOST_SHOWN} more" if len(lines) > MOST_SHOWN else ""
        return f"{self.origin} has {len(lines)} mistakes:{shown}{rest}"


def _key(location: tuple[int | str, ...]) -> str:
    """Such as "slack.cost.linear" or "spread in load 2", with tables counted from 1."""
    if location[0] in _REPEATED and len(location) > 1:
        table = f"{location[0]} {int(location[1]) + 1}"
        return f"{_dotted(location[2:])} in {table}" if location[2:] else table
    if location[0] == "profiles" and len(location) > 2:
        return f"{_dotted(location[2:])} in profiles {int(location[1]) + 1}"
    if location[0] == "germ":
        # pydantic puts the distribution between a variable and its keys.
        return _dotted(location[:2] + location[3:])
    return _dotted(location)


def _dotted(location: tuple[int | str, ...]) -> str:
    return ".".join(part for part in location if isinstance(part, str))


def _explain(detail: Mapping[str, Any]) -> str:
    kind = detail["type"]
    location = detail["loc"]
    if kind == "value_error":
        return str(detail["ctx"]["error"])
    if kind == "missing":
        return "is missing. Add it."
    if kind == "extra_forbidden":
        return _unknown_key(location)
    if kind == "union_tag_not_found":
        return f"needs a `distribution`. {suggest('', _DISTRIBUTIONS)}"
    if kind == "union_tag_invalid":
        name = detail["ctx"]["tag"]
        return f"there is no distribution {name!r}. {suggest(name, _DISTRIBUTIONS)}"
    if kind == "list_type" and location[-1] in _REPEATED:
        return f"write each as a table under [[{location[-1]}]], with double brackets."
    return f"{_requirement(detail)}, not {reprlib.repr(detail['input'])}."


def _requirement(detail: Mapping[str, Any]) -> str:
    kind = detail["type"]
    limits = detail.get("ctx", {})
    if kind in _EXPECTED:
        return f"should be {_EXPECTED[kind]}"
    if limits.get("ge") == schema.SMALLEST and detail["input"] <= 0:
        return "should be above 0"
    return str(detail["msg"]).removeprefix("Input ").removeprefix("String ")


def _unknown_key(location: tuple[int | str, ...]) -> str:
    *tables, key = (part for part in location if isinstance(part, str))
    if tables and key in schema.Settings.model_fields:
        return "unknown key here. If it is meant for the whole case, move it above the first table."
    if not tables and key in Entry.model_fields:
        example = f'profiles = [{{ file = "a.csv", {key} = ... }}]'
        return f"belongs in an entry of `profiles`, as in {example}."
    table = _TABLES[tables[-1]] if tables else schema.Settings
    return f"unknown key. {suggest(key, table.model_fields)}"
