"""Open a stored survey."""

import json
import uuid
from collections.abc import Mapping
from typing import Any
from weakref import WeakValueDictionary

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from dmoflow._support.errors import InputError, RunError
from dmoflow._support.paths import PathLike, absolute, filesystem, shown
from dmoflow.survey.chunks import ChunkedArray
from dmoflow.survey.model import FORMAT_VERSION, labelled

# Trace headers up to this many cells are read at once; larger ones stay lazy.
_EAGER_CELLS = 2_000_000


class Stored:
    """The arrays behind an opened survey, so that a task can read its own tile."""

    def __init__(self, arrays: Mapping[str, ChunkedArray]) -> None:
        self.arrays = dict(arrays)
        self.tokens: dict[str, str] = {}  # of each variable as it was opened


# By the Dask name of the amplitudes. Their graph keeps the entry alive.
OPENED: WeakValueDictionary[str, Stored] = WeakValueDictionary()


def open_survey(path: PathLike) -> xr.Dataset:
    """Open a survey's Zarr store lazily, from a path or an fsspec URL.

    Unlike `xarray.open_zarr`, the result refuses a missing or corrupt chunk by name.
    """
    attrs = store_attrs(path)
    metadata = _array_metadata(path, attrs)
    if "amplitude" not in metadata:
        raise InputError(f"{shown(path)} holds no 'amplitude', so it is not a survey.")
    if not all(map(_is_own_encoding, metadata.values())):
        return labelled(xr.open_zarr(absolute(path), consolidated=False))

    stored = Stored({name: _chunked(path, name, meta) for name, meta in metadata.items()})
    volume = stored.arrays["amplitude"]
    grid = dict(zip(metadata["amplitude"]["dimension_names"], volume.chunks, strict=True))
    # Each write has its own id, so that a cluster never mistakes a new store for the old one.
    token = tokenize(volume, attrs.pop("write_id", uuid.uuid4().hex))
    attrs.pop("variables", None)
    variables, coordinates = {}, set()
    for name, array in stored.arrays.items():
        dims = tuple(metadata[name].get("dimension_names") or ())
        labels = dict(metadata[name].get("attributes", {}))
        coordinates.update(labels.pop("coordinates", "").split())
        labels.pop("_FillValue", None)
        is_volume = array.shape[-1:] == volume.shape[-1:] and dims[-1] in ("time", "depth")
        if len(dims) < 2 or (not is_volume and np.prod(array.shape) <= _EAGER_CELLS):
            data = array.read()
        else:
            chunks = tuple(grid.get(dim, size) for dim, size in zip(dims, array.shape, strict=True))
            data = _lazy(stored, name, chunks, token)
        variables[name] = xr.Variable(dims, data, labels)
        stored.tokens[name] = tokenize(data)
    OPENED[variables["amplitude"].data.name] = stored
    survey = xr.Dataset(variables, attrs=attrs)
    survey.encoding["source"] = absolute(path)
    return labelled(survey.set_coords(sorted(coordinates & set(variables))))


def stored_arrays(path: PathLike) -> list[ChunkedArray]:
    """Return every array of a store that is in dmoflow's own encoding."""
    metadata = _array_metadata(path, store_attrs(path))
    return [_chunked(path, name, meta) for name, meta in metadata.items() if _is_own_encoding(meta)]


def store_attrs(path: PathLike) -> dict[str, Any]:
    """Return a store's attributes, having checked that this release can read it."""
    fs, root = filesystem(path)
    try:
        attrs = dict(json.loads(fs.cat_file(f"{root}/zarr.json")).get("attributes", {}))
    except (FileNotFoundError, NotADirectoryError):
        if not fs.exists(root):
            raise InputError(f"{shown(path)} does not exist. Check the path.") from None
        if fs.isfile(root):
            raise InputError(
                f"{shown(path)} is a file, not a store. Make a store of it with dmoflow ingest."
            ) from None
        raise InputError(
            f"{shown(path)} is not a finished Zarr v3 store: it has no zarr.json. "
            "If a run was writing it, run that again."
        ) from None
    except (OSError, ValueError, AttributeError) as error:
        raise InputError(f"{shown(path)}: cannot read zarr.json: {error}") from None
    version = attrs.get("format_version", FORMAT_VERSION)
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{shown(path)} has format version {version}, and this dmoflow reads up to version "
            f"{FORMAT_VERSION}. Upgrade dmoflow."
        )
    return attrs


def _array_metadata(path: PathLike, attrs: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    fs, root = filesystem(path)
    folders = (entry for entry in fs.ls(root, detail=True) if entry["type"] == "directory")
    present = {entry["name"].rstrip("/").rsplit("/", 1)[-1] for entry in folders}
    written = attrs.get("variables", [])
    found = {}
    for name in [*written, *sorted(present - set(written))]:
        try:
            meta = json.loads(fs.cat_file(f"{root}/{name}/zarr.json"))
        except (OSError, ValueError):
            if name not in written:
                continue
            raise RunError(
                f"{shown(path)}: {name}/zarr.json is missing or corrupt. "
                "Restore the store from a copy, or make it again with --force."
            ) from None
        if meta.get("node_type") == "array":
            found[name] = meta
    return found


def _is_own_encoding(meta: Mapping[str, Any]) -> bool:
    """Tell whether `ChunkedArray` can read an array; other programs' stores go through xarray."""
    codecs = meta["codecs"]
    return (
        [codec["name"] for codec in codecs] == ["bytes", "blosc", "crc32c"]
        and codecs[0].get("configuration", {}).get("endian", "little") == "little"
        and isinstance(meta["data_type"], str)
        and meta["data_type"].startswith(("float", "int", "uint", "bool"))
        and meta["chunk_key_encoding"].get("configuration", {}).get("separator", "/") == "/"
        and not {"scale_factor", "add_offset", "dtype"} & set(meta.get("attributes", {}))
    )


def _chunked(path: PathLike, name: str, meta: Mapping[str, Any]) -> ChunkedArray:
    chunks = tuple(meta["chunk_grid"]["configuration"]["chunk_shape"])
    return ChunkedArray(absolute(path), name, tuple(meta["shape"]), chunks, meta["data_type"])


def _lazy(stored: Stored, name: str, chunks: tuple[int, ...], token: str) -> da.Array:
    array = stored.arrays[name]
    return da.map_blocks(
        _BlockReader(stored, name, chunks),
        name=f"read-{name}-{token}",
        chunks=da.core.normalize_chunks(chunks, array.shape),
        dtype=array.dtype,
        meta=np.empty((0,) * len(chunks), array.dtype),
    )


class _BlockReader:
    def __init__(self, stored: Stored, name: str, chunks: tuple[int, ...]) -> None:
        self.stored, self.name, self.chunks = stored, name, chunks

    def __call__(self, block_id: tuple[int, ...] = ()) -> np.ndarray:
        sizes = zip(block_id, self.chunks, strict=True)
        return self.stored.arrays[self.name].read(
            tuple(slice(i * n, (i + 1) * n) for i, n in sizes)
        )
