import csv
import signal
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest

import nfrx
from helpers import BIN, all_gone, cli, finish, free_endpoint, lines_in, start, stream, wait_until
from nfrx.tools.cli.reproduce import _STUDIES
from nfrx.tools.studies import STUDIES, Method, Study, sweep

SMALL = Study("small", "snr_db", [0, 10], ["clkl-ml", "dl-omp", "true-geometry"])


def table(path):
    with open(path, newline="") as file:
        return [row | {"runtime_s": None} for row in csv.DictReader(file)]


def test_every_study_writes_a_figure_and_a_tidy_table():
    short = [replace(study, values=list(study.values)[:2]) for study in STUDIES.values()]
    sweep(short, trials=2, out="out")
    for study in short:
        rows = table(f"out/{study.name}.csv")
        assert len(rows) == 2 * len(study.methods) * len(study.variants)
        assert all(
            np.isfinite(float(row["nmse_db"])) for row in rows if row["variant"] != "noise only"
        )
        assert Path(f"out/{study.name}.png").read_bytes().startswith(b"\x89PNG")
        assert study.name in _STUDIES
    assert [row["published_nmse_db"] for row in table("out/snr.csv")[2:4]] == ["10.19", "5.76"]


def test_results_depend_neither_on_workers_nor_on_a_cluster():
    sweep(SMALL, 10, "one", workers=1)
    sweep(SMALL, 10, "three", workers=3)
    address, quiet = free_endpoint(), {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    local = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    subprocess.Popen([BIN / "dask", "scheduler", "--host", address, *local], **quiet)
    for _ in range(2):
        subprocess.Popen(
            [
                BIN / "dask",
                "worker",
                address,
                "--host",
                "127.0.0.1",
                "--no-nanny",
                "--nthreads",
                "1",
                *local,
            ],
            **quiet,
        )
    sweep(SMALL, 10, "cluster", scheduler=address)
    assert table("one/small.csv") == table("three/small.csv") == table("cluster/small.csv")


def test_an_interrupted_run_resumes_and_other_results_are_not_overwritten():
    arguments = "reproduce", "snapshots", "--trials", 12, "--out", "out"
    process = start(*arguments)
    wait_until(lambda: lines_in("out/points.jsonl") >= 3)
    children = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(signal.SIGINT)
    assert "resumes" in finish(process).err
    wait_until(lambda: all_gone(children))
    kept = Path("out/points.jsonl").read_text()
    assert cli(*arguments).status == 0
    assert Path("out/points.jsonl").read_text().startswith(kept)
    assert lines_in("out/points.jsonl") == len(table("out/snapshots.csv")) == 32
    with pytest.raises(nfrx.InputError, match="--force"):
        sweep(STUDIES["snapshots"], 13, "out")


def test_a_capture_with_its_truth_is_a_study():
    np.save("x.npy", stream())
    Path("truth.csv").write_text(
        "slot,angle_deg,range_m\n" + "".join(f"{n},{50 + 5 * n},2\n" for n in range(6))
    )
    given = "--capture", "x.npy", "--set=source.layout=channel-time", "--set=array.carrier_hz=28e9"
    assert cli("reproduce", "measured", *given).status == 2
    assert cli("reproduce", "measured", *given, "--truth", "truth.csv", "--trials", 6).status == 0
    row = table("results/measured.csv")[5]
    assert (row["method"], row["value"], row["within_1_deg_rate"]) == ("clkl-ml auto", "8", "1")
    assert float(row["range_median_percent"]) < 3


def test_users_can_sweep_their_own_methods():
    class Broadside:
        def __init__(self, array, region, paths):
            pass

        def estimate(self, covariance, combiner, snapshots):
            return nfrx.Fit(np.array([90.0]), np.array([5.0]), np.ones(1), 0.1)

    study = Study("mine", "pilots", ["gaussian", "qpsk"], [Method("=guess $", Broadside), "p-somp"])
    rows = sweep(study, 5, "out")["mine"]
    assert rows[2]["nmse_db"] < -3 < 0 < rows[0]["nmse_db"]
    assert table("out/mine.csv")[0]["method"] == "'=guess $"
