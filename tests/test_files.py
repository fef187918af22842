"""What a killed writer leaves is removed by the next one, and what a living one has is not."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from plmp_gym.files import write_keeping_earlier, write_text
from tests import ROOT

WRITERS = {
    "a file": """
with atomic_write(folder / "slow.txt") as file:
    file.write(b"whole")
    wait()
""",
    "a set of files": """
def write(scratch):
    (scratch / "slow.txt").write_text("whole")
    wait()
    return [scratch / "slow.txt"]

write_keeping_earlier(folder, write, list, "label")
""",
}
PREAMBLE = """
import sys
from pathlib import Path
from plmp_gym.files import atomic_write, write_keeping_earlier
folder = Path(sys.argv[1])
wait = lambda: input("waiting\\n")
"""


@pytest.fixture(params=WRITERS)
def writer(request, tmp_path):
    """Another process, in the middle of writing into `tmp_path`."""
    command = [sys.executable, "-c", PREAMBLE + WRITERS[request.param], tmp_path]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=ROOT, **pipes) as process:
        assert process.stdout.readline()
        yield process
        process.kill()


def names(folder):
    return {path.name for path in folder.iterdir()}


def test_a_rerun_removes_what_a_killed_writer_left(writer, tmp_path):
    writer.kill()
    writer.wait()
    assert any(name.endswith(".partial") for name in names(tmp_path))
    users_own = {"film.partial", ".notes.partial"}
    for name in users_own:
        (tmp_path / name).touch()
    write_text(tmp_path / "other.txt", "")
    assert names(tmp_path) == {"other.txt", *users_own}


def test_a_living_writer_loses_nothing(writer, tmp_path):
    write_text(tmp_path / "other.txt", "")
    write_keeping_earlier(tmp_path, lambda scratch: [], list, "label")
    writer.communicate(b"\n")
    assert names(tmp_path) == {"other.txt", "slow.txt"}
    assert (tmp_path / "slow.txt").read_text() == "whole"


def test_many_threads_write_into_one_folder(tmp_path):
    paths = [tmp_path / f"{number}.txt" for number in range(200)]
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(write_text, paths, map(str, paths)))
    assert {path.read_text() for path in tmp_path.iterdir()} == set(map(str, paths))
