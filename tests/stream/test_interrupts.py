"""Ctrl-C in a program of the user's, and nfrx beside other users of numba."""

import subprocess
import sys

import numba
import pytest
from numba.core.codegen import JITCodeLibrary

from helpers import ENV, some_of
from nfrx.kernels.shortcuts import known_options, linking_once

INTERRUPTED = """
import collections, logging, signal, subprocess, sys
import numpy as np
import nfrx
from helpers import ARRAY, OFFSET_HZ, echoes_at, gaussian, named, phases, scatterers

logging.disable()
rng = np.random.default_rng(0)
x = echoes_at(0, *scatterers(rng, 3)) + 0.3 * gaussian(rng, 20, 64, 64)
settings = named(source__offset_hz=OFFSET_HZ, estimator__method="pilot-ml")


def receive():
    for method in ("pilot-ml", "clkl-ml"):
        list(nfrx.receive(x[:3], settings | {"estimator.method": method}))


def track(tracker=nfrx.Tracker(nfrx.make_estimator("pilot-ml", ARRAY, nfrx.Region(), "auto"))):
    for slot in x:
        w = phases(rng)
        tracker.update_from_pilots(w.conj().T @ slot, w, OFFSET_HZ)


work, endings = globals()[sys.argv[1]], collections.Counter()
work()
signal.signal(signal.SIGINT, signal.default_int_handler)
send = subprocess.Popen(
    ["sh", "-c", 'while read wait; do sleep "$wait"; kill -INT "$PPID"; done'], stdin=-1, text=True
)
for wait_s in rng.uniform(0, 0.06, int(sys.argv[2])):
    try:
        print(f"{wait_s:.4f}", file=send.stdin, flush=True)
        for _ in range(200):
            work()
    except BaseException as error:
        endings[type(error).__name__] += 1
send.communicate()
print(dict(endings))
"""


@pytest.mark.parametrize("work", ["receive", "track"])
def test_an_interrupt_at_any_moment_is_a_keyboard_interrupt(work):
    command = [sys.executable, "-c", INTERRUPTED, work, str(count := some_of(200))]
    done = subprocess.run(command, env=ENV, capture_output=True, text=True)
    assert done.stdout.strip() == str({"KeyboardInterrupt": count}), done.stderr


def test_another_program_can_compile_a_function_that_has_no_module():
    import nfrx.kernels.compiler  # noqa: F401

    exec("def double(x): return 2 * x", made := {})
    assert numba.njit(made["double"])(21) == 42


def test_without_a_private_hook_of_numbas_the_options_are_those_of_plain_njit(monkeypatch):
    assert all("pipeline_class" in options for options in linking_once())
    monkeypatch.delattr(JITCodeLibrary.__base__, "_finalize_final_module")
    assert linking_once() == ({}, {})
    assert known_options(no_such_option=True) == {}
