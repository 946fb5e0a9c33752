"""Serving the monitor's page on loopback. Bokeh serves its own scripts, so it works offline."""

import asyncio
import errno
import itertools
import json
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from importlib.util import find_spec

from nfrx.errors import InputError, RunError
from nfrx.stream.running.crew import APART, ONE_THREAD
from nfrx.stream.sockets.network import Network
from nfrx.tools.monitor.feeds import Publisher, Subscriber
from nfrx.tools.monitor.tally import Update
from nfrx.tools.monitor.trace import Board

DEFAULT_PORT = 5006


def require_bokeh() -> None:
    if find_spec("bokeh") is None:
        raise InputError(
            'the browser monitor needs Bokeh; install nfrx with its extra: pip install ".[web]"'
        )


def serve(
    port: int | None,
    announce: Callable[[str], None],
    updates: Callable[[], Iterable[Update]],
    look: Callable[[bool], None] = lambda looking: None,
) -> None:
    """Serve until interrupted. Ten times a second, ask for `updates`, and say if a page is open."""
    require_bokeh()
    from bokeh.application import Application
    from bokeh.application.handlers.function import FunctionHandler
    from bokeh.server.server import BaseServer
    from bokeh.server.tornado import BokehTornado
    from tornado.httpserver import HTTPServer
    from tornado.ioloop import IOLoop

    from nfrx.tools.monitor.page import Page

    board, listener = Board(), _listen(port)
    hosts = ["127.0.0.1:*", "localhost:*"]  # a tunnel may end at any port

    async def main() -> None:
        application = Application(FunctionHandler(lambda document: Page(board).show_in(document)))
        site = BokehTornado({"/": application}, extra_websocket_origins=hosts)
        http = HTTPServer(site)
        http.add_socket(listener)
        BaseServer(IOLoop.current(), site, http).start()
        for turn in itertools.count():
            look(any(session.connection_count for session in site.get_sessions("/")))
            for update in updates():
                board.show(update)
            if not turn:
                announce(f"http://127.0.0.1:{listener.getsockname()[1]}/")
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


@contextmanager
def beside_run(port: int | None) -> Iterator[tuple[Publisher, str]]:
    """A viewer in a process of its own, so that no browser can slow the run. Yields its URL too."""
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
                answer = viewer.stdout.readline().strip() if viewer.stdout else ""
                if not answer.startswith("http"):
                    raise (
                        InputError(answer)
                        if answer
                        else RunError("the browser monitor failed to start")
                    )
                publisher.greet(timeout_ms=2000)
                yield publisher, answer
            finally:
                viewer.kill()


def _viewer(endpoint: str, port: str) -> None:
    def leave_with_launcher() -> None:
        os.read(0, 1)
        os._exit(0)

    threading.Thread(target=leave_with_launcher, daemon=True).start()
    try:
        subscriber = Subscriber(Network(), endpoint)

        def announce(url: str) -> None:
            print(url, flush=True)
            if sys.platform != "win32":
                os.nice(10)  # the receiver comes first

        serve(json.loads(port), announce, subscriber.updates, subscriber.look)
    except InputError as error:
        print(error, flush=True)


if __name__ == "__main__":
    _viewer(*sys.argv[1:])
