"""Read and write a Zarr array's chunks directly.

Zarr itself reads a missing chunk as the fill value, which would give a plausible, wrong stack.
Here a missing or corrupt chunk is an error that names it. Going round Zarr's event loop also
lets each Dask thread decode on its own core.
"""

import itertools
import os
import uuid
from collections.abc import Iterator
from dataclasses import dataclass

import google_crc32c
import numpy as np
from numcodecs import blosc

from dmoflow._support.errors import RunError
from dmoflow._support.paths import filesystem, is_url, shown

# Zarr v3's description of what `ChunkedArray` writes; docs/performance.md says why this codec.
COMPRESSORS = (
    {"name": "blosc", "configuration": {"cname": "lz4", "clevel": 5, "shuffle": "noshuffle"}},
    {"name": "crc32c"},
)

blosc.use_threads = False  # Dask supplies the parallelism


@dataclass(frozen=True)
class ChunkedArray:
    """One array of a store, small enough to travel in a task."""

    store: str
    name: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str

    def indices(self, region: tuple[slice, ...] = ()) -> Iterator[tuple[int, ...]]:
        """Yield the index of every chunk that `region` touches."""
        return itertools.product(
            *(
                range(part.start // size, -(-part.stop // size))
                for part, size in zip(self._whole(region), self.chunks, strict=True)
            )
        )

    def key(self, index: tuple[int, ...]) -> str:
        """Return a chunk's path within the store."""
        return "/".join([self.name, "c", *map(str, index)])

    def read(self, region: tuple[slice, ...] = ()) -> np.ndarray:
        """Return the values in `region`; axes left out are read whole."""
        region = self._whole(region)
        values = np.empty([part.stop - part.start for part in region], self.dtype)
        chunk = np.empty(self.chunks, self.dtype)
        for index in self.indices(region):
            inside, outside = self._overlap(index, region)
            target = values[(*outside, ...)]
            if target.shape == self.chunks and target.flags.c_contiguous:
                self.read_chunk(index, target)
            else:
                target[...] = self.read_chunk(index, chunk)[inside]
        return values

    def read_chunk(self, index: tuple[int, ...], into: np.ndarray) -> np.ndarray:
        """Decode one chunk into a contiguous array of the chunk's shape."""
        key = self.key(index)
        fix = "Restore the store from a copy, or make it again with --force."
        try:
            stored = _get(f"{self.store}/{key}")
        except FileNotFoundError:
            raise RunError(f"{shown(self.store)}: chunk {key} is missing. {fix}") from None
        except OSError as error:
            raise RunError(f"{shown(self.store)}: cannot read chunk {key}: {error}") from None
        packed = stored[:-4]
        # Bytes 4 to 8 of a Blosc header hold the decoded size.
        if stored[-4:] != _checksum(packed) or packed[4:8] != into.nbytes.to_bytes(4, "little"):
            raise RunError(f"{shown(self.store)}: chunk {key} is corrupt (bad checksum). {fix}")
        blosc.decompress(packed, into.reshape(-1))
        return into

    def write(self, corner: tuple[int, ...], values: np.ndarray) -> None:
        """Write whole chunks: `values` starts at `corner` and ends at a chunk's or the array's edge."""
        region = tuple(slice(at, at + size) for at, size in zip(corner, values.shape, strict=True))
        for part, size, end in zip(region, self.chunks, self.shape, strict=True):
            if part.start % size or (part.stop % size and part.stop != end):
                raise ValueError(f"{region} is not aligned with chunks of {self.chunks}")
        for index in self.indices(region):
            inside, outside = self._overlap(index, region)
            chunk = values[(*outside, ...)]
            if chunk.shape != self.chunks:
                chunk = np.zeros(self.chunks, self.dtype)
                chunk[inside] = values[outside]
            flat = np.ascontiguousarray(chunk, self.dtype).reshape(-1)
            packed = blosc.compress(flat, b"lz4", 5, blosc.NOSHUFFLE)
            try:
                _put(f"{self.store}/{self.key(index)}", packed, _checksum(packed))
            except OSError as error:
                raise RunError(
                    f"{shown(self.store)}: cannot write chunk {self.key(index)}: "
                    f"{error.strerror or error}. Free some space, or choose another output."
                ) from None

    def _whole(self, region: tuple[slice, ...]) -> tuple[slice, ...]:
        parts = itertools.zip_longest(region, self.shape, fillvalue=slice(None))
        return tuple(slice(*part.indices(size)[:2]) for part, size in parts)  # type: ignore

    def _overlap(
        self, index: tuple[int, ...], region: tuple[slice, ...]
    ) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
        """Return what a chunk and a region share, as slices of the chunk and of the region."""
        inside, outside = [], []
        for i, size, part in zip(index, self.chunks, region, strict=True):
            first, last = max(i * size, part.start), min((i + 1) * size, part.stop)
            inside.append(slice(first - i * size, last - i * size))
            outside.append(slice(first - part.start, last - part.start))
        return tuple(inside), tuple(outside)


def _checksum(data: bytes) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(4, "little")


def _get(path: str) -> bytes:
    if is_url(path):
        fs, inner = filesystem(path)
        return fs.cat_file(inner)
    with open(path, "rb") as file:
        return file.read()


def _put(path: str, *parts: bytes) -> None:
    """Write a file so that it is either absent or whole."""
    if is_url(path):
        fs, inner = filesystem(path)
        if "file" in fs.protocol:
            return _put(inner, *parts)
        return fs.pipe_file(inner, b"".join(parts))
    os.makedirs(os.path.dirname(path), exist_ok=True)
    temporary = f"{path}.{uuid.uuid4().hex}.tmp"
    try:
        with open(temporary, "wb") as file:
            file.writelines(parts)
        os.replace(temporary, path)
    except OSError:
        if os.path.exists(temporary):
            os.remove(temporary)
        raise
