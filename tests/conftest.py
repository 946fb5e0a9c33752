import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process would parse all the source again

import gc
from contextlib import suppress

import psutil
import pytest
from hypothesis import HealthCheck, settings

import helpers
from nfrx.stream.running.workers import KEEP_HEAP

os.environ |= KEEP_HEAP  # for the processes that run the tests
WITHOUT_WORKERS = f"{helpers.ROOT / 'tests' / 'one_process'}{os.pathsep}{helpers.ENV['PATH']}"

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile("thorough", settings.get_profile("quick"), max_examples=150)
settings.register_profile("fuzz", settings.get_profile("quick"), max_examples=20_000)


def pytest_addoption(parser):
    text = "run every graph and command in real processes, and every Monte Carlo test in full"
    parser.addoption("--thorough", action="store_true", help=text)


def pytest_configure(config):
    config.addinivalue_line("markers", "workers: the test is about worker processes")
    config.addinivalue_line("markers", "thorough: a long case, beside a quick one of its kind")
    helpers.MODE.is_thorough = config.getoption("thorough")
    usual = "thorough" if helpers.MODE.is_thorough else "quick"
    settings.load_profile(config.getoption("hypothesis_profile") or usual)


def pytest_collection_modifyitems(config, items):
    if not helpers.MODE.is_thorough:
        long = [item for item in items if item.get_closest_marker("thorough")]
        config.hook.pytest_deselected(items=long)
        items[:] = [item for item in items if item not in long]
    items.reverse()  # the longest tests come last by name, and would leave a core idle at the end
    gc.freeze()  # or each collection would walk all that the tests have imported


def pytest_sessionstart(session):
    """Compile first, and elsewhere: a process that compiles a kernel rounds it differently."""
    if not hasattr(session.config, "workerinput"):
        env = helpers.ENV | {"PATH": WITHOUT_WORKERS}
        runs = [helpers.start("run", graph, "--slots=1", env=env) for graph in ("emulate", "ofdm")]
        for run in runs:
            run.communicate()


@pytest.fixture(autouse=True)
def _without_workers(request, monkeypatch):
    """A process takes a second to start, so blocks and commands run here if they can.

    A command that a test starts beside itself keeps its blocks in its own process.
    """
    is_apart = helpers.MODE.is_thorough or request.node.get_closest_marker("workers")
    monkeypatch.setattr(helpers.MODE, "is_apart", bool(is_apart))
    if not is_apart:
        helpers.keep_blocks_here(monkeypatch)
        monkeypatch.setattr("nfrx.tools.studies.pools._local_pool", helpers.one_thread)
        monkeypatch.setitem(helpers.ENV, "PATH", WITHOUT_WORKERS)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    """Each test works in its own folder, and whatever it started is ended after it."""
    monkeypatch.chdir(tmp_path)
    yield
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if "resource_tracker" not in " ".join(child.cmdline()):
                child.kill()
