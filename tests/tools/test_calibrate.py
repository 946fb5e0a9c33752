import numpy as np
import pytest

from helpers import (
    cli,
    flags,
    gaussian,
    panel_m,
    phases,
    receive,
    slot,
    spherical,
    strongest,
    strongest_deg,
    towards,
)

SETS = flags(source__layout="channel-time")
RNG = np.random.default_rng(0)
GAINS = 10 ** (RNG.uniform(-3, 3, (64, 1)) / 20) * np.exp(2j * np.pi * RNG.random((64, 1)))


def captured(rng, steering, snr_db, snapshots=64):
    h = GAINS * steering * gaussian(rng, 1, snapshots)
    return h + 10 ** (-snr_db / 20) * gaussian(rng, *h.shape)


def median_error_deg(x, angles_deg, **settings):
    results = receive(x, estimator__paths=1, accumulator__window=1, **settings)
    return np.median(np.abs(np.subtract(strongest_deg(results), angles_deg)))


@pytest.mark.parametrize("behind_a_front_end", [False, True])
def test_calibration_brings_the_angles_back(behind_a_front_end):
    rng, given = np.random.default_rng(0), ["--angle-deg", 80, "--range-m", 2, *SETS]
    beacon = np.array([captured(rng, spherical([80], [2]), 20) for _ in range(32)])
    if behind_a_front_end:
        np.save("w.npy", w := np.array([phases(rng) for _ in beacon]))
        beacon, given = w.conj().mT @ beacon, [*given, "--set=source.weights=w.npy"]
    np.save("known.npy", beacon)
    assert cli("calibrate", "known.npy", *given).status == 0
    angles_deg = rng.uniform(20, 60, 50)
    x = np.hstack([captured(rng, spherical([angle], [4]), 10) for angle in angles_deg])
    assert median_error_deg(x, angles_deg, array__calibration="calibration.npz") < 0.1
    assert median_error_deg(x, angles_deg) > 5


def test_several_places_say_how_a_panels_gains_hold_at_each():
    rng, options = (
        np.random.default_rng(0),
        flags(source__layout="channel-time", array__shape=[8, 8]),
    )
    for azimuth_deg in (60, 90, 120):
        np.save(
            f"at{azimuth_deg}.npy",
            captured(rng, towards(panel_m(8, 8), azimuth_deg, 10, 1), 20, 640),
        )
        options += [f"at{azimuth_deg}.npy", "--azimuth-deg", azimuth_deg]
    done = cli("calibrate", *options, "--elevation-deg", 10, "--range-m", 1)
    assert done.err.count("left out: 0.0") == 3
    x = captured(rng, towards(panel_m(8, 8), 40, -20, 1), 20)
    [path] = strongest(receive(x, array__shape=[8, 8], array__calibration="calibration.npz"))
    assert (path["azimuth_deg"], path["elevation_deg"]) == pytest.approx((40, -20), abs=0.3)


@pytest.mark.parametrize(
    ("fault", "cure"), [("dc", "source.remove_dc"), ("deaf", "channels 5, 6, ")]
)
def test_a_bad_beacon_is_refused(fault, cure):
    rng = np.random.default_rng(0)
    x = captured(rng, spherical([90], [2]), 20, 640)
    if fault == "dc":
        x += 24 * phases(rng, chains=1)
    else:
        x[5:25] = gaussian(rng, 20, 640)
    np.save("known.npy", x)
    done = cli("calibrate", "known.npy", "--angle-deg", 90, "--range-m", 2, *SETS)
    assert (done.status, cure in done.err) == (2, True)


def test_a_few_channels_that_do_not_hear_are_named_and_left_out():
    rng = np.random.default_rng(0)
    x = captured(rng, spherical([90], [2]), 20, 640)
    x[0], x[9] = gaussian(rng, 640), x[9] / 500
    np.save("known.npy", x)
    assert (
        "channels 0, 9 "
        in cli("calibrate", "known.npy", "--angle-deg", 90, "--range-m", 2, *SETS).err
    )
    ratios = np.load("calibration.npz")["gains"] / GAINS[:, 0]
    assert np.flatnonzero(ratios == 0).tolist() == [0, 9]
    np.testing.assert_allclose(ratios[ratios != 0], ratios[1], rtol=0.03)


def test_an_element_that_one_place_hardly_hears_is_kept():
    rng, places = np.random.default_rng(0), [60, 90, 120]
    for angle_deg in places:
        steering = spherical([angle_deg], [2])
        steering[7] *= 0.01 if angle_deg == 90 else 1
        np.save(f"{angle_deg}.npy", captured(rng, steering, 10, 2048))
    angles = [f"--angle-deg={angle_deg}" for angle_deg in places]
    assert (
        cli("calibrate", "60.npy", "90.npy", "120.npy", *angles, "--range-m=2", *SETS).status == 0
    )
    assert abs(np.load("calibration.npz")["gains"][7] / GAINS[7]) > 0.5


def test_a_noise_calibration_removes_an_interferer_and_says_that_it_holds_one():
    rng = np.random.default_rng(0)

    def noise(snapshots):
        return 3 * slot(rng, [120], [1], snr_db=20, snapshots=snapshots).x

    np.save("noise.npy", noise(6400))
    assert "holds a signal" in cli("calibrate", "noise.npy", "--noise", *SETS).err
    x = np.hstack([slot(rng, [40], [4]).h + noise(64) for _ in range(20)])
    assert median_error_deg(x, 40, array__calibration="calibration.npz") < 0.1
    assert median_error_deg(x, 40) > 50
    assert "already exists" in cli("calibrate", "noise.npy", "--noise", *SETS).err
