import errno
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import plmp_gym
from plmp_gym import PLMPWarning, clear
from plmp_gym.market import cache
from plmp_gym.market.solver import fast
from tests import DATA


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.setenv("PLMP_GYM_CACHE", str(tmp_path / "not" / "yet" / "there"))
    return shutil.copytree(DATA / "reference" / "plain", tmp_path / "plain") / "case.toml"


def python(code, *arguments):
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)], stdout=subprocess.PIPE, text=True
    )


def test_a_warm_cache_solves_nothing(case, monkeypatch):
    first = clear(case)
    monkeypatch.delattr(fast, "solve")
    assert_array_equal(clear(case).active_price, first.active_price)
    assert_array_equal(clear(plmp_gym.load_case(case)).active_price, first.active_price)


def test_a_warm_cache_loads_nothing_that_solves_or_derives(case):
    clear(case)
    code = "import sys, plmp_gym; plmp_gym.clear(sys.argv[1]); print(*sys.modules)"
    loaded = python(code, case).communicate()[0].split()
    assert "plmp_gym.market.store" in loaded
    unused = "solver", "diagnosis", "quantities", "frames", "network.ac_jacobian"
    assert not {"filelock", *(f"plmp_gym.market.{name}" for name in unused)} & set(loaded)


def test_cache_false_leaves_no_file(case):
    clear(case, cache=False).price_response([1])
    assert not cache.folder().exists()


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("case.toml", "linear = 50", "linear = 51"),
        ("profiles.csv", "0.3038", "0.4038"),
        ("grid.json", "1.0,true", "0.5,true"),
    ],
)
def test_a_changed_input_never_gets_an_old_market(case, file, old, new):
    before, path = clear(case), case.with_name(file)
    times = path.stat()
    path.write_text(path.read_text().replace(old, new))
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert_array_equal(clear(case).active_price, clear(case, cache=False).active_price)
    assert not np.allclose(clear(case).active_price, before.active_price)


def test_cases_changed_in_python_get_their_own_entries(case):
    base = clear(plmp_gym.load_case(case)).active_price
    for base_mva in 20, 40:
        market = clear(plmp_gym.load_case(case, base_mva=base_mva))
        assert_allclose(market.active_price[..., 1:], base[..., 1:] * 10 / base_mva)


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-99], lambda data: data.replace(b"(1, 24,", b"(1, 12,")],
)
def test_damaged_files_are_rebuilt(case, damage):
    expected = clear(case).price_response([1])
    whole = {path: path.read_bytes() for path in cache.entries()}
    for path, data in whole.items():
        path.write_bytes(damage(data))
    assert_array_equal(clear(case).price_response([1]), expected)
    assert {path: path.read_bytes() for path in cache.entries()} == whole


def test_a_full_disk_costs_only_the_caching(case, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(PLMPWarning, match="No space left"):
        assert clear(case).day_ahead[0, 0, 1] == pytest.approx(53.4578, abs=1e-4)
    assert not list(cache.folder().iterdir())


def test_a_folder_that_cannot_be_written_costs_only_the_caching(case, monkeypatch):
    monkeypatch.setenv("PLMP_GYM_CACHE", str(case / "inside a file"))
    with pytest.warns(PLMPWarning, match="PLMP_GYM_CACHE"):
        assert clear(case).day_ahead[0, 0, 1] == pytest.approx(53.4578, abs=1e-4)


def test_a_warm_cache_repeats_the_warnings(case):
    with case.with_name("profiles.csv").open("a") as file:
        file.write("2025-06-03 00:00,0.3,0.2,0.0\n")
    for _ in range(2):
        with pytest.warns(PLMPWarning, match="2025-06-03"):
            clear(case)


def test_a_process_killed_while_writing_leaves_no_entry(case):
    killed = (
        "import os, sys, plmp_gym; os.fsync = lambda _: os._exit(9); plmp_gym.clear(sys.argv[1])"
    )
    process = python(killed, case)
    process.communicate()
    assert (process.returncode, cache.entries()) == (9, [])
    assert list(cache.folder().glob(".*.partial"))
    assert clear(case).day_ahead[0, 0, 1] == pytest.approx(53.4578, abs=1e-4)
    assert [path.suffix for path in cache.folder().iterdir()] == [".npz"]


def test_many_processes_clear_one_case_at_once(case):
    code = "import sys, plmp_gym; print(plmp_gym.clear(sys.argv[1]).active_price.sum())"
    outputs = {process.communicate()[0] for process in [python(code, case) for _ in range(4)]}
    assert len(cache.entries()) == 1
    assert outputs == {f"{clear(case).active_price.sum()}\n"}
