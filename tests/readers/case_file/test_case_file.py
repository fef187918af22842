import copy
import json
import random
import re
import shutil
import subprocess
import sys
import warnings
from dataclasses import replace
from datetime import date

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from plmp_gym.errors import PLMPError, PLMPWarning
from plmp_gym.readers.case_file.document import CaseFile
from plmp_gym.readers.case_file.load import build_case, load_case
from tests import DATA

PLAIN, CONGESTED = DATA / "reference/plain", DATA / "reference/congested"
TEXT = (CONGESTED / "case.toml").read_text()


@pytest.fixture
def write(tmp_path):
    """Writes a case file beside the grid and profiles of `congested`."""
    folder = shutil.copytree(CONGESTED, tmp_path / "feeder")

    def write(text, encoding="utf-8"):
        (folder / "case.toml").write_bytes(text.encode(encoding))
        return folder / "case.toml"

    return write


def mistakes(case, **overrides):
    with pytest.raises(PLMPError) as error:
        load_case(case, **overrides)
    return str(error.value)


def test_a_reference_case_reads_as_written():
    case = load_case(CONGESTED / "case.toml")
    assert (case.name, case.days, case.steps, case.notes) == ("congested", 1, 24, ())
    assert (case.base_mva, case.risk, case.voltage_pu) == (10, 0.05, (0.95, 1.05))
    assert [each.name for each in case.germ.variables] == ["weather", "demand", "sun"]
    assert case.germ.variables[1].parameters.tolist() == [5, 2]
    assert (case.slack.quadratic, case.slack.variance) == (15, 100)
    np.testing.assert_array_equal(case.slack.linear, np.full((1, 24), 20))
    (generator,) = case.generators
    assert (generator.bus, generator.p_mw, generator.q_mvar) == (4, (0, 4), (0, 0))
    assert (generator.linear, generator.quadratic, generator.variance) == (100, 15, 20)


def test_defaults(write):
    case = load_case(write('grid="grid.json"\nprofiles="profiles.csv"\nbase_mva=1\nslack.cost={}'))
    assert (case.name, case.risk, case.margin, case.flow_limit) == (
        "feeder",
        0.05,
        "gaussian",
        "box",
    )
    assert (case.germ.degree, case.step_minutes, case.example_day) == (1, 60, 0)
    assert (case.slack.linear.max(), case.slack.quadratic, case.slack.variance) == (0, 0, 0)
    net = pp.from_json(CONGESTED / "grid.json")
    graph = pp.topology.create_nxgraph(net, calc_branch_impedances=True, branch_impedance_unit="pu")
    resistance = pp.topology.nx.shortest_path_length(graph, net.ext_grid.bus.iloc[0], weight="r_pu")
    assert case.default_bus == max(resistance, key=resistance.get)


def test_germ_parameters_have_defaults_and_any_order():
    germ = {
        "weather": {"distribution": "normal", "std": 2},
        "demand": {"distribution": "uniform", "high": 3},
        "sun": {"scale": 7, "shape": 2, "distribution": "gamma"},
    }
    variables = load_case(PLAIN, germ=germ).germ.variables
    assert [each.parameters.tolist() for each in variables] == [[0, 2], [0, 3], [2, 7]]


def test_the_slacks_price_may_be_a_column():
    case = load_case(PLAIN, slack={"cost": {"linear": "Homes "}})
    np.testing.assert_allclose(case.slack.linear[0], pd.read_csv(PLAIN / "profiles.csv").homes)


def test_slack_voltage_and_branch_changes_reach_the_grid():
    branch = [{"between": (3, 2), "rating_mva": 1.5}]
    feeder = load_case(CONGESTED, branch=branch, slack={"cost": {}, "voltage_pu": 1.02}).feeder
    assert feeder.rating_mva[feeder.node(3)] == pytest.approx(1.5)
    assert set(feeder.slack_voltage_pu) == {1.02}


@pytest.mark.parametrize("day", [2, date(2025, 3, 31), "2025-03-31", np.int64(2)])
def test_example_day_is_a_number_or_a_date(day):
    spring = {"profiles": DATA / "inputs/clock_change_spring.csv", "timezone": "Europe/Zurich"}
    assert load_case(PLAIN, example_day=day, **spring).example_day == 2


