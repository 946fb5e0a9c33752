"""Where points run: on this machine's cores, or on a Dask cluster."""

import logging
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any

import psutil

from nfrx.errors import InputError, RunError
from nfrx.stream.running.workers import ONE_THREAD

WORKER_WAIT_S = 30
Workers = tuple[Executor, Callable[[], None]]  # and a check that its workers are still there
Job = tuple[Any, ...]  # a function, and then its arguments


def run_all(
    jobs: Mapping[str, Job],
    keep: Callable[[str, Any], None],
    workers: int | None,
    scheduler: str | None = None,
) -> None:
    """Give `keep` each job's key and result, as they finish."""
    if not jobs:
        return
    with _cluster_pool(scheduler) if scheduler else _local_pool(workers) as (pool, check):
        keys = {pool.submit(*job): key for key, job in jobs.items()}
        for future in _as_completed(keys, check):
            try:
                keep(keys[future], future.result())
            except (BrokenExecutor, CancelledError):
                raise RunError("a worker was lost; the same command resumes the sweep") from None


def _as_completed(
    futures: Collection[Future[Any]], check: Callable[[], None]
) -> Iterator[Future[Any]]:
    """While none finishes, `check` the workers once a second."""
    finished: SimpleQueue[Future[Any]] = SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    left = len(futures)
    while left:
        try:
            yield finished.get(timeout=1)
            left -= 1
        except Empty:
            check()


@contextmanager
def _local_pool(workers: int | None) -> Iterator[Workers]:
    """loky's workers need no `__main__` guard, and take methods written in a notebook."""
    from loky import ProcessPoolExecutor, cpu_count

    # loky replaces a worker whose memory has grown, and no job is lost by that.
    warnings.filterwarnings("ignore", "A worker (was restarted|stopped) while", module="loky")
    pool = ProcessPoolExecutor(
        workers or cpu_count(), initializer=_follow, initargs=(os.getpid(),), env=ONE_THREAD
    )
    told: set[int] = set()

    def check() -> None:
        for child in psutil.Process().children():
            with suppress(psutil.Error):
                if child.status() == psutil.STATUS_STOPPED and child.pid not in told:
                    told.add(child.pid)
                    _say(
                        f"waiting for the worker with the process id {child.pid}, which has been "
                        "stopped"
                    )

    try:
        yield pool, check
    finally:
        pool.shutdown(kill_workers=True)


def _follow(parent: int) -> None:
    """Leave Ctrl-C to the parent, and never outlive it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _cluster_pool(address: str) -> Iterator[Workers]:
    """The workers of a Dask scheduler. Each needs the same nfrx installed."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'a cluster needs Dask; install nfrx with its extra: pip install ".[cluster]"'
        ) from None
    try:
        client = Client(address, timeout=5, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"no Dask scheduler answers at {address}; start one with `dask scheduler`"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=WORKER_WAIT_S)
        except TimeoutError:
            raise RunError(
                f"the scheduler has no workers; start some with `dask worker {address}`"
            ) from None
        alone_s = 0

        def check() -> None:
            nonlocal alone_s
            alone_s = 0 if client.nthreads() else alone_s + 1
            if alone_s == 3:
                _say(
                    "waiting for a worker: the scheduler has none left; start one with `dask "
                    f"worker {address}`"
                )
            if alone_s > WORKER_WAIT_S:
                raise RunError(
                    "the scheduler has lost all its workers; the same command resumes the sweep"
                )

        try:
            yield client.get_executor(pure=False), check
        except (InputError, RunError, OSError):
            raise
        except Exception as error:  # Dask has many, for workers that die or lack a module
            raise RunError(
                f"the cluster failed ({type(error).__name__}: {error}); is the same nfrx "
                "installed on its scheduler and on every worker?"
            ) from error


def _say(text: str) -> None:
    logging.getLogger("nfrx").warning(text)
