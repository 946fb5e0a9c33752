"""`nfrx bench`."""

import json
import logging
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from nfrx.errors import unknown

_PARTS = (
    "estimate, graph, chain, growth, replay and pilots by default; also users, replicas, large, "
    "overload and memory."
)


def bench(
    parts: Annotated[list[str] | None, Argument(metavar="PART", help=_PARTS)] = None,
    repeats: Annotated[int, Option(min=1, max=100, metavar="N", help="Runs behind each rate.")] = 3,
    slots: Annotated[
        int | None,
        Option(min=100, metavar="N", help="In each run, in place of each part's own number."),
    ] = None,
    against: Annotated[
        Path | None,
        Option(metavar="ENV", help="Compare with the nfrx in this environment, turn about."),
    ] = None,
    as_json: Annotated[
        bool, Option("--json", help="Print one JSON object for each figure.")
    ] = False,
) -> None:
    """Measure speed, latency and memory on this machine."""
    from nfrx.tools.bench import DEFAULT_PARTS, PARTS
    from nfrx.tools.bench.against import against as compared
    from nfrx.tools.bench.figure import Budget, machine

    for part in parts or []:
        if part not in PARTS:
            raise unknown("part", part, PARTS)
    if not as_json:
        print(f"{machine()}\nEach figure is a median, with its 10th to 90th percentile.")
    logging.getLogger("nfrx").addFilter(lambda record: "compiling" in record.getMessage())
    chosen: list[tuple[str, Any, Any]] = [
        (part, PARTS[part], PARTS[part].__doc__)
        for part in parts or ([] if against else DEFAULT_PARTS)
    ]
    if against:
        chosen.append(
            ("against", partial(compared, other=against), f"This nfrx, and that of {against}.")
        )
    for part, measure, about in chosen:
        if not as_json:
            print(f"\n{part}: {about.splitlines()[0]}", flush=True)
        for figure in measure(Budget(repeats, slots)):
            print(
                json.dumps({"part": part} | figure._asdict()) if as_json else figure.line(),
                flush=True,
            )