def test_paths_in_overrides_are_relative_to_the_working_directory(tmp_path, monkeypatch):
    pd.read_csv(PLAIN / "profiles.csv").assign(shops=0.25).to_csv(
        tmp_path / "profiles.csv", index=False
    )
    monkeypatch.chdir(tmp_path)
    case = load_case(PLAIN, profiles="profiles.csv")
    np.testing.assert_allclose(case.demand.weights.to_dense()[0, :, 0, 0], 0.25)


def test_only_an_unchanged_case_has_a_key_and_its_arrays_cannot_change():
    file = CaseFile.read(PLAIN)
    case = build_case(file)
    assert case.source_key == load_case(PLAIN).source_key == file.key
    assert load_case(PLAIN, risk=0.1).source_key is None
    assert replace(case, risk=0.1).source_key is None
    arrays = case.demand.weights.series, case.slack.linear, case.feeder.rating_mva
    assert not any(array.flags.writeable for array in (*arrays, case.germ.variables[0].recurrence))


def test_the_key_follows_every_file_and_not_the_folders_place(write, tmp_path):
    samples = 'sun = { distribution = "samples", file = "errors.csv", column = "error" }'
    path = write(re.sub("sun = .*", samples, TEXT))
    (path.parent / "errors.csv").write_text("error\n1\n2\n")
    keys = [CaseFile.read(path).key]
    assert CaseFile.read(shutil.copytree(path.parent, tmp_path / "moved/feeder")).key == keys[0]
    for name in ("case.toml", "grid.json", "profiles.csv", "errors.csv"):
        with (path.parent / name).open("a") as file:
            file.write("\n")
        keys.append(CaseFile.read(path).key)
    keys.append(CaseFile.read(path.rename(path.with_name("other.toml"))).key)
    assert len(set(keys)) == 6


def test_the_key_of_a_bundled_network_follows_pandapowers_version(write, monkeypatch):
    file = CaseFile.read(write(TEXT.replace("grid.json", "case33bw")))
    key = file.key
    monkeypatch.setattr("importlib.metadata.version", lambda name: "99")
    assert file.key != key


