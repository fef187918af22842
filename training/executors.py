"""Where a sweep's jobs run: in local processes, or on a Dask cluster."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import (
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    as_completed,
)
from contextlib import contextmanager
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, Protocol, TypeVar

from plmp_gym.errors import PLMPError, require
from plmp_gym.progress import progress

_Job = TypeVar("_Job")


class Saveable(Protocol):
    def save(self, folder: Path) -> None: ...


def run_jobs(
    executor: Executor, work: Callable[[_Job], Saveable], jobs: Mapping[Path, _Job]
) -> dict[Path, str]:
    """Have what `work` makes of each job `save` itself in the job's folder. Return the failures."""
    futures = {executor.submit(work, job): folder for folder, job in jobs.items()}
    failures = {}
    try:
        with progress("Sweeping", len(futures)) as advance:
            for future in as_completed(futures):
                try:
                    future.result().save(futures[future])
                except Exception as error:
                    failures[futures[future]] = f"{type(error).__name__}: {error}"
                advance(1)
    finally:
        for future in futures:
            future.cancel()
    return failures


class LocalProcesses(ThreadPoolExecutor):
    """A new process for each job. In a shared pool, one killed process would fail every job."""

    def __init__(self, workers: int | None = None) -> None:
        from joblib import cpu_count  # The cores that a scheduler or a container leaves us.

        super().__init__(workers or cpu_count())
        self._watched, self._lifeline = multiprocessing.Pipe(duplex=False)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        def in_own_process() -> Any:
            spawn = multiprocessing.get_context("spawn")
            with ProcessPoolExecutor(1, spawn, _end_with, (self._watched,)) as process:
                return process.submit(fn, *args, **kwargs).result()

        return super().submit(in_own_process)

    def __exit__(self, *raised: Any) -> None:
        """After an error or an interrupt nobody takes the results, so don't wait for them."""
        if raised[0] is not None:
            self.shutdown(wait=False, cancel_futures=True)
            self._lifeline.close()
        self.shutdown()


def _end_with(lifeline: Connection) -> None:
    """End this worker when the pipe's other end closes, as it does if the sweep is killed."""

    def watch() -> None:
        wait([lifeline])
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def dask_cluster(address: str) -> Iterator[Executor]:
    distributed = require("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise PLMPError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`, "
            "and give its address as tcp://HOST:PORT."
        ) from error
    with client:
        yield client.get_executor(pure=False)
