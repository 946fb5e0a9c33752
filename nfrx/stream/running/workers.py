"""A launcher's worker processes: starting them, hearing from them, and ending them."""

import os
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any

from nfrx.envelope import Changes
from nfrx.errors import InputError, RunError
from nfrx.stream.running.control import receive, send
from nfrx.stream.running.group import STALLED_AFTER_S

# Workers are single-threaded: at these sizes, BLAS threads only fight each other.
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Or glibc hands each slot's arrays back to the kernel, and faults the next one's in again.
KEEP_HEAP = {"MALLOC_TRIM_THRESHOLD_": str(2**26), "MALLOC_MMAP_THRESHOLD_": str(2**25)}
KILL_AFTER_S, SLOW_START_S, ANSWER_S = 2.5, 15.0, 2.0
# Ctrl-C is for the launcher, which drains the graph.
APART: dict[str, Any] = {"start_new_session": True}
if sys.platform == "win32":
    APART = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}


class WorkerPool:
    """Workers start fresh, since ZeroMQ does not survive a fork and scripts may lack a guard."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._say = say
        self._processes: list[tuple[subprocess.Popen[bytes], threading.Thread]] = []
        self._events: SimpleQueue[dict[str, Any]] = SimpleQueue()
        self.statistics: dict[str, dict[str, Any]] = {}  # the latest, from each group that is up
        self._answers: SimpleQueue[bool] = SimpleQueue()
        self._has_ended = False  # whether any of them has
        self._logged: set[str] = set()
        self.bound: dict[str, str] = {}
        self.starting = self.running = 0
        self.signalled = False
        self.shown: deque[dict[str, Any]] = deque(maxlen=256)
        self._heard_at: dict[str, float] = {}  # from each worker that is at work, by its blocks
        self._missed: set[str] = set()

    def spawn(self, plan: dict[str, Any], groups: list[list[str]]) -> None:
        """Start one worker for these groups of blocks."""
        with _signals_held():
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "nfrx.stream.running.worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=KEEP_HEAP
                | os.environ
                | ONE_THREAD
                | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                **APART,
            )
        names = ", ".join(name for group in groups for name in group)
        listener = threading.Thread(target=self._listen, args=(process, names), daemon=True)
        self._processes.append((process, listener))
        self._heard_at[names] = time.monotonic() + SLOW_START_S
        listener.start()
        self.starting += 1
        self.running += 1
        _command(process, **plan, groups=groups)

    def command(self, **command: Any) -> None:
        for process, _ in self._processes:
            _command(process, **command)

    def change(self, changes: Changes) -> bool:
        """Whether they came before the source's last slot. A silent worker is taken to agree."""
        self._answers = answers = SimpleQueue[bool]()
        self.command(changes=changes)
        with suppress(Empty):
            waited_for = [] if self.starting else self._processes
            return not self._has_ended and all(answers.get(timeout=ANSWER_S) for _ in waited_for)
        return not self._has_ended

    def hear(self, wait_s: float = 0.0) -> None:
        """Act on the workers' events, and raise if one has failed."""
        with suppress(Empty):
            while wait_s or not self._events.empty():
                event, wait_s = self._events.get(timeout=wait_s or None), 0.0
                if "error" in event:
                    error = (InputError if event.get("bad_input") else RunError)(event["error"])
                    if "trace" in event:
                        error.add_note(event["trace"])
                    raise error
                if "notice" in event:
                    self._say(event["notice"])
                if (text := event.get("logged")) and text not in self._logged:
                    self._logged.add(text)  # several workers may have the same to say
                    self._say(text)
                self.bound |= event.get("bound", {})
                self.starting -= "bound" in event
                self.running -= "finished" in event
                self.signalled |= "signalled" in event
        now = time.monotonic()
        silent = {names for names, at in list(self._heard_at.items()) if now - at > STALLED_AFTER_S}
        for names in silent - self._missed:
            self._say(
                f"waiting for the process of {names}, which does not answer; has it been stopped?"
            )
        self._missed = silent

    def shut_down(self) -> None:
        """End every worker, by force if need be."""
        for process, _ in self._processes:
            with suppress(OSError):
                if process.stdin:
                    process.stdin.close()
        while self._processes:
            process, listener = self._processes.pop()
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
                self._heard_at[names] = time.monotonic()
                if "statistics" in event:
                    self.statistics[event["group"]] = event["statistics"]
                elif "shown" in event:
                    self.shown.append(event["shown"])
                elif "in_time" in event:
                    self._answers.put(event["in_time"])
                elif "alive" not in event:
                    finished |= "finished" in event
                    self._events.put(event)
        del self._heard_at[names]
        self._has_ended = True
        self._answers.put(False)
        if not finished:
            code = process.wait()
            how = f"exited with status {code}"
            if code < 0:
                how = f"was killed by signal {-code} ({signal.strsignal(-code)})"
            self._events.put({"error": f"the process of {names} {how}"})


def _command(process: subprocess.Popen[bytes], **command: Any) -> None:
    assert process.stdin is not None
    with suppress(BrokenPipeError):  # its listener reports a worker that has gone
        send(process.stdin, **command)


@contextmanager
def _signals_held() -> Iterator[None]:
    """A new worker inherits the hold, and lifts it once it can handle them."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGINT, signal.SIGTERM))
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
