"""Where a sweep's jobs run: in local processes, or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import (
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    as_completed,
)
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from plmp_gym.errors import PLMPError, require
from plmp_gym.progress import progress


def run_jobs(
    executor: Executor, work: Callable[[Any], Any], jobs: Mapping[Path, Any]
) -> dict[Path, str]:
    """Have what `work` makes of each job `save` itself in the job's folder. Return the failures."""
    futures, failures = {executor.submit(work, job): folder for folder, job in jobs.items()}, {}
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
        super().__init__(workers or os.cpu_count())
        self._running: set[int] = set()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        def in_own_process() -> Any:
            spawn = multiprocessing.get_context("spawn")
            with ProcessPoolExecutor(1, spawn, initializer=_end_with_parent) as process:
                self._running.add(pid := process.submit(os.getpid).result())
                try:
                    return process.submit(fn, *args, **kwargs).result()
                finally:
                    self._running.discard(pid)

        return super().submit(in_own_process)

    def __exit__(self, *raised: Any) -> None:
        """After an error or an interrupt nobody takes the results, so don't wait for them."""
        if raised[0] is not None:
            self.shutdown(wait=False, cancel_futures=True)
            for pid in list(self._running):
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGTERM)
        self.shutdown()


def _end_with_parent() -> None:
    """A killed parent cannot end its workers, so each watches for that itself."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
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
