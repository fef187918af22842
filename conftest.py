"""What the tests and the docstrings' examples share."""

import os
from pathlib import Path

import pytest

# Two test workers share two cores; threaded BLAS would only make them fight.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

ROOT = Path(__file__).parent
SOURCES = (".py", ".md")
"""Someone may edit these while the tests run."""
AT_START = pytest.StashKey[set]()


def files_in_checkout():
    """Each with the time of its last change. Hidden ones and `__pycache__` belong to tools."""
    found = set()
    for folder, folders, names in os.walk(ROOT):
        folders[:] = [name for name in folders if not name.startswith((".", "__pycache__"))]
        for name in names:
            if not name.startswith(".") and not name.endswith(SOURCES):
                path = Path(folder, name)
                found.add((path.relative_to(ROOT).as_posix(), path.lstat().st_mtime_ns))
    return found


def pytest_configure(config):
    """Workers and later runs share the compiled solvers."""
    if hasattr(config, "cache"):
        os.environ.setdefault("NUMBA_CACHE_DIR", str(config.cache.mkdir("numba")))


def pytest_sessionstart(session):
    session.stash[AT_START] = files_in_checkout()


def pytest_sessionfinish(session):
    """Fail the run if it wrote into the checkout. What is left there gets committed by mistake."""
    changed = sorted({path for path, _ in files_in_checkout() ^ session.stash[AT_START]})
    if changed:
        print(f"\nFAILED: these changed during the run. Write to tmp_path: {', '.join(changed)}")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Tests never touch the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PLMP_GYM_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def examples_run_in_an_empty_folder(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
