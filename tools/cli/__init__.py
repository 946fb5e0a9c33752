"""The `nfrx` command. Each command imports what it needs, so that --help is fast."""

import atexit
import gc
import io
import logging
import os
import sys

import typer

from nfrx.errors import InputError, RunError
from nfrx.tools.cli import ablate, bench, blocks, calibrate, inspect, keys, monitor, reproduce, run
from nfrx.tools.cli.talk import Notices, say

app = typer.Typer(
    help="A streaming near-field receiver for hybrid antenna arrays. Start with `nfrx run`.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    run.run,
    run.replay,
    inspect.inspect,
    calibrate.calibrate,
    monitor.monitor,
    keys.keys,
    blocks.blocks,
    reproduce.reproduce,
    ablate.ablate,
    bench.bench,
):
    app.command()(command)


@app.callback(invoke_without_command=True)
def _options(version: bool = typer.Option(False, "--version", help="Show the version.")) -> None:
    if version:
        from importlib import metadata

        print(f"nfrx {metadata.version('nfrx')}")
        raise typer.Exit


def main() -> None:
    """Exit with 0 when done, 2 for bad input or settings, and 1 for anything else."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # threads only slow matrices this small
    # Or a fifth of a short run would go on collecting garbage among numba's and SciPy's modules.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a legacy code page lacks the maths signs
    logging.getLogger("nfrx").addHandler(Notices())
    try:
        try:
            app(prog_name="nfrx")
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        _leave(0)
    except (InputError, RunError, OSError, MemoryError) as error:
        cause = str(error) or "out of memory"
        if isinstance(error, OSError) and error.strerror:
            cause = f"{error.filename or 'cannot write the output'}: {error.strerror}"
        say(f"error: {cause}", "red")
        _leave(2 if isinstance(error, InputError) else 1)


def _leave(status: int) -> None:
    """Exit without Python's own attempt, and complaint, at output that cannot be written."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(status)
