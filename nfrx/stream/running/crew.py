"""A launcher's worker processes: starting them, hearing from them, and ending them."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from nfrx.errors import InputError, RunError
from nfrx.stream.running.orders import receive, send

# Workers are single-threaded: at these sizes, BLAS threads only fight each other.
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Or glibc hands each slot's arrays back to the kernel, and faults the next one's in again.
_KEEP_HEAP = {"MALLOC_TRIM_THRESHOLD_": str(2**26), "MALLOC_MMAP_THRESHOLD_": str(2**25)}
KILL_AFTER_S = 2.5


class Crew:
    """Workers start fresh, since ZeroMQ does not survive a fork and scripts may lack a guard."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._workers: list[tuple[subprocess.Popen[bytes], threading.Thread]] = []
        self._events: SimpleQueue[dict[str, Any]] = SimpleQueue()
        self.statistics: dict[str, dict[str, Any]] = {}  # the latest, from each group that is up
        self._logged: set[str] = set()
        self.bound: dict[str, str] = {}
        self.starting = self.running = 0

    def hire(self, plan: dict[str, Any], groups: list[list[str]]) -> None:
        """Start one worker for these groups of blocks."""
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "nfrx.stream.running.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_KEEP_HEAP
            | os.environ
            | ONE_THREAD
            | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            start_new_session=True,  # Ctrl-C is for the launcher, which drains the graph
        )
        names = ", ".join(name for group in groups for name in group)
        listener = threading.Thread(target=self._listen, args=(process, names), daemon=True)
        self._workers.append((process, listener))
        listener.start()
        self.starting += 1
        self.running += 1
        _order(process, **plan, groups=groups)

    def order(self, **order: Any) -> None:
        for process, _ in self._workers:
            _order(process, **order)

    def hear(self, wait_s: float = 0.0) -> None:
        """Act on the workers' events, and raise if one has failed."""
        with suppress(Empty):
            while wait_s or not self._events.empty():
                event, wait_s = self._events.get(timeout=wait_s or None), 0.0
                if "error" in event:
                    raise (InputError if event.get("bad_input") else RunError)(event["error"])
                if "notice" in event:
                    self._say(event["notice"])
                if (text := event.get("logged")) and text not in self._logged:
                    self._logged.add(text)  # several workers may have the same to say
                    self._say(text)
                self.bound |= event.get("bound", {})
                self.starting -= "bound" in event
                self.running -= "finished" in event

    def dismiss(self) -> None:
        """End every worker, by force if need be."""
        for process, _ in self._workers:
            with suppress(OSError):
                if process.stdin:
                    process.stdin.close()
        while self._workers:
            process, listener = self._workers.pop()
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.1 if self.starting else KILL_AFTER_S)
            process.kill()
            process.wait()
            listener.join(1)

    def _listen(self, process: subprocess.Popen[bytes], names: str) -> None:
        assert process.stdout is not None
        finished = False
        with process.stdout as pipe:
            for event in receive(pipe.fileno()):
                if "statistics" in event:
                    self.statistics[event["group"]] = event["statistics"]
                else:
                    finished |= "finished" in event
                    self._events.put(event)
        if not finished:
            code = process.wait()
            how = f"exited with status {code}"
            if code < 0:
                how = f"was killed by signal {-code} ({signal.strsignal(-code)})"
            self._events.put({"error": f"the process of {names} {how}"})


def _order(process: subprocess.Popen[bytes], **order: Any) -> None:
    assert process.stdin is not None
    with suppress(BrokenPipeError):  # its listener reports a worker that has gone
        send(process.stdin, **order)
