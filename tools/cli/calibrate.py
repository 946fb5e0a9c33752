"""`nfrx calibrate`."""

import math
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from nfrx.errors import InputError
from nfrx.outputs import writable
from nfrx.text import counted
from nfrx.tools.cli.options import Files, Force, Set, parse_settings
from nfrx.tools.cli.talk import say

if TYPE_CHECKING:
    from nfrx.blocks.capture import CaptureSource
    from nfrx.numeric import Complex


def calibrate(
    files: Files,
    angle_deg: Annotated[
        float | None,
        Option(min=0, max=180, metavar="DEG", help="The source's angle from the axis."),
    ] = None,
    range_m: Annotated[
        float | None, Option(metavar="M", help="Its range; inf is the far field.")
    ] = None,
    noise: Annotated[
        bool, Option("--noise", help="The capture holds no signal: fit its noise.")
    ] = False,
    out: Annotated[Path, Option(metavar="FILE", help="The .npz file to write.")] = Path(
        "calibration.npz"
    ),
    settings: Set = None,
    force: Force = False,
) -> None:
    """Fit element gains or a noise covariance to a capture.

    Whatever array.calibration already holds of the other kind is kept in the new file.
    """
    import numpy as np

    from nfrx.blocks.capture import CaptureSource
    from nfrx.captures.tables.loading import save_calibration
    from nfrx.model.calibration import fit_gains, noise_colour
    from nfrx.stream.flowgraph import Flowgraph

    if [angle_deg is None, range_m is None] != [noise, noise]:
        raise InputError("give both --angle-deg and --range-m of a source, or else --noise alone")
    alone = Flowgraph({"source": {"block": "capture", "path": files}})
    graph = alone.set(parse_settings(settings)).check()
    source = graph.blocks["source"]
    assert isinstance(source, CaptureSource)
    out, array = writable(out, force, graph.files), source.array.built
    covariance, snapshots = _covariance(source, needs_elements=not noise)

    gains, colour = array.gains, array.noise_covariance
    if angle_deg is None or range_m is None:
        if snapshots < 2 * len(covariance):
            raise InputError(
                f"{counted(snapshots, 'snapshot')} cannot fix the noise of {len(covariance)} "
                f"channels; capture at least {2 * len(covariance)}, and better a hundred times that"
            )
        colour = noise_colour(covariance)
        spread_db = 10 * math.log10(np.linalg.cond(colour))
        say(f"noise from {snapshots:,} snapshots; its eigenvalues span {spread_db:.1f} dB")
    else:
        gains, share = fit_gains(array, covariance, angle_deg, range_m)
        levels_db = 20 * np.log10(np.abs(gains) + 1e-15)
        say(
            f"gains from {snapshots:,} snapshots: {levels_db.min():+.1f} to "
            f"{levels_db.max():+.1f} dB; the source explains {share:.1%} of the power"
        )
    save_calibration(out, gains, colour)
    say(f"apply it with --set {shlex.quote(f'array.calibration={out}')}")


def _covariance(source: "CaptureSource", needs_elements: bool) -> tuple["Complex", int]:
    """The covariance of the whole capture, and how many snapshots it has."""
    import numpy as np

    from nfrx.model.covariance import sample_covariance

    source.start()
    total, slots, first = np.zeros((source.capture.channels,) * 2, np.complex128), 0, None
    for index in range(source.length()):
        if not isinstance(messages := source.process(index), tuple):
            continue
        if (weights := messages[0].weights) is not None:
            first = weights if first is None else first
            if needs_elements or not np.array_equal(weights, first):
                raise InputError(
                    "this capture holds RF chains, from which only the noise behind one fixed W "
                    "can be fitted; capture every element"
                )
        total, slots = total + sample_covariance(messages[0].samples), slots + 1
    if not slots:
        raise InputError("every slot of the capture holds NaN; check source.dtype")
    return total / slots, slots * source.snapshots
