"""Telling grid files apart, and pandapower's JSON and Excel files parsed as plain data.

pandapower's own readers import the modules that a file names, build its objects, and take a table
that is a path for a file to read. These only ever make tables, numbers and text.
"""

import json
import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from plmp_gym.errors import PLMPError, shortlist
from plmp_gym.readers.grids import matlab, matpower
from plmp_gym.readers.source import Source
from plmp_gym.readers.tables.formats import open_workbook

PICKLE_SUFFIXES = (".p", ".pkl", ".pickle")
SKIPPED = ("res_", "_")
"""How the names of results and of pandapower's internals begin."""
SAVE_AGAIN = "Save the grid with pandapower's `to_json` or `to_excel`."
_CONVERTERS = {
    ".dss": "OpenDSS with `from_opendss` of pandapower.converter.opendss (from pandapower 3.5)",
    ".xml .rdf .zip": "CIM or CGMES with `from_cim` of pandapower.converter.cim",
    ".uct .ucte": "UCTE with `from_ucte` of pandapower.converter.ucte",
    ".pfd .dgs": "PowerFactory with `from_pfd` of pandapower.converter.powerfactory",
    ".raw .rawx": "PSS/E with MATPOWER's `psse2mpc` and `savecase`",
    ".cdf .cf": "IEEE's common format with MATPOWER's `cdf2mpc`",
    ".glm .sxst .mdb": "GridLAB-D, CYME and Synergi to OpenDSS with NREL's DiTTo, and that with "
    "pandapower.converter.opendss",
}
_OPENDSS = re.compile(r"^\s{0,9}(new\s+(object=)?(circuit|line|load)\w*\.|redirect\s)", re.I | re.M)
_MATPOWER = re.compile(r"^\s{0,9}(function\b.*=|mpc\.\w+\s*=)", re.M)
_SETTINGS = ("name", "version", "format_version", "f_hz", "sn_mva", "std_types")


def parse(source: Source) -> dict[str, Any]:
    """A grid file's tables and settings by name. The contents decide the format."""
    if source.path.suffix.lower() in PICKLE_SUFFIXES or source.data.startswith(b"\x80"):
        raise PLMPError(
            f"{source.path}: a pickle can run any code, so it is not opened. If you trust it, "
            "convert it: pandapower.to_json(pandapower.from_pickle(path), 'grid.json')."
        )
    if source.data.startswith(b"\xd0\xcf\x11\xe0"):
        raise PLMPError(f"{source.path}: save this workbook as .xlsx, with no password.")
    suffix = source.path.suffix.lower()
    head = Source(source.path, source.data[:100_000]).text().lstrip()
    if source.data.startswith(b"PK") and suffix != ".zip":
        return _parse_excel(source)
    if head.startswith(("{", "[", '"')):
        return _parse_json(source)
    if head.startswith("MATLAB ") or suffix == ".mat":
        return matpower.to_tables(matlab.read_mat(source), str(source.path))
    if suffix == ".m" or _MATPOWER.search(head):
        return matpower.to_tables(matlab.read_m(source.text(), str(source.path)), str(source.path))
    if suffix == ".json" and not _OPENDSS.search(head):
        return _parse_json(source)
    raise _other_format(source, ".dss" if _OPENDSS.search(head) else suffix)


def _other_format(source: Source, suffix: str) -> PLMPError:
    known = [how for suffixes, how in _CONVERTERS.items() if suffix in suffixes.split()]
    how = known[0] if known else "it with one of the converters in pandapower.converter"
    return PLMPError(
        f"{source.path}: only pandapower's and MATPOWER's files are read, and this is neither. "
        f"Convert {how}, and give the result as `grid`."
    )


def _check_tables(source: Source, contents: dict[str, Any], kind: str) -> dict[str, Any]:
    tables = [name for name, table in contents.items() if isinstance(table, pd.DataFrame)]
    has_supply = "ext_grid" in tables or "gen" in tables
    if "bus" not in tables or not has_supply:
        lacking = "ext_grid" if "bus" in tables else "bus"
        found = f", only {shortlist(tables)}" if tables else ""
        raise PLMPError(
            f"{source.path}: this is no grid, as it has no {lacking} {kind}{found}. {SAVE_AGAIN}"
        )
    return contents