def test_finding_a_cases_key_imports_nothing_heavy():
    code = (
        "import sys; from plmp_gym.readers.case_file.load import CaseFile; "
        "CaseFile.read('balancing').key; "
        "heavy = {'pydantic', 'pandas', 'pandapower', 'scipy', 'charset_normalizer', 'fractions'}; "
        "print(*heavy & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_any_encoding_and_line_end(write, encoding, line_end):
    path = write(f"# Zürich\n{TEXT}".replace("\n", line_end), encoding)
    table = CaseFile.read(path).table
    assert table == CaseFile.read(write(TEXT)).table


def test_a_value_in_windows_code_page_is_read(write):
    assert load_case(write(f'name = "Zürich"\n{TEXT}', "cp1252")).name == "Zürich"


@pytest.mark.parametrize(
    "written",
    [
        r'"data\new.csv"',
        r'"data\\new.csv"',
        r"'data\new.csv'",
        r'".\data\new.csv"',
        r'"d\u0061ta/new.csv"',
        '[\n  "data\\new.csv",  # measured\n]',
    ],
)
def test_backslashes_in_paths(write, written):
    path = write(TEXT.replace('"profiles.csv"', written).replace("grid.json", r"data\grid.json"))
    (path.parent / "data").mkdir()
    for name in ("new.csv", "grid.json"):
        (path.parent / "data" / name).write_text(name)
    table = CaseFile.read(path).table
    assert (table["grid"].data, table["profiles"][0].data) == (b"grid.json", b"new.csv")


@pytest.mark.parametrize(
    "written",
    [
        r"""profiles = [{ where = { file = "a\tb" }, file = ["x\new.csv", 'b.csv'] }, "x\t.csv"]""",
        '[[profiles]]\nfile = [\n"x\\new.csv", # "]\n"b.csv"]\nwhere = { "file" = "a\\tb" }\n'
        '[[profiles]]\nprefix = "\\"["\n"file" = "x\\t.csv"',
    ],
)
def test_only_the_paths_in_an_entry_of_profiles_are_paths(write, written):
    path = write(written)
    (path.parent / "x").mkdir()
    for name in (names := ["x/new.csv", "b.csv", "x/t.csv"]):
        (path.parent / name).write_text(name)
    file = CaseFile.read(path)
    assert [each.data.decode() for each in file.files] == names
    assert file.table["profiles"][0]["where"] == {"file": "a\tb"}
    renamed = CaseFile.read(write(file.text_with({path.parent / "x/t.csv": "b.csv"})))
    assert [each.data.decode() for each in renamed.files] == [*names[:2], "b.csv"]


def test_an_unknown_case_is_named():
    assert "Did you mean 'congestion'?" in mistakes("congestoin")
    assert "no case file 'missing/case.toml'" in mistakes("missing/case.toml")
    assert "not int" in mistakes(3)
    assert "not valid TOML" in mistakes(PLAIN / "profiles.csv")


KEY_MISTAKES = {
    "risk = 0.05": ("riks = 0.05", "riks: unknown key. Did you mean 'risk'?"),
    "base_mva = 10": ("base_mva = true", "base_mva: should be a number, not True"),
    "alpha = 5": ("alpha = -5", "germ.demand.alpha: should be above 0"),
    '"normal"': ('"nromal"', 'germ.weather: needs a `distribution`: "normal", "beta"'),
    "variance = 100": ("variance = nan", "slack.cost.variance: should be a finite number"),
    "p_mw = [0, 4]": ("p_mw = [4, 0]", "p_mw in generator 1: 4 is above 0"),
    "q_mvar = [0, 0]": ("degree = 2", "degree in generator 1: unknown key here"),
}
NAME_MISTAKES = {
    '"shops"': ('"shop"', "there is no column 'shop'. Did you mean 'shops'?"),
    'germ = "sun"': ('germ = "son"', "germ in pv 1: [germ] has no variable 'son'. Did you"),
    "[2, 3, 5,": ("[1, 2, 3, 5,", "buses in load 2: the grid's load 0 is in load 1 too"),
    "bus = 4": ("bus = 44", "bus in generator 1: the case has no supplied bus 44"),
}


@pytest.mark.parametrize("edits", [KEY_MISTAKES, NAME_MISTAKES], ids=["keys", "names"])
def test_mistakes_are_reported_together(write, edits):
    text = TEXT
    for old, (new, _) in edits.items():
        text = text.replace(old, new)
    message = mistakes(path := write(text))
    assert message.startswith(f"{path} has {len(edits)} mistakes:")
    assert [expected for _, expected in edits.values() if expected not in message] == []


GROUP = {"profile": "homes"}
MANY_VARIABLES = {name: {"distribution": "normal"} for name in ["weather", "demand", "sun", *"abc"]}


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ({"format": 2, "novelty": 1}, "format: 2 is newer than format 1"),
        ({"base_mva": None}, "base_mva: is missing"),
        ({"base_mva": "10"}, "base_mva: should be a number, not '10'"),
        ({"risk": 0.95}, "risk: 0.95 is above 0.5"),
        ({"risk": 1, "margin": "robust"}, "risk: should be less than 1"),
        ({"voltage_pu": 0.95}, "voltage_pu: should be two numbers"),
        ({"voltage_pu": [19, 21]}, "voltage_pu: should be less than or equal to 2"),
        ({"degree": 9}, "degree: should be less than or equal to 8"),
        ({"degree": 6, "germ": MANY_VARIABLES}, "924 basis terms, above the limit of 500"),
        ({"step_minutes": 7, "risk": 0}, "step_minutes: must divide a day"),
        (
            {"germ": MANY_VARIABLES | {"a": {"distribution": "normal", "mean": 1e12}}},
            "germ.a: its values are too large or too close together",
        ),
        ({"example_day": 1}, "example_day: 1 is no day of the case"),
        ({"default_bus": 99}, "default_bus: the case has no supplied bus 99"),
        ({"grid": "missing.json"}, "grid: missing.json: there is no such file"),
        ({"profiles": {"file": "missing.csv"}}, "file in profiles 1: missing.csv: there is no"),
        ({"profiles": [{"flie": "a.csv"}]}, "flie in profiles 1: unknown key. Did you mean 'file'"),
        ({"stamps": "end"}, "stamps: belongs in an entry of `profiles`"),
        ({"network": "dc"}, "network: should be 'linear' or 'ac'"),
        ({"infeasible": True}, "infeasible: should be 'error' or 'relax'"),
        ({"profiles": [3]}, "profiles 1: should be a file's path"),
        ({"slack": {"cost": {"quadratic": -1}}}, "slack.cost.quadratic: should be greater"),
        ({"load": GROUP}, "under [[load]], with double brackets"),
        ({"load": [GROUP, GROUP]}, "only one group can take all the other buses"),
        ({"load": [GROUP | {"spread": 0.1}]}, "load 1: `spread` needs a `germ`"),
        ({"load": [GROUP | {"germ": "sun"}]}, "load 1: `germ` needs a `spread`"),
        ({"load": [GROUP | {"p_mw": 1, "scaling": 1}]}, "Keep one of the two keys"),
        ({"branch": [{"between": [1, 2]}]}, "branch 1: changes nothing"),
        ({"branch": [{"between": [1, 2], "rating_mva": 1, "max_i_ka": 1}]}, "branch 1: give"),
        ({"branch": [{"between": [1, 2], "rating_mva": 0}]}, "in branch 1: should be above 0"),
        ({"slack": {"cost": {}, "voltage_pu": 110}}, "slack.voltage_pu: should be less"),
        ({"back_off": 0.2}, "back_off: 0.2 p.u. at each end leaves nothing"),
        ({"branch": [{"between": [1, 6], "rating_mva": 1}]}, "between buses 1 and 6: no closed"),
    ],
)
def test_a_mistake_names_its_key(overrides, expected):
    assert expected in mistakes(PLAIN, **overrides)


