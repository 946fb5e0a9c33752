"""Every format gives the same samples, and every broken file a message."""

import json
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import nfrx
from helpers import CARRIER_HZ, measured, paths_of, replay, stream, strongest_deg
from nfrx.captures.formats.files import open_capture

X = stream()
STACK = X.reshape(64, 6, 64).swapaxes(0, 1)


def sigmf(name, x):
    header = {"core:datatype": "cf32_le", "core:version": "1.2.0", "core:num_channels": len(x)}
    Path(f"{name}.sigmf-meta").write_text(json.dumps({"global": header, "captures": []}))
    x.T.tofile(f"{name}.sigmf-data")
    return f"{name}.sigmf-meta"


def collection():
    names = [f"part{63 - n}" for n in range(64)]
    for name, row in zip(names, X, strict=True):
        sigmf(name, row[None])
    streams = [[name, ""] if n % 2 else {"name": name, "hash": ""} for n, name in enumerate(names)]
    Path("all.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    return "all.sigmf-collection"


def archive(_):
    with tarfile.open("packed.sigmf", "w") as tar:
        for file in Path().glob("*.sigmf-*"):
            tar.add(file, f"packed/{file}")
    return "packed.sigmf"


def npy(array):
    np.save("x.npy", array)
    return "x.npy"


def npz():
    np.savez_compressed("x.npz", samples=X, times=np.arange(9), note=np.array([{}]))
    return "x.npz"


def matlab():
    scipy.io.savemat("x.mat", {"trial": {"rx": {"iq": X}, "name": "a", "other": np.eye(3)}})
    return "x.mat"


def matlab_cell():
    scipy.io.savemat("x.mat", {"runs": np.array([np.eye(3), X], object), "window": np.eye(2)})
    return "x.mat"


def octave():
    with h5py.File("x.h5", "w") as file:
        file["x/value"], file["x/type"] = (
            np.rec.fromarrays([X.T.real, X.T.imag], names="real,imag"),
            b"complex matrix",
        )
        file["x"].attrs["OCTAVE_NEW_FORMAT"] = 1
    return "x.h5"


def twice_archived():
    with tarfile.open("packed.sigmf", "w") as tar:
        for folder, x in (("run1", X), ("run2", -X)):
            sigmf("cap", x)
            for file in Path().glob("cap.*"):
                tar.add(file, f"{folder}/{file}")
    return "packed.sigmf"


def text(content):
    Path("x.mat").write_text(content)
    return "x.mat"


def hdf5(as_matlab=False):
    with h5py.File("x.mat" if as_matlab else "x.h5", "w") as file:
        split = np.rec.fromarrays([X.T.real, X.T.imag], names="real,imag")
        file["run/iq"] = split if as_matlab else X
        file["run/iq"].attrs.update({"MATLAB_class": np.bytes_("single")} if as_matlab else {})
        file["latest"] = h5py.SoftLink("/run/iq")
        return file.filename


def raw(array):
    array.tofile("x.dat")
    return "x.dat"


def raw_channels():
    for channel, row in enumerate(X):
        row.tofile(f"rx_ch{channel}.dat")
    return sorted(map(str, Path().glob("rx_ch*.dat")))


BY_CHANNEL, BY_TIME = {"source.layout": "channel-time"}, {"source.layout": "time-channel"}
RAW = {"source.dtype": "cf32_le", "array.elements": 64}
FORMATS = {
    "npy": (lambda: npy(X), BY_CHANNEL),
    "npy, transposed, big-endian": (lambda: npy(X.T.astype(">c16")), BY_TIME),
    "npy, settled by the element count": (lambda: npy(X.T), {"array.elements": 64}),
    "stack": (lambda: npy(STACK), BY_CHANNEL),
    "stack by time": (lambda: npy(STACK.swapaxes(1, 2)), BY_TIME),
    "stack, slots last": (
        lambda: npy(STACK.transpose(1, 2, 0)),
        {"source.layout": "channel-time-slot"},
    ),
    "axes of length one": (lambda: npy(X[None, None, :, None, None]), BY_CHANNEL),
    "matlab cell": (matlab_cell, BY_CHANNEL | {"source.variable": "runs{2}"}),
    "octave hdf5": (octave, BY_CHANNEL),
    "hdf5 by a link": (hdf5, BY_CHANNEL | {"source.variable": "latest"}),
    "archive with two of a name": (twice_archived, {"source.variable": "run1/cap"}),
    "npz": (npz, BY_CHANNEL),
    "matlab struct": (matlab, BY_CHANNEL | {"source.variable": "trial.rx.iq"}),
    "matlab 7.3": (lambda: hdf5(as_matlab=True), BY_CHANNEL),
    "hdf5": (hdf5, BY_CHANNEL | {"source.variable": "/run/iq"}),
    "raw by time": (lambda: raw(X.T), RAW | BY_TIME),
    "raw by channel": (lambda: raw(X), RAW | BY_CHANNEL),
    "a file a channel": (raw_channels, {"source.dtype": "CF32_LE"}),
    "sigmf": (lambda: sigmf("x", X), {}),
    "sigmf by its bare name": (lambda: sigmf("x", X)[:1], {}),
    "collection": (collection, {}),
    "archive": (lambda: archive(sigmf("x", X)), {}),
    "archive of a collection": (lambda: archive(collection()), {}),
}


def source(path, settings):
    given = {"source.path": path, "array.carrier_hz": CARRIER_HZ} | settings
    return nfrx.Flowgraph.load("capture", given).check().blocks["source"]


def slots_of(block):
    return np.array([slot.samples for slot in block.every_slot()])


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_slots(name):
    write, settings = FORMATS[name]
    np.testing.assert_array_equal(slots_of(source(write(), settings)), STACK)


def test_the_same_slots_give_the_same_paths():
    first, second, third = (
        replay(FORMATS[name][0](), **FORMATS[name][1])[0]
        for name in ("npy, transposed, big-endian", "matlab 7.3", "archive of a collection")
    )
    assert paths_of(first) == paths_of(second) == paths_of(third)
    assert strongest_deg(first) == pytest.approx([50, 55, 60, 65, 70, 75], abs=0.05)


def test_a_stack_sets_the_length_of_a_slot():
    short = STACK[:, :, :20]
    np.testing.assert_array_equal(slots_of(source(npy(short), BY_CHANNEL)), short)


def test_swapped_iq_and_dc():
    spoilt = npy(X.imag + 1j * X.real + 5)
    mended = slots_of(
        source(spoilt, BY_CHANNEL | {"source.swap_iq": True, "source.remove_dc": True})
    )
    np.testing.assert_allclose(mended, STACK - STACK.mean(axis=2, keepdims=True), atol=1e-5)


def cut(name, keep):
    Path(name).write_bytes(Path(name).read_bytes()[:keep])
    return name


@pytest.mark.parametrize(
    ("write", "settings", "message"),
    [
        (lambda: "absent.npy", {}, "does not exist"),
        (lambda: ".", {}, "is a folder"),
        (lambda: cut(npy(X), 0), {}, "is empty"),
        (lambda: cut(npy(X), 9000), BY_CHANNEL, "cut short"),
        (lambda: cut(npz(), 9000), BY_CHANNEL, "cut short"),
        (lambda: cut(matlab(), 9000), BY_CHANNEL, "cut short"),
        (lambda: cut(hdf5(), 9000), BY_CHANNEL, "cut short"),
        (lambda: cut(archive(sigmf("x", X)), 9000), {}, "cut short"),
        (lambda: cut(sigmf("x", X), 30), {}, "cut short"),
        (lambda: cut(raw(X), 9001), RAW | BY_CHANNEL, "cut short"),
        (lambda: npy(np.array([{}])), {}, "pickled"),
        (lambda: npy(X[:, :64]), {"array.elements": 64}, "axis order"),
        (lambda: npy(X), {}, "source.layout=channel-time"),
        (lambda: npy(X), BY_CHANNEL | {"array.carrier_hz": None}, "carrier is unknown"),
        (
            lambda: npy(X[:4]),
            BY_CHANNEL | {"combiner.rf_chains": 8},
            "4 channels, fewer than the 8 RF chains",
        ),
        (lambda: npy(X[:, :10]), BY_CHANNEL, "no whole slot"),
        (lambda: npy(X), BY_CHANNEL | {"array.elements": 32}, "64 channels, but the array has 32"),
        (lambda: npy(X[:8]), {"source.weights": np.ones((8, 64))}, "is it transposed"),
        (
            lambda: npy(X[:8]),
            BY_CHANNEL | {"source.weights": np.ones((64, 4))},
            "one column for each",
        ),
        (
            lambda: npy(X[:8]),
            {"source.weights": np.ones((64, 8)), "estimator.method": "dl-omp"},
            "full array",
        ),
        (matlab, BY_CHANNEL, "several arrays: trial.rx.iq"),
        (matlab, {"source.variable": "trial.rx.io"}, "Did you mean 'trial.rx.iq'"),
        (matlab_cell, BY_CHANNEL, r"several arrays: runs\{1\}"),
        (twice_archived, {}, "run1/cap, run2/cap"),
        (lambda: text("# Created by Octave 8\n"), {}, "Octave's own format"),
        (lambda: raw(X), {}, "source.dtype"),
        (lambda: raw(X), {"source.dtype": "complex64"}, "cf32_le"),
        (lambda: raw(X), {"source.dtype": "cf32_le"}, "number of channels"),
        (lambda: raw(X), RAW, "axis order"),
    ],
)
def test_what_cannot_be_replayed_is_named(write, settings, message):
    with pytest.raises(nfrx.InputError, match=message):
        source(write(), settings)


def test_hdf5_that_the_caller_has_open_is_read_and_a_missing_filter_is_named():
    with h5py.File(hdf5(), "r+") as file:
        np.testing.assert_array_equal(slots_of(source("x.h5", BY_CHANNEL)), STACK)
        packed = file.create_dataset(
            "packed", (64, 64), "c8", chunks=(64, 64), compression=32015, allow_unknown_filter=True
        )
        packed.id.write_direct_chunk((0, 0), b"zstd")
    with pytest.raises(nfrx.InputError, match="filter 32015"):
        slots_of(source("x.h5", BY_CHANNEL | {"source.variable": "packed"}))


def test_a_files_own_type_wins_with_a_warning():
    block = source(sigmf("x", X), {"source.dtype": "ci16_le"})
    np.testing.assert_array_equal(slots_of(block), STACK)
    assert "source.dtype" in block.capture.warnings["unused_settings"]


def test_what_can_go_on_is_counted(caplog):
    files, spoilt = raw_channels(), X[5, :-10].copy()
    spoilt[70] = np.nan
    spoilt.tofile("rx_ch5.dat")
    reports, summary = replay(files, source__dtype="cf32_le")
    assert [report.slot for report in reports] == [0, 2, 3, 4]
    assert summary["warnings"] == {"unequal_lengths": 1, "partial_slots": 1, "nan_slots": 1}
    assert (summary["dropped"], summary["lost"]) == (1, 0)
    assert "rx_ch5.dat has 374 samples" in caplog.text


def test_both_real_matlab_files_hold_the_same_array():
    old, new = (measured(f"ultrasound/exp_data.{kind}.mat") for kind in ("mat7", "mat73"))
    expected = scipy.io.loadmat(old, simplify_cells=True)["exp_data"]["time_data"]
    for path in (old, new):
        capture = open_capture([path], "time-channel", variable="exp_data.time_data")
        np.testing.assert_array_equal(capture.read(0, 300), expected.T)