def _parse_json(source: Source) -> dict[str, Any]:
    try:
        document = json.loads(source.text(), object_pairs_hook=_without_repeats)
        if isinstance(document, dict) and "_object" in document:
            document = document["_object"]
        if isinstance(document, str):
            document = json.loads(document, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise PLMPError(f"{source.path}: cannot be read as JSON ({error}). {SAVE_AGAIN}") from error
    if not isinstance(document, dict):
        document = {}
    # Before pandapower 1.6, the file held a workbook's sheets, each as a dictionary of columns.
    as_sheets = isinstance(document.get("bus"), dict) and "vn_kv" in document["bus"]
    contents = {}
    for name, value in document.items():
        if name.startswith(SKIPPED):
            continue
        try:
            if as_sheets and isinstance(value, dict) and name != "std_types":
                contents[name] = _decode_table(value)
            else:
                contents[name] = _decode(value)
        except Exception as error:  # pandas refuses a misshapen table in any number of ways.
            raise PLMPError(f"{source.path}: {name} is damaged ({error}). {SAVE_AGAIN}") from error
    return _check_tables(source, _from_sheets(contents) if as_sheets else contents, "table")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries = {}
    for key, value in pairs:
        if key in entries:
            raise ValueError(f"{key!r} is there twice")
        entries[key] = value
    return entries


def _decode(value: Any) -> Any:
    if isinstance(value, dict) and value.get("_class") == "DataFrame":
        return _decode_table(value["_object"])
    return _plain(value)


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


def _decode_table(saved: Any) -> pd.DataFrame:
    table = _plain(json.loads(saved) if isinstance(saved, str) else saved)
    if "data" not in table or "columns" not in table:
        by_column = pd.DataFrame.from_dict(table)
        return by_column.rename(index=lambda key: int(key) if str(key).isdecimal() else key)
    if any(len(row) != len(table["columns"]) for row in table["data"]):
        raise ValueError("a row has more or fewer cells than there are columns")
    index = pd.Index(table["index"], tupleize_cols=False)
    return pd.DataFrame(table["data"], index, [str(column) for column in table["columns"]])


def _parse_excel(source: Source) -> dict[str, Any]:
    try:
        contents = _from_sheets(_read_sheets(source))
    except Exception as error:  # A damaged workbook fails in openpyxl in any number of ways.
        raise PLMPError(
            f"{source.path}: cannot be read as an Excel workbook ({error}). {SAVE_AGAIN}"
        ) from error
    return _check_tables(source, contents, "sheet")


def _from_sheets(sheets: dict[str, Any]) -> dict[str, Any]:
    """Turn the sheets that hold settings and standard types back into those."""
    contents: dict[str, Any] = {}
    std_types = {}
    for name, table in sheets.items():
        if not isinstance(table, pd.DataFrame):
            contents[name] = table
        elif name == "parameters":
            # They stand in a column up to pandapower 2.0, and in a row since.
            for _, settings in (table.T if "parameter" in table else table).head(1).iterrows():
                contents |= settings.dropna().rename(str).to_dict()
        elif name == "user_pf_options":
            contents[name] = next(iter(table.to_dict("records")), {})
        elif name.endswith("_std_types"):
            types = {str(kind): row.dropna().to_dict() for kind, row in table.iterrows()}
            std_types[name.removesuffix("_std_types")] = types
        elif name not in ("dtypes", *_SETTINGS):
            contents[name] = table.assign(object=None) if "object" in table else table
    return {"std_types": std_types} | contents


def _read_sheets(source: Source) -> dict[str, pd.DataFrame]:
    sheets = [(sheet.title.strip().lower(), sheet) for sheet in open_workbook(source).worksheets]
    kept = [(name, sheet) for name, sheet in sheets if not name.startswith(SKIPPED)]
    return _without_repeats([(name, _sheet_table(sheet.values)) for name, sheet in kept])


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
