"""The NMSE that the receiver expects, held against the one that it has."""

import numpy as np
import pytest

from helpers import OFFSET_HZ, echoes_at, error_db, gaussian, receive, scatterers, slot, stream

PILOTS = {"source__offset_hz": OFFSET_HZ, "estimator__method": "pilot-ml"}


def optimism_db(h, x, **settings):
    results = receive(x, **settings)[len(h) // 2 :]
    return np.mean([error_db(r.channel, h[r.slot]) - r.expected_nmse_db for r in results])


@pytest.mark.parametrize(("paths", "snr_db"), [(4, 0), (4, 25), (200, 10)])
def test_with_pilots_it_is_near_the_true_one(paths, snr_db):
    rng = np.random.default_rng(0)
    scene = scatterers(rng, paths, 0.03)
    h = np.array([echoes_at(n, *scene) for n in range(16)])
    x = h + 10 ** (-snr_db / 20) * gaussian(rng, *h.shape)
    assert abs(optimism_db(h, x, **PILOTS)) < 2.5


@pytest.mark.parametrize("snr_db", [0, 25])
@pytest.mark.parametrize("method", ["ls", "auto"])
def test_with_unknown_symbols_it_is_near_the_true_one(method, snr_db):
    rng = np.random.default_rng(0)
    slots = [slot(rng, [50, 100], [2, 5], snr_db) for _ in range(16)]
    h, x = np.array([each.h for each in slots]), np.array([each.x for each in slots])
    assert abs(optimism_db(h, x, reconstructor__method=method)) < 1


def test_a_method_that_cannot_tell_expects_nothing():
    results = receive(stream(2), estimator__method="p-somp", estimator__paths=1)
    assert [result.expected_nmse_db for result in results] == [None, None]
