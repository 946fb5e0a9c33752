import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nfrx
from helpers import ARRAY, POSITIONS_M, circle_m, panel_m, spherical, towards


@pytest.mark.parametrize(
    ("angle_deg", "range_m", "model", "phases"),
    [
        (35, 1.2, "exact", [-1.430769118, 1.528803435, 3.085380672]),
        (35, 1.2, "fresnel", [-1.669588700, 1.516448524, -2.905557882]),
        (58, 9, "exact", [-2.835585091, -0.384081002, 1.502009901]),
        (58, 9, "fresnel", [-2.842181230, -0.384402718, 1.508653308]),
    ],
)
def test_phases_match_the_papers(angle_deg, range_m, model, phases):
    steering = ARRAY.steering([angle_deg], [range_m], model=model)
    assert np.angle(steering[[0, 20, 63], 0]) == pytest.approx(phases, abs=1e-6)


@given(st.floats(0, 180), st.floats(0.2, 1000))
def test_steering_is_the_distance_in_the_plane(angle_deg, range_m):
    expected = spherical([angle_deg], [range_m])
    np.testing.assert_allclose(ARRAY.steering([angle_deg], [range_m]), expected, atol=1e-8)


def test_the_far_field_is_a_plane_wave():
    plane = np.exp(1j * np.pi * (np.arange(64) - 31.5) * math.cos(math.radians(40)))
    np.testing.assert_allclose(ARRAY.steering(40, math.inf)[:, 0], plane, atol=1e-12)


@given(st.floats(-180, 360), st.floats(-90, 90), st.floats(0.2, 1000))
def test_steering_is_the_distance_in_space(azimuth_deg, elevation_deg, range_m):
    place, cloud = (azimuth_deg, elevation_deg, range_m), np.random.default_rng(0).random((9, 3))
    for array, points_m in (
        (nfrx.Array.upa(4, 3, 28e9), panel_m(4, 3)),
        (nfrx.Array.uca(5, 0.01, 28e9), circle_m(5, 0.01)),
        (nfrx.Array(0.05 * cloud + 7, 28e9), 0.05 * (cloud - cloud.mean(axis=0))),
    ):
        np.testing.assert_allclose(array.steering_at(*place), towards(points_m, *place), atol=1e-7)


@pytest.mark.parametrize("amplitude", ["uniform", "spherical"])
@pytest.mark.parametrize("model", ["exact", "fresnel"])
def test_slopes_are_derivatives(model, amplitude):
    array = replace(nfrx.Array.upa(8, 8, 28e9), amplitude=amplitude)
    point, h = np.array([[0.9, 0.3, 1.5]]), 1e-7
    steps = h * np.diag([1 / math.cos(0.3), 1, 1])
    for slope, step in zip(array.slopes(point, model=model), steps, strict=True):
        change = np.log(array.at(point + step, model=model) / array.at(point, model=model))
        np.testing.assert_allclose(change / h, slope, atol=1e-4)


@given(st.floats(1, 179), st.floats(0.2, 1000))
def test_a_spherical_wave_falls_as_one_over_the_distance(angle_deg, range_m):
    distance_m = np.abs(range_m * np.exp(1j * np.radians(angle_deg)) - ARRAY.positions_m)
    steering = replace(ARRAY, amplitude="spherical").steering(angle_deg, range_m)[:, 0]
    np.testing.assert_allclose(
        steering / ARRAY.steering(angle_deg, range_m)[:, 0], range_m / distance_m
    )


@pytest.mark.parametrize("tones", [1, 3, 200])
@pytest.mark.parametrize("band_hz", [1e6, 1e9, 2e10])
def test_each_tone_has_its_own_wavelength(band_hz, tones):
    offset_hz, signals = np.linspace(-0.3, 0.7, tones) * band_hz, np.ones((tones, 2)) * [1, 0.5j]
    points = np.array([[0.1, 0, 2.0], [2.0, 0, 0.1]])
    for column, hz in zip(ARRAY.over_tones(points, offset_hz, signals).T, offset_hz, strict=True):
        stretch = 1 + hz / 28e9
        waves = spherical(np.degrees(points[:, 0]), stretch / points[:, 2], POSITIONS_M * stretch)
        np.testing.assert_allclose(column, waves @ signals[0], atol=1e-9)


def test_distances():
    assert ARRAY.rayleigh_distance_m == pytest.approx(21.247790)
    assert ARRAY.ebrd_m([90, 30]) == pytest.approx([2.124779, 2.124779 / 4])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: nfrx.Array.ula(5000, 1e9), "4,096"),
        (lambda: nfrx.Array.ula(8, -1), "carrier_hz"),
        (lambda: nfrx.Array([1, 1], 1e9), "positions_m"),
        (lambda: ARRAY.steering([1, 2], [1, 2, 3]), "2 angles but 3 ranges"),
        (lambda: ARRAY.steering([30], [math.nan]), "NaN"),
        (lambda: ARRAY.steering([30], [1], model="fresnell"), "Did you mean 'fresnel'"),
        (lambda: nfrx.Region((-60, 60), (1, 2)), "90 is broadside"),
        (lambda: nfrx.Region((20, 60), (2, 1)), "range_m"),
    ],
)
def test_bad_geometry_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
