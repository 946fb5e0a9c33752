import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from helpers import ENV, cli, finish, gaussian, replay, slot, start, stream, strongest_deg
from nfrx.stream.graphs.registry import installed_blocks
from nfrx.tools.cli.options import parse_settings


def test_data_goes_to_standard_output_and_talk_to_standard_error():
    done = cli(
        "run", "--slots", 20, "--set", "source.snr_db=20", "--jsonl", "-", "--summary", "s.json"
    )
    summary = json.loads(Path("s.json").read_text())
    assert (done.status, len(done.records), done.out.count("\n")) == (0, 20, 20)
    assert done.records[0].keys() >= {
        "slot",
        "estimator",
        "nmse_db",
        "reference",
        "residual_db",
        "noise_power",
        "paths",
        "latency_s",
    }
    assert summary["nmse_db_mean"] == pytest.approx(np.mean([r["nmse_db"] for r in done.records]))
    assert summary["nmse_db_mean"] < -20 < 0 < summary["slots_per_s"]
    assert "20 slots, 0 dropped" in done.err
    assert "\x1b" not in done.err


def test_the_first_run_says_that_it_is_compiling(tmp_path):
    process = start("run", env=ENV | {"NUMBA_CACHE_DIR": str(tmp_path)})
    assert "compiling" in process.stderr.readline()
    process.terminate()
    assert finish(process).status == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run --set source.snr=3", "Did you mean 'source.snr_db'"),
        ("run --set source.snr_db", "BLOCK.KEY=VALUE"),
        ("run emulat", "Did you mean 'emulate'"),
        ("run --jsonl no/such/file", "does not exist"),
        ("run --jsonl same --summary same", "its own name"),
        ("run --port 1", "--web"),
        ("replay 'a\x1b[31m.npy'", r"a\x1b[31m.npy"),
        ("calibrate x.npy --angle-deg 90", "--range-m"),
        ("monitor absent.jsonl", "does not exist"),
        ("reproduce snrr", "Did you mean 'snr'"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(arguments, message):
    done = cli(*shlex.split(arguments))
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1)
    assert message in done.err


def test_values_are_toml_or_else_bare_strings():
    texts = ["a.b=5e6", "a.c=[1, inf]", "a.d=true", "a.e=tcp://h:1", "a.f=2026-01-02", "a.g=x=y"]
    assert list(parse_settings(texts).values()) == [
        5e6,
        [1, np.inf],
        True,
        "tcp://h:1",
        "2026-01-02",
        "x=y",
    ]


def test_a_closed_pipe_ends_the_run_quietly():
    process = start("run", "--slots", 0, "--jsonl", "-")
    process.stdout.readline()
    process.stdout.close()
    assert (process.stderr.read(), process.wait()) == ("", 0)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="this system has no /dev/full")
@pytest.mark.parametrize("flag", ["--jsonl", "--save-channel"])
def test_a_full_disk_ends_the_run_with_a_message(flag):
    done = cli("run", "--slots", 0, flag, "/dev/full")
    assert (done.status, done.err.count("\n")) == (1, 1)
    assert "No space left on device" in done.err


def test_help_loads_nothing_heavy():
    code = "import sys, nfrx.tools.cli; print({'numpy', 'zmq', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_blocks_lists_ports_and_settings():
    out = cli("blocks").out
    assert all(f"{name}: " in out for name in installed_blocks())
    assert "in: combined   out: covariance" in out
    assert all(setting in out for setting in ("snr_db", "rf_chains", "carrier_hz", "placement"))


def test_inspect_finds_faults_and_its_command_replays():
    x = (stream(16) * 2000).view(np.float32).reshape(64, -1, 2)
    x[3], x[9] = 0, 40 * x[9]
    x.clip(-32768, 32767).astype("<i2").swapaxes(0, 1).tofile("my capture.bin")
    out = cli("inspect", "my capture.bin").out
    for fact in (
        "channels  64",
        "1,024 samples",
        "ci16_le",
        "dead      channel 3 ",
        "clipped   channel 9 ",
    ):
        assert fact in out
    command = shlex.split(out.splitlines()[-1].replace("CARRIER_HZ", "28e9"))
    assert len(cli(*command[1:], "--jsonl", "-").records) == 16


SETS = "--set=source.layout=channel-time", "--set=array.carrier_hz=28e9"


def median_error_deg(angles_deg, **settings):
    reports = replay("test.npy", source__layout="channel-time", estimator__paths=1, **settings)[0]
    return np.median(np.abs(np.subtract(strongest_deg(reports), angles_deg)))


def test_calibration_brings_the_angles_back():
    rng = np.random.default_rng(0)
    gains = 10 ** (rng.uniform(-3, 3, (64, 1)) / 20) * np.exp(2j * np.pi * rng.random((64, 1)))
    angles_deg = rng.uniform(20, 60, 50)

    def captured(h, snr_db):
        return gains * h + 10 ** (-snr_db / 20) * gaussian(rng, *h.shape)

    np.save("known.npy", captured(slot(rng, [80], [2], snapshots=640).h, 20))
    np.save(
        "test.npy", np.hstack([captured(slot(rng, [angle], [4]).h, 10) for angle in angles_deg])
    )
    assert cli("calibrate", "known.npy", "--angle-deg", 80, "--range-m", 2, *SETS).status == 0
    assert (
        median_error_deg(angles_deg, array__calibration="calibration.npz")
        < 0.1
        < 5
        < median_error_deg(angles_deg)
    )
    assert "already exists" in cli("calibrate", "known.npy", "--noise", *SETS).err


def test_a_noise_calibration_removes_an_interferer():
    rng = np.random.default_rng(0)

    def noise(snapshots):
        return 3 * slot(rng, [120], [1], snr_db=20, snapshots=snapshots).x

    np.save("noise.npy", noise(6400))
    np.save("test.npy", np.hstack([slot(rng, [40], [4]).h + noise(64) for _ in range(20)]))
    assert cli("calibrate", "noise.npy", "--noise", "--out", "noise.npz", *SETS).status == 0
    assert median_error_deg(40, array__calibration="noise.npz") < 0.1 < 50 < median_error_deg(40)


def test_bench_reports_every_figure():
    done = cli("bench", "estimate", "chain", "memory", "--slots", 200, "--repeats", 1, "--json")
    figures = {record["name"]: record for record in done.records}
    assert all(0 <= record["p10"] <= record["median"] <= record["p90"] for record in done.records)
    assert figures.keys() >= {
        "clkl-ml, new W",
        "highest paced rate with no loss",
        "bare ZeroMQ, flat out",
    }
    assert figures["reported"]["median"] == 200
