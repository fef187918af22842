"""Opening grid files and bundled networks."""

import contextlib
import io
import json
import pickle
import random
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ContinuousTapControl
from pandapower.io_utils import to_dict_of_dfs

from plmp_gym.errors import PLMPError
from plmp_gym.readers.grids import opening
from plmp_gym.readers.grids.grid import read_grid
from plmp_gym.readers.grids.opening import open_grid
from plmp_gym.readers.source import Source
from tests import DATA
from tests.readers.grids.nets import assert_matches_runpp, assert_same_grid, small_net

REFERENCE = DATA / "reference"


def source(data, name="grid.json"):
    return Source(Path(name), data if isinstance(data, bytes) else data.encode())


def workbook(net):
    """What `to_excel` writes, which itself needs another library."""
    file = io.BytesIO()
    with pd.ExcelWriter(file, engine="openpyxl") as writer:
        for name, table in to_dict_of_dfs(net, include_empty_tables=False).items():
            table.to_excel(writer, sheet_name=name)
    return file.getvalue()


@pytest.fixture(scope="module")
def text():
    net = small_net()
    net.bus.loc[10, "name"] = "Süd"
    return json.dumps(json.loads(pp.to_json(net)), ensure_ascii=False).replace("\\\\u00fc", "ü")


@pytest.fixture(scope="module")
def excel():
    return workbook(small_net())


def edited(text, **entries):
    document = json.loads(text)
    document["_object"] |= entries
    return source(json.dumps(document))


@pytest.mark.parametrize("case", ["plain", "congested", "overvoltage"])
def test_reference_grids(case):
    file = Source.read(REFERENCE / case / "grid.json")
    assert_same_grid(read_grid(file), assert_matches_runpp(pp.from_json(file.path)))
    assert read_grid(file).notes == ()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_json_in_any_encoding(text, encoding):
    assert_same_grid(read_grid(source(text.encode(encoding))), read_grid(small_net()))


def test_excel(excel):
    net = open_grid(source(excel, "grid.xlsx"))
    assert_same_grid(read_grid(net), read_grid(small_net()))


def test_excel_as_people_edit_it(excel):
    book = openpyxl.load_workbook(io.BytesIO(excel))
    sheet = book["load"]
    for cell in sheet[1][1:]:
        cell.value = f" {cell.value.upper().replace('_', ' ')} "
    for cell in sheet[2]:
        cell.value = None if cell.value is None else str(cell.value)
    sheet.move_range("A1:A4", cols=20)
    sheet.insert_rows(3)
    sheet.insert_rows(1, 2)
    sheet["A1"], sheet.title = "Loads in 2024", "Load "
    book.save(file := io.BytesIO())
    assert_same_grid(read_grid(source(file.getvalue(), "grid.XLSX")), read_grid(small_net()))


@pytest.mark.parametrize("save", [pp.to_json, workbook])
def test_a_grid_with_controllers_opens(save):
    net = small_net()
    net.trafo[["tap_side", "tap_neutral", "tap_pos", "tap_step_percent"]] = "hv", 0.0, 0.0, 1.0
    ContinuousTapControl(net, 0, vm_set_pu=1.0)
    opened = open_grid(source(save(net)))
    assert not isinstance(opened.controller.object[0], ContinuousTapControl)
    assert_same_grid(grid := read_grid(opened), read_grid(net))
    assert "controller 0: not run" in grid.notes[0]


@pytest.mark.parametrize("version", ["2.14.0", pp.__version__])
def test_no_module_that_a_file_names_is_imported(text, version, tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    thing = {"_module": "planted", "_class": "Thing", "_object": "{}"}
    rows = json.dumps({"columns": ["object"], "index": [0], "data": [[thing]]})
    table = {"_module": "planted", "_class": "DataFrame", "_object": rows}
    net = open_grid(
        edited(text, name=thing, controller=table, extra=[thing], format_version=version)
    )
    assert (net.name, net.extra, net.controller.object[0]) == (None, [None], None)
    assert "planted" not in sys.modules


def test_a_table_is_never_taken_for_a_path(text, tmp_path):
    load = json.loads(text)["_object"]["load"]
    (other := tmp_path / "other.json").write_text(load["_object"])
    with pytest.raises(PLMPError, match="load is damaged"):
        open_grid(edited(text, load=load | {"_object": str(other)}))


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("grid.p", b"(dp0", "pickle.*to_json"),
        ("grid.json", pickle.dumps({}), "pickle.*to_json"),
        ("grid.xls", b"\xd0\xcf\x11\xe0", "`to_excel`"),
        ("grid.xlsx", b"PK\x03\x04", "as an Excel workbook"),
        ("grid.json", b"", "`to_json`"),
        ("grid.json", b"[" * 100_000, "as JSON"),
        ("grid.json", b'{"bus": 1, "bus": 2}', "'bus' is there twice"),
        ("grid.json", b"[1]", "needs the tables bus and ext_grid"),
        ("Master.DSS", b"! IEEE 13", "pandapower.converter"),
        ("master.txt", b"Clear\nNew Circuit.ieee13 basekv=115", "pandapower.converter"),
        ("model.zip", b"PK\x03\x04", "pandapower.converter"),
        ("grid.csv", b"from,to", "pandapower.converter"),
    ],
    ids=range(12),
)
def test_other_files_are_refused(name, data, message):
    with pytest.raises(PLMPError, match=f"{name}: .*{message}"):
        open_grid(source(data, name))


