import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st

import nfrx
from helpers import POSITIONS_M, measured, run, stream, strongest_deg
from nfrx.captures.capture import Stretch
from nfrx.captures.formats.files import open_capture
from nfrx.captures.slots import FileSlots

WIDTHS = [
    f"{kind}_{order}"
    for kind in ("f32", "f64", "i32", "i16", "u32", "u16")
    for order in ("le", "be")
]
DATATYPES = [field + width for field in "rc" for width in [*WIDTHS, "i8", "u8"]]
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["point", "name", "array", "calibration"]), inner)
    ),
    max_leaves=6,
)


def write(data, captures=None, **header):
    fields = {"datatype": "cf32_le", "version": "1.2.0", "num_channels": 2} | header
    meta = {
        "global": {f"core:{key}": value for key, value in fields.items()},
        "captures": [
            {f"core:{k}": v for k, v in c.items()} for c in captures or [{"sample_start": 0}]
        ],
        "annotations": [],
    }
    Path("x.sigmf-meta").write_text(json.dumps(meta, indent=1))
    Path("x.sigmf-data").write_bytes(data)
    return meta


def opened():
    return open_capture([Path("x.sigmf-meta")])


def everything(capture):
    return np.hstack([capture.read(*stretch) for stretch in capture.stretches])


@pytest.mark.parametrize("datatype", DATATYPES)
def test_every_datatype_reads_as_the_sigmf_package_reads_it(datatype):
    rng, code = np.random.default_rng(0), datatype[1:].split("_")[0]
    part = f"{'>' if datatype.endswith('be') else '<'}{code[0]}{int(code[1:]) // 8}"
    write(
        rng.standard_normal(64).astype(part).tobytes() if "f" in code else rng.bytes(256),
        datatype=datatype,
    )
    expected = sigmf.fromfile("x.sigmf-meta").read_samples().T
    np.testing.assert_allclose(everything(opened()), expected, atol=1e-6)


def test_the_logo_reads_as_the_sigmf_package_reads_it():
    path = measured("sigmf_logo/sigmf_logo.sigmf-meta")
    np.testing.assert_array_equal(
        everything(open_capture([path])), sigmf.fromfile(path).read_samples().T
    )


