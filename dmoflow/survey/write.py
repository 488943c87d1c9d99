"""Write a survey to a Zarr store, chunk by chunk."""

import json
import uuid
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from dmoflow._support.errors import InputError
from dmoflow._support.paths import PathLike, absolute, filesystem, shown
from dmoflow.survey.chunks import COMPRESSORS, ChunkedArray
from dmoflow.survey.model import chunk_shape, labelled
from dmoflow.survey.store import open_survey

_HEADER_MIDPOINTS = 1024  # in one chunk of a trace header


def write_survey(survey: xr.Dataset, path: PathLike) -> xr.Dataset:
    """Compute a survey into a Zarr store, and return it opened from there."""
    fs, root = filesystem(path)
    if fs.exists(root) and not fs.exists(f"{root}/amplitude/zarr.json"):
        raise InputError(f"{shown(path)} holds something else. Choose another output.")
    survey = labelled(survey)
    staging = f"{absolute(path)}.partial"
    arrays = create_arrays(survey, staging)
    dask.compute(*(write_array(arrays[name], survey[name].data) for name in arrays))
    write_root(survey, staging)
    if fs.exists(root):
        fs.rm(root, recursive=True)
    fs.mv(f"{root}.partial", root, recursive=True)
    return open_survey(path)


def create_arrays(survey: xr.Dataset, store: str) -> dict[str, ChunkedArray]:
    """Write the metadata of every variable, and return the arrays, still without chunks."""
    fs, root = filesystem(store)
    arrays = {}
    for name, variable in survey.variables.items():
        array = ChunkedArray(
            store, str(name), variable.shape, _stored_chunks(variable), variable.dtype.name
        )
        attributes = dict(variable.attrs)
        riders = [
            str(other)
            for other, coordinate in survey.coords.items()
            if other not in survey.dims and set(coordinate.dims) <= set(variable.dims)
        ]
        if name in survey.data_vars and riders:
            attributes["coordinates"] = " ".join(riders)
        fs.makedirs(f"{root}/{name}", exist_ok=True)
        fs.pipe_file(f"{root}/{name}/zarr.json", _json(_metadata(array, variable.dims, attributes)))
        arrays[str(name)] = array
    return arrays


def write_array(array: ChunkedArray, data: Any) -> da.Array | None:
    """Write NumPy data now. For Dask data, return an array of one task for each block."""
    if not isinstance(data, da.Array):
        array.write((0,) * len(array.shape), np.asarray(data))
        return None
    aligned = {
        dim: size * max(1, max(blocks) // size)
        for dim, (blocks, size) in enumerate(zip(data.chunks, array.chunks, strict=True))
        if any(block % size for block in blocks[:-1])
    }
    data = data.rechunk(aligned)
    starts = tuple(np.cumsum((0, *blocks[:-1])).tolist() for blocks in data.chunks)
    return data.map_blocks(
        _BlockWriter(array, starts),
        name=f"write-{array.name}-{uuid.uuid4().hex}",
        chunks=tuple((1,) * count for count in data.numblocks),
        dtype=bool,
        meta=np.empty((0,) * data.ndim, bool),
    )


def write_root(survey: xr.Dataset, store: str) -> None:
    """Write the group's metadata. Until it exists, nothing opens the store."""
    fs, root = filesystem(store)
    own = {"variables": list(survey.variables), "write_id": uuid.uuid4().hex}
    group = {"zarr_format": 3, "node_type": "group", "attributes": {**survey.attrs, **own}}
    fs.pipe_file(f"{root}/zarr.json", _json(group))


class _BlockWriter:
    def __init__(self, array: ChunkedArray, starts: tuple[list[int], ...]) -> None:
        self.array, self.starts = array, starts

    def __call__(self, block: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
        corner = tuple(starts[i] for starts, i in zip(self.starts, block_id, strict=True))
        self.array.write(corner, block)
        return np.ones((1,) * block.ndim, bool)


def _stored_chunks(variable: xr.Variable) -> tuple[int, ...]:
    if variable.ndim > 1 and variable.dims[-1] in ("time", "depth"):
        return chunk_shape(variable.shape)
    if variable.ndim > 1 and variable.dims[-1] == "midpoint":
        return (*variable.shape[:-1], min(variable.shape[-1], _HEADER_MIDPOINTS))
    return variable.shape


def _metadata(array: ChunkedArray, dims: tuple, attributes: dict[str, Any]) -> dict[str, Any]:
    dtype = np.dtype(array.dtype)
    compress, checksum = COMPRESSORS
    sizes = {"typesize": dtype.itemsize, "blocksize": 0}
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": array.shape,
        "data_type": array.dtype,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": array.chunks}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        # Other readers then show a lost chunk as a hole, not as silence.
        "fill_value": {"f": "NaN", "b": False}.get(dtype.kind, 0),
        "codecs": [
            {"name": "bytes", "configuration": {"endian": "little"}},
            {"name": "blosc", "configuration": {**compress["configuration"], **sizes}},  # type: ignore
            checksum,
        ],
        "attributes": attributes,
        "dimension_names": dims,
    }


def _json(value: Any) -> bytes:
    return json.dumps(value, indent=1, default=lambda item: item.tolist()).encode()
