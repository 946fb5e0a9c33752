"""A worker process: it runs groups of blocks, and never outlives its launcher."""

import gc
import logging
import os
import shutil
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from pkgutil import resolve_name
from queue import SimpleQueue
from typing import Any

import zmq
from threadpoolctl import threadpool_limits

from nfrx.envelope import Changes
from nfrx.errors import InputError, RunError
from nfrx.stream.block import Audience
from nfrx.stream.graphs.checking import build
from nfrx.stream.running.control import make_site, message_types, own_input, receive, send
from nfrx.stream.running.group import STALLED_AFTER_S, Group
from nfrx.stream.running.stage import blamed

STATISTICS_EVERY_S, GRACE_S = 0.2, 1.5


class _Relay(logging.Handler):
    """Hands what the library logs to the launcher."""

    def __init__(self, tell: Callable[[str], None]) -> None:
        super().__init__()
        self._tell = tell

    def emit(self, record: logging.LogRecord) -> None:
        self._tell(record.getMessage())


class Worker:
    """Commands come on what was standard input, and events go to what was standard output."""

    def __init__(self) -> None:
        self._events = os.fdopen(os.dup(1), "wb")
        os.dup2(2, 1)  # what a block prints is talk, not data
        self._lock, self._halt = threading.Lock(), threading.Event()
        self._bound: SimpleQueue[dict[str, str]] = SimpleQueue()
        self._groups: list[Group] = []
        self._stopping = False
        self._changes: Changes | None = None
        self._audience = Audience(show=lambda content: self._tell(shown=content))
        # A service manager signals every process. The launcher decides, and drains the graph.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(
                number,
                lambda *_: threading.Thread(target=self._tell, kwargs={"signalled": True}).start(),
            )
        if sys.platform != "win32":
            signal.pthread_sigmask(signal.SIG_UNBLOCK, (signal.SIGINT, signal.SIGTERM))
        commands = receive(own_input())
        self._plan = next(commands, {}) or sys.exit()
        threading.Thread(target=self._listen, args=(commands,), daemon=True).start()
        threading.Thread(target=self._watch, daemon=True).start()

    def run(self) -> None:
        plan = self._plan
        site = make_site(plan, lambda text: self._tell(notice=text), self._audience)
        logging.getLogger("nfrx").addHandler(_Relay(lambda text: self._tell(logged=text)))
        usual = gc.get_threshold()
        gc.set_threshold(50_000)  # the imports make many objects, and next to no garbage
        try:
            bound: dict[str, str] = {}
            for names in plan["groups"]:
                self._groups.append(group := Group(site))
                for name in names:
                    with blamed(name):
                        block = build(resolve_name(plan["classes"][name]), name, site.tables)
                    group.add_block(name, block)
                site.message_types |= message_types(plan, names)
                bound |= group.bind()
            threadpool_limits(1)
            gc.freeze()  # or each full collection would walk all of numba, for tens of milliseconds
            gc.set_threshold(*usual)
            self._tell(bound=bound)
            bound = self._bound.get()
            threads = [threading.Thread(target=self._drive, args=(g, bound)) for g in self._groups]
            for thread in threads:
                thread.start()
            for thread in threads:
                thread.join()
        except (InputError, RunError) as error:
            self._fail(error)
        except zmq.ZMQError:  # a run that ends while it starts takes its sockets' folder with it
            if not self._halt.wait(GRACE_S):
                raise
        finally:
            for group in self._groups:
                with suppress(InputError, RunError):
                    group.close()
            site.network.close()
            self._leave()

    def _drive(self, group: Group, bound: dict[str, str]) -> None:
        key, tell_at = next(iter(group.stages)), 0.0
        try:
            if self._changes:  # it came before the group was built
                group.change(self._changes)
            if not self._halt.is_set():
                group.connect(bound)
            while not (group.finished or self._halt.is_set()):
                if self._stopping:
                    group.stop_sources()
                group.turn()
                if group.ready and time.monotonic() >= tell_at:
                    tell_at = time.monotonic() + STATISTICS_EVERY_S
                    self._tell(group=key, statistics=group.statistics())
            group.close()
        except Exception as error:
            self._fail(error)
        self._tell(group=key, statistics=group.statistics())

    def _listen(self, commands: Iterator[dict[str, Any]]) -> None:
        """The pipe closes when the launcher ends the run, or dies in any way."""
        for command in commands:
            if "bound" in command:
                self._bound.put(command["bound"])
            self._stopping |= "stop" in command
            self._changes = command.get("changes", self._changes)
            if "changes" in command:
                taken = [group.change(command["changes"]) for group in self._groups]
                self._tell(in_time=all(taken))
            self._audience.present = command.get("watched", self._audience.present)
        self._remove_socket_files()
        self._halt.set()
        self._bound.put({})
        time.sleep(GRACE_S)
        self._leave()

    def _watch(self) -> None:
        """Show a sign of life each second, and name a block that has long held up its group."""
        told = None
        while not self._halt.wait(1):
            self._tell(alive=True)
            for work in filter(None, [group.at_work for group in self._groups]):
                stage, since = work
                if work != told and time.perf_counter() - since > STALLED_AFTER_S:
                    told, waited = work, f"{STALLED_AFTER_S:.0f} s on slot {stage.done:,}"
                    self._tell(notice=f"waiting for {stage.name}, which has spent {waited}")

    def _fail(self, error: Exception) -> None:
        trace = "".join(traceback.format_exception(error.__cause__ or error))
        self._tell(
            error=str(error) or repr(error), bad_input=isinstance(error, InputError), trace=trace
        )
        self._halt.set()

    def _tell(self, **event: Any) -> None:
        with self._lock, suppress(OSError):
            send(self._events, **event)

    def _remove_socket_files(self) -> None:
        if self._plan["folder"]:
            shutil.rmtree(self._plan["folder"], ignore_errors=True)

    def _leave(self) -> None:
        if sys.exception() is not None:
            return  # a bug in the runtime itself: let Python show it
        self._tell(finished=True)
        with suppress(OSError):
            sys.stdout.flush()
        os._exit(0)  # nothing is left to save, and tearing numba down is slow


if __name__ == "__main__":
    Worker().run()
