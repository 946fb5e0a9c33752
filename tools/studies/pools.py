"""Where points run: on this machine's cores, or on a Dask cluster."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from nfrx.errors import InputError, RunError
from nfrx.stream.running.crew import ONE_THREAD

WORKER_WAIT_S = 30


@contextmanager
def local_pool(workers: int | None) -> Iterator[Executor]:
    """loky's workers need no `__main__` guard, and take methods written in a notebook."""
    from loky import ProcessPoolExecutor, cpu_count

    pool = ProcessPoolExecutor(
        workers or cpu_count(), initializer=_follow, initargs=(os.getpid(),), env=ONE_THREAD
    )
    try:
        yield pool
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
def cluster_pool(address: str) -> Iterator[Executor]:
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
        try:
            yield client.get_executor(pure=False)
        except (InputError, RunError, OSError):
            raise
        except Exception as error:  # Dask has many, for workers that die or lack a module
            raise RunError(
                f"the cluster failed ({type(error).__name__}: {error}); is the same nfrx "
                "installed on its scheduler and on every worker?"
            ) from error
