import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import pandas as pd
import pytest

from baselines import Comparison
from baselines.weights.policy_file import Network
from plmp_gym import PLMPError, PLMPWarning
from tests import DATA
from training import sweep, sweeping
from training.executors import LocalProcesses, dask_cluster

PLAIN = DATA / "reference" / "plain"
TINY = {"settings": {"steps": 400, "num_envs": 8, "checkpoints": 1}, "episodes": 30}


def in_thread(out, **arguments):
    with ThreadPoolExecutor(1) as executor:
        return sweep(out, [PLAIN], executor=executor, **TINY | arguments)


def test_a_failed_job_loses_no_other_and_a_rerun_does_only_what_is_missing(tmp_path, monkeypatch):
    started, run_job = [], sweeping.run_job

    def flaky(job):
        started.append((job.setting.discrete, job.seed))
        if len(started) == 2:
            raise MemoryError("out of memory")
        return run_job(job)

    monkeypatch.setattr(sweeping, "run_job", flaky)
    grid = {"buses": [4], "options": {"discrete": [False, True]}, "seeds": [0, 1]}
    first = in_thread(tmp_path, **grid)
    assert first.failures == {"plain bus 4 discrete seed 0": "MemoryError: out of memory"}
    with pytest.warns(PLMPWarning, match="1-summary"):
        second = in_thread(tmp_path, **grid)
    assert (started[4:], second.failures) == ([(True, 0)], {})

    profits = [
        Comparison.load(folder / "results.npz").profit["ppo"]
        for folder in second.folders["plain bus 4"].values()
    ]
    summary = pd.read_csv(tmp_path / "summary.csv", index_col=[0, 1])
    assert summary["profit"]["plain bus 4", "ppo"] == pytest.approx(sum(profits).mean() / 2)
    earlier = (tmp_path / "summary.csv").read_bytes()
    with pytest.warns(PLMPWarning, match="2-summary"):
        in_thread(tmp_path, buses=[4], episodes=31)
    assert len(started) == 6
    assert (tmp_path / "earlier" / "2-summary" / "summary.csv").read_bytes() == earlier


def test_a_sweep_gives_the_cost_beside_the_profit(tmp_path):
    with ThreadPoolExecutor(1) as executor:
        options = {"limits": ["ignore", "observe"]}
        result = sweep(tmp_path, ["congestion"], options=options, executor=executor, **TINY)
    setting, cost = "congestion bus 10 limits=observe", result.table()["cost"]
    expected = Comparison.load(result.folders[setting][0] / "results.npz").cost["dp"].mean()
    assert cost[setting, "dp"] == pytest.approx(expected)
    assert expected > 0
    assert cost["congestion bus 10 limits=ignore"].isna().all()


def test_mistakes_are_raised_before_any_job_starts(tmp_path):
    for arguments, message in (
        ({"buses": [4, 99]}, "bus 99"),
        ({"options": {"correlation": 0.8}}, "list of values"),
    ):
        with pytest.raises(PLMPError, match=message):
            in_thread(tmp_path, **arguments)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("single_days", ["split", "train_split"])
def test_with_a_bill_either_split_may_be_of_single_days(tmp_path, single_days):
    arguments = TINY | {"episodes": 1, "split": [0, 1], single_days: [0, 7]}
    with ThreadPoolExecutor(1) as executor:
        result = sweep(tmp_path, options={"device": ["battery"]}, executor=executor, **arguments)
        assert list(result.folders) == ["balancing bus 10 device=battery days=1"]
        with pytest.raises(PLMPError, match="days"):
            sweep(tmp_path, options={"days": [3]}, executor=executor, **arguments)


def test_a_killed_process_fails_only_its_own_job():
    with LocalProcesses(2) as executor:
        killed, others = executor.submit(os._exit, 1), [executor.submit(abs, -i) for i in range(2)]
    assert isinstance(killed.exception(), BrokenProcessPool)
    assert [future.result() for future in others] == [0, 1]


def test_an_interrupt_ends_the_jobs_that_run_and_starts_no_more():
    with pytest.raises(KeyboardInterrupt), LocalProcesses(1) as executor:
        running, waiting = (executor.submit(time.sleep, 60) for _ in range(2))
        while not running.running():
            time.sleep(0.01)
        raise KeyboardInterrupt
    assert isinstance(running.exception(), BrokenProcessPool)
    assert waiting.cancelled()


def test_a_killed_sweep_leaves_no_worker():
    code = (
        "from training.executors import LocalProcesses\n"
        "LocalProcesses(1).submit(exec, 'import time; print(flush=True); time.sleep(60)').result()"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as parent:
        assert parent.stdout.readline()
        parent.kill()
        parent.communicate(timeout=30)  # The pipe stays open for as long as the worker lives.


def test_a_sweep_of_one_day_prints_no_interval_that_it_lacks(tmp_path):
    assert "nan" not in str(in_thread(tmp_path))


@pytest.mark.slow
def test_a_dask_cluster_and_local_processes_give_the_same_results(tmp_path):
    from distributed import LocalCluster

    import plmp_gym

    folder = shutil.copytree(PLAIN, tmp_path / "plain")
    case = plmp_gym.load_case(folder)
    shutil.rmtree(folder)  # Workers must not need the case's files.
    local = sweep(tmp_path / "local", [case], seeds=[0, 1], **TINY)
    with (
        LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
        ) as cluster,
        dask_cluster(cluster.scheduler_address) as executor,
    ):
        remote = sweep(tmp_path / "dask", [case], seeds=[0, 1], executor=executor, **TINY)
    assert not local.failures | remote.failures
    assert remote.table().equals(local.table())


def test_workers_are_as_many_as_the_cores_that_may_be_used(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {5}, raising=False)
    assert LocalProcesses()._max_workers == 1


@pytest.mark.slow
def test_a_sweep_takes_days_and_sites_and_tells_long_tables_apart(tmp_path):
    cars = {f"car {i}": "ev" for i in range(6)}
    sites = [{"devices": cars, "import_limit_kw": limit} for limit in (22, 44)]
    options = {"site": sites, "days": [2], "correlation": [0]}
    with ThreadPoolExecutor(1) as executor:
        small = TINY | {"episodes": 1, "split": [30, 31]}
        result = sweep(tmp_path, ["overnight"], options=options, executor=executor, **small)
    assert not result.failures
    assert len(result.folders) == 2
    assert max(map(len, result.folders)) < 100
    for folders, limit in zip(result.folders.values(), (22, 44), strict=True):
        site = Network.load(folders[0] / "policy.npz").environment["site"]
        assert (list(site["devices"]), site["import_limit_kw"]) == (list(cars), limit)
        assert Comparison.load(folders[0] / "results.npz").days.tolist() == [2]
