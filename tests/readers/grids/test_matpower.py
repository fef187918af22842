"""MATPOWER's files, against the power flow equations of its own branch model."""

import contextlib
import io
from pathlib import Path

import numpy as np
import pandapower.networks
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from plmp_gym.errors import PLMPError
from plmp_gym.market.network.power_flow import power_flow
from plmp_gym.readers.grids import matlab
from plmp_gym.readers.grids.grid import read_grid
from plmp_gym.readers.grids.opening import open_grid
from plmp_gym.readers.source import Source
from tests.readers.grids.nets import assert_matches_runpp, assert_same_grid, net_demand

BUS = np.array(
    [
        [7, 3, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9],
        [2, 1, 1.5, 0.4, 0.01, 0.6, 1, 1, 0, 20, 1, 1.1, 0.9],
        [30, 1, -0.3, 0.1, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9],
        [4, 1, 2, 0.9, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9],
        [5, 1, 0.2, 0, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9],
    ]
)
GEN = np.array([[7, 0, 0, 9, -9, 1.03, 10, 1, np.inf, 0], [4, 0.5, 0.2, 1, -1, 1, 10, 1, 1, 0]])
BRANCH = np.array(
    [
        [2, 7, 0.002, 0.04, -0.003, 0, 0, 0, 1.02, 30, 1],
        [2, 30, 0.02, 0.03, 0.004, 6, 0, 0, 0, 0, 1],
        [30, 4, 0.01, 0.02, 0.002, 5, 0, 0, 0.97, 0, 1],
        [5, 2, 0.03, -0.01, 0, 0, 0, 0, 1, 0, 1],
        [5, 4, 0.1, 0.1, 0, 0, 0, 0, 0, 0, 0],
    ]
)
CONVERSIONS = """
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ... it goes on
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
Vbase = mpc.bus(1, BASE_KV) * 1e3;  Sbase=mpc.baseMVA*1e6  % it's in VA
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R, BR_X]) / (Vbase^2 / Sbase);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
"""


def script(bus=BUS, gen=GEN, branch=BRANCH):
    text = "function mpc = feeder\n% Süd's feeder\nmpc.version = '2';\nmpc.baseMVA = 30/3;\n"
    for name, matrix in {"bus": bus, "gen": gen, "branch": branch}.items():
        rows = "".join("\t".join(map(repr, row)) + "; % a row\n" for row in matrix.tolist())
        text += f"mpc.{name} = [\n{rows}];\n"
    return text


def source(data, name="feeder.m"):
    return Source(Path(name), data if isinstance(data, bytes) else data.encode())


def mat(variables, **options):
    savemat(file := io.BytesIO(), variables, **options)
    return source(file.getvalue(), "feeder.mat")


def voltages(grid):
    demand = net_demand(grid)[:, None]
    return power_flow(grid.feeder, demand.real, demand.imag).voltage_pu[grid.feeder.bus_node, 0]


def test_voltages_solve_matpowers_own_equations():
    place = {number: i for i, number in enumerate(BUS[:, 0])}
    y = np.diag(BUS[:, 4] + 1j * BUS[:, 5]) / 10
    for start, end, r, x, b, *_, tap, degrees, _ in BRANCH[:4]:
        series, ratio = 1 / complex(r, x), (tap or 1) * np.exp(1j * np.radians(degrees))
        own, at = series + 0.5j * b, np.ix_(*[[place[start], place[end]]] * 2)
        y[at] += [[own / abs(ratio) ** 2, -series / ratio.conjugate()], [-series / ratio, own]]
    fed = (np.eye(5)[3] * (0.5 + 0.2j) - BUS[:, 2] - 1j * BUS[:, 3]) / 10
    v = np.full(5, 1.03 + 0j)
    for _ in range(50):
        v[1:] = np.linalg.solve(y[1:, 1:], (fed / v).conjugate()[1:] - y[1:, 0] * v[0])

    grid = assert_matches_runpp(open_grid(source(script())))
    assert grid.feeder.buses.tolist() == [2, 4, 5, 7, 30]
    assert_allclose(voltages(grid), np.abs(v)[BUS[:, 0].argsort()], atol=1e-8)
    ratings = grid.feeder.rating_mva[[*map(grid.feeder.node, (2, 30, 4, 5))]]
    assert_allclose(ratings, [np.inf, 6, 5, np.inf])
    assert [each.row.index for each in grid.loads] == [2, 4, 5, 30]


def test_a_feeder_in_kw_and_ohms_has_its_published_lowest_voltage():
    net = pandapower.networks.case33bw()
    bus, branch = np.tile([0, 1, 0, 0, 0, 0, 1, 1, 0, 12.66], (33, 1)), np.zeros((37, 11))
    bus[:, 0], bus[0, 1], bus[1:, 2:4] = range(1, 34), 3, 1e3 * net.load[["p_mw", "q_mvar"]]
    branch[:, :2], branch[:, 10] = net.line[["from_bus", "to_bus"]] + 1, net.line.in_service
    branch[:, 2:4] = net.line[["r_ohm_per_km", "x_ohm_per_km"]]
    text = script(bus, np.array([[1, 0, 0, 0, 0, 1, 1, 1]]), branch) + CONVERSIONS
    assert voltages(read_grid(source(text))).min() == pytest.approx(0.9131, abs=5e-5)


