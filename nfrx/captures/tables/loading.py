"""Positions, weights, tones and calibrations: from an array file, from CSV, or given in place."""

import math
import os
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from nfrx.captures.storage.containers import choose, container_format, npy_array, variables
from nfrx.captures.storage.stored import Stored
from nfrx.captures.tables.csv_table import read_csv
from nfrx.captures.tables.headings import Table, as_complex_numbers, in_hertz, in_metres
from nfrx.errors import InputError
from nfrx.limits import MAX_CHAINS, MAX_ELEMENTS
from nfrx.model.calibration import noise_colour
from nfrx.numeric import Complex, Real
from nfrx.text import existing_file

CALIBRATION_VERSION = 1
MAX_TABLE_ENTRIES = 2**26
_CALIBRATION_PARTS = ("gains", "noise_covariance")


def load_positions(value: Any, wavelength_m: float | None = None, counted: bool = True) -> Real:
    """Places along a line (M), or points (M×2 or M×3), in metres.

    `counted` says that their number is checked elsewhere, so that a blank line can do no harm.
    """
    name, table = "array.positions_m", _load(value, "array.positions_m")
    if table.blank_line and not counted:
        raise InputError(
            f"{value}, line {table.blank_line} is blank; fill in that position, or remove the line"
        )
    values = table.values.squeeze()
    if values.ndim == 2 and len(values) <= 3 < values.shape[1] and not table.headings:
        values = values.T  # a row for each axis
    is_too_wide = values.shape[1:] > (3,) and not table.headings
    if values.imag.any() or values.ndim not in (1, 2) or is_too_wide:
        raise InputError(
            f"{name} has shape {values.shape}; give one real number for each element, "
            "or two or three columns of x, y and z"
        )
    values = values.reshape(len(values), -1)
    numbered = (
        values[0, 0] in (0, 1)
        and (np.diff(values[:, 0]) == 1).all()
        and np.ptp(values[:, 1:].real, axis=0).any()
    )
    if numbered and not table.headings and isinstance(value, str | Path):
        raise InputError(
            f"the first column of {value} may be x, or just count the rows; head the columns x, y "
            "and z, or give one real number for each element"
        )
    headings = (
        table.headings if values.shape[1] > 1 or not table.headings else [" ".join(table.headings)]
    )
    points = in_metres(table._replace(values=values, headings=headings), value, wavelength_m)
    return points[:, 0] if points.shape[1] == 1 else points


def load_offsets(value: Any) -> Real:
    """Each tone's offset from the carrier (F), in Hz."""
    table = _load(value, "source.offset_hz")
    offsets = in_hertz(table, value).ravel()
    is_real_list = not table.values.imag.any() and table.values.squeeze().ndim <= 1
    if not is_real_list or len(set(offsets)) < max(len(offsets), 1):
        raise InputError("source.offset_hz must be one real number for each tone, all different")
    return offsets


def load_pilots(value: Any) -> Complex:
    """What was sent on each tone (F)."""
    pilots = _column_of_complex(_load_complex(value, "source.pilot_symbols"))
    if pilots.ndim != 1:
        raise InputError(f"source.pilot_symbols has shape {pilots.shape}; give one for each tone")
    return pilots


def load_weights(value: Any, name: str, chains: Callable[[], int | None] = lambda: None) -> Complex:
    """A stack of combiners, S×M×K. One M×K matrix is a stack of one. `chains` may know K."""
    values = _load_complex(value, name, chains).values
    values = values[:, None] if values.ndim == 1 else values
    _check_weights(values.shape, name)
    return np.ascontiguousarray(values.reshape(-1, *values.shape[-2:]))


