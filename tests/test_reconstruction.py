import subprocess
import sys

import numpy as np
import pytest
from scipy.linalg import sqrtm

import nfrx
from helpers import ARRAY, slot, spherical

FIT = nfrx.Fit(np.array([30.0, 45.0]), np.array([2.0, 8.0]), np.array([0.5, 0.5]), 0.1)
SLOT = slot(np.random.default_rng(0), FIT.angle_deg, FIT.range_m)
A = spherical(FIT.angle_deg, FIT.range_m)


def test_ls_whitens_data_and_combiner_together():
    t = np.linalg.inv(sqrtm(SLOT.w.conj().T @ SLOT.w))
    expected = A @ np.linalg.pinv(t @ SLOT.w.conj().T @ A) @ t @ SLOT.y
    np.testing.assert_allclose(nfrx.reconstruct(ARRAY, FIT, SLOT.y, SLOT.w), expected, atol=1e-8)


def test_lmmse_is_the_conditional_mean():
    prior, w = A @ np.diag(FIT.power) @ A.conj().T, SLOT.w
    expected = prior @ w @ np.linalg.solve(w.conj().T @ (prior + 0.1 * np.eye(64)) @ w, SLOT.y)
    np.testing.assert_allclose(
        nfrx.reconstruct(ARRAY, FIT, SLOT.y, w, "lmmse"), expected, atol=1e-8
    )


def test_coinciding_paths_and_no_paths_are_harmless():
    twice = nfrx.Fit(np.full(2, 30.0), np.full(2, 2.0), np.ones(2), 0.0)
    none = nfrx.Fit(np.empty(0), np.empty(0), np.empty(0), 0.1)
    for method in ("ls", "lmmse"):
        assert np.abs(nfrx.reconstruct(ARRAY, twice, SLOT.y, SLOT.w, method)).max() < 10
        assert not nfrx.reconstruct(ARRAY, none, SLOT.y, SLOT.w, method).any()


def test_transposed_samples_are_refused():
    with pytest.raises(ValueError, match="chains × snapshots"):
        nfrx.reconstruct(ARRAY, FIT, SLOT.y.T, SLOT.w)


def test_metrics():
    assert nfrx.nmse_db(1.1 * SLOT.h, SLOT.h) == pytest.approx(-20)
    truth = nfrx.Fit(np.array([44.0, 80.0, 31.0]), np.array([7.0, 1.0, 2.5]), np.ones(3), 0.1)
    errors = nfrx.path_errors(FIT, truth)
    assert (errors.angle_deg.tolist(), errors.range_m.tolist()) == ([-1, 1], [-0.5, 1])


def test_the_maths_imports_no_runtime():
    code = "import sys, nfrx; nfrx.Tracker, nfrx.reconstruct, nfrx.crb; print('zmq' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