@pytest.mark.parametrize("kept", [["load"], ["bus", "line", "parameters"]])
def test_a_workbook_without_the_needed_sheets_says_which_it_has(excel, kept):
    book = openpyxl.load_workbook(io.BytesIO(excel))
    for name in set(book.sheetnames) - set(kept):
        del book[name]
    book.save(file := io.BytesIO())
    with pytest.raises(PLMPError, match=f"bus and ext_grid, and this has {kept[0]}"):
        open_grid(source(file.getvalue(), "grid.xlsx"))


def test_a_workbook_is_measured_unpacked(excel, monkeypatch):
    monkeypatch.setattr("plmp_gym.readers.source.MAX_FILE_BYTES", len(excel))
    with pytest.raises(PLMPError, match="above the limit"):
        open_grid(source(excel))


def test_a_newer_version_is_named(text):
    newer = {"version": "9.1.0", "format_version": "9.0.0"}
    assert_same_grid(read_grid(edited(text, **newer)), read_grid(small_net()))
    with pytest.raises(PLMPError, match="line table has no column 'length_km'"):
        read_grid(edited(text.replace("length_km", "length_m"), **newer))
    with pytest.raises(PLMPError, match=r"line has another form.*upgrade pandapower"):
        read_grid(edited(text, line={"_module": "polars", "_class": "Table"}, **newer))


@pytest.mark.slow
def test_version_2_has_its_taps_and_coordinates():
    net = small_net()
    net.trafo[["tap_side", "tap_neutral", "tap_pos", "tap_step_percent"]] = "hv", 0.0, 2.0, 1.5
    net.trafo.tap_changer_type = "Ratio"
    expected = read_grid(net)
    net.trafo = net.trafo.drop(columns="tap_changer_type").assign(tap_phase_shifter=False)
    net.bus = net.bus.drop(columns="geo")
    net["bus_geodata"] = pd.DataFrame({"x": [3.0], "y": [4.0]})
    net.version = net.format_version = "2.13.1"
    net["line_geodata"] = pd.DataFrame({"coords": [[(1, 2), (3, 4)]]})
    assert_same_grid(read_grid(source(workbook(net))), expected)
    net.line.in_service = [True, None, True]
    with pytest.raises(PLMPError, match="line 1: in_service is empty"):
        read_grid(source(pp.to_json(net)))


def test_version_1_counts_in_kw_with_generation_negative():
    net = small_net()
    tables = {name: net[name] for name in ("bus", "line", "trafo", "ext_grid")}
    tables["trafo"] = net.trafo.drop(columns="sn_mva").assign(sn_kva=25_000.0)
    for name, sign in [("load", 1), ("sgen", -1)]:
        in_kw = {"p_kw": sign * 1e3 * net[name].p_mw, "q_kvar": sign * 1e3 * net[name].q_mvar}
        tables[name] = net[name][["bus", "scaling", "in_service", "type"]].assign(**in_kw)
    tables["gen"] = pd.DataFrame(columns=["bus", "p_kw"])
    document = {name: json.loads(table.to_json()) for name, table in tables.items()}
    document["parameters"] = {"parameter": {"version": 1.5, "f_hz": 50}}
    assert_same_grid(read_grid(source(json.dumps(document))), read_grid(net))


@pytest.mark.parametrize("columns", [[[1], {}], ["a"], None])
def test_a_misshapen_table_gives_a_message(text, columns):
    saved = json.dumps({"columns": columns, "index": [0], "data": [[1, 2]]})
    with pytest.raises(PLMPError, match="load"):
        read_grid(edited(text, load={"_class": "DataFrame", "_object": saved}))


@pytest.mark.slow
def test_a_damaged_file_gives_a_grid_or_a_message(text):
    rng = np.random.default_rng(0)
    entries = json.loads(text)["_object"]
    names = ["bus", "line", "trafo", "load", "ext_grid", "f_hz", "user_pf_options"]
    sound = json.dumps({name: entries[name] for name in names})
    for at in rng.integers(len(sound), size=30):
        with contextlib.suppress(PLMPError):
            read_grid(source(sound[:at] + rng.choice(list('0-9e,"[}x')) + sound[at + 1 :]))


def test_random_networks_are_fixed_and_leave_the_global_generator_alone(monkeypatch):
    monkeypatch.setattr(opening, "_build", opening._build.__wrapped__)
    builds = []
    for seed in (1, 2):
        random.seed(seed)
        builds.append(open_grid("kerber_landnetz_kabel_1"))
        assert random.getstate() == random.Random(seed).getstate()
    assert builds[0].line.std_type.tolist() == builds[1].line.std_type.tolist()


@pytest.mark.slow
def test_schutterwald_is_opened_to_be_radial_and_says_so():
    grid = read_grid("lv_schutterwald")
    assert (grid.feeder.parent < 0).sum() == 14
    assert len(grid.feeder.buses) == 2940
    assert "line 13417: opened" in grid.notes[0]


@pytest.mark.parametrize("name", ["runpp", "from_json", "create_empty_network", "sorted_from_json"])
def test_only_networks_can_be_named(name):
    with pytest.raises(PLMPError, match="no network named"):
        open_grid(name)


def test_an_unknown_name_suggests_the_nearest():
    with pytest.raises(PLMPError, match="Did you mean 'oberrhein'"):
        open_grid("oberrein")
