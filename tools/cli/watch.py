"""Running a graph for the command line: its outputs, its viewers, and Ctrl-C."""

import signal
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from nfrx.captures.writers.recording import recording_paths
from nfrx.errors import InputError, RunError
from nfrx.messages import Report
from nfrx.stream.graphs.checking import Graph
from nfrx.stream.running.flowgraph import Flowgraph, Run
from nfrx.tools.cli.options import check_port
from nfrx.tools.cli.outputs import JsonLines, Output, opened, require_apart
from nfrx.tools.cli.path_table import PathTable
from nfrx.tools.cli.run import RunOptions
from nfrx.tools.cli.sinks import add_sinks
from nfrx.tools.cli.talk import console, say
from nfrx.tools.cli.viewers import Viewers
from nfrx.tools.monitor.plot import require_picture
from nfrx.tools.monitor.scene import scene_of
from nfrx.tools.monitor.tally import Tally

UPDATE_EVERY_S = 0.1
TRACK_SLOTS = 64  # of an update, whose paths are drawn; more would only overlap, and cost time


def watch(name: str, settings: dict[str, Any], options: RunOptions) -> None:
    """Run a graph to its end."""
    check_port(options.web, options.port)
    flowgraph = Flowgraph.load(name, settings | options.overrides())
    sinks = add_sinks(flowgraph, options)
    graph = flowgraph.check()
    _check_outputs(graph, options)
    only = None if options.only is None else [*map(str.strip, options.only.split(",")), *sinks]

    with ExitStack() as stack:
        outputs = [
            stack.enter_context(opened(kind, target, graph.run.force))
            for kind, target in ((JsonLines, options.jsonl), (PathTable, options.csv))
            if target is not None
        ]
        summary = options.summary and stack.enter_context(
            opened(JsonLines, options.summary, graph.run.force)
        )
        viewers = stack.enter_context(Viewers(graph, options))
        tally = Tally(scene_of(name, graph), TRACK_SLOTS * viewers.want_tracks)
        with (
            suppress(BrokenPipeError),
            flowgraph.run(only=only) as run,
            _drained_by_signals(run) as signals,
        ):
            ending = "failed"
            try:
                _follow(name, run, tally, outputs, viewers, signals)
                ending = "stopped" if signals else "finished"
            except BrokenPipeError:
                ending = "stopped"
                raise
            finally:
                run.close()
                last = tally.update(run.summary | {"ending": ending}, True, run.shown(False))
                if summary:
                    summary.write([last.summary])
                viewers.show(last, in_terminal=sys.exception() is None)
            for output in outputs:
                output.write([])  # even a run with no report leaves its files
            if options.web and console().is_terminal and not signals:
                say("the page stays up until Ctrl-C")
                while not signals:
                    time.sleep(UPDATE_EVERY_S)


def _follow(
    name: str, run: Run, tally: Tally, outputs: list[Output], viewers: Viewers, signals: list[float]
) -> None:
    update_at, acknowledged = 0.0, False
    for batch in run.batches():
        records = [report.as_dict() for report in batch if isinstance(report, Report)]
        for record in records:
            tally.add(record)
        for output in outputs if batch else ():
            output.take(batch, records)
        if time.monotonic() >= update_at:
            update_at = time.monotonic() + UPDATE_EVERY_S
            if viewers.adjust(run):
                tally.scene = scene_of(name, run.graph)
            viewers.show(tally.update(run.summary, shown=run.shown(viewers.page_is_open)))
        if signals and not acknowledged:
            acknowledged = True
            say("stopping once the slots in flight are done; Ctrl-C again stops at once")


def _check_outputs(graph: Graph, options: RunOptions) -> None:
    names = options.jsonl, options.csv, options.summary
    if options.csv == "-" and names.count("-") > 1:
        raise InputError("a table and JSON cannot share standard output; give one of them a file")
    if str(options.jsonl).lower().endswith(".csv"):
        say(f"note: --jsonl writes JSON, whatever the name; --csv {options.jsonl} writes a table")
    paths = [Path(name) for name in names if name not in (None, "-")]
    paths += filter(None, [options.save_channel, options.save_calibration, options.save_beams])
    paths += [require_picture(options.plot)] if options.plot else []
    for recording in filter(None, (options.record, options.save_combined)):
        paths += recording_paths(recording)
    require_apart(paths, graph.run.force, graph.files)


@contextmanager
def _drained_by_signals(run: Run) -> Iterator[list[float]]:
    """The first Ctrl-C or SIGTERM drains the run, and a later one ends it at once."""
    received: list[float] = []

    def handle(*_: object) -> None:
        received.append(time.monotonic())
        if received[-1] - received[0] > 0.2:  # a wrapper may pass on a signal that we also got
            raise RunError("interrupted again, so the slots in flight were abandoned")
        run.stop()

    previous = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
