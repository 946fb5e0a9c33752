from pathlib import Path

import numpy as np
import pytest
import scipy.io

import nfrx
from helpers import phases
from nfrx.captures.tables.loading import load_calibration, load_positions, load_weights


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
        '"x"\t"y"\t"z"\n1\t-0.5\t0\n1\t0\t0\n1\t0.25\t0\n',
        "x_m,element,remark\n-0.5,1,loose\n0,2\n0.25,3,\n",
        "Our array\nx_m,\n-0.5,\n0,\n0.25,\n",
    ],
)
def test_positions_as_people_save_them(text, encoding):
    assert load_positions(csv(text, encoding)).tolist() == [-0.5, 0, 0.25]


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
        (load_positions, "x (mm)\n1\n2\n", "metres"),
        (load_positions, "0,0.1\n1,0.2\n2,0.3\n", "one real number for each"),
        (load_positions, "0.1\nnan\n", "NaN"),
        (load_positions, "0.1\n(0.2)\n", "line 2"),
        (load_positions, "position\n", "no numbers"),
        (load_calibration, "gain_db,phase_deg\n0.1,20\n0.2,30\n0.3,40\n", "real and imag"),
    ],
)
def test_doubtful_tables_are_refused(load, text, message):
    with pytest.raises(nfrx.InputError, match=message):
        load(csv(text))


def test_weights_load_from_every_format():
    weights = phases(np.random.default_rng(0))
    np.save("w.npy", weights)
    np.savez("w.npz", weights=weights)
    np.savetxt("w.csv", weights, delimiter=",", header="our weights")
    np.savetxt("w.txt", weights)
    scipy.io.savemat("w.mat", {"W": weights, "other": np.eye(2)})
    for name in ("w.npy", "w.npz", "w.csv", "w.txt", "w.mat:W"):
        np.testing.assert_array_equal(load_weights(name, "weights"), [weights])
