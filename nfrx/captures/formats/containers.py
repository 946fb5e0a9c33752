"""The numeric variables of .npy, .npz, MATLAB and HDF5 files. Pickles are never loaded."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nfrx.captures.formats.stored import DiskArray, Stored
from nfrx.captures.guesses import OpenQuestionError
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
_PARTS = {("real", "imag"), ("r", "i"), ("re", "im"), ("i", "q")}


def container_format(path: Path) -> str | None:
    """The format by the file's first bytes, or else by its suffix; None if it is none of these."""
    with path.open("rb") as file:
        start = file.read(16)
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
) -> Stored:
    """The variable of this name, or the only likely one. Users name one as setting=prefixNAME."""
    if name is not None:
        key = name.strip("/").replace("/", ".")
        if key not in found:
            raise unknown(f"variable in {path}:", name, found)
        return found[key]
    for rank in (2, 1, 0):
        likely = {key: array for key, array in found.items() if _rank(array) >= rank}
        if len(likely) == 1:
            return next(iter(likely.values()))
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
        if value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from walk(f"{name}.{field}", value[field].item())
        else:
            yield name, value

    for name, value in loadmat(path).items():
        if not name.startswith("__"):
            yield from walk(name, value)


@dataclass(frozen=True)
class _Dataset:
    """An HDF5 dataset as its author saw it: MATLAB reverses the axes, and splits complex values."""

    dataset: Any
    reverse: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.dataset.shape or ())[:: -1 if self.reverse else 1]

    @property
    def dtype(self) -> np.dtype[Any]:
        stored: np.dtype[Any] = self.dataset.dtype
        if tuple(name.lower() for name in stored.names or ()) in _PARTS:
            return np.result_type(stored[0], np.complex64)
        return stored

    def __getitem__(self, index: Any) -> NDArray[Any]:
        try:
            values = np.asarray(self.dataset[index[::-1] if self.reverse else index])
        except OSError as error:
            raise InputError(f"{self.dataset.file.filename} is damaged: {error}") from None
        if names := values.dtype.names:
            values = (values[names[0]] + 1j * values[names[1]]).astype(self.dtype)
        return values.T if self.reverse else values


def _hdf5(path: Path, matlab: bool = False) -> Iterator[tuple[str, Stored]]:
    import h5py

    names: list[str] = []
    file = h5py.File(path, "r", locking=False)
    file.visit(names.append)
    for name in names:
        item = file[name]
        is_text = item.attrs.get("MATLAB_class") == b"char" or "MATLAB_empty" in item.attrs
        if isinstance(item, h5py.Dataset) and not name.startswith("#") and not is_text:
            yield name.replace("/", "."), _Dataset(item, matlab or "MATLAB_class" in item.attrs)


_READERS: dict[str, Callable[[Path], Iterable[tuple[str, Stored]]]] = {
    "NumPy": lambda path: [(path.stem, npy_array(path))],
    "NumPy archive": _npz,
    "MATLAB v5": _matlab,
    "MATLAB v7.3": lambda path: _hdf5(path, matlab=True),
    "HDF5": _hdf5,
}
