"""What the tests share. The signal model here is written apart from the library's."""

import io
import json
import logging
import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from tempfile import NamedTemporaryFile
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import nfrx
from nfrx.tools.cli import main

MODE = SimpleNamespace(is_thorough=False, is_apart=True)  # conftest.py sets these
ROOT = Path(__file__).parent.parent
CARRIER_HZ = 28e9
WAVELENGTH_M = 299_792_458 / CARRIER_HZ
POSITIONS_M = (np.arange(64) - 31.5) * WAVELENGTH_M / 2
ARRAY = nfrx.Array.ula(64, carrier_hz=CARRIER_HZ)
REGION = nfrx.Region(angle_deg=(20, 60), range_m=(1.06, 21.25))
BIN = Path(sys.executable).parent
ENV = os.environ | {
    "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
    "PYTHONPATH": str(ROOT / "tests"),
}


def measured(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the measured data {name} is not beside this checkout")
    return path


def spherical(angle_deg, range_m, positions_m=POSITIONS_M):
    """Steering vectors straight from distances in the plane."""
    source = np.asarray(range_m) * np.exp(1j * np.radians(angle_deg))
    extra_m = np.abs(source - positions_m[:, None]) - np.asarray(range_m)
    return np.exp(-2j * np.pi * extra_m / WAVELENGTH_M)


def towards(points_m, azimuth_deg, elevation_deg, range_m, wavelength_m=WAVELENGTH_M):
    """Steering vectors (M×d) straight from distances in space, for centred points."""
    az, el = np.radians(np.broadcast_arrays(np.atleast_1d(azimuth_deg), elevation_deg))
    source = np.array([np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)]) * range_m
    extra_m = np.linalg.norm(source - points_m[..., None], axis=1) - range_m
    return np.exp(-2j * np.pi * extra_m / wavelength_m)


def panel_m(columns, rows):
    points = np.array([(x, 0, z) for z in range(rows) for x in range(columns)]) * WAVELENGTH_M / 2
    return points - points.mean(axis=0)


def circle_m(elements, radius_m):
    turn = np.exp(2j * np.pi * np.arange(elements) / elements) * radius_m
    return np.transpose([turn.real, turn.imag, np.zeros(elements)])


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def phases(rng, elements=64, chains=8):
    return np.exp(2j * np.pi * rng.random((elements, chains))) / np.sqrt(elements)


def slot(rng, angle_deg, range_m, snr_db=10, snapshots=64, chains=8, positions_m=POSITIONS_M):
    steering = spherical(angle_deg, range_m, positions_m)
    h = steering @ gaussian(rng, len(angle_deg), snapshots) / np.sqrt(len(angle_deg))
    x = h + 10 ** (-snr_db / 20) * gaussian(rng, *h.shape)
    w = phases(rng, len(h), chains)
    y = w.conj().T @ x
    return SimpleNamespace(h=h, x=x, w=w, y=y, r=y @ y.conj().T / snapshots)


def stream(slots=6, seed=0, snr_db=20):
    """64 × (64·slots) samples, whose slot n has one path at 50 + 5n degrees and 2 m."""
    rng = np.random.default_rng(seed)
    parts = [slot(rng, [50 + 5 * (n % 16)], [2.0], snr_db).x for n in range(slots)]
    return np.hstack(parts).astype(np.complex64)


def covariance(y):
    return y @ y.conj().mT / y.shape[-1]


def power_db(values):
    return 10 * np.log10(np.mean(np.abs(values) ** 2))


def error_db(estimate, truth):
    return power_db(estimate - truth) - power_db(truth)


def named(**settings):
    """Settings from keywords such as source__layout, with the usual carrier."""
    return {"array.carrier_hz": CARRIER_HZ} | {k.replace("__", "."): v for k, v in settings.items()}


def flags(**settings):
    """The same, as --set options."""
    return [f"--set={key}={json.dumps(value)}" for key, value in named(**settings).items()]


def receive(samples, **settings):
    return list(nfrx.receive(samples, named(**settings)))


def run(graph, settings=None, **arguments):
    """A graph's reports and summary."""
    running = nfrx.Flowgraph.load(graph, settings).run(**arguments)
    return list(running), running.summary


def keep_blocks_here(patch):
    patch.setattr("nfrx.stream.graphs.placement._can_travel", lambda block: False)


def run_here(graph, settings=None, **arguments):
    """Its reports, untimed, from blocks that all run in this process."""
    with pytest.MonkeyPatch.context() as patch:
        keep_blocks_here(patch)
        return untimed(run(graph, settings, **arguments)[0])


def replay(path, **settings):
    return run("capture", named(source__path=path, **settings))


def paths_of(reports):
    return [report["paths"] if isinstance(report, dict) else report.paths for report in reports]


def strongest(reports):
    return [max(paths, key=lambda path: path["power"]) for paths in paths_of(reports)]


def strongest_deg(reports):
    return [path["angle_deg"] for path in strongest(reports)]


