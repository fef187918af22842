"""Opening and saving pandapower grids, without running anything that a file brings."""

import copy
import inspect
import logging
import random
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache

import pandapower as pp
import pandapower.networks
import pandas as pd

from plmp_gym.errors import PLMPError, suggest
from plmp_gym.readers.grids.cells import GridTables
from plmp_gym.readers.grids.formats import parse
from plmp_gym.readers.source import Source

_RING_LINES = {"lv_schutterwald": [13417]}
"""The lines to open in bundled networks that are radial but for one small ring."""
_OPENED_RING = "opened_to_be_radial"
"""The column that marks them, so that the note on them outlives saving the grid."""
_MODEL_OPTIONS = (
    *("trafo_model", "trafo3w_losses", "switch_rx_ratio", "neglect_open_switch_branches"),
    *("consider_line_temperature", "tdpf", "enforce_p_lims", "enforce_q_lims", "distributed_slack"),
)
"""The options of `runpp` that change a grid's circuit or its elements' power."""
_EMPTY_NET = pp.create_empty_network()
"""Shared, as it is slow to make: copy it before any change."""


def open_grid(grid: Source | str | pp.pandapowerNet) -> pp.pandapowerNet:
    """A file's grid, or the bundled network of a name. A net is returned as it is.

    Objects in a file, such as controllers, are replaced by None, and results are left out.
    """
    if isinstance(grid, Source):
        return _open_file(grid)
    return copy.deepcopy(_build(_find_builder(grid))) if isinstance(grid, str) else grid


def open_tables(grid: Source | str | pp.pandapowerNet) -> GridTables:
    """The tables of `open_grid`, with notes on where they part from what `runpp` would solve."""
    net = open_grid(grid)
    name = f"Grid {grid!r}" if isinstance(grid, str) else "The grid"
    tables = GridTables(net, str(grid.path) if isinstance(grid, Source) else name)
    for row in tables.rows("line").values():
        if row.flag(_OPENED_RING, default=False):
            tables.note(row, "opened, as it closes a ring in pandapower's network.")
    for option in _MODEL_OPTIONS:
        if net.get("user_pf_options", {}).get(option, False) is not False:
            tables.note(option, "this power flow option is ignored, and the default applies.")
    return tables


def bundled_json(name: str) -> str:
    """A bundled network's JSON file, without its results and controllers."""
    net = copy.deepcopy(_EMPTY_NET)
    left_out = ("res_", "_", "controller", "output_writer", "version", "format_version")
    net.update({key: each for key, each in open_grid(name).items() if not key.startswith(left_out)})
    with _quiet():
        return str(pp.to_json(net))


def _open_file(source: Source) -> pp.pandapowerNet:
    with _quiet():
        contents = parse(source)
        net = copy.deepcopy(_EMPTY_NET)
        for name, value in contents.items():
            blank = net.get(name)
            if isinstance(blank, pd.DataFrame | dict) and not isinstance(value, type(blank)):
                raise PLMPError(
                    f"{source.path}: {name} has another form than in pandapower {net.version}. "
                    "Save the grid again, or upgrade pandapower."
                )
        net.update(contents)
        net["format_version"] = contents.get("format_version", net["version"])
        if _numbers(net["format_version"]) < _numbers(_EMPTY_NET.format_version):
            _upgrade(net, source)
    return net


def _numbers(version: object) -> tuple[int, ...]:
    return tuple(int(part) for part in re.findall(r"\d{1,9}", str(version)))


def _upgrade(net: pp.pandapowerNet, source: Source) -> None:
    version = net["version"]
    saved = {name: table.copy() for name, table in net.items() if isinstance(table, pd.DataFrame)}
    # The conversion would look into these tables' objects, which are gone.
    net["controller"] = _EMPTY_NET.controller.copy()
    net.pop("characteristic", None)
    # A workbook has the lines' routes in a form that it fails on, and nothing here draws them.
    net.pop("line_geodata", None)
    try:
        pp.convert_format(net, drop_invalid_geodata=True)
        # It also casts columns by force, which would take an empty in_service for False.
        for name in saved.keys() & net.keys():
            for column in net[name].select_dtypes(["bool", "integer"]):
                net[name][column] = saved[name].get(column, net[name][column])
    except Exception as error:  # It assumes a sound file, and fails in any way on another.
        raise PLMPError(
            f"{source.path}: cannot be converted from pandapower {version} ({error}). Check that "
            "it has all of its tables, or open it with that version and save it with a newer one."
        ) from error
    net["controller"] = saved["controller"]


def _find_builder(name: str) -> Callable[[], pp.pandapowerNet]:
    builders = {}
    for full_name, function in inspect.getmembers(pandapower.networks, inspect.isfunction):
        with suppress(TypeError):
            inspect.signature(function).bind()  # A network needs no arguments.
            if function.__module__.startswith("pandapower.networks."):
                short_name = re.sub(r"^(create|mv|lv)_|_network", "", full_name)
                for alias in (short_name, full_name.removeprefix("create_"), full_name):
                    builders[alias.lower()] = function
    if (key := name.strip().lower()) not in builders:
        raise PLMPError(f"pandapower has no network named {name!r}. {suggest(key, builders)}")
    return builders[key]


@cache
def _build(builder: Callable[[], pp.pandapowerNet]) -> pp.pandapowerNet:
    # The Kerber networks draw their cables from the global generator, and take no other.
    state = random.getstate()
    random.seed(0)
    try:
        with _quiet():
            net = builder()
    finally:
        random.setstate(state)
    if lines := _RING_LINES.get(builder.__name__):
        net.line[_OPENED_RING] = net.line.index.isin(lines)
        net.line.loc[lines, "in_service"] = False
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
