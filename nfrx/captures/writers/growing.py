"""Files that are whole after every slot, so that a kill loses at most the slot being written."""

import os
from pathlib import Path

import numpy as np

from nfrx.errors import InputError
from nfrx.numeric import Complex


class GrowingFile:
    """Unbuffered writes at given places, whose errors name the file."""

    def __init__(self, path: Path) -> None:
        self._path, self._file, self.size = path, path.open("wb", buffering=0), 0

    def write(self, data: bytes, offset: int | None = None) -> None:
        offset, rest = self.size if offset is None else offset, memoryview(data)
        try:
            self._file.seek(offset)
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            raise OSError(error.errno, error.strerror, os.fspath(self._path)) from None
        self.size = max(self.size, offset + len(data))

    def close(self) -> None:
        self._file.close()


class StackWriter:
    """A .npy file that grows by one matrix at a time. The first sets the shape and type."""

    _HEADER_BYTES = 128

    def __init__(self, path: Path) -> None:
        self._path, self.count = path, 0
        self._file: GrowingFile | None = None

    def append(self, matrix: Complex) -> None:
        if self._file is None:
            self._file, self.first = GrowingFile(self._path), matrix
            self._file.write(self._header())
        if matrix.shape != self.first.shape:
            raise InputError(f"cannot save shape {matrix.shape} in a stack of {self.first.shape}")
        self._file.write(matrix.astype(self.first.dtype, copy=False).tobytes())
        self.count += 1
        self._file.write(self._header(), 0)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def _header(self) -> bytes:
        shape = (self.count, *self.first.shape)
        fields = {"descr": self.first.dtype.str, "fortran_order": False, "shape": shape}
        text = f"{fields}".ljust(self._HEADER_BYTES - 11) + "\n"
        return np.lib.format.magic(1, 0) + len(text).to_bytes(2, "little") + text.encode()
