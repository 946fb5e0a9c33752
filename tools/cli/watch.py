"""Running a graph for the command line: its outputs, its viewers, and Ctrl-C."""

import signal
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from nfrx.blocks.combiner import HybridCombiner
from nfrx.blocks.meter import NmseMeter
from nfrx.captures.writers.recording import recording_paths
from nfrx.errors import InputError, RunError
from nfrx.messages import Report
from nfrx.outputs import writable
from nfrx.stream.flowgraph import Flowgraph, Run
from nfrx.stream.graphs.checking import Graph
from nfrx.stream.sockets.network import Network
from nfrx.tools.cli.json_lines import JsonLines, json_lines
from nfrx.tools.cli.options import check_port
from nfrx.tools.cli.run import RunOptions
from nfrx.tools.cli.talk import console, say
from nfrx.tools.monitor.feeds import Publisher
from nfrx.tools.monitor.scene import scene_of
from nfrx.tools.monitor.tally import Tally, Update
from nfrx.tools.monitor.terminal import TerminalView

UPDATE_EVERY_S = 0.1


def watch(name: str, settings: dict[str, Any], options: RunOptions) -> None:
    """Run a graph to its end."""
    check_port(options.web, options.port)
    flowgraph = Flowgraph.load(name, settings | options.overrides())
    sinks = _add_sinks(flowgraph, options)
    graph = flowgraph.check()
    _check_outputs(graph, options)
    only = None if options.only is None else [*map(str.strip, options.only.split(",")), *sinks]

    with ExitStack() as stack:
        reports, summary = (
            None if target is None else stack.enter_context(json_lines(target, graph.run.force))
            for target in (options.jsonl, options.summary)
        )
        viewers = stack.enter_context(Viewers(graph, options))
        tally = Tally(scene_of(name, graph))
        with (
            suppress(BrokenPipeError),
            flowgraph.run(only=only) as run,
            _drained_by_signals(run) as signals,
        ):
            ending = "failed"
            try:
                _follow(run, tally, reports, viewers, signals)
                ending = "stopped" if signals else "finished"
            except BrokenPipeError:
                ending = "stopped"
                raise
            finally:
                last = tally.update(run.summary | {"ending": ending}, True, run.shown(False))
                if summary:
                    summary.write([last.summary])
            viewers.show(last)
            if reports and not last.latest:
                reports.write([])
            if options.web and console().is_terminal and not signals:
                say("the page stays up until Ctrl-C")
                while not signals:
                    time.sleep(UPDATE_EVERY_S)


def _follow(
    run: Run, tally: Tally, reports: JsonLines | None, viewers: "Viewers", signals: list[float]
) -> None:
    update_at, acknowledged = 0.0, False
    for batch in run.batches():
        records = [report.as_dict() for report in batch if isinstance(report, Report)]
        for record in records:
            tally.add(record)
        if reports and records:
            reports.write(records)
        if time.monotonic() >= update_at:
            update_at = time.monotonic() + UPDATE_EVERY_S
            viewers.show(tally.update(run.summary, shown=run.shown(viewers.page_is_open)))
        if signals and not acknowledged:
            acknowledged = True
            say("stopping once the slots in flight are done; Ctrl-C again stops at once")


def _add_sinks(flowgraph: Flowgraph, options: RunOptions) -> list[str]:
    blocks = flowgraph.check().blocks
    sinks = {
        "recorder": ("source", "path", options.record),
        "combined-sink": ("combiner", "path", options.save_combined),
        "channel-sink": ("reconstructor", "path", options.save_channel),
        "weights-publisher": ("combiner", "endpoint", options.publish_weights),
    }
    wanted = {block: how for block, how in sinks.items() if how[2] is not None}
    for block, (after, key, value) in wanted.items():
        flowgraph.add(block, block, **{key: value}).connect(f"{after} -> {block}")
    standard = isinstance(blocks.get("combiner"), HybridCombiner) and isinstance(
        blocks.get("meter"), NmseMeter
    )
    if (
        (options.web or options.publish)
        and standard
        and options.only is None
        and "probe" not in blocks
    ):
        flowgraph.add("probe", "probe").connect("combiner -> probe", "meter -> probe")
    return list(wanted)


def _check_outputs(graph: Graph, options: RunOptions) -> None:
    paths = [Path(name) for name in (options.jsonl, options.summary) if name not in (None, "-")]
    paths += [options.save_channel] if options.save_channel else []
    for recording in filter(None, (options.record, options.save_combined)):
        paths += recording_paths(recording)
    places = [writable(path, graph.run.force, graph.files).resolve() for path in paths]
    for place in places:
        if places.count(place) > 1 and not place.is_char_device():
            raise InputError(
                f"two outputs would both be written to {place}; give each its own name"
            )


class Viewers(ExitStack):
    """The terminal, and whatever --publish and --web ask for."""

    def __init__(self, graph: Graph, options: RunOptions) -> None:
        super().__init__()
        self._publishers: list[Publisher] = []
        with ExitStack() as stack:
            if options.publish:
                network = stack.enter_context(
                    closing(Network(graph.run.key, graph.run.allow, graph.run.insecure))
                )
                self._publishers.append(Publisher(network, options.publish))
                say(f"publishing for `nfrx monitor {self._publishers[-1].endpoint}`")
            if options.web:
                from nfrx.tools.monitor.web import beside_run

                publisher, url = stack.enter_context(beside_run(options.port))
                self._publishers.append(publisher)
                say(f"watch this run at {url}")
            screen_is_taken = options.jsonl == "-" and sys.stdout.isatty()
            self._terminal = stack.enter_context(TerminalView(console(), live=not screen_is_taken))
            self.push(stack.pop_all())

    @property
    def page_is_open(self) -> bool:
        return any(publisher.page_is_open for publisher in self._publishers)

    def show(self, update: Update) -> None:
        for publisher in self._publishers:
            publisher.show(update)
        self._terminal.show(update)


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
