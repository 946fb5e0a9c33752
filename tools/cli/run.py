"""`nfrx run` and `nfrx replay`."""

from collections.abc import Callable
from dataclasses import dataclass
from inspect import Parameter, signature
from pathlib import Path
from traceback import format_exception
from typing import Annotated, Any

from typer import Argument, Option

from nfrx.errors import InputError, RunError
from nfrx.tools.cli.options import Csv, Files, Force, Key, Plot, Port, Set, Web, parse_settings
from nfrx.tools.cli.talk import say


def _file(text: str) -> Any:
    return Option(metavar="FILE", help=text)


def _endpoint(text: str) -> Any:
    return Option(metavar="ENDPOINT", help=text)


@dataclass
class RunOptions:
    """The options of both commands."""

    settings: Set = None
    slots: Annotated[
        int | None, Option(metavar="N", help="How many; 0 runs until Ctrl-C or the end.")
    ] = None
    seed: Annotated[
        int | None, Option(metavar="N", help="Of every random choice; 0 by default.")
    ] = None
    jsonl: Annotated[
        str | None, _file("Write a JSON report for each slot; - is standard output.")
    ] = None
    csv: Csv = None
    plot: Plot = None
    summary: Annotated[str | None, _file("Write the summary as JSON; - is standard output.")] = None
    record: Annotated[Path | None, _file("Save the input as SigMF.")] = None
    save_combined: Annotated[Path | None, _file("Save Y and its weights as SigMF.")] = None
    save_channel: Annotated[Path | None, _file("Save the channel estimates as .npy.")] = None
    save_calibration: Annotated[Path | None, _file("Save the learnt gains as .npz.")] = None
    save_beams: Annotated[Path | None, _file("Save the precoder's weights as .npz.")] = None
    save_training: Annotated[Path | None, _file("Save Y, W and the true H as HDF5.")] = None
    force: Force = False
    web: Web = False
    port: Port = None
    publish: Annotated[str | None, _endpoint("Publish for `nfrx monitor` viewers.")] = None
    publish_weights: Annotated[str | None, _endpoint("Publish the combiner's weights.")] = None
    publish_outputs: Annotated[str | None, _endpoint("Publish channels, reports and beams.")] = None
    only: Annotated[
        str | None, Option(metavar="BLOCK,...", help="Run just this host's part of the graph.")
    ] = None
    key: Key = None
    allow: Annotated[
        list[Path] | None,
        _file("A public .key, or a folder of them, that may connect. Repeatable."),
    ] = None
    insecure: Annotated[bool, Option("--insecure", help="Listen beyond loopback without keys.")] = (
        False
    )
    traceback: Annotated[
        bool, Option("--traceback", help="Show where a block of yours failed.")
    ] = False

    def overrides(self) -> dict[str, Any]:
        """--set, and the flags that stand for run settings."""
        flags = {
            name: getattr(self, name)
            for name in ("slots", "seed", "force", "key", "allow", "insecure")
        }
        given = {
            f"run.{name}": value
            for name, value in flags.items()
            if value is not None and value is not False
        }
        return parse_settings(self.settings) | given


def _with_run_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of RunOptions in place of **options."""
    own, shared = signature(command), signature(RunOptions).parameters.values()
    first = next(iter(own.parameters.values()))
    parameters = [first, *(option.replace(kind=Parameter.KEYWORD_ONLY) for option in shared)]
    vars(command)["__signature__"] = own.replace(parameters=parameters)
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


_GRAPHS = (
    "A TOML file, or emulate, compare, closed-loop, sweep, ofdm, room, hardware, uplink, "
    "channels, capture, live or gnuradio."
)


@_with_run_options
def run(graph: Annotated[str, Argument(help=_GRAPHS)] = "emulate", **options: Any) -> None:
    """Run a flowgraph; by default, the emulator."""
    _watch(graph, {}, RunOptions(**options))


@_with_run_options
def replay(files: Files, **options: Any) -> None:
    """Run the receiver on a capture."""
    _watch("capture", {"source.path": files}, RunOptions(**options))


def _watch(graph: str, settings: dict[str, Any], options: RunOptions) -> None:
    from nfrx.tools.cli.watch import watch

    try:
        watch(graph, settings, options)
    except (InputError, RunError) as error:
        # A worker sends its traceback as a note.
        trace = getattr(error, "__notes__", None) or (
            error.__cause__ and format_exception(error.__cause__)
        )
        if trace and options.traceback:
            say("".join(trace).rstrip())
        elif trace and isinstance(error, RunError) and ", line " in str(error):
            raise RunError(f"{error}; --traceback shows more") from error
        raise
