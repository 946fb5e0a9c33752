import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process would parse all the source again

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import psutil
import pytest
from hypothesis import HealthCheck, settings

import helpers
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


def pytest_addoption(parser):
    text = "run every graph and command in real processes, and every Monte Carlo test in full"
    parser.addoption("--thorough", action="store_true", help=text)


def pytest_configure(config):
    config.addinivalue_line("markers", "processes: the test is about processes")
    helpers.MODE.is_thorough = config.getoption("thorough")


@pytest.fixture(autouse=True)
def _in_this_process(request, monkeypatch):
    """A process takes seconds to start, so blocks and commands run here if they can."""
    is_apart = helpers.MODE.is_thorough or request.node.get_closest_marker("processes")
    monkeypatch.setattr(helpers.MODE, "is_apart", bool(is_apart))
    if not is_apart:
        monkeypatch.setattr("nfrx.stream.graphs.placement._can_travel", lambda block: False)
        monkeypatch.setattr("nfrx.tools.studies.engine.local_pool", _one_thread)


@contextmanager
def _one_thread(workers):
    with ThreadPoolExecutor(1) as pool:
        yield pool, lambda: None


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
