import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from helpers import ENV, ROOT, cli, finish, read_until, start, stream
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


def test_a_read_only_install_caches_kernels_under_their_digest(tmp_path):
    shutil.copytree(ROOT / "nfrx", "nfrx", ignore=shutil.ignore_patterns("__pycache__"))
    Path("nfrx/kernels/__pycache__").touch()  # no one can write in it, not even root
    code = "from nfrx.kernels.compiler import _CACHE; print(_CACHE)"
    env, folders = ENV | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "NUMBA_CACHE_DIR": ""}, set()
    for upgrade in ("", "# later"):
        with open("nfrx/kernels/algebra.py", "a") as source:
            source.write(upgrade)
        folders.add(Path(subprocess.check_output([sys.executable, "-c", code], env=env, text=True)))
    assert [folder.parent for folder in folders] == [tmp_path / "cache" / "nfrx"] * 2


@pytest.mark.workers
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


def test_blocks_shows_settings_as_a_graph_uses_them():
    assert re.search(r"window +64 ", cli("blocks", "sweep", "accumulator").out)
    assert re.search(r'window +"auto" ', cli("blocks", "capture").out)
    assert "snr_db" in cli("blocks", "source").out


def test_blocks_survives_a_legacy_code_page():
    assert (
        "rf_chains" in cli("blocks", env=ENV | {"PYTHONIOENCODING": "cp1252"}, errors="replace").out
    )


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


def test_bench_compares_two_installs():
    process = start("bench", "--against", sys.prefix, "--slots", 100, "--repeats", 1, "--json")
    ratio = json.loads(read_until(process.stdout, "the default graph: here over there"))
    here, nmse_here, there, nmse_there = (json.loads(process.stdout.readline()) for _ in range(4))
    assert ratio["median"] == pytest.approx(here["median"] / there["median"])
    assert nmse_here["median"] == nmse_there["median"] < -10
