"""Running a graph for the command line: its outputs, its viewers, and Ctrl-C."""

import math
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from nfrx.blocks.geometry import ArraySettings, RegionSettings
from nfrx.captures.writers.recording import recording_paths
from nfrx.errors import InputError, RunError
from nfrx.messages import Report
from nfrx.model.region import Region
from nfrx.outputs import writable
from nfrx.stream.block import Source
from nfrx.stream.flowgraph import Flowgraph, Run
from nfrx.stream.graphs.checking import Graph
from nfrx.stream.sockets.network import Network
from nfrx.text import printable
from nfrx.tools.cli.json_lines import JsonLines
from nfrx.tools.cli.options import check_port
from nfrx.tools.cli.run import RunOptions
from nfrx.tools.cli.talk import console, say
from nfrx.tools.monitor.feeds import Publisher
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
        viewers = _viewers(stack, graph, options)
        reports, summary = (
            None if target is None else stack.enter_context(closing(JsonLines(target)))
            for target in (options.jsonl, options.summary)
        )
        tally = Tally(_scene(name, graph))
        with (
            suppress(BrokenPipeError),
            flowgraph.run(only=only) as run,
            _drained_by_signals(run) as signals,
        ):
            update_at = 0.0
            for batch in run.batches():
                records = [report.as_dict() for report in batch if isinstance(report, Report)]
                for record in records:
                    tally.add(record)
                if reports and records:
                    reports.write(records)
                if time.monotonic() >= update_at:
                    update_at = time.monotonic() + UPDATE_EVERY_S
                    _show(viewers, tally.update(run.summary))
            last = tally.update(run.summary, over=True)
            _show(viewers, last)
            if reports and not last.latest:
                reports.write([])
            if summary:
                summary.write([last.summary])
            if options.web and console().is_terminal and not signals:
                say("the page stays up until Ctrl-C")
                while not signals:
                    time.sleep(UPDATE_EVERY_S)


def _add_sinks(flowgraph: Flowgraph, options: RunOptions) -> list[str]:
    sinks = {
        "recorder": ("source", "path", options.record),
        "combined-sink": ("combiner", "path", options.save_combined),
        "channel-sink": ("reconstructor", "path", options.save_channel),
        "weights-publisher": ("combiner", "endpoint", options.publish_weights),
    }
    wanted = {block: how for block, how in sinks.items() if how[2] is not None}
    for block, (after, key, value) in wanted.items():
        flowgraph.add(block, block, **{key: value}).connect(f"{after} -> {block}")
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


def _viewers(stack: ExitStack, graph: Graph, options: RunOptions) -> list[Callable[[Update], None]]:
    viewers = []
    if options.publish:
        network = stack.enter_context(
            closing(Network(graph.run.key, graph.run.allow, graph.run.insecure))
        )
        publisher = Publisher(network, options.publish)
        say(f"publishing for `nfrx monitor {publisher.endpoint}`")
        viewers.append(publisher.show)
    if options.web:
        from nfrx.tools.monitor.web import beside_run

        publisher, url = stack.enter_context(beside_run(options.port))
        say(f"watch this run at {url}")
        viewers.append(publisher.show)
    screen_is_taken = options.jsonl == "-" and sys.stdout.isatty()
    return [*viewers, stack.enter_context(TerminalView(console(), live=not screen_is_taken)).show]


def _show(viewers: list[Callable[[Update], None]], update: Update) -> None:
    for show in viewers:
        show(update)


def _scene(name: str, graph: Graph) -> dict[str, Any]:
    """What viewers need beside the reports."""
    lengths = [block.length() for block in graph.blocks.values() if isinstance(block, Source)]
    total = min(filter(None, [*lengths, graph.run.slots]), default=None)
    scene: dict[str, Any] = {"title": printable(Path(name).stem), "total_slots": total}
    for block in graph.blocks.values():
        array, region = getattr(block, "array", None), getattr(block, "region", None)
        if isinstance(array, ArraySettings) and isinstance(region, RegionSettings):
            searched = region.within(Region.whole_view(array.built))
            near_m, far_m = searched.range_m
            reaches_m = far_m, max(array.built.rayleigh_distance_m / 4, 4 * near_m)
            edge_m = next(filter(math.isfinite, reaches_m), array.built.rayleigh_distance_m)
            return scene | {
                "aperture_m": array.built.aperture_m,
                "angle_deg": searched.angle_deg,
                "range_m": edge_m,
            }
    return scene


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
