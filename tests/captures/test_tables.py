from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import nfrx
from helpers import phases
from nfrx.captures.tables.loading import (
    load_calibration,
    load_offsets,
    load_positions,
    load_weights,
)


def csv(text, encoding="utf-8"):
    Path("table.csv").write_bytes(text.encode(encoding))
    return "table.csv"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "-0.5\n0\n0.25\n",
        "-0.5, 0, 0.25",
        "-0.5 0  2.5E-1",
        "X_M\r\n-0.5\r\n\r\n0\r\n0.25\r\n",
        "# measured in the lab\n−0.5\n0\n0.25",
        "Element;Position\n1;-0,5\n2;0\n3;0,25\n",
        ",0\n0,-0.5\n1,0.0\n2,0.25\n",
        "x (mm)\n-500\n0\n250\n",
        "Position [millimetres]\n-500\n0\n250\n",
        "x_cm\n-50\n0\n25\n",
        "x (wavelengths)\n-1\n0\n0.5\n",
        "# positions in mm\n-500\n0\n250\n",
        "x_m,element,remark\n-0.5,1,loose\n0,2\n0.25,3,\n",
        "Our array\nx_m,\n-0.5,\n0,\n0.25,\n",
    ],
)
def test_positions_as_people_save_them(text, encoding):
    assert load_positions(csv(text, encoding), 0.5).tolist() == [-0.5, 0, 0.25]


@pytest.mark.parametrize(
    "text",
    [
        "5,0,2\n3,0,4\n0,0,6\n",
        '"x"\t"y"\t"z"\n5\t0\t2\n3\t0\t4\n0\t0\t6\n',
        "Z (cm);X (m)\n200;5\n400;3\n600;0\n",
        "element,x,z\n1,5,2\n2,3,4\n3,0,6\n",
        "# x,y,z (cm)\n500,0,200\n300,0,400\n0,0,600\n",
        "# positions in cm\n500 0 200\n300 0 400\n0 0 600\n",
        "# x y z [cm]\n500 0 200\n300 0 400\n0 0 600\n",
        "# the elements in cm\n# x y z\n500 0 200\n300 0 400\n0 0 600\n",
    ],
)
def test_points_as_people_save_them(text):
    assert load_positions(csv(text)).tolist() == [[5, 0, 2], [3, 0, 4], [0, 0, 6]]


@pytest.mark.parametrize(
    "text",
    [
        "gain_db,phase_deg\n0,90\n20,180\n-20,0\n",
        "Phase (°);Magnitude\n90;1\n180;10\n0;0,1\n",
        "AmplitudedB,PhaseOffsetDeg\n0,90\n20,180\n-20,0\n",
        "mag,phase_rad\n1,1.5707963268\n10,3.1415926536\n0.1,0\n",
        "channel,attenuation [dB],phase\n0,0,90\n1,-20,180\n2,20,0\n",
    ],
)
def test_sizes_and_phases_are_converted(text):
    assert load_calibration(csv(text))[0] == pytest.approx([1j, -10, 0.1], abs=1e-9)


