import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from contextlib import suppress

import psutil
import pytest
from hypothesis import HealthCheck, settings

import nfrx

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=150,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("fuzz", settings.get_profile("quick"), max_examples=20_000)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def _compiled():
    """In other processes: the one that compiles a kernel rounds its last digit differently."""
    for graph in ("emulate", "ofdm"):
        list(nfrx.Flowgraph.load(graph).run(slots=1))


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    """Each test works in its own folder, and whatever it started is ended after it."""
    monkeypatch.chdir(tmp_path)
    yield
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if "resource_tracker" not in " ".join(child.cmdline()):
                child.kill()
