"""Telling grid files apart, and pandapower's JSON and Excel files parsed as plain data.

pandapower's own readers import the modules that a file names, build its objects, and take a table
that is a path for a file to read. These only ever make tables, numbers and text.
"""

import json
import re
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from plmp_gym.errors import PLMPError, shortlist
from plmp_gym.readers.grids import matlab, matpower
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.formats import open_workbook

PICKLE_SUFFIXES = (".p", ".pkl", ".pickle")
SKIPPED = ("res_", "_", "std_types")
"""How the names of results, of pandapower's internals and of its catalogue begin."""
SAVE_AGAIN = "Save the grid with pandapower's `to_json` or `to_excel`."
_MATPOWER = re.compile(r"^\s{0,9}(function\b.*=|mpc\.\w+\s*=)", re.M)


def parse(source: Source) -> dict[str, Any]:
    """A grid file's tables and settings by name. The contents decide the format."""
    suffix = source.path.suffix.lower()
    if suffix in PICKLE_SUFFIXES or source.data.startswith(b"\x80"):
        raise PLMPError(
            f"{source.path}: a pickle can run any code, so it is not opened. If you trust it, "
            "convert it: pandapower.to_json(pandapower.from_pickle(path), 'grid.json')."
        )
    head = Source(source.path, source.data[:100_000]).text().lstrip()
    if source.data.startswith(b"PK") and suffix != ".zip":
        return _checked(source, _parse_excel, "an Excel workbook")
    if head.startswith(("{", "[", '"')):
        return _checked(source, _parse_json, "JSON")
    if head.startswith("MATLAB ") or suffix == ".mat":
        return matpower.to_tables(matlab.read_mat(source), str(source.path))
    if suffix == ".m" or _MATPOWER.search(head):
        return matpower.to_tables(matlab.read_m(source.text(), str(source.path)), str(source.path))
    raise PLMPError(
        f"{source.path}: this is no .json or .xlsx file of pandapower's, and no MATPOWER case. "
        f"For other formats, see pandapower.converter. {SAVE_AGAIN}"
    )


def _checked(source: Source, read: Callable[[Source], dict[str, Any]], kind: str) -> dict[str, Any]:
    try:
        contents = read(source)
    except Exception as error:  # A damaged file fails in the libraries in any number of ways.
        message = f"{source.path}: cannot be read as {kind} ({error}). {SAVE_AGAIN}"
        raise PLMPError(message) from error
    tables = [name for name, table in contents.items() if isinstance(table, pd.DataFrame)]
    if "bus" not in tables or not {"ext_grid", "gen"}.intersection(tables):
        raise PLMPError(
            f"{source.path}: a grid needs the tables bus and ext_grid, and this has "
            f"{shortlist(tables) or 'none'}. {SAVE_AGAIN}"
        )
    return contents


def _parse_json(source: Source) -> dict[str, Any]:
    document = json.loads(source.text(), object_pairs_hook=_without_repeats)
    if isinstance(document, dict) and "_object" in document:
        document = document["_object"]
    if isinstance(document, str):
        document = json.loads(document, object_pairs_hook=_without_repeats)
    if not isinstance(document, dict):
        return {}
    # Before pandapower 1.6, the file held a workbook's sheets, each as a dictionary of columns.
    as_sheets = isinstance(document.get("bus"), dict) and "vn_kv" in document["bus"]
    contents = {}
    for name, value in document.items():
        if name.startswith(SKIPPED):
            continue
        is_table = isinstance(value, dict) and (as_sheets or value.get("_class") == "DataFrame")
        try:
            contents[name] = _table(value.get("_object", value)) if is_table else _plain(value)
        except Exception as error:
            raise ValueError(f"{name} is damaged: {error}") from error
    return _with_settings(contents) if as_sheets else contents


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"{key!r} is there twice")
    return dict(pairs)


def _plain(value: Any) -> Any:
    """A saved value, with None in place of any object but a number."""
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "_module" not in value and "_class" not in value:
        return {key: _plain(item) for key, item in value.items()}
    is_number = value.get("_module") == "numpy" and isinstance(value["_object"], int | float)
    return value["_object"] if is_number else None


def _table(saved: Any) -> pd.DataFrame:
    table = _plain(json.loads(saved) if isinstance(saved, str) else saved)
    if "data" not in table or "columns" not in table:
        by_column = pd.DataFrame.from_dict(table)
        return by_column.rename(index=lambda key: int(key) if str(key).isdecimal() else key)
    if any(len(row) != len(table["columns"]) for row in table["data"]):
        raise ValueError("a row has more or fewer cells than there are columns")
    index = pd.Index(table["index"], tupleize_cols=False)
    return pd.DataFrame(table["data"], index, [str(column) for column in table["columns"]])


def _parse_excel(source: Source) -> dict[str, Any]:
    sheets = [(sheet.title.strip().lower(), sheet) for sheet in open_workbook(source).worksheets]
    kept = [(name, sheet) for name, sheet in sheets if not name.startswith(SKIPPED)]
    tables = _without_repeats([(name, _sheet_table(sheet.values)) for name, sheet in kept])
    return _with_settings(tables)


def _with_settings(sheets: dict[str, Any]) -> dict[str, Any]:
    """Turn the sheets that hold settings back into those."""
    options = sheets.pop("user_pf_options", pd.DataFrame()).to_dict("records")
    table = sheets.pop("parameters", pd.DataFrame())
    # They stand in a column up to pandapower 2.0, and in a row since.
    for _, settings in (table.T if "parameter" in table else table).head(1).iterrows():
        sheets |= settings.dropna().rename(str).to_dict()
    return sheets | {"user_pf_options": next(iter(options), {})}


def _sheet_table(sheet: Iterable[tuple[Any, ...]]) -> pd.DataFrame:
    """The table on a sheet, wherever it stands. Its index is the column without a heading."""
    header: dict[int, str] = {}
    rows = []
    for values in sheet:
        cells = {
            at: cell for at, cell in enumerate(values) if cell is not None and str(cell).strip()
        }
        if header and cells:
            rows.append(cells)
        elif cells.keys() - {0}:  # A cell alone in the first column is a title.
            header = {at: "_".join(str(cell).lower().split()) for at, cell in cells.items()}
    unheaded = set().union(*rows) - header.keys()
    index = min(unheaded or header, default=0)
    header.pop(index, None)
    data = [[row.get(at) for at in header] for row in rows]
    return pd.DataFrame(data, [row.get(index) for row in rows], list(header.values()))
