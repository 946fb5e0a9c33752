"""`nfrx bench`."""

import json
from typing import Annotated

from typer import Argument, Option

from nfrx.errors import unknown

_PARTS = "estimate, graph, chain and growth by default; overload and memory take longer."


def bench(
    parts: Annotated[list[str] | None, Argument(metavar="PART", help=_PARTS)] = None,
    repeats: Annotated[int, Option(min=1, max=100, metavar="N", help="Runs behind each rate.")] = 3,
    slots: Annotated[
        int | None,
        Option(min=100, metavar="N", help="In each run, in place of each part's own number."),
    ] = None,
    as_json: Annotated[
        bool, Option("--json", help="Print one JSON object for each figure.")
    ] = False,
) -> None:
    """Measure speed, latency and memory on this machine."""
    from nfrx.tools.bench import DEFAULT_PARTS, PARTS
    from nfrx.tools.bench.figure import Effort, machine

    for part in parts or []:
        if part not in PARTS:
            raise unknown("part", part, PARTS)
    if not as_json:
        print(f"{machine()}\nEach figure is a median, with its 10th to 90th percentile.")
    for part in parts or DEFAULT_PARTS:
        if not as_json:
            print(f"\n{part}: {(PARTS[part].__doc__ or '').splitlines()[0]}", flush=True)
        for figure in PARTS[part](Effort(repeats, slots)):
            print(
                json.dumps({"part": part} | figure._asdict()) if as_json else figure.line(),
                flush=True,
            )
