"""A model's YAML file."""

import os
import posixpath
from collections.abc import Mapping
from typing import Any

from dmoflow._support.document import Document, read_document
from dmoflow._support.paths import PathLike, absolute, is_url


def model_document(path: PathLike) -> Document:
    """Return the values in a model's file, with the line of each."""
    document = read_document(path, "a model file")
    document.values = _beside(document.values, path)
    return document


def _beside(values: Any, path: PathLike) -> Any:
    """Make a relative velocity file start at the model's file, as it does in a pipeline."""
    velocity = values.get("velocity") if isinstance(values, Mapping) else None
    if isinstance(velocity, str) and velocity != "estimate":
        velocity = {"file": velocity}
    file = velocity.get("file") if isinstance(velocity, Mapping) else None
    if velocity is None or not isinstance(file, str) or is_url(file):
        return values
    paths: Any = posixpath if is_url(path) else os.path
    file = paths.join(paths.dirname(absolute(path)), os.path.expanduser(file))
    return {**values, "velocity": {**velocity, "file": file}}
