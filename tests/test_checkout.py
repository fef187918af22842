"""No test may write into the checkout."""

import shutil
import subprocess
import sys

import pytest

from tests import ROOT

WRITES = 'open("policy.npz", "w").close()'


@pytest.mark.parametrize(
    ("source", "status"),
    [(f"def test_it():\n    {WRITES}", 1), (f"'''\n>>> {WRITES}\n'''", 0)],
    ids=["a test that does fails the run", "a docstring's example runs elsewhere"],
)
def test_writing_into_the_working_directory(tmp_path, source, status):
    shutil.copy(ROOT / "conftest.py", tmp_path)
    (tmp_path / "test_it.py").write_text(source)
    command = [sys.executable, "-m", "pytest", "--doctest-modules"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "1 passed" in done.stdout
    assert done.returncode == status
    assert ("policy.npz" in done.stdout) == (tmp_path / "policy.npz").exists() == bool(status)
