"""Files with headers among their samples: KrakenSDR, GNU Radio's File Meta Sink, and WAV."""

import shutil
import struct
import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.io import wavfile

import nfrx
from helpers import system_python
from nfrx.captures.formats.files import open_capture

X = (np.arange(120).reshape(3, 40) * (1 + 2j)).astype("<c8")


def opened(content):
    Path("capture").write_bytes(content)
    return open_capture([Path("capture")])


def everything(capture):
    return np.hstack([capture.read(*stretch) for stretch in capture.stretches])


def kraken(x, number, kind=0, aligned=1, overdriven=0):
    head = np.zeros(256, "<u4")
    head[[0, 1, 7, 10, 14]] = 0x2BF7B95A, kind, len(x), 433_000_000, 2_400_000
    head[[16, 21, 26, 59, 60]] = x.shape[1], number, overdriven, aligned, aligned
    return head.tobytes() + x.tobytes()


def file_meta(x, position):
    data = x.T.tobytes()
    fields = {
        b"strt": struct.pack(">BQ", 11, 150),
        b"bytes": struct.pack(">BQ", 11, len(data)),
        b"cplx": b"\0",
        b"type": struct.pack(">Bi", 3, 5),
        b"size": struct.pack(">Bi", 3, 8 * len(x)),
        b"rx_time": struct.pack(">BIBQBd", 12, 2, 11, 5, 4, position / 1e6),
        b"rx_rate": struct.pack(">Bd", 4, 1e6),
        b"version": struct.pack(">Bi", 3, 0),
    }
    pairs = (b"\x09\x07\x02" + struct.pack(">H", len(k)) + k + v for k, v in fields.items())
    return b"".join(pairs) + b"\x06\x06" + data


def wav(x):
    wavfile.write("x.wav", 8000, x)
    return Path("x.wav").read_bytes()


@given(st.sets(st.integers(0, 9), min_size=1), st.sampled_from(["kraken", "file_meta"]))
def test_frames_that_are_missing_are_gaps(kept, kind):
    assume(kind == "kraken" or len(kept) < 3 or 1 in np.diff(sorted(kept)))  # or see below
    frames = [(X[:, 4 * n : 4 * n + 4], n) for n in sorted(kept)]
    capture = opened(
        b"".join(kraken(x, n) if kind == "kraken" else file_meta(x, 4 * n) for x, n in frames)
    )
    np.testing.assert_array_equal(everything(capture), np.hstack([x for x, _ in frames]))
    starts = [4 * (n - min(kept)) for n in sorted(kept) if n - 1 not in kept]
    assert [stretch.position for stretch in capture.stretches] == starts


def test_times_that_all_run_slow_are_a_relative_rate_and_are_named():
    capture = opened(b"".join(file_meta(X[:, n : n + 10], 4 * n) for n in range(0, 40, 10)))
    assert (capture.stretches, capture.sample_rate_hz) == ([(0, 40)], 250e3)
    assert capture.warnings.keys() == {"relative_rate"}


def test_a_tag_starts_a_segment_and_is_no_gap():
    times = [0, 0, 0, 30]  # the last is the radio's own
    capture = opened(
        b"".join(file_meta(X[:, 10 * n : 10 * n + 10], t) for n, t in enumerate(times))
    )
    assert capture.stretches == [(0, 40)]


def test_files_of_one_channel_are_aligned_by_their_times():
    for channel, late in enumerate([0, 7, 0]):
        Path(f"ch{channel}.dat").write_bytes(file_meta(X[[channel], late:], late))
    np.testing.assert_array_equal(everything(open_capture([Path("ch*")])), X[:, 7:])


def test_kraken_frames_for_calibration_or_before_it_are_left_out():
    capture = opened(kraken(-X, 0, aligned=0) + kraken(2 * X, 1, kind=3) + kraken(X, 2))
    np.testing.assert_array_equal(everything(capture), X)
    assert (capture.carrier_hz, capture.sample_rate_hz) == (433e6, 2.4e6)
    assert capture.warnings.keys() == {"unaligned_frames"}


def test_krakens_overdriven_frames_are_counted():
    capture = opened(kraken(X, 0, overdriven=0b100) + kraken(X, 1) + kraken(X, 2, overdriven=1))
    assert "in 2 frames" in capture.warnings["overdriven_frames"]


def test_a_file_meta_recording_of_gnu_radio_3_8_is_read():
    old = file_meta(X, 0).replace(b"\x09\x07\x02\x00", b"\x07\x07\x02\x00")
    np.testing.assert_array_equal(everything(opened(old)), X)


@pytest.mark.skipif(not shutil.which("grcc"), reason="GNU Radio is not installed")
@pytest.mark.parametrize("detached", [False, True])
def test_the_real_file_meta_sink(detached):
    script = f"""if True:
        from gnuradio import blocks, gr
        import pmt
        source = blocks.vector_source_c({X.T.ravel().tolist()}, False, 3)
        sink = blocks.file_meta_sink(
            24, "x.dat", 1e6, 1, blocks.GR_FILE_FLOAT, True, 16, pmt.make_dict(), {detached}
        )
        graph = gr.top_block()
        graph.connect(source, sink)
        graph.run()
        sink.close()
    """
    subprocess.run([*system_python(), "-c", script], check=True)
    capture = open_capture([Path("x.dat")])
    assert (len(capture.stretches), capture.sample_rate_hz, capture.warnings) == (1, 1e6, {})
    np.testing.assert_array_equal(everything(capture), X)


@given(st.sampled_from(["u1", "i2", "i4", "f4", "f8"]), st.integers(2, 5), st.integers(1, 9))
def test_wav_samples_are_scaled_to_one(dtype, channels, length):
    levels = np.resize([-1, 0, 0.5], (length, channels))
    full = 1 if "f" in dtype else 2 ** (8 * int(dtype[1]) - 1)
    capture = opened(wav(((levels + (dtype == "u1")) * full).astype(dtype)))
    assert (everything(capture).T.tolist(), capture.sample_rate_hz) == (levels.tolist(), 8000)


@given(
    st.sampled_from(["kraken", "file_meta", "wav"]),
    st.lists(st.tuples(st.integers(0, 260), st.binary(min_size=1, max_size=4)), max_size=3),
    st.integers(1, 2400),
)
def test_damaged_files_are_used_or_refused(kind, damage, length):
    whole = {
        "kraken": kraken(X[:, :4], 0) + kraken(X[:, :4], 1),
        "file_meta": file_meta(X[:, :2], 0) + file_meta(X[:, :2], 2),
        "wav": wav(X.real.T.astype("i2")),
    }
    content = bytearray(whole[kind])
    for at, junk in damage:
        content[at : at + len(junk)] = junk
    with suppress(nfrx.InputError):
        capture = opened(content[:length])
        assert not capture.length or everything(capture).shape == (capture.channels, capture.length)