ODD_VALUES = json.loads(
    '[0, -1, 1, 3, 0.5, 1e-300, 1e300, 1e12, 1e-12, NaN, -Infinity, true, "", "x", "homes", "sun",'
    '"clipped", "lognormal", "gamma", "samples", "\\u0000", [], [1], [1, 2], [[]], ["a"], {}, [{}],'
    '{"file": 1}, 99999999999999999999999]'
)
OPTIONAL_KEYS = "name degree step_minutes timezone time_format fill_gaps encoding example_day"


def places(node):
    """Every (container, key) in a nested table."""
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def result_or_plmp_error(build):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PLMPWarning)
        try:
            case = build()
        except PLMPError:
            return
    assert np.isfinite(case.demand.weights.to_dense()).all() and np.isfinite(case.demand.p_mw).all()


@pytest.fixture
def grid_opened_once(monkeypatch):
    net = pp.from_json(CONGESTED / "grid.json")
    monkeypatch.setattr("plmp_gym.readers.grids.opening.open_grid", lambda source: net)


def test_fuzzed_values_end_in_a_case_or_a_plmp_error(grid_opened_once):
    rng, file = random.Random(0), CaseFile.read(CONGESTED)
    for _ in range(100):
        table = copy.deepcopy(file.table)
        absent = [(table, key) for key in OPTIONAL_KEYS.split()]
        absent += [(table["pv"][0], key) for key in ("response", "scale", "p_mw", "normalize")]
        node, key = rng.choice([*places(table), *absent])
        node[key] = rng.choice(ODD_VALUES)
        result_or_plmp_error(
            lambda table=table: load_case(
                CONGESTED,
                **{key: value for key, value in table.items() if value != file.table.get(key)},
            )
        )


@pytest.mark.slow
def test_fuzzed_text_ends_in_a_case_or_a_plmp_error(write, grid_opened_once):
    rng = random.Random(0)
    for _ in range(100):
        at = rng.randrange(len(TEXT))
        inserted = rng.choice(['"', "[", "]", "\\", "\n", "=", ".", "9", "-", "\0", "é", "#", ""])
        path = write(TEXT[:at] + inserted + TEXT[at + rng.choice([0, 1, 20]) :])
        result_or_plmp_error(lambda path=path: load_case(path))
