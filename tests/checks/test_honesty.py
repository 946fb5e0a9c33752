"""Error bars hold, doubts cover the rest, and the holdout follows the NMSE."""

import numpy as np
import pytest

import nfrx
from helpers import (
    MODE,
    OFFSET_HZ,
    WAVELENGTH_M,
    covariance,
    gaussian,
    long_case,
    measured,
    phases,
    receive,
    some_of,
    spherical,
    strongest,
    towards,
)


def any_array(rng):
    """Points, and a direction that they face: a line, a panel, a circle or a cloud."""
    elements, step_m = round(2 ** rng.uniform(1, 6)), rng.uniform(0.2, 1.5) * WAVELENGTH_M
    kind, azimuth_deg, elevation_deg = rng.integers(4), rng.uniform(0, 180), rng.uniform(-70, 70)
    side, count = round(elements**0.5), np.arange(elements)
    if kind == 0 or elements < 4:
        return np.outer(count, [step_m, 0, 0]), azimuth_deg, 0
    if kind == 1:
        return (
            np.transpose([count % side, 0 * count, count // side]) * step_m,
            azimuth_deg,
            elevation_deg,
        )
    if kind == 2:
        turn = np.exp(2j * np.pi * count / elements) * step_m * elements / (2 * np.pi)
        return np.transpose([turn.real, turn.imag, 0 * count]), 2 * azimuth_deg, abs(elevation_deg)
    return rng.random((elements, 3)) * step_m * side, 2 * azimuth_deg, elevation_deg


def test_one_source_is_within_three_error_bars_or_in_doubt():
    rng, honest, doubted = np.random.default_rng(0), [], []
    for _ in range(500 if MODE.is_thorough else 40):
        points_m, azimuth_deg, elevation_deg = any_array(rng)
        array, elements = nfrx.Array(points_m, 28e9), len(points_m)
        place = azimuth_deg, elevation_deg, array.aperture_m / rng.uniform(0.001, 0.9)
        a = towards(points_m - points_m.mean(axis=0), *place)
        w = phases(rng, elements, rng.integers(2, min(elements, 8) + 1))
        y = w.conj().T @ (a * gaussian(rng, 1, 64) + 0.1 * gaussian(rng, elements, 64))
        estimator = nfrx.make_estimator("clkl-ml", array, nfrx.Region(), "auto", model_error_db=-10)
        fit = estimator.estimate(covariance(y), w, 64)
        true_deg = np.degrees(np.arccos(np.prod(np.cos(np.radians(place[:2])))))
        within = np.abs(fit.angle_deg - true_deg) < 3 * fit.angle_std_deg
        honest.append(bool(fit.doubts) or within[fit.power.argmax()])
        doubted.append(bool(fit.doubts))
    assert np.mean(honest) >= 0.99
    assert np.mean(doubted) < 0.7  # many of these arrays are sparse, or have two chains


@pytest.mark.parametrize("method", ["clkl-ml", "pilot-ml"])
def test_moving_echoes_are_sure_and_right_unless_the_chains_phases_are_unknown(method):
    rng, fooled, doubted = np.random.default_rng(0), [], []
    tones = {"source__offset_hz": OFFSET_HZ} if method == "pilot-ml" else {}
    for trial in range(16 if MODE.is_thorough else 4):
        elements, is_calibrated = (8, 16)[trial // 2 % 2], trial % 2
        x_m = (np.arange(elements) - (elements - 1) / 2) * WAVELENGTH_M / 2
        # Echoes whose cosines differ by 1 can look exactly like phase errors, and be doubted.
        angle_deg, doppler = rng.uniform(40, 70) + np.array([0, 40]), rng.uniform(-0.07, 0.07, 2)
        chains = np.exp(2j * np.pi * rng.random((elements, 1)) * (not is_calibrated))
        ramps = np.exp(-2j * np.pi * np.outer([20e-9, 90e-9], OFFSET_HZ * bool(tones)))
        h = [
            chains
            * spherical(angle_deg + 0.02 * n, 50, x_m)
            * [1, 0.5]
            * np.exp(2j * np.pi * doppler * n)
            @ ramps
            for n in range(8)
        ]
        x = h * gaussian(rng, 8, 1, 64) if not tones else np.array(h)
        results = receive(x + 0.2 * gaussian(rng, *x.shape), estimator__method=method, **tones)[4:]
        for result, path in zip(results, strongest(results), strict=True):
            error_deg = np.abs(path["angle_deg"] - angle_deg - 0.02 * result.slot).min()
            is_right = error_deg < min(3 * (path["angle_std_deg"] or np.inf), 5)
            fooled.append(not (is_right or result.doubts))
            doubted += [bool(result.doubts)] * bool(is_calibrated and is_right)
    assert np.mean(fooled) <= 0.05
    assert np.mean(doubted) <= 0.1


def test_a_range_that_the_data_do_not_bound_has_no_bar():
    rng, x_m = np.random.default_rng(0), np.outer(np.arange(8) - 3.5, [WAVELENGTH_M / 2, 0, 0])
    x = towards(x_m, 60, 0, 50) * gaussian(rng, 1, 640) + 0.3 * gaussian(rng, 8, 640)
    assert {path["range_std_m"] for path in strongest(receive(x))} == {None}


def traced(name, rng, slots=3):
    """Slots of each drop's tones at 10 dB, and the angles of its three strongest paths."""
    file = np.load(measured(f"traced/ula_{name}.npz"))
    h = np.tile(
        file["H"] / np.sqrt(np.mean(np.abs(file["H"]) ** 2, (1, 2)))[:, None, None], (slots, 1, 1)
    )
    return h + 0.1**0.5 * gaussian(rng, *h.shape), np.tile(
        file["path_angle_deg"][:, :3], (slots, 1)
    )


def mean_db(levels_db):
    return 10 * np.log10(np.mean([10 ** (x / 10) for x in levels_db if x is not None]))


@pytest.mark.parametrize(
    "name", ["street_los", "room_los", *map(long_case, ["street_blocked", "room_blocked"])]
)
def test_on_traced_channels_the_holdout_is_the_nmse(name):
    results = receive(traced(name, np.random.default_rng(0))[0], accumulator__window=1)
    nmse_db = mean_db(result.nmse_db for result in results)
    assert mean_db(result.holdout_db for result in results) == pytest.approx(nmse_db, abs=2)


def test_in_the_street_the_error_bars_of_a_sure_fit_count_the_misfit():
    within = []
    for name in ("street_los", "street_blocked"):
        x, true_deg = traced(name, np.random.default_rng(0), some_of(3))
        results = receive(x)
        sure = [result for result in results if not result.doubts]
        assert len(sure) > 0.75 * len(results)
        for path, result in zip(strongest(sure), sure, strict=True):
            error_deg = np.nanmin(np.abs(path["angle_deg"] - true_deg[result.slot]))
            within.append(error_deg < 3 * (path["angle_std_deg"] or np.inf))
    assert np.mean(within) >= 0.85


def test_the_holdout_is_not_flattered_by_a_fit_that_explains_anything():
    rng = np.random.default_rng(0)
    x = gaussian(rng, 24, 64, 1) * gaussian(rng, 24, 1, 64) + 0.03 * gaussian(rng, 24, 64, 64)
    w = np.array([phases(rng) for _ in x])
    results = receive(
        w.conj().mT @ x, source__weights=w, accumulator__window=1, reconstructor__method="lmmse"
    )
    assert (
        mean_db(r.residual_db for r in results) < -4 < -1 < mean_db(r.holdout_db for r in results)
    )
