"""`nfrx monitor`."""

import math
import time
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from nfrx.tools.cli.options import Key, Port, Web, check_port
from nfrx.tools.cli.talk import console, say
from nfrx.tools.monitor.wording import flow

if TYPE_CHECKING:
    from nfrx.tools.monitor.feeds import Subscriber

SILENCE_S = 3.0


def monitor(
    source: Annotated[
        str,
        Argument(metavar="ENDPOINT|FILE", help="A run's --publish endpoint, or its --jsonl file."),
    ],
    web: Web = False,
    port: Port = None,
    key: Key = None,
    server_key: Annotated[
        Path | None, Option(metavar="FILE", help="The publishing host's .key.")
    ] = None,
) -> None:
    """Watch a run from elsewhere, or look at a finished one."""
    from nfrx.stream.sockets.network import Network
    from nfrx.tools.monitor.feeds import Subscriber
    from nfrx.tools.monitor.web import serve

    check_port(web, port)
    if "://" not in source:
        _show_file(Path(source), web, port)
        return
    with closing(Network(key)) as network, suppress(KeyboardInterrupt):
        subscriber = Subscriber(network, source, server_key)
        if web:
            serve(port, _announce, subscriber.updates, subscriber.look)
        else:
            _follow(subscriber, source)


def _show_file(path: Path, web: bool, port: int | None) -> None:
    from nfrx.tools.monitor.feeds import finished_run
    from nfrx.tools.monitor.terminal import TerminalView
    from nfrx.tools.monitor.web import serve

    if web:
        updates = finished_run(path)
        serve(port, _announce, lambda: updates)
        return
    with TerminalView(console()) as view:
        for update in finished_run(path):
            view.show(update)


def _follow(subscriber: "Subscriber", endpoint: str) -> None:
    """Until the run ends."""
    from nfrx.tools.monitor.terminal import TerminalView

    heard_at, began = time.monotonic(), None
    with TerminalView(console()) as view:
        while True:
            for update in subscriber.updates(timeout_ms=200):
                if update.began != began:
                    say(
                        f"watching {update.scene['title']} at {endpoint}: "
                        f"{flow(update.summary, update.recent)}"
                    )
                heard_at, began = time.monotonic(), update.began
                view.show(update)
                if update.over:
                    return
            if time.monotonic() - heard_at > SILENCE_S:
                advice = "is a run publishing there, with keys that match?"
                if subscriber.dialler.refused:
                    advice = "it has refused this key; add that to its --allow"
                say(f"nothing from {endpoint}; {advice}")
                heard_at = math.inf


def _announce(url: str) -> None:
    say(f"watch at {url} until Ctrl-C")
