"""Positions, weights and calibrations: from an array file, from CSV, or given in place."""

import math
import os
import re
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from nfrx.captures.formats.containers import choose, container_format, npy_array, variables
from nfrx.captures.formats.stored import Stored
from nfrx.captures.tables.csv_table import Table, read_csv
from nfrx.errors import InputError
from nfrx.limits import MAX_CHAINS, MAX_ELEMENTS
from nfrx.model.calibration import noise_colour
from nfrx.numeric import Complex, Real
from nfrx.text import existing_file

CALIBRATION_VERSION = 1
MAX_TABLE_ENTRIES = 2**26
_CALIBRATION_PARTS = ("gains", "noise_covariance")


def load_positions(value: Any) -> Real:
    """Places along the axis (M), from a list of them or of points (M×3) on a line."""
    values, headings = _load(value, "array.positions_m")
    if any(re.search(r"(?<![a-z])(mm|cm)\b", heading) for heading in headings):
        raise InputError(f"{value} is not in metres, by its header; convert it to metres")
    values = values.squeeze()
    if not values.imag.any():
        if values.ndim == 1:
            return values.real
        spatial = bool(headings) and all(heading[:1] in "xyz" for heading in headings)
        if values.ndim == 2 and (values.shape[1] == 3 or spatial):
            return along_axis(values.real)
    raise InputError(
        f"array.positions_m has shape {values.shape}; give one real number for each element, "
        "or three columns of x, y and z"
    )


def along_axis(points_m: Real) -> Real:
    """Where points (M×3) lie on their line. The axis points along its largest coordinate."""
    if not np.abs(points_m).max() < 1e100:
        raise InputError("the elements' positions are too large; they must be in metres")
    spread = np.ptp(points_m, axis=0)
    if np.count_nonzero(spread) <= 1:
        return points_m[:, spread.argmax()]
    _, extents, axes = np.linalg.svd(points_m - points_m.mean(axis=0), full_matrices=False)
    if extents[1] > 0.01 * extents[0]:
        raise InputError(
            "the elements do not lie on a line, and nfrx handles linear arrays only; "
            "give their places along one with array.positions_m"
        )
    return np.asarray(points_m @ axes[0] * np.sign(axes[0, spread.argmax()]))


def load_weights(value: Any, name: str) -> Complex:
    """A stack of combiners, S×M×K. One M×K matrix is a stack of one."""
    values = _load(value, name).values
    _check_weights(values.shape, name)
    return values.reshape(-1, *values.shape[-2:])


def stored_weights(path: Path, offset: int) -> Callable[[int], Complex]:
    """The nth combiner of a recording's stack, which may be too large to load."""
    stack = npy_array(path, offset)
    if len(stack.shape) != 3 or stack.dtype.kind != "c":
        raise InputError(f"{path} is not a stack of complex weights; record again")
    _check_weights(stack.shape, str(path))
    step = max(2**16 // math.prod(stack.shape[1:]), 1)
    piece = lru_cache(1)(lambda first: stack[first : first + step])

    def weights(index: int) -> Complex:
        index %= stack.shape[0]
        return np.asarray(piece(index - index % step)[index % step])

    return weights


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
        values, headings = _load(value, name)
        values = values.squeeze()
        if values.shape[1:] == (2,) and not headings and not values.imag.any():
            values = values[:, 0] + 1j * values[:, 1]
        parts = {"gains" if values.ndim == 1 else "noise_covariance": values}

    gains, noise = (
        _load(parts[key], name).values if key in parts else None for key in _CALIBRATION_PARTS
    )
    if parts.keys() - {*_CALIBRATION_PARTS} or not (
        noise is None or noise.shape == noise.shape[:1] * 2 != ()
    ):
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


def _load(value: Any, name: str) -> Table:
    if isinstance(value, str | Path):
        path, variable = _split(value)
        path = existing_file(path)
        if format := container_format(path):
            array = choose(path, variables(path, format), variable, name, f"{path}:")
            table = Table(_read(array, name), [])
        else:
            table = read_csv(path)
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
