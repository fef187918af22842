"""Opening and saving pandapower grids, without running anything that a file brings."""

import copy
import inspect
import logging
import random
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from plmp_gym.errors import PLMPError, shortlist, suggest
from plmp_gym.readers.source import Source

if TYPE_CHECKING:
    from pandapower import pandapowerNet
    from pandas import DataFrame

KNOWN_VERSION = (3, 5)
"""The newest pandapower that `read_grid` was checked against."""

RING_LINES = {"lv_schutterwald": [13417]}
"""The lines to open in bundled networks that are radial but for one small ring."""
OPENED_RING = "opened_to_be_radial"
"""The column that marks them, so that the note on them outlives saving the grid."""


def open_grid(grid: "Source | str | pandapowerNet") -> "pandapowerNet":
    """A file's grid, or the bundled network of a name. A net is returned as it is.

    Objects in a file, such as controllers, are replaced by None, and results are left out.
    """
    from pandapower import pandapowerNet

    if isinstance(grid, Source):
        return _open_file(grid)
    if isinstance(grid, str):
        return copy.deepcopy(_build(_find_builder(grid)))
    if not isinstance(grid, pandapowerNet):
        raise PLMPError(
            f"A {type(grid).__name__} is no grid. Give a pandapowerNet, a file's path, "
            "or the name of one of pandapower's networks."
        )
    _check_kinds(grid, describe(grid))
    return grid


def grid_json(net: "pandapowerNet") -> str:
    """A grid's JSON file, without its results and controllers."""
    import pandapower

    saved = copy.deepcopy(_empty_net())
    left_out = ("res_", "_", "controller", "output_writer", "version", "format_version")
    saved.update({name: value for name, value in net.items() if not name.startswith(left_out)})
    with _quiet():
        return str(pandapower.to_json(saved))


def describe(grid: "Source | str | pandapowerNet") -> str:
    """What messages call a grid."""
    if isinstance(grid, Source):
        return str(grid.path)
    return f"Grid {grid!r}" if isinstance(grid, str) else "The grid"


def newer_version(net: Mapping[str, Any]) -> str | None:
    """The pandapower version that saved a grid, if it is later than any that is known here."""
    saved = max(net.get("version"), net.get("format_version"), key=_numbers)
    known = max(KNOWN_VERSION, _numbers(_empty_net().version)[:2])
    return str(saved) if _numbers(saved)[:2] > known else None


def _numbers(version: object) -> tuple[int, ...]:
    return tuple(int(part) for part in re.findall(r"\d{1,9}", str(version)))


def _open_file(source: Source) -> "pandapowerNet":
    from plmp_gym.readers.grids.formats import parse

    with _quiet():
        contents = parse(source)
        net = copy.deepcopy(_empty_net())
        net.update(contents)
        with suppress(TypeError, ValueError, OverflowError):
            net["f_hz"] = float(net["f_hz"])  # A spreadsheet may hold it as text.
        _check_kinds(net, describe(source))
        net["std_types"] = copy.deepcopy(_empty_net().std_types) | net["std_types"]
        net["format_version"] = contents.get("format_version", net["version"])
        if _numbers(net["format_version"]) < _numbers(_empty_net().format_version):
            _upgrade(net, source)
        for name, blank in _tables(_empty_net()).items():
            if name in contents:
                net[name] = _retyped(net[name], blank)
    return net


def _tables(net: Mapping[str, Any]) -> "dict[str, DataFrame]":
    import pandas as pd

    return {name: table for name, table in net.items() if isinstance(table, pd.DataFrame)}


def _check_kinds(net: Mapping[str, Any], origin: str) -> None:
    faulty = (_tables(_empty_net()).keys() & net.keys()) - _tables(net).keys()
    faulty |= {
        key for key in ("std_types", "user_pf_options") if not isinstance(net.get(key, {}), dict)
    }
    if faulty:
        raise PLMPError(
            f"{origin}: pandapower {_empty_net().version} has another form for "
            f"{shortlist(sorted(faulty))}. The grid is from version {net.get('version')}. "
            "Save it again, or upgrade pandapower."
        )
    if not (isinstance(f_hz := net.get("f_hz"), int | float | np.number) and 1 <= f_hz <= 1000):
        raise PLMPError(f"{origin}: f_hz is {f_hz!r:.40}. Set it to a frequency, such as 50.")


def _upgrade(net: "pandapowerNet", source: Source) -> None:
    from pandapower import convert_format

    version = net["version"]
    saved = copy.deepcopy(_tables(net))
    # The conversion would look into these tables' objects, which are gone.
    net["controller"] = _empty_net().controller.copy()
    net.pop("characteristic", None)
    # A workbook has the lines' routes in a form that it fails on, and nothing here draws them.
    net.pop("line_geodata", None)
    try:
        convert_format(net, drop_invalid_geodata=True)
        # It also casts columns by force, which would take an empty in_service for False.
        for name, table in _tables(net).items():
            for column in table.select_dtypes(["bool", "integer"]):
                if column in saved.get(name, ()):
                    table[column] = saved[name][column]
    except Exception as error:  # It assumes a sound file, and fails in any way on another.
        raise PLMPError(
            f"{source.path}: cannot be converted from pandapower {version} ({error}). Check that "
            "it has all of its tables, or open it with that version and save it with a newer one."
        ) from error
    net["controller"] = saved["controller"]


def _retyped(table: "DataFrame", blank: "DataFrame") -> "DataFrame":
    """The table in the types that pandapower computes with, wherever no value changes by it."""
    if len(table) == 0:
        return blank.copy()
    for column, dtype in table.dtypes.items():
        if column not in blank or dtype == blank[column].dtype:
            continue
        with suppress(TypeError, ValueError, OverflowError):
            cast = table[column].astype(blank[column].dtype)
            if ((cast == table[column]) | (cast.isna() & table[column].isna())).all():
                table[column] = cast
    return table


@cache
def _empty_net() -> "pandapowerNet":
    """Shared, as it is slow to make: copy it before any change."""
    import pandapower

    return pandapower.create_empty_network()


def _find_builder(name: str) -> Callable[[], "pandapowerNet"]:
    import pandapower.networks

    builders = {}
    for full_name, function in inspect.getmembers(pandapower.networks, inspect.isfunction):
        if function.__module__.startswith("pandapower.networks.") and _needs_nothing(function):
            short_name = re.sub(r"^(create|mv|lv)_|_network", "", full_name)
            for alias in (short_name, full_name.removeprefix("create_"), full_name):
                builders[alias.lower()] = function
    if (key := name.strip().lower()) not in builders:
        raise PLMPError(f"pandapower has no network named {name!r}. {suggest(key, builders)}")
    return builders[key]


def _needs_nothing(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind()
    except TypeError:
        return False
    return True


@cache
def _build(builder: Callable[[], "pandapowerNet"]) -> "pandapowerNet":
    # The Kerber networks draw their cables from the global generator, and take no other.
    state = random.getstate()
    random.seed(0)
    try:
        with _quiet():
            net = builder()
    finally:
        random.setstate(state)
    if lines := RING_LINES.get(builder.__name__):
        net.line[OPENED_RING] = net.line.index.isin(lines)
        net.line.loc[net.line[OPENED_RING], "in_service"] = False
    return net


@contextmanager
def _quiet() -> Iterator[None]:
    """Hold back pandapower's advice on numba and on its own deprecations."""
    disabled = logging.root.manager.disable
    logging.disable(max(disabled, logging.WARNING))
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(disabled)
