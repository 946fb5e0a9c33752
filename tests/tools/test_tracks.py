"""The paths over time: as a table, and as a picture."""

import csv
from pathlib import Path

import numpy as np
import pytest

from helpers import cli, records_in
from nfrx.tools.monitor.tracks import ID, MAX_POINTS, SLOT, TRUE, Tracks, track_points

LABEL = r'--set=meter.label="=cmd|$x$, \u001b[5m"'


def test_a_run_and_its_saved_reports_give_one_table_and_a_picture():
    done = cli(
        "run",
        "closed-loop",
        "--slots=40",
        LABEL,
        "--jsonl=run.jsonl",
        "--csv=a.csv",
        "--plot=a.SVG",
    )
    assert (
        done.status == cli("monitor", "run.jsonl", "--csv", "b.csv", "--plot", "b.pdf").status == 0
    )
    assert Path("a.csv").read_text() == Path("b.csv").read_text()
    with open("a.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    paths = [
        (report["slot"], path) for report in records_in("run.jsonl") for path in report["paths"]
    ]
    assert [(int(row["slot"]), int(row["id"]), float(row["angle_deg"])) for row in rows] == [
        (slot, path["id"], path["angle_deg"]) for slot, path in paths
    ]
    assert {row["estimator"] for row in rows} == {r"'=cmd|$x$, \x1b[5m"}
    picture = Path("a.SVG").read_text()
    assert all(text in picture for text in ("range (m)", "truth", "path 2", "=cmd|$x$"))
    assert Path("b.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "--plot", "a.jpg"], ".png, .svg or .pdf"),
        (["run", "--csv", "kept.png"], "--force"),
        (["run", "--csv", "-", "--jsonl", "-"], "share standard output"),
        (["monitor", "kept.png", "--plot", "kept.png", "--force"], "is an input"),
        (["monitor", "tcp://127.0.0.1:1", "--csv", "a.csv"], "the run itself"),
    ],
)
def test_an_output_that_cannot_be_is_refused_and_nothing_is_lost(arguments, cause):
    Path("kept.png").write_text("precious")
    done = cli(*arguments)
    assert (done.status, cause in done.err, Path("kept.png").read_text()) == (2, True, "precious")


def test_tracks_keep_whole_slots_in_bounded_memory():
    path = {"angle_deg": 40.0, "range_m": None, "power": 1.0}
    one = track_points([{"slot": 0, "paths": [path | {"id": 7}], "true_paths": [path]}])
    tracks = Tracks()
    for first in range(0, 400_000, 20_000):
        points = np.tile(one, (20_000, 1))
        points[:, SLOT] = first + np.arange(40_000) // 2
        tracks.extend(points, np.arange(first, first + 20_000), [])
    shown = tracks.view(0, np.inf, 1000)
    assert len(tracks.points) <= MAX_POINTS
    assert 400 < len(shown) <= 1000
    assert (shown[0, SLOT], shown[-1, SLOT] > 398_000) == (0, True)
    assert shown[:, ID].tolist() == [7, TRUE] * (len(shown) // 2)
    assert [quantity.label for quantity in tracks.quantities() if quantity] == ["angle (°)"]
