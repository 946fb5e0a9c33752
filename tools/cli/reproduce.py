"""`nfrx reproduce`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from nfrx.errors import InputError
from nfrx.tools.cli.options import Set, StudySeed, Workers, parse_settings
from nfrx.tools.cli.resumable import chosen, resumable
from nfrx.tools.cli.talk import say

_STUDIES = (
    "All by default. The paper's: snr, rf-chains, snapshots, near-far, runtime, fresnel, pilots, "
    "paths, convergence, ablation. Beyond it: path-count, coherent, error-bars, tracking, "
    "closed-loop, births, echoes, looks, arrays, tones, wide, speed, phase-error, benchmark, "
    "far-subarrays, distance, pilot-length, adc-bits, partly-seen. With --capture and --truth: "
    "measured. With --channels: traced-symbols, traced-pilots."
)
_OF_FILES = "measured", "traced-symbols", "traced-pilots"


def reproduce(
    studies: Annotated[list[str] | None, Argument(metavar="STUDY", help=_STUDIES)] = None,
    trials: Annotated[int, Option(min=1, max=10**6, metavar="N", help="For each point.")] = 400,
    out: Annotated[Path, Option(metavar="DIR", help="For the figures and tables.")] = Path(
        "results"
    ),
    seed: StudySeed = 0,
    workers: Workers = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    capture: Annotated[
        Path | None, Option(metavar="FILE", help="Of one source, for `measured`.")
    ] = None,
    truth: Annotated[
        Path | None, Option(metavar="FILE", help="A CSV of its angle_deg and range_m in each slot.")
    ] = None,
    channels: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="A ray tracer's, as `nfrx run channels` takes. Repeatable."),
    ] = None,
    settings: Set = None,
    force: Annotated[
        bool, Option("--force", help="Compute every point anew, and overwrite.")
    ] = False,
) -> None:
    """Run the paper's studies and ours: a figure and a CSV for each.

    Finished points are kept, so the same command resumes a run, and more --trials extend it.
    """
    from nfrx.tools.studies import STUDIES, sweep
    from nfrx.tools.studies.catalogue import measured_study, traced_studies
    from nfrx.tools.studies.study import Measurement

    known = dict(STUDIES)
    if capture and truth:
        replayed = parse_settings(settings) | {"source.path": str(capture.resolve())}
        known["measured"] = measured_study(Measurement(replayed, str(truth.resolve())))
    known |= {study.name: study for study in traced_studies(channels)} if channels else {}
    names = chosen("study", studies or known, [*STUDIES, *_OF_FILES])
    runs_measured = "measured" in known and "measured" in names
    if (capture or truth or settings or "measured" in names) and not runs_measured:
        raise InputError("the study `measured` takes --capture, --truth and --set; no other does")
    if any(name.startswith("traced-") for name in names) != bool(channels):
        raise InputError(
            "the studies traced-symbols and traced-pilots take --channels; no other does"
        )
    with resumable(out) as progress:
        sweep(
            [known[name] for name in names],
            trials,
            out,
            seed=seed,
            workers=workers,
            scheduler=scheduler,
            force=force,
            progress=progress,
        )
    say(f"wrote a figure and a table for {', '.join(names)} to {out}")
