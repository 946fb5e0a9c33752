"""The options that several commands share."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from nfrx.errors import InputError

Files = Annotated[list[Path], Argument(metavar="FILE", help="One file, or one for each channel.")]
StudySeed = Annotated[int, Option(min=0, metavar="N", help="Of every random choice.")]
Workers = Annotated[
    int | None, Option(min=1, max=1024, metavar="N", help="Processes; all cores by default.")
]
Set = Annotated[
    list[str] | None,
    Option(
        "--set", metavar="BLOCK.KEY=VALUE", help="Change a setting; see `nfrx blocks`. Repeatable."
    ),
]
Force = Annotated[bool, Option("--force", help="Overwrite output files.")]
Csv = Annotated[
    str | None,
    Option(metavar="FILE", help="Write a row for each path of each slot; - is standard output."),
]
Plot = Annotated[
    Path | None,
    Option(metavar="FILE", help="Draw NMSE and the paths over time: .png, .svg or .pdf."),
]
Web = Annotated[bool, Option("--web", help="Serve a live page on loopback.")]
Port = Annotated[
    int | None, Option(min=0, max=65535, metavar="N", help="The page's port; 5006 if free.")
]
Key = Annotated[
    Path | None, Option(metavar="FILE", help="This host's .key_secret; turns CURVE on.")
]


def parse_settings(assignments: list[str] | None) -> dict[str, Any]:
    """BLOCK.KEY=VALUE pairs. A value is TOML, or else a bare string."""
    settings = {}
    for assignment in assignments or []:
        name, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(
                f"--set takes BLOCK.KEY=VALUE, as in source.snr_db=20, not {assignment!r}"
            )
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError):
            value = text
        settings[name.strip()] = text if hasattr(value, "isoformat") else value
    return settings


def check_port(web: bool, port: int | None) -> None:
    if port is not None and not web:
        raise InputError("--port is the port of the browser monitor; add --web")
