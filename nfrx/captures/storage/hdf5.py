"""The numeric variables of HDF5 files, as h5py, MATLAB v7.3 and Octave write them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nfrx.errors import InputError

MAX_DEPTH, MAX_CELLS = 32, 4096
_PARTS = {("real", "imag"), ("r", "i"), ("re", "im"), ("i", "q")}


@dataclass(frozen=True)
class Dataset:
    """As its author saw it: MATLAB and Octave reverse the axes, and split complex values."""

    dataset: Any
    reverse: bool
    is_alias: bool  # a link to what has another name too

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
            raise InputError(f"{self.dataset.file.filename} {self._fault(error)}") from None
        if names := values.dtype.names:
            values = (values[names[0]] + 1j * values[names[1]]).astype(self.dtype)
        return values.T if self.reverse else values

    def _fault(self, error: OSError) -> str:
        import h5py

        layout = self.dataset.id.get_create_plist()
        for code, _, _, name in map(layout.get_filter, range(layout.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                return (
                    f"is compressed by the filter {name.decode(errors='replace')[:40] or code}, "
                    "which is not installed; pip install hdf5plugin, or save it with gzip"
                )
        return f"is damaged: {error}"


def datasets(path: Path, matlab: bool = False) -> Iterator[tuple[str, Dataset]]:
    import h5py

    with suppress(ImportError):
        import_module("hdf5plugin")  # it registers further filters
    try:
        file = h5py.File(path, "r", locking=False)
    except OSError:  # this process has it open already, and HDF5 wants the same locking
        file = h5py.File(path, "r")
    yield from _walk(file, "", matlab, False, [])


def _walk(
    item: Any, name: str, reverse: bool, alias: bool, above: list[Any]
) -> Iterator[tuple[str, Dataset]]:
    import h5py

    if item is None or item in above or len(above) > MAX_DEPTH:
        return
    above = [*above, item]
    if isinstance(item, h5py.Group) and "OCTAVE_NEW_FORMAT" in item.attrs:
        if b"string" not in bytes(item["type"][()]):
            yield from _walk(item.get("value"), name, True, alias, above)
    elif isinstance(item, h5py.Group):
        for key in item:
            if not key.startswith("#") and not (reverse and key == "dims"):
                linked = isinstance(item.get(key, getlink=True), h5py.SoftLink)
                inner = f"{name}.{key}".lstrip(".")
                yield from _walk(item.get(key), inner, reverse, alias or linked, above)
    elif not isinstance(item, h5py.Dataset) or "MATLAB_empty" in item.attrs:
        return
    elif h5py.check_ref_dtype(item.dtype) is h5py.Reference:
        cells = np.ravel(item[()])[:MAX_CELLS] if item.size <= 2**20 else ()
        for number, reference in enumerate(cells, 1):
            cell = item.file[reference] if reference else None
            yield from _walk(cell, f"{name}{{{number}}}", reverse, alias or not reverse, above)
    elif item.attrs.get("MATLAB_class") != b"char":
        yield name, Dataset(item, reverse or "MATLAB_class" in item.attrs, alias)