@given(
    st.lists(
        st.tuples(st.integers(1, 12), st.integers(0, 9), st.sampled_from([0, 0, 1, 7])),
        min_size=1,
        max_size=5,
    ),
    st.integers(0, 9),
    st.integers(0, 99),
)
def test_headers_are_passed_over_and_no_slot_spans_a_gap(segments, trailing, offset):
    data, captures, kept, position = b"", [], [], 1000
    for length, header_bytes, lost in segments:
        position += lost
        captures.append(
            {
                "sample_start": offset + len(kept),
                "header_bytes": header_bytes,
                "global_index": position,
            }
        )
        kept += range(position, position := position + length)
        data += b"\xff" * header_bytes + np.repeat(kept[-length:], 2).astype("<c8").tobytes()
    write(data + b"\xff" * trailing, captures, trailing_bytes=trailing, offset=offset)
    capture = opened()
    assert everything(capture).tolist() == [kept, kept]
    assert len(capture.stretches) == 1 + sum(lost > 0 for _, _, lost in segments[1:])
    slots = FileSlots(capture, 4)
    assert slots.count == sum(length // 4 for _, length in capture.stretches)
    assert all((np.diff(slots.read(index, 1)[1]) == 1).all() for index in range(slots.count))


def test_a_retune_is_a_break_and_a_cut_file_keeps_its_whole_snapshots():
    write(
        bytes(16 * 10 + 3),
        [{"sample_start": 0, "frequency": 1e9}, {"sample_start": 4, "frequency": 2e9}],
    )
    assert opened().stretches == [Stretch(0, 4), Stretch(4, 6)]
    assert opened().warnings.keys() == {"retunes", "cut_files"}


def edit(meta):
    Path("x.sigmf-meta").write_text(json.dumps(meta))


def test_a_phase_offset_is_taken_out_and_calibration_segments_are_left_out():
    meta = write(np.ones(8, "<c8").tobytes(), [{"sample_start": 0}, {"sample_start": 3}])
    meta["captures"][0]["spatial:phase_offset"] = 90
    meta["captures"][1]["spatial:calibration"] = {"caltype": "tone"}
    meta["global"]["core:extensions"] = [{"name": "mine", "version": "1", "optional": False}]
    edit(meta)
    np.testing.assert_allclose(everything(opened()), np.full((2, 3), -1j), atol=1e-6)
    assert opened().warnings.keys() == {"calibration_segments", "unread_extensions"}


@pytest.mark.parametrize(
    ("seconds", "gaps"),
    [([0, 1, 2, 3], 3), ([0, 0.012, 0.019, 0.031], 0), ([0, 0.01, 0.5, 0.51], 1)],
)
def test_gaps_show_in_the_clock_unless_it_only_jitters(seconds, gaps):
    captures = [
        {
            "sample_start": 10 * n,
            "datetime": f"2020-01-01T00:00:{s:09.6f}Z",
            "frequency": 1e9 + n / 1e3,
        }
        for n, s in enumerate(seconds)
    ]
    write(bytes(16 * 40), captures, sample_rate=1000)
    assert (len(opened().stretches) - 1, opened().warnings) == (gaps, {})


def test_members_of_a_collection_are_aligned_and_keep_their_own_geometry():
    def collect(second_rate_hz):
        for name, first, rate_hz, y in (("a", 100, 1e6, 0.0), ("b", 103, second_rate_hz, 0.5)):
            data = np.arange(first, first + 10, dtype="<c8").tobytes()
            meta = write(data, [{"global_index": first}], num_channels=1, sample_rate=rate_hz)
            meta["captures"][0]["spatial:element_geometry"] = [{"point": [0, y, 0]}]
            Path(f"{name}.sigmf-meta").write_text(json.dumps(meta))
            Path("x.sigmf-data").replace(f"{name}.sigmf-data")
        members = {"core:streams": [["a", ""], ["b", ""]]}
        members["spatial:element_geometry"] = [{"point": [0, y, 0]} for y in (0, 9)]
        Path("c.sigmf-collection").write_text(json.dumps({"collection": members}))
        return open_capture([Path("c.sigmf-collection")])

    assert everything(collect(1e6)).tolist() == [list(range(103, 110))] * 2
    assert collect(1e6).points_m[:, 1].tolist() == [0, 0.5]
    with pytest.raises(nfrx.InputError, match="rate"):
        collect(2e6)


def test_a_dataset_must_lie_beside_its_metadata():
    write(bytes(16), dataset="foreign.bin")
    np.arange(4, dtype="<c8").tofile("foreign.bin")
    assert everything(opened()).tolist() == [[0, 2], [1, 3]]
    write(bytes(16), dataset="../foreign.bin")
    with pytest.raises(nfrx.InputError, match="outside its folder"):
        opened()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_metadata_as_people_save_it(encoding):
    write(np.arange(4, dtype="<c8").tobytes(), datatype="CF32_LE")
    text = Path("x.sigmf-meta").read_text().replace("\n", "\r\n")
    Path("x.sigmf-meta").write_bytes(text.encode(encoding))
    Path("x.sigmf-data").rename("X.SIGMF-DATA")
    assert everything(opened()).tolist() == [[0, 2], [1, 3]]


def test_geometry_and_carrier_come_from_the_metadata():
    order = np.random.default_rng(0).permutation(64)
    meta = write(
        stream(2)[order].T.tobytes(), [{"sample_start": 0, "frequency": 28e9}], num_channels=64
    )
    meta["captures"][0]["spatial:element_geometry"] = [
        {"point": [0.1, y + 3, 0]} for y in POSITIONS_M[order]
    ]
    edit(meta)
    assert strongest_deg(run("capture", {"source.path": "x"})[0]) == pytest.approx(
        [50, 55], abs=0.05
    )


def test_a_recording_cannot_choose_code_or_files():
    meta = write(bytes(16 * 64))
    meta["global"]["nfrx:settings"] = {
        "meter": {"block": "os:abort"},
        "run": {"force": True, "seed": 3},
    }
    edit(meta)
    assert {name: table for name, table in opened().settings.items() if table} == {
        "run": {"seed": 3},
        "array": {"amplitude": "uniform"},
        "estimator": {"gains": "fixed", "refit_slots": 1},
    }


KEYS = [
    "datatype",
    "num_channels",
    "offset",
    "trailing_bytes",
    "dataset",
    "sample_start",
    "global_index",
    "header_bytes",
    "frequency",
    "datetime",
    "sample_rate",
    "extensions",
]
OURS = ["version", "snapshots", "first_slot", "weights", "settings", "offset_hz"]


def survives():
    with suppress(nfrx.InputError):
        capture = opened()
        assert not capture.length or everything(capture).shape == (capture.channels, capture.length)


@given(
    st.sampled_from(
        [*(f"core:{k}" for k in KEYS), *(f"nfrx:{k}" for k in OURS), "spatial:element_geometry"]
    ),
    JSON,
    st.integers(0, 1),
)
def test_any_value_in_any_field_is_used_or_refused(key, value, segment):
    meta = write(bytes(160), [{"sample_start": 0}, {"sample_start": 4}])
    meta["global"][key] = meta["captures"][segment][key] = value
    edit(meta)
    survives()


@given(st.integers(0, 220), st.integers(0, 8), st.binary(max_size=8))
def test_damaged_metadata_is_used_or_refused(at, cut, junk):
    write(bytes(160), [{"sample_start": 0}, {"sample_start": 4}])
    text = Path("x.sigmf-meta").read_bytes()
    Path("x.sigmf-meta").write_bytes(text[:at] + junk + text[at + cut :])
    survives()
