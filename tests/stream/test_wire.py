from contextlib import suppress

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from nfrx.batch import Batch, coalesced
from nfrx.captures.live.frames import FrameStream
from nfrx.envelope import End, Skip
from nfrx.fit import Fit
from nfrx.messages import Combined, Paths, Snapshots
from nfrx.stream.sockets.wire import FrameError, decode, decode_item, encode

KINDS = {"snapshots": Snapshots, "end": End}
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text()
    | st.binary(),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3)
    ),
    max_leaves=6,
)


def frame():
    samples = {"dtype": "<c8", "shape": [2, 3], "data": np.arange(6, dtype="<c8").tobytes()}
    return {"v": 1, "kind": "snapshots", "slot": 17, "arrays": {"samples": samples}}


def test_the_frame_is_the_documented_map():
    samples = np.arange(6, dtype=">c8").reshape(2, 3).copy(order="F")
    assert msgpack.unpackb(encode(Snapshots(slot=17, samples=samples))) == frame() | {"meta": {}}


def test_unknown_keys_are_ignored():
    message = decode(msgpack.packb(frame() | {"later": 1, 7: 8, "meta": {"gain": 2}}), KINDS)
    assert (message.slot, message.samples.tolist()) == (17, [[0, 1, 2], [3, 4, 5]])
    assert isinstance(decode(msgpack.packb({"v": 1, "kind": "end"}), KINDS), End)


@given(
    hnp.arrays(
        st.sampled_from(["<c8", ">c16", "<f4", "<i2"]),
        hnp.array_shapes(min_dims=2, max_dims=2, min_side=0),
    )
)
def test_arrays_survive_the_wire(samples):
    back = decode(encode(Snapshots(slot=1, samples=samples.T)), KINDS)
    np.testing.assert_array_equal(back.samples, samples.T)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"v": 2}, "version"),
        ({"v": True}, "version"),
        ({"kind": "paths"}, "kind"),
        ({"slot": -1}, "slot"),
        ({"time": float("nan")}, "time"),
        ({"arrays": {}}, "lacks samples"),
        ({"arrays": {"samples": {"dtype": "|O", "shape": [1, 1], "data": bytes(8)}}}, "dtype"),
        ({"arrays": {"samples": {"dtype": "<c8", "shape": [1, 1], "data": bytes(16)}}}, "size"),
        ({"arrays": {"samples": {"dtype": "<c8", "shape": [1], "data": bytes(8)}}}, "shape"),
        ({"padding": bytes(2**26)}, "too large"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_frames_are_named(change, cause):
    with pytest.raises(FrameError, match=cause):
        decode(msgpack.packb(frame() | change), KINDS)


def survives(data):
    with suppress(FrameError, EOFError):
        assert all(chunk.samples.shape[0] == 2 for chunk in FrameStream(2, 2).chunks(data))


@given(
    st.sampled_from(
        [
            "v",
            "kind",
            "slot",
            "time",
            "meta",
            "arrays",
            "samples",
            "weights",
            "dtype",
            "shape",
            "data",
        ]
    ),
    VALUES,
)
def test_any_value_in_any_field_is_used_or_refused(key, value):
    top = frame()
    homes = dict.fromkeys(["dtype", "shape", "data"], top["arrays"]["samples"])
    (homes | dict.fromkeys(["samples", "weights"], top["arrays"])).get(key, top)[key] = value
    survives(msgpack.packb(top))


@given(st.integers(0, 130), st.integers(0, 8), st.binary(max_size=8))
def test_damaged_bytes_are_used_or_refused(at, cut, junk):
    data = msgpack.packb(frame())
    survives(data[:at] + junk + data[at + cut :])


def test_messages_check_their_shapes():
    with pytest.raises(ValueError, match="weights is M×K"):
        Combined(slot=0, samples=np.ones((8, 64)), weights=np.ones((8, 64)))


@given(st.lists(st.tuples(st.integers(0, 2), st.booleans(), st.booleans()), min_size=1, max_size=5))
def test_a_batchs_frame_brings_what_a_frame_for_each_slot_would(forms):
    messages = []
    for slot, (count, weak, skipped) in enumerate(forms):
        paths = np.arange(count) + slot, np.ones(count), np.ones(count), 0.1
        weak_paths = Fit(*paths) if weak else None
        fit = Paths(*paths, slot=slot, method="m", weak_paths=weak_paths, doubts={"a": "b"})
        messages.append(Skip(slot=slot) if skipped else fit)
    kinds = {"paths": Paths, "skip": Skip}
    items = coalesced((x if type(x) is Skip else Batch.of(x) for x in messages), 2**20)
    arrived = [decode_item(encode(item), kinds, is_private=True) for item in items]
    bundled = [one for item in arrived for one in ([item] if type(item) is Skip else item)]
    assert repr(bundled) == repr([decode(encode(one), kinds) for one in messages]) == repr(messages)
