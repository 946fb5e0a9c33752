"""`nfrx calibrate`."""

import math
import shlex
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from nfrx.errors import InputError
from nfrx.outputs import claimed
from nfrx.tools.cli.options import Files, Force, Set, parse_settings
from nfrx.tools.cli.talk import say


def _degrees(low: float, high: float, text: str) -> Any:
    return Option(min=low, max=high, metavar="DEG", help=text)


def calibrate(
    files: Files,
    angle_deg: Annotated[
        list[float] | None, _degrees(0, 180, "The source's angle from a line's axis.")
    ] = None,
    azimuth_deg: Annotated[
        list[float] | None, _degrees(-360, 360, "Or, off a line, its azimuth.")
    ] = None,
    elevation_deg: Annotated[
        list[float] | None, _degrees(-90, 90, "And its elevation; 0 by default.")
    ] = None,
    range_m: Annotated[
        list[float] | None, Option(metavar="M", help="Its range; inf is the far field.")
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

    For sources at several places, give one capture for each, and repeat the options that differ.
    Whatever array.calibration already holds of the other kind is kept in the new file.
    """
    from nfrx.captures.tables.loading import save_calibration
    from nfrx.model.points import as_points
    from nfrx.tools.calibration import Beacon, fitted_gains, fitted_noise

    placed = [bool(angle_deg) + bool(azimuth_deg), bool(range_m)]
    if placed != [not noise] * 2 or (elevation_deg and not azimuth_deg):
        raise InputError(
            "give both --angle-deg and --range-m of a source, or off a line --azimuth-deg and "
            "--range-m, or else --noise alone"
        )
    points = as_points(angle_deg or azimuth_deg or 0, elevation_deg or 0, range_m or math.inf)
    if len(points) not in (1, len(files)):
        raise InputError(
            f"there are {len(points)} places but {len(files)} captures; give one for each, and "
            "quote a pattern such as 'left_ch*.dat' where a capture has several files"
        )
    captures = [files] if len(points) == 1 else [[file] for file in files]
    beacons = [Beacon(paths, parse_settings(settings), say) for paths in captures]
    array = beacons[0].array
    if not noise and bool(angle_deg) != array.is_line:
        wanted = (
            "a line, so give --angle-deg"
            if array.is_line
            else "no line, so give --azimuth-deg and --elevation-deg"
        )
        raise InputError(f"the array is {wanted}")
    with claimed(out, force, [file for beacon in beacons for file in beacon.files]) as path:
        if noise:
            save_calibration(path, array.gains, fitted_noise(beacons[0], say))
        else:
            save_calibration(path, fitted_gains(beacons, points, say), array.noise_covariance)
    say(f"apply it with --set {shlex.quote(f'array.calibration={out}')}")
