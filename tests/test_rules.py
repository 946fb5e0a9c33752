"""The rules are data, which the kernels and the tracker both obey."""

import numpy as np

from helpers import receive, stream
from nfrx.kernels.fitting import fit_covariances
from nfrx.rules import trying


def test_trying_a_value_changes_the_kernels_decision_and_compiles_nothing():
    x = stream(slots=3)
    assert [len(result.paths) for result in receive(x)] == [1, 1, 1]
    compiled = len(fit_covariances.compiled.signatures)
    with trying(coarse=np.inf, fine=np.inf):  # no descent then takes a step off the grid
        rough = receive(x)
    assert len(fit_covariances.compiled.signatures) == compiled
    assert rough[0].nmse_db > receive(x)[0].nmse_db + 1


def test_trying_a_value_changes_the_trackers_decision():
    x = np.tile(stream(slots=1), 8)
    with trying(auto_chain_looks=40):
        assert receive(x)[-1].looks == 5
    assert receive(x)[-1].looks == 8