def untimed(reports):
    records = (report if isinstance(report, dict) else report.as_dict() for report in reports)
    return [{key: value for key, value in r.items() if key != "latency_s"} for r in records]


def system_python():
    """The one in which GNU Radio lives."""
    return Path(shutil.which("grcc")).read_text().splitlines()[0].removeprefix("#!").split()


def start(*arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "env": ENV} | options
    return subprocess.Popen(["nfrx", *map(str, arguments)], text=True, **options)


def finish(process):
    out, err = process.communicate(timeout=120)
    return _outcome(process.returncode, out, err)


def _outcome(status, out, err):
    assert "Traceback" not in (err or ""), err
    records = [_strict(line) for line in (out or "").splitlines() if line.startswith("{")]
    return SimpleNamespace(status=status, out=out, err=err, records=records)


def cli(*arguments, **options):
    """Run the nfrx command to its end."""
    if options or MODE.is_apart:
        return finish(start(*arguments, **options))
    status, logger, modules = 0, logging.getLogger("nfrx"), set(sys.modules)
    with NamedTemporaryFile("w") as out, pytest.MonkeyPatch.context() as patch:
        for target, name, value in (
            (sys, "argv", ["nfrx", *map(str, arguments)]),
            (sys, "path", sys.path.copy()),
            (sys, "stdout", out.file),
            (sys, "stderr", err := io.StringIO()),
            (logger, "handlers", []),
            (logger, "filters", []),
        ):
            patch.setattr(target, name, value)
        try:
            main()
        except SystemExit as leaving:
            status = leaving.code or 0
        for name in set(sys.modules) - modules:  # a later test may have a module of that name
            if Path(getattr(sys.modules[name], "__file__", None) or "/").parent == Path.cwd():
                del sys.modules[name]
        return _outcome(status, Path(out.name).read_text(), err.getvalue())


@contextmanager
def one_thread(workers):
    """A study's pool, in this process."""
    with ThreadPoolExecutor(1) as pool:
        yield pool, lambda: None


def some_of(trials):
    """So many with --thorough, and else a third."""
    return trials if MODE.is_thorough else max(trials // 3, 1)


def long_case(*values):
    """Parameters of a test that only --thorough tries."""
    return pytest.param(*values, marks=pytest.mark.thorough)


def _strict(line):
    return json.loads(line, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def lines_in(name):
    return Path(name).read_text().count("\n") if Path(name).exists() else 0


def records_in(name):
    return [_strict(line) for line in Path(name).read_text().splitlines()]


def free_port():
    """Below the ports that the kernel hands out, so that no other connection takes it meanwhile."""
    while True:
        port = 10_000 + secrets.randbelow(20_000)
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


def free_endpoint():
    return f"tcp://127.0.0.1:{free_port()}"


def wait_until(condition, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return result


def read_until(pipe, text):
    for line in iter(pipe.readline, ""):
        if text in line:
            return line
    return pytest.fail(f"{text!r} was never said")


def all_gone(processes):
    def gone(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(gone, processes))


OFFSET_HZ = (np.arange(64) - 32) * 100e6 / 64


def echoes_at(slot, angle_deg, delay_s, gain, doppler=0.0, offset_hz=OFFSET_HZ, range_m=5.0):
    """The channel (M×F) of paths that each rotate by `doppler` cycles a slot."""
    rotated = np.multiply(gain, np.exp(2j * np.pi * np.multiply(doppler, slot)))
    waves = _waves(tuple(np.ravel(angle_deg)), tuple(np.ravel(range_m)), tuple(offset_hz))
    tones = rotated * np.exp(-2j * np.pi * np.outer(offset_hz, delay_s))
    return np.einsum("fml,fl->mf", waves, tones)


@lru_cache(1)
def _waves(angle_deg, range_m, offset_hz):
    stretches = 1 + np.array(offset_hz) / CARRIER_HZ
    range_m = np.array(range_m)
    return np.array([spherical(angle_deg, range_m * s, POSITIONS_M * s) for s in stretches])


def scatterers(rng, count, doppler=0.07, spread_s=60e-9):
    """Arguments for `echoes_at`, with a power of 1 in all."""
    gain = gaussian(rng, count)
    return (
        rng.uniform(25, 155, count),
        spread_s * rng.random(count),
        gain / np.linalg.norm(gain),
        doppler * np.cos(np.pi * rng.random(count)),
    )


def through_chains(rng, h, chains=8, noise_power=0.1):
    """Y and W."""
    w = phases(rng, len(h), chains)
    return w.conj().T @ (h + noise_power**0.5 * gaussian(rng, *h.shape)), w


def score_point(scenario, method, trials, seed):
    """A study's row, made in this process."""
    from nfrx.tools.studies.scores import score_trials, summarised

    trials = some_of(trials)
    return summarised(score_trials(scenario, method, range(trials), seed, False), trials, True)
