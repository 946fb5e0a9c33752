"""Wide signals with no pilots."""

import numpy as np
import pytest
from scipy import signal
from scipy.io import wavfile

import nfrx
from helpers import (
    POSITIONS_M,
    cli,
    error_db,
    gaussian,
    long_case,
    paths_of,
    phases,
    receive,
    some_of,
    spherical,
    stream,
    strongest,
)


@pytest.mark.parametrize("snapshots", [64, long_case(128)])
def test_three_paths_over_a_tenth_of_the_carrier(snapshots):
    rng, stretches, gaps_db = np.random.default_rng(0), 1 + 0.1 * np.fft.fftfreq(snapshots), []
    wide = {"source__sample_rate_hz": 2.8e9, "source__snapshots": snapshots}
    for _ in range(some_of(9)):
        angle_deg, range_m = rng.uniform(20, 60, 3), rng.uniform(1.06, 21.25, 3)
        a = np.array([spherical(angle_deg, range_m * s, POSITIONS_M * s) for s in stretches])
        h = a @ gaussian(rng, snapshots, 3, 1) / 3**0.5  # bin by bin
        w = np.linalg.qr(phases(rng))[0]
        y, d = w.conj().T @ (h + 0.1 * gaussian(rng, *h.shape)), w.conj().T @ a
        best = a @ np.linalg.solve(d.conj().mT @ d + 0.03 * np.eye(3), d.conj().mT @ y)
        [result] = receive(np.fft.ifft(y[..., 0].T), source__weights=w, **wide)
        gaps_db.append(error_db(np.fft.fft(result.channel), h[..., 0].T) - error_db(best, h))
    assert np.mean(gaps_db) < 0.5


def test_a_rate_that_does_not_matter_changes_nothing():
    assert paths_of(receive(stream(), source__sample_rate_hz=1e6)) == paths_of(receive(stream()))


def test_a_band_keeps_one_of_two_signals():
    rng, time = np.random.default_rng(0), np.arange(256)
    x = 0.1 * gaussian(rng, 64, 256)
    for angle_deg, cycles in ((40, 0.31), (100, -0.2)):
        stretch = 1 + cycles / 10
        x += spherical([angle_deg], [3 * stretch], POSITIONS_M * stretch) * np.exp(
            2j * np.pi * cycles * time
        )
    wide = {"source__sample_rate_hz": 2.8e9, "source__snapshots": 256}
    [[path]] = paths_of(receive(x, source__band_hz=[28.8e9, 28.95e9], **wide))
    assert path["angle_deg"] == pytest.approx(40, abs=0.1)
    with pytest.raises(nfrx.InputError, match="within that"):
        receive(x, source__band_hz=[30e9, 31e9], **wide)


@pytest.mark.parametrize(("rate_hz", "angle_deg"), [(16_000, 40), (48_000, 110)])
def test_twelve_microphones_place_a_noise_source(rate_hz, angle_deg):
    rng, x_m = np.random.default_rng(0), 0.04 * (np.arange(12) - 5.5)
    distance_m = np.abs(np.exp(1j * np.radians(angle_deg)) - x_m)[:, None]
    hz = np.fft.rfftfreq(rate_hz // 2, 1 / rate_hz)
    spectrum = gaussian(rng, len(hz)) * (hz > 300) * (hz < 4000)
    sound = np.fft.irfft(spectrum * np.exp(-2j * np.pi * hz * distance_m / 343) / distance_m)
    sound = sound / sound.std() + 0.1 * rng.standard_normal(sound.shape)
    wavfile.write("room.wav", rate_hz, (3000 * sound.T).astype(np.int16))
    with pytest.raises(nfrx.InputError, match="where its sensors are"):
        nfrx.Flowgraph.load("capture", {"source.path": "room.wav"})
    done = cli("replay", "room.wav", "--set=array.spacing_m=0.04", "--jsonl", "-")
    for path in strongest(done.records):
        assert path["angle_deg"] == pytest.approx(angle_deg, abs=0.5)
        assert path["range_m"] == pytest.approx(1, rel=0.1)


def test_the_squint_within_a_sub_band_makes_no_second_path():
    rng, x_m = np.random.default_rng(0), (np.arange(8)[:, None] - 3.5) * 0.04
    frequency_hz = np.fft.rfftfreq(2**15, 1 / 16_000)
    band = signal.butter(4, [300, 3400], "band", fs=16_000)
    spectrum = np.fft.rfft(signal.lfilter(*band, rng.normal(size=2**15)))
    x = np.fft.irfft(
        spectrum * np.exp(-2j * np.pi * frequency_hz * np.hypot(0.5 - x_m, 0.87) / 343)
    )
    settings = {"array.spacing_m": 0.04, "array.speed_m_s": 343, "source.sample_rate_hz": 16_000}
    for result in nfrx.receive(x + 0.03 * rng.normal(size=x.shape), settings):
        found = [path["angle_deg"] for path in result.paths + result.weak_paths]
        assert found == pytest.approx([60], abs=0.5)


def test_a_weak_source_that_is_above_the_squint_stays():
    rng, x_m = np.random.default_rng(0), (np.arange(8)[:, None] - 3.5) * 0.04
    delay_s = x_m * np.cos(np.radians([60, 120])) / 343
    steering = np.exp(2j * np.pi * np.fft.rfftfreq(4096, 1 / 16_000)[:, None, None] * delay_s)
    x = np.fft.irfft((steering * [1, 0.15] @ gaussian(rng, 2049, 2, 1))[..., 0].T, norm="ortho")
    settings = {"array.spacing_m": 0.04, "array.speed_m_s": 343, "source.sample_rate_hz": 16_000}
    *_, last = nfrx.receive(x + 0.03 * rng.normal(size=x.shape), settings)
    assert max(last.weak_paths, key=lambda x: x["power"])["angle_deg"] == pytest.approx(120, abs=1)


def test_sub_bands_that_show_the_same_gains_do_not_vouch_for_each_other():
    rng = np.random.default_rng(0)
    h = np.exp(2j * np.pi * rng.random((6, 64, 1)))  # as from an array that is not calibrated
    x = h * gaussian(rng, 6, 1, 96) + 0.01 * gaussian(rng, 6, 64, 96)
    wide = {"source__sample_rate_hz": 300e6, "source__snapshots": 96, "accumulator__window": 1}
    assert all(result.doubts for result in receive(x, **wide))
