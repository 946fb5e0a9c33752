"""`nfrx monitor`."""

import math
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from nfrx.errors import InputError
from nfrx.tools.cli.options import Csv, Force, Key, Plot, Port, Web, check_port
from nfrx.tools.cli.talk import console, say
from nfrx.tools.monitor.wording import SILENCE_S, flow

if TYPE_CHECKING:
    from nfrx.tools.monitor.feeds import Subscriber
    from nfrx.tools.monitor.tally import Update
    from nfrx.tools.monitor.trace import Board


def monitor(
    source: Annotated[
        str,
        Argument(metavar="ENDPOINT|FILE", help="A run's --publish endpoint, or its --jsonl file."),
    ],
    web: Web = False,
    csv: Csv = None,
    plot: Plot = None,
    force: Force = False,
    port: Port = None,
    key: Key = None,
    server_key: Annotated[
        Path | None, Option(metavar="FILE", help="The publishing host's .key.")
    ] = None,
) -> None:
    """Watch a run from elsewhere, or look at a finished one."""
    from nfrx.stream.sockets.network import Network
    from nfrx.tools.cli.outputs import require_apart
    from nfrx.tools.monitor.archive import Archive
    from nfrx.tools.monitor.feeds import Subscriber, finished_run
    from nfrx.tools.monitor.plot import require_picture, save_plot
    from nfrx.tools.monitor.trace import Board
    from nfrx.tools.monitor.web import serve

    check_port(web, port)
    is_saved, board = "://" not in source, Board()
    if csv and not is_saved:
        raise InputError("a viewer is not sent every report; give --csv to the run itself")
    paths = [Path(csv)] if csv and csv != "-" else []
    require_apart(paths + ([require_picture(plot)] if plot else []), force, [Path(source)])
    if csv:
        _write_table(Path(source), csv, force)
    with closing(Network(key)) as network, suppress(KeyboardInterrupt):
        if is_saved and web:
            board = Board(archive := Archive())
            updates = finished_run(Path(source), archive)
            serve(board, port, _announce, lambda: updates)
        elif is_saved:
            _show(finished_run(Path(source)), board)
        elif web:
            subscriber = Subscriber(network, source, server_key)
            serve(board, port, _announce, subscriber.updates, subscriber.look)
        else:
            _show(_follow(Subscriber(network, source, server_key), source), board)
    if plot and board.update:
        save_plot(board, plot)


def _write_table(source: Path, target: str, force: bool) -> None:
    from nfrx.tools.cli.outputs import opened
    from nfrx.tools.cli.path_table import PathTable
    from nfrx.tools.monitor.feeds import saved_reports

    deque(saved_reports(source, {}), maxlen=0)  # so that a bad line leaves no half of a table
    with opened(PathTable, target, force) as table:
        for report in saved_reports(source, {}):
            table.write([report])


def _show(updates: Iterable["Update"], board: "Board") -> None:
    from nfrx.tools.monitor.terminal import TerminalView

    with TerminalView(console()) as view:
        for update in updates:
            view.show(update)
            board.show(update)


def _follow(subscriber: "Subscriber", endpoint: str) -> Iterator["Update"]:
    """Until the run ends."""
    heard_at, began = time.monotonic(), None
    while True:
        for update in subscriber.updates(timeout_ms=200):
            if update.began != began:
                state = flow(update.summary, update.recent)
                say(f"watching {update.scene['title']} at {endpoint}: {state}")
            heard_at, began = time.monotonic(), update.began
            yield update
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