@given(
    st.lists(st.complex_numbers(min_magnitude=0.01, max_magnitude=99), min_size=3, max_size=6),
    st.sampled_from([",", ";", "\t", ", "]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from([str, str.upper, str.title]),
    st.permutations(["gain_db", "phase_deg"]) | st.permutations(["real", "imag"]),
)
def test_any_gains_survive_a_spreadsheet(gains, separator, newline, case, headings):
    z = np.array(gains)
    columns = {"gain_db": 20 * np.log10(abs(z)), "phase_deg": np.angle(z, deg=True)}
    columns |= {"real": z.real, "imag": z.imag}
    rows = np.transpose([columns[heading] for heading in headings]).tolist()
    text = newline.join(separator.join(map(str, row)) for row in [headings, *rows])
    text = text.replace(".", ",") if separator == ";" else text
    assert load_calibration(csv(case(text), "utf-8-sig"))[0] == pytest.approx(gains, abs=1e-9)


@given(st.lists(st.sampled_from([*'01.,;-e j"#(\t\n\n', "x", "y", "_mm", "db", "phase", "real"])))
def test_any_text_is_used_or_refused(pieces):
    name = csv("".join(pieces))
    for load in (load_positions, load_calibration, load_offsets, lambda x: load_weights(x, "w")):
        with suppress(nfrx.InputError):
            load(name)


@pytest.mark.parametrize(
    "text",
    [
        "1+2j\n0.5-1j\n3\n",
        "1+2i,0.5-1i,3+0i",
        " (1.0e+00+2.0e+00j)\n (5e-01+-1e+00j)\n (3+0j)\n",
        "1 + 2I\n0.5 - 1I\n3 + 0I\n",
        "1,2\n0.5,-1\n3,0\n",
        "Imag;Real\n2;1\n-1;0,5\n0;3\n",
        "channel,gain_re,gain_im\n0,1,2\n1,0.5,-1\n2,3,0\n",
    ],
)
def test_gains_as_people_save_them(text):
    assert load_calibration(csv(text))[0].tolist() == [1 + 2j, 0.5 - 1j, 3]


@pytest.mark.parametrize(
    ("load", "text", "message"),
    [
        (load_positions, "0.1\nO.2\n", "line 2: 'O.2' is not a number"),
        (load_positions, "0.1,0.2\n0.3\n", "line 2"),
        (load_positions, "0,5\n1,5\n", "decimal commas"),
        (load_positions, "x (furlongs)\n1\n2\n", "unit is not understood"),
        (load_positions, "radius,angle_deg\n1,0\n1,90\n", "x, y and z"),
        (load_positions, "O.1\n0.2\n0.3\n", "line 1"),
        (load_positions, "0,0.1\n1,0.2\n2,0.3\n", "one real number for each"),
        (load_positions, "0.1\nnan\n", "NaN"),
        (load_positions, "0.1\n(0.2)\n", "line 2"),
        (load_positions, "(1)\n2\n3\n", "line 1"),
        (load_offsets, "subcarrier\n-1\n0\n1\n", "offset from the carrier"),
        (load_offsets, "offset (rad/s)\n-1e3\n0\n1e3\n", "one unit of frequency"),
        (load_offsets, "offset_khz\nabout -30\n0\n30\n", "line 2: 'about -30'"),
        (load_positions, "position\n", "no numbers"),
        (load_calibration, "gain_db,phase_deg\n1,\n2,\n3,\n", "no values under 'phase_deg'"),
        (load_calibration, "mag,phase\n1,0.2\n1,3\n1,4\n", "degrees or radians"),
        (load_calibration, "power,phase_deg\n1,20\n1,30\n1,40\n", "'power'"),
        (load_calibration, "gain,phase_deg\n-1,20\n1,30\n2,40\n", "in dB"),
    ],
)
def test_doubtful_tables_are_refused(load, text, message):
    with pytest.raises(nfrx.InputError, match=message):
        load(csv(text))


@pytest.mark.parametrize(
    "text",
    [
        "# tones at 30 kHz spacing\n-30e3\n0\n30e3\n",
        "offsetkHz\n-30\n0\n30\n",
        "Offset in kilohertz\n-30\n0\n30\n",
        "(-30000)\n0\n30000\n",
    ],
)
def test_a_unit_after_a_number_is_not_the_tables(text):
    assert load_offsets(csv(text)).tolist() == [-30e3, 0, 30e3]


def test_numbered_columns_pair_up_by_their_numbers():
    text = "im_2,re_1,re_2,im_1\n4,1,3,2\n8,5,7,6\n"
    assert load_weights(csv(text), "weights").tolist() == [[[1 + 2j, 3 + 4j], [5 + 6j, 7 + 8j]]]


def test_weights_load_from_every_format():
    weights = phases(np.random.default_rng(0))
    np.save("w.npy", weights)
    np.savez("w.npz", weights=weights)
    np.savetxt("w.csv", weights, delimiter=",", header="our weights")
    np.savetxt("w.txt", weights)
    scipy.io.savemat("w.mat", {"W": weights, "other": np.eye(2)})
    for name in ("w.npy", "w.npz", "w.csv", "w.txt", "w.mat:W"):
        np.testing.assert_array_equal(load_weights(name, "weights"), [weights])