def test_loads_in_mva_are_split_by_the_power_factor():
    lines = "pf = 0.8;\nmpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));\n"
    net = open_grid(source(script() + lines + "mpc.bus(:, PD) = mpc.bus(:, PD) * pf;"))
    assert_allclose(net.load.loc[4, ["p_mw", "q_mvar"]].tolist(), [1.6, 1.2])


@pytest.mark.parametrize(
    "file",
    [
        source(script().replace("\n", "\r\n").encode("utf-16"), "FEEDER.M"),
        source(script().replace("\t", ", ").replace("; %", " #").encode("cp1252"), "feeder.txt"),
        source(script().replace("mpc", "s") + "%{\ns.bus(2, 3) = 9;\n%}\ns.gencost(1) = 2;\nend"),
        source(script() + "mpc.bus_name = {'a%'; 'b]'; 'it''s'\n'd'; 'e'};\nreturn\nmpc = 0"),
        source(
            script()
            .replace("mpc =", "[baseMVA, bus, gen, branch] =")
            .replace("mpc.v", "%")
            .replace("mpc.", "")
        ),
        mat(
            {"case": {"baseMVA": 10, "bus": BUS, "gen": GEN, "branch": BRANCH}}, do_compression=True
        ),
        mat({"baseMVA": 10, "bus": BUS, "gen": GEN, "branch": BRANCH}),
    ],
    ids=["utf-16", "octave", "other name", "names", "format 1", "struct", "variables"],
)
def test_every_form_gives_the_same_grid(file, plain_grid):
    assert_same_grid(read_grid(file), plain_grid)


@pytest.fixture(scope="module")
def plain_grid():
    return read_grid(source(script()))


@pytest.mark.parametrize(
    "line",
    [
        "mpc.bus(:, PD) = mpc.bus(:, PD) * 2;",
        "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e6;",
        "mpc.branch(5, 11) = 1",
        "mpc.gencost = [1 2]'; mpc.bus(2, 3) = 9; x = 1';",
        "mpc.bus = mpc.bus * 2;",
        "mpc.bus = [1 2]';",
        "mpc = scale_load(2, mpc);",
        "mpc.('bus')(2, 3) = 9;",
        "if 0",
        "system('echo no');",
        "mpc.note = eval('mpc.bus(2, 3) = 9');",
        "PD = 4;",
        "[QD, PD] = idx_bus;",
        "mpc.gen = [1 2; 3",
        "mpc.bus(:, PD) = mpc.bus(:, PD) * pf;",
    ],
)
def test_any_other_statement_is_refused_with_its_line(line):
    number = script().count("\n") + 1
    with pytest.raises(PLMPError, match=rf"feeder\.m, line {number}: `.*No code .* is run"):
        open_grid(source(script() + line))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\n30.0\t1.0", "\n2.0\t1.0", "row 3 of bus needs a whole number of its own"),
        ("\n30.0\t4.0", "\n31.0\t4.0", "row 3 of branch names a bus that is not"),
        ("\t0.97", "\tNaN", "row 3 of branch has nan in column 9"),
        ("\t0.97", "", "has 10 values in row 3, but 11"),
        ("\t0.97", "\t0,97", "has 12 values in row 3"),
        ("7.0\t3.0", "7.0\t1.0", "no reference bus"),
        ("mpc.branch", "mpc.lines", "sets no matrix 'branch'"),
        ("30/3", "0", "baseMVA is 0"),
    ],
)
def test_faults_in_the_data_are_named(old, new, message):
    with pytest.raises(PLMPError, match=message):
        open_grid(source(script().replace(old, new)))


def test_a_mat_file_is_measured_unpacked_and_a_damaged_one_is_refused(monkeypatch):
    with pytest.raises(PLMPError, match="save -v7"):
        open_grid(source(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400), "a.mat"))
    monkeypatch.setattr(matlab, "MAX_FILE_BYTES", 10_000)
    with pytest.raises(PLMPError, match="unpacked, it is above"):
        open_grid(mat({"bus": np.zeros(5000)}, do_compression=True))


def test_a_damaged_script_gives_fields_or_a_message():
    text, rng = script() + CONVERSIONS, np.random.default_rng(0)
    for at in rng.integers(len(text), size=300):
        with contextlib.suppress(PLMPError):
            fields = matlab.read_m(
                text[:at] + rng.choice(list("[]{}(;'%=\n0x")) + text[at + 1 :], ""
            )
            assert set(fields) <= set(matlab.FIELDS)


@pytest.mark.parametrize("tap", [0, 0.97], ids=["line", "transformer"])
@pytest.mark.parametrize("ends", [[4, 9], [9, 4]])
def test_the_branches_of_an_isolated_bus_are_dropped_with_their_charging(ends, tap, plain_grid):
    bus = np.vstack([BUS, [9, 4, 0, 0, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9]])
    branch = np.vstack([BRANCH, [*ends, 0.01, 0.02, 0.05, 0, 0, 0, tap, 0, 1]])
    assert_same_grid(read_grid(source(script(bus, branch=branch))), plain_grid)
