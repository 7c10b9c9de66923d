"""An HDF5 file whose chunks have places but no data yet, so that several processes can fill it without HDF5."""

from __future__ import annotations

import io
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wgpar.arrays import Array
from wgpar.hdf5 import create_hdf5

CHUNK_BYTES = 1 << 18
MANY_CHUNKS, LARGEST_CHUNK = 1 << 10, 1 << 22  # Rank 0 pays for each chunk, so those of a large dataset grow.
CHECKSUM_BYTES = 4  # after each chunk
_FEWEST_ROWS = 32
_MODULUS = 0xFFFF


@dataclass(frozen=True)
class Layout:
    """Where a dataset's chunks lie: in runs, of which run `i` starts with chunk `firsts[i]` at `addresses[i]`."""

    dtype: np.dtype[Any]
    row: tuple[int, ...]  # the shape of one
    size: int  # bytes of data in the dataset
    chunk: int  # and in a full chunk
    firsts: Array
    addresses: Array

    def address(self, chunk: int) -> int:
        """The offset of a chunk in the file."""
        run = np.searchsorted(self.firsts, chunk, side="right") - 1
        return int(self.addresses[run] + (chunk - self.firsts[run]) * (self.chunk + CHECKSUM_BYTES))


def fletcher_sums(data: Array, start: int, chunk: int) -> tuple[int, int]:
    """What the bytes `data`, from `start` in a chunk of `chunk` bytes, add to the two sums of its Fletcher checksum."""
    if start % 2 or len(data) % 2:
        data = np.concatenate([np.zeros(start % 2, np.uint8), data, np.zeros((start + len(data)) % 2, np.uint8)])
    words, remaining = data.view(">u2").astype(np.int64), (chunk + 1) // 2 - start // 2
    return int(words.sum()), int(words @ np.arange(remaining, remaining - len(words), -1))


def checksum(plain: int, weighted: int) -> bytes:
    """HDF5's Fletcher-32 from a whole chunk's sums. Only a chunk of zeros has sums that reduce to 0."""
    low, high = ((total - 1) % _MODULUS + 1 if total else 0 for total in (plain, weighted))
    return (high << 16 | low).to_bytes(CHECKSUM_BYTES, "little")


class _Sparse(io.FileIO):
    """A file that leaves a hole wherever HDF5 writes a chunk that starts with `mark`, and notes the place."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.mark = os.urandom(16)
        self.failure: OSError | None = None
        self.holes: list[int] = []

    def write(self, data: Any) -> int:
        view = memoryview(data)
        if view[: len(self.mark)].tobytes() == self.mark:
            self.holes.append(self.seek(len(view), os.SEEK_CUR) - len(view))
        else:
            rest = view
            while len(rest) and self.failure is None:
                try:
                    rest = rest[super().write(rest) :]
                except OSError as error:  # HDF5 cannot close a file after a failed write, so it is not told.
                    self.failure = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


def lay_out(
    path: Path, attributes: Mapping[str, Any], datasets: Mapping[str, tuple[tuple[int, ...], np.dtype[Any]]]
) -> dict[str, Layout]:
    """Make a file with datasets of these shapes and types, and write all but their chunks. A hole reads as zeros."""
    with _Sparse(path) as stream:
        with create_hdf5(stream) as file:
            file.attrs.update(attributes)
            layouts = {name: _reserve(file, stream, name, *form) for name, form in datasets.items()}
        if stream.failure is not None:
            raise stream.failure
        os.fsync(stream.fileno())
    return layouts


def _reserve(file: Any, stream: _Sparse, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Layout:
    total, row = shape[0], dtype.itemsize * math.prod(shape[1:])
    chunk = min(max(CHUNK_BYTES, total * row // MANY_CHUNKS), LARGEST_CHUNK)
    count = max(1, -(-total // max(1, chunk // row)))
    rows = max(-(-total // count), min(_FEWEST_ROWS, CHUNK_BYTES // row), 1)
    dataset = file.create_dataset(
        name, shape, dtype, maxshape=(None, *shape[1:]), chunks=(rows, *shape[1:]), fletcher32=True
    )
    blank, starts = stream.mark.ljust(rows * row + CHECKSUM_BYTES, b"\0"), range(0, total, rows)
    write, zeros = dataset.id.write_direct_chunk, (0,) * (len(shape) - 1)
    for start in starts:
        write((start, *zeros), blank)
    addresses = np.array(stream.holes, dtype=np.int64)
    stream.holes.clear()
    if len(addresses) != len(starts):
        raise OSError(f"HDF5 gave places to {len(addresses)} of the {len(starts)} chunks of {name}")
    firsts = np.flatnonzero(np.diff(addresses, prepend=-len(blank) - 1) != len(blank))
    return Layout(dtype, shape[1:], total * row, rows * row, firsts, addresses[firsts])
