import numpy as np
import pytest

import nfrx
from helpers import ARRAY, phases

m, k = np.mgrid[:64, :8]
WEIGHTS = np.exp(2j * np.pi * (((m + 1) ** 2 * (2 * k + 3) + 7 * m * k**2 + m**3) % 257) / 257) / 8


@pytest.mark.parametrize(
    ("scene", "compressed", "full"),
    [
        (([40], [2], [1], 0.1), (0.01398, 0.04391), (0.005370, 0.01319)),
        (([25, 41, 57], [1.5, 6, 3], [1 / 3] * 3, 0.1), (0.03465, 0.2729), (0.01020, 0.08624)),
        (([30, 50], [2, 10], [0.8, 0.2], 1), (0.09754, 3.876), (0.02891, 0.8922)),
    ],
)
def test_the_bound_matches_the_papers(scene, compressed, full):
    for combiner, expected in ((WEIGHTS, compressed), (np.eye(64), full)):
        bound = nfrx.crb(ARRAY, combiner, *scene, 64)
        assert (bound.angle_deg.mean(), bound.range_m.mean()) == pytest.approx(expected, rel=0.01)


def test_the_median_bound_at_the_defaults():
    rng = np.random.default_rng(0)
    bounds = [
        nfrx.crb(
            ARRAY, phases(rng), rng.uniform(20, 60, 3), rng.uniform(1.06, 21.25, 3), 1 / 3, 0.1, 64
        )
        for _ in range(1000)
    ]
    assert np.median(np.mean(bounds, axis=2), axis=0) == pytest.approx([0.044, 4.4], rel=0.1)


def test_what_cannot_be_seen_has_an_infinite_bound():
    bound = nfrx.crb(ARRAY, WEIGHTS, [30, 50], [np.inf, 3], [1, 0], 0.1, 64)
    assert np.isfinite(bound.angle_deg).tolist() == [True, False]
    assert np.isinf(bound.range_m).all()
