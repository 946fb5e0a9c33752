"""Serving the monitor's page on loopback. Bokeh serves its own scripts, so it works offline."""

import asyncio
import errno
import itertools
import json
import logging
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from importlib.util import find_spec
from queue import SimpleQueue
from secrets import compare_digest
from typing import IO, Any

from nfrx.errors import InputError, RunError
from nfrx.stream.running.control import own_input
from nfrx.stream.running.workers import APART, ONE_THREAD
from nfrx.stream.sockets.network import Network
from nfrx.tools.monitor.feeds import Publisher, Subscriber
from nfrx.tools.monitor.tally import Update
from nfrx.tools.monitor.trace import Board, Desk

DEFAULT_PORT = 5006


def require_bokeh() -> None:
    if find_spec("bokeh") is None:
        raise InputError(
            'the browser monitor needs Bokeh; install nfrx with its extra: pip install ".[web]"'
        )


def serve(
    board: Board,
    port: int | None,
    announce: Callable[[str], None],
    updates: Callable[[], Iterable[Update]],
    look: Callable[[bool], None] = lambda looking: None,
    desk: Desk | None = None,
) -> None:
    """Serve until interrupted. Ten times a second, ask for `updates`, and say if a page is open."""
    require_bokeh()
    from bokeh.application import Application
    from bokeh.application.handlers.function import FunctionHandler
    from bokeh.server.server import BaseServer
    from bokeh.server.tornado import BokehTornado
    from tornado.httpserver import HTTPServer
    from tornado.ioloop import IOLoop
    from tornado.web import OutputTransform

    from nfrx.tools.monitor.page import Page

    # Bokeh warns of each update that was on its way to a tab when that closed.
    logging.getLogger("bokeh.server.views.ws").setLevel(logging.ERROR)
    listener = _listen(port)
    hosts = ["127.0.0.1:*", "localhost:*"]  # a tunnel may end at any port

    class Unframed(OutputTransform):
        """Another page may not frame this one, and so cannot steer a click to its controls."""

        def transform_first_chunk(
            self, status_code: int, headers: Any, chunk: bytes, finishing: bool
        ) -> Any:
            headers["X-Frame-Options"] = "DENY"
            return status_code, headers, chunk

    def show(document: Any) -> None:
        given = document.session_context.request.arguments.get("token", [b""])[0]
        may_change = desk is not None and compare_digest(given, desk.secret.encode())
        Page(board, desk if may_change else None).show_in(document)

    async def main() -> None:
        application = Application(FunctionHandler(show))
        site = BokehTornado({"/": application}, extra_websocket_origins=hosts)
        site.add_transform(Unframed)
        http = HTTPServer(site)
        http.add_socket(listener)
        BaseServer(IOLoop.current(), site, http).start()
        for tick in itertools.count():
            look(any(session.connection_count for session in site.get_sessions("/")))
            for update in updates():
                board.show(update)
            if not tick:
                query = f"?token={desk.secret}" if desk else ""
                announce(f"http://127.0.0.1:{listener.getsockname()[1]}/{query}")
            await asyncio.sleep(0.1)

    with listener, suppress(KeyboardInterrupt):
        asyncio.run(main())


def _listen(port: int | None) -> socket.socket:
    """At this port; or else at the default one, or any that is free."""
    try:
        listener = socket.create_server(("127.0.0.1", DEFAULT_PORT if port is None else port))
    except OSError as error:
        if port is None:
            return _listen(0)
        cause = "it is in use" if error.errno == errno.EADDRINUSE else os.strerror(error.errno or 0)
        raise InputError(
            f"cannot serve the page at port {port}: {cause}; choose another --port"
        ) from None
    listener.setblocking(False)
    return listener


class OwnPage:
    """The run's end of its viewer. Requests come by that process's pipes, and by no socket."""

    def __init__(self, publisher: Publisher, url: str, requests: IO[str], answers: IO[str]) -> None:
        self.publisher, self.url, self._answers = publisher, url, answers
        self._requests: SimpleQueue[str] = SimpleQueue()
        threading.Thread(target=self._listen, args=(requests,), daemon=True).start()

    def requests(self) -> list[str]:
        return [self._requests.get() for _ in range(self._requests.qsize())]

    def answer(self, refusal: str) -> None:
        with suppress(OSError):
            print(json.dumps(refusal), file=self._answers, flush=True)

    def _listen(self, requests: IO[str]) -> None:
        with suppress(ValueError):  # the pipe is closed at the end
            for line in requests:
                self._requests.put(json.loads(line))


@contextmanager
def beside_run(port: int | None) -> Iterator[OwnPage]:
    """A viewer in a process of its own, so that no browser can slow the run."""
    require_bokeh()
    with closing(Network()) as network:
        publisher = Publisher(network, "tcp://127.0.0.1:*")
        command = [sys.executable, "-P", "-m", __name__, publisher.endpoint, json.dumps(port)]
        with subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | ONE_THREAD,
            **APART,
        ) as viewer:
            try:
                assert viewer.stdout is not None
                assert viewer.stdin is not None
                answer = viewer.stdout.readline().strip()
                if not answer:
                    raise RunError("the browser monitor failed to start")
                if not answer.startswith("http"):
                    raise InputError(answer)
                publisher.greet(timeout_ms=2000)
                yield OwnPage(publisher, answer, viewer.stdout, viewer.stdin)
            finally:
                viewer.kill()


def _viewer(endpoint: str, port: str) -> None:
    desk = Desk(lambda assignment: print(json.dumps(assignment), flush=True))

    answers = open(own_input())  # noqa: SIM115

    def hear_launcher() -> None:
        for line in answers:
            desk.answers.append(json.loads(line))
        os._exit(0)

    threading.Thread(target=hear_launcher, daemon=True).start()
    try:
        subscriber = Subscriber(Network(), endpoint)

        def announce(url: str) -> None:
            print(url, flush=True)
            if sys.platform != "win32":
                os.nice(10)  # the receiver comes first

        serve(Board(), json.loads(port), announce, subscriber.updates, subscriber.look, desk)
    except InputError as error:
        print(error, flush=True)


if __name__ == "__main__":
    _viewer(*sys.argv[1:])