def stored_weights(path: Path, offset: int) -> tuple[Callable[[int], Complex], int]:
    """The nth combiner of a recording's stack, which may be too large to load, and their count."""
    stack = npy_array(path, offset)
    if len(stack.shape) != 3 or stack.dtype.kind != "c":
        raise InputError(f"{path} is not a stack of complex weights; record again")
    _check_weights(stack.shape, str(path))
    step = max(2**16 // math.prod(stack.shape[1:]), 1)
    piece = lru_cache(1)(lambda first: stack[first : first + step])

    def weights(index: int) -> Complex:
        index %= stack.shape[0]
        return np.ascontiguousarray(piece(index - index % step)[index % step])

    return weights, stack.shape[0]


def load_calibration(value: Any) -> tuple[Complex | None, Complex | None]:
    """Gains and a noise covariance: as `nfrx calibrate` saves them, or one bare array of either."""
    name, parts = "array.calibration", value
    if isinstance(value, str | Path) and _split(value)[1] is None:
        path = existing_file(Path(value))
        format = container_format(path)
        found = variables(path, format) if format else {}
        if "version" in found and np.max(_read(found["version"], name).real) > CALIBRATION_VERSION:
            raise InputError(f"{path} was made by a later nfrx; upgrade to read it")
        parts = {
            key: _read(found[key], name) for key in _CALIBRATION_PARTS if key in found
        } or value
    if not isinstance(parts, dict):
        values = _column_of_complex(_load_complex(value, name))
        parts = {"gains" if values.ndim == 1 else "noise_covariance": values}

    gains, noise = (
        _load(parts[key], name).values if key in parts else None for key in _CALIBRATION_PARTS
    )
    is_square = noise is None or noise.shape == noise.shape[:1] * 2 != ()
    if parts.keys() - {*_CALIBRATION_PARTS} or not is_square:
        raise InputError(
            f"{name} must hold a complex gain for each element (in one column, or two headed "
            "real and imag), or a square noise covariance"
        )
    if gains is not None and not gains.any():
        raise InputError(f"the gains in {name} are all zero; calibrate again")
    return (
        None if gains is None else gains.ravel(),
        None if noise is None else noise_colour(noise),
    )


def save_calibration(path: Path, gains: Complex | None, noise_covariance: Complex | None) -> None:
    """Write the parts that exist as .npz."""
    parts = zip(_CALIBRATION_PARTS, (gains, noise_covariance), strict=True)
    held: dict[str, Any] = {key: part for key, part in parts if part is not None}
    with path.open("wb") as file:
        np.savez(file, version=CALIBRATION_VERSION, **held)


def _check_weights(shape: tuple[int, ...], name: str) -> None:
    if len(shape) not in (2, 3) or 0 in shape or not shape[-1] <= shape[-2] <= MAX_ELEMENTS:
        raise InputError(
            f"{name} has shape {shape}, but weights must be elements × chains, or a stack of "
            "slots × elements × chains, with no more chains than elements; is it transposed?"
        )
    if shape[-1] > MAX_CHAINS:
        raise InputError(f"{name} has {shape[-1]} chains; the limit is {MAX_CHAINS}")


def _split(value: str | Path) -> tuple[Path, str | None]:
    """FILE or FILE:VARIABLE."""
    file, colon, variable = str(value).rpartition(":")
    if colon and not os.path.exists(value) and os.path.exists(os.path.expanduser(file)):
        return Path(file), variable
    return Path(value), None


def _column_of_complex(table: Table) -> Complex:
    """Two real columns with no heading are taken as real and imaginary parts."""
    values = np.atleast_1d(table.values.squeeze())
    if values.shape[1:] == (2,) and not table.headings and not values.imag.any():
        return np.asarray(values[:, 0] + 1j * values[:, 1])
    return values


def _load_complex(value: Any, name: str, columns: Callable[[], int | None] = lambda: None) -> Table:
    return as_complex_numbers(_load(value, name, columns), value)


def _load(value: Any, name: str, columns: Callable[[], int | None] = lambda: None) -> Table:
    if isinstance(value, str | Path):
        path, variable = _split(value)
        path = existing_file(path)
        if format := container_format(path):
            array = choose(path, variables(path, format), variable, name, f"{path}:")[1]
            table = Table(_read(array, name), [])
        else:
            table = read_csv(path, columns)
    else:
        try:
            table = Table(np.asarray(value, np.complex128), [])
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a file's name, or a list of numbers") from None
    if not np.isfinite(table.values).all():
        raise InputError(f"{name} holds NaN or infinite values; every entry must be finite")
    return table


def _read(array: Stored, name: str) -> Complex:
    if not 0 < math.prod(array.shape) <= MAX_TABLE_ENTRIES:
        raise InputError(
            f"{name} has shape {array.shape}; it may hold 1 to {MAX_TABLE_ENTRIES:,} values"
        )
    return np.asarray(array[(slice(None),) * len(array.shape)], np.complex128)
