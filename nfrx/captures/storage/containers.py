"""The numeric variables of .npy, .npz, MATLAB and HDF5 files. Pickles are never loaded."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nfrx.captures.guesses import OpenQuestionError
from nfrx.captures.storage.hdf5 import MAX_CELLS, datasets
from nfrx.captures.storage.stored import DiskArray, Stored
from nfrx.errors import InputError, unknown

_MARKS = {
    b"\x93NUMPY": "NumPy",
    b"PK\x03\x04": "NumPy archive",
    b"MATLAB 7.3": "MATLAB v7.3",
    b"MATLAB 5.0": "MATLAB v5",
    b"\x89HDF": "HDF5",
}
_SUFFIXES = {
    ".npy": "NumPy",
    ".npz": "NumPy archive",
    ".mat": "MATLAB v5",
    ".h5": "HDF5",
    ".hdf5": "HDF5",
}


def container_format(path: Path) -> str | None:
    """The format by the file's first bytes, or else by its suffix; None if it is none of these."""
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith((b"# Created by Oct", b"Octave-1-")):
        raise InputError(f'{path} is in Octave\'s own format; save it again with save("-v7", ...)')
    marked = (name for mark, name in _MARKS.items() if start.startswith(mark))
    return next(marked, _SUFFIXES.get(path.suffix.lower()))


def variables(path: Path, format: str) -> dict[str, Stored]:
    """Every numeric array, by name. Fields of a struct or group are named struct.field."""
    try:
        with warnings.catch_warnings(action="ignore"):
            found = dict(_READERS[format](path))
    except InputError:
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(f"{path} is cut short, damaged or not a {format} file: {error}") from None
    return {name: array for name, array in found.items() if array.dtype.kind in "iufc"}


def choose(
    path: Path, found: dict[str, Stored], name: str | None, setting: str, prefix: str = ""
) -> tuple[str, Stored]:
    """The variable of this name, or the only likely one. Users name one as setting=prefixNAME."""
    if name is not None:
        key = name.strip("/").replace("/", ".")
        if key not in found:
            raise unknown(f"variable in {path}:", name, found)
        return key, found[key]
    found = {key: array for key, array in found.items() if not getattr(array, "is_alias", False)}
    for rank in (2, 1, 0):
        likely = {key: array for key, array in found.items() if _rank(array) >= rank}
        if len(likely) == 1:
            return next(iter(likely.items()))
        if likely:
            listed = ", ".join(f"{key} {array.shape}" for key, array in list(likely.items())[:12])
            largest = max(likely, key=lambda key: math.prod(likely[key].shape))
            raise OpenQuestionError(
                f"{path} holds several arrays: {listed}",
                f"choose one with --set {setting}={prefix}NAME",
                setting,
                largest,
            )
    raise InputError(f"{path} holds no array of numbers; save the samples as one")


def _rank(array: Stored) -> int:
    return sum(length > 1 for length in array.shape)


def npy_array(path: Path, offset: int = 0) -> DiskArray:
    """The array whose .npy header begins at `offset`."""
    try:
        with path.open("rb") as file:
            file.seek(offset)
            old = np.lib.format.read_magic(file) == (1, 0)
            read = (
                np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            )
            shape, fortran, dtype = read(file)
            array = DiskArray(path, file.tell(), dtype, shape, "F" if fortran else "C")
    except Exception as error:
        raise InputError(f"{path} is cut short, damaged or not a NumPy file: {error}") from None
    if dtype.hasobject:
        raise InputError(
            f"{path} holds pickled objects, which are never loaded; save plain numbers"
        )
    if (size := path.stat().st_size) < array.end:
        raise InputError(
            f"{path} is cut short: it has {size:,} of the {array.end:,} bytes that its header "
            "promises; copy it again"
        )
    return array


def _npz(path: Path) -> Iterator[tuple[str, Stored]]:
    with np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                if isinstance(array := archive[name], np.ndarray):
                    yield name, array
            except ValueError as error:
                if "pickle" not in str(error):
                    raise


def _matlab(path: Path) -> Iterator[tuple[str, Stored]]:
    from scipy.io import loadmat

    def walk(name: str, value: Any) -> Iterator[tuple[str, Stored]]:
        if not isinstance(value, np.ndarray):
            return
        if value.dtype.names or value.dtype == object:  # structs or cells, counted as MATLAB does
            for number, item in enumerate(value.ravel("F")[:MAX_CELLS], 1):
                if not value.dtype.names:
                    yield from walk(f"{name}{{{number}}}", item)
                for field in value.dtype.names or ():
                    yield from walk(
                        f"{name}{f'({number})' * (value.size > 1)}.{field}", item[field]
                    )
        else:
            yield name, value

    for name, value in loadmat(path).items():
        if not name.startswith("__"):
            yield from walk(name, value)


_READERS: dict[str, Callable[[Path], Iterable[tuple[str, Stored]]]] = {
    "NumPy": lambda path: [(path.stem, npy_array(path))],
    "NumPy archive": _npz,
    "MATLAB v5": _matlab,
    "MATLAB v7.3": lambda path: datasets(path, matlab=True),
    "HDF5": datasets,
}
