"""Audio files as recorders really leave them."""

import struct
from pathlib import Path

import numpy as np
import pytest
import soundfile

from nfrx.captures.formats.files import open_capture

X = np.random.default_rng(0).integers(-3000, 3000, (20_000, 2)) / 2**15
AUXI = b"auxi" + struct.pack("<I32xI", 36, 7_100_000)


def written(format, subtype="PCM_16"):
    soundfile.write("sound", X, 8000, subtype, format=format)
    return bytearray(Path("sound").read_bytes())


def opened(content):
    Path("sound").write_bytes(content)
    return open_capture([Path("sound")])


def assert_holds(capture, frames, warnings):
    assert (capture.length, list(capture.warnings)) == (frames, warnings)
    np.testing.assert_array_equal(capture.read(0, frames).T, X[:frames])


@pytest.mark.parametrize("format", ["WAV", "RF64", "W64", "AIFF", "CAF", "FLAC", "AU", "NIST"])
def test_a_whole_file_has_no_warning(format):
    assert_holds(opened(written(format)), len(X), [])


@pytest.mark.parametrize("format", ["WAV", "RF64", "W64", "AIFF", "FLAC", "AU"])
def test_a_cut_file_gives_the_frames_before_the_cut(format):
    whole = written(format)
    capture = opened(whole[: len(whole) * 7 // 10])
    assert 0.5 * len(X) < capture.length <= 0.7 * len(X)
    assert_holds(capture, capture.length, ["cut_files"])


@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT"])
@pytest.mark.parametrize("format", ["WAV", "RF64", "AIFF", "CAF"])
def test_a_file_that_was_never_closed_gives_all_its_frames(format, subtype):
    with soundfile.SoundFile("open", "w", 8000, 2, subtype, format=format) as sound:
        sound.write(X)
        sound.flush()
        content = Path("open").read_bytes()
    assert_holds(opened(content), len(X), ["cut_files"])


def test_a_flac_file_may_have_a_tag_and_need_not_state_its_length():
    flac = written("FLAC")
    flac[22:26] = bytes(4)
    assert_holds(opened(b"ID3\4\0\0\0\0\1\0" + bytes(128) + flac), len(X), [])


def test_a_wav_file_past_4_gib_is_read_to_its_end():
    with open("long.wav", "wb") as file:  # it is sparse
        file.write(written("WAV"))
        file.seek(44 + 2**32 + 4 * len(X) - 4)
        file.write(struct.pack("<hh", 2**14, 0))
    capture = open_capture([Path("long.wav")])
    assert (capture.length, list(capture.warnings)) == (2**30 + len(X), ["cut_files"])
    assert capture.read(capture.length - 1, 1).ravel().tolist() == [0.5, 0]


@pytest.mark.parametrize("format", ["WAV", "RF64"])
@pytest.mark.parametrize("comes_first", [True, False])
def test_an_auxi_chunk_makes_it_i_and_q_wherever_it_stands(format, comes_first):
    content = written(format)
    place = content.index(b"data") if comes_first else len(content)
    content[place:place] = AUXI
    capture = opened(content)
    assert (capture.channels, capture.length, capture.carrier_hz) == (1, len(X), 7.1e6)
