"""The one record of paths: a table with a row for each, beside their gains, and its prior.

The first columns are a point's: azimuth, elevation and u = 1/r. Then come the delay, in cells of
1/bandwidth; the drift of each of the first three in a slot; the Doppler, in radians a slot; and
the chirp, which is its change in a slot. The gains (d×ρ) say how much of each of ρ waveforms a
path carries. Pilots are one waveform. Uncorrelated paths each have their own, and one amplitude.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from nfrx.kernels.compiler import entry, kernel
from nfrx.numeric import Complex, Integer, Real

# The indices of those columns, and their number.
DELAY, DRIFT, DOPPLER, CHIRP, COLUMNS = 3, 4, 7, 8, 9
Rows = TypeVar("Rows", Real, Complex)


class Prior(NamedTuple):
    """Independent Gaussians about zero. A path's parameters are its free columns, then its gain."""

    free: Integer
    precision: Real  # of each free column
    gain_precision: float


@kernel
def prior_of(variance: Real, gain_precision: float) -> Prior:
    """From each column's variance. Zero pins a column, and infinity leaves it to the data."""
    free, precision, count = np.zeros(COLUMNS, np.int64), np.zeros(COLUMNS), 0
    for column in range(COLUMNS):
        if variance[column]:
            free[count], precision[count], count = column, 1 / variance[column], count + 1
    return Prior(free[:count], precision[:count], gain_precision)


@entry
def resized(table: Rows, gone: int) -> Rows:
    """A table without the row `gone`; or, if that is past its end, with one more row of zeros."""
    rows = len(table) - 1 if gone < len(table) else len(table) + 1
    after = np.zeros((rows, table.shape[1]), table.dtype)
    for row in range(min(rows, len(table))):
        for column in range(table.shape[1]):
            after[row, column] = table[row + (row >= gone), column]
    return after
