"""What reading a case finds: its notes, and its mistakes, which make one message."""

import difflib
import reprlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from plmp_gym.errors import PLMPError
from plmp_gym.readers.case_file import schema
from plmp_gym.readers.tables.entry import Entry

MOST_SHOWN = 30
_REPEATED = ("load", "pv", "generator", "branch", "profiles")
_Model = TypeVar("_Model", bound=BaseModel)


class CaseError(PLMPError):
    """A case's mistakes, in one message."""

    keys: Collection[str] = ()
    """Those at fault, such as "spread in load 2"."""


@dataclass
class Findings:
    """What has been found so far in one case."""

    origin: str
    notes: list[str] = field(default_factory=list)
    mistakes: dict[str, str] = field(default_factory=dict)
    """Each line of the message, and the key that it is about."""

    def add(self, key: str, message: str) -> None:
        self.mistakes[message if message.startswith(key) else f"{key}: {message}"] = key

    def validated(self, model: type[_Model], table: Mapping[str, Any]) -> _Model:
        try:
            settings = model.model_validate(table)
        except ValidationError as error:
            for detail in error.errors():
                self.add(_key(detail["loc"]), _explain(detail))
        self.raise_any()
        return settings

    @contextmanager
    def under(self, key: str) -> Iterator[None]:
        """Record the block's `PLMPError` under a key, and go on."""
        try:
            yield
        except PLMPError as error:
            self.add(key, str(error))

    @contextmanager
    def fatal(self, key: str) -> Iterator[None]:
        """The same for a block whose result is needed next: raise all mistakes so far."""
        with self.under(key):
            yield
        self.raise_any()

    def raise_any(self) -> None:
        if lines := list(self.mistakes):
            shown = "".join(f"\n  - {line}" for line in lines[:MOST_SHOWN])
            listed = f" has {len(lines)} mistakes:{shown}" if lines[1:] else f": {lines[0]}"
            error = CaseError(self.origin + listed)
            error.keys = set(self.mistakes.values())
            raise error


def _key(location: tuple[int | str, ...]) -> str:
    """Such as "slack.cost.linear" or "spread in load 2", with tables counted from 1."""
    names = [part for part in location if isinstance(part, str)]
    if location[1:] and location[0] in _REPEATED:
        table = f"{location[0]} {int(location[1]) + 1}"
        return f"{'.'.join(names[1:])} in {table}" if names[1:] else table
    if names[:1] == ["germ"]:  # pydantic puts the distribution between a variable and its keys.
        del names[2:3]
    return ".".join(names)


def _explain(detail: Mapping[str, Any]) -> str:
    kind = detail["type"]
    if kind == "value_error":
        return str(detail["ctx"]["error"])
    if kind == "missing":
        return "is missing. Add it."
    if kind == "extra_forbidden":
        return _unknown_key(*detail["loc"])
    if kind.startswith("union_tag"):
        return 'needs a `distribution`: "normal", "beta", "uniform", "gamma" or "samples".'
    if kind == "list_type" and detail["loc"][-1] in _REPEATED:
        return f"write each as a table under [[{detail['loc'][-1]}]], with double brackets."
    requirement = detail["msg"].removeprefix("Input ").replace("valid ", "")
    if kind in ("dict_type", "model_type"):
        requirement = "should be a table of keys and values"
    if detail.get("ctx") == {"ge": schema.SMALLEST} and detail["input"] <= 0:
        requirement = "should be above 0"
    return f"{requirement}, not {reprlib.repr(detail['input'])}."


def _unknown_key(*location: str) -> str:
    *tables, key = location
    if tables and key in schema.Settings.model_fields:
        return "unknown key here. If it is meant for the whole case, move it above the first table."
    if key in Entry.model_fields:
        return f'belongs in an entry of `profiles`, as in {{ file = "a.csv", {key} = ... }}.'
    models = [Entry, *(each for each in vars(schema).values() if isinstance(each, type))]
    known = {name for model in models for name in getattr(model, "model_fields", ())} - {key}
    close = difflib.get_close_matches(key, known, n=1)
    return "unknown key. " + (f"Did you mean {close[0]!r}?" if close else "See docs/case-file.md.")
