"""A model's YAML file."""

import os
import posixpath
from collections.abc import Mapping
from typing import Any

import yaml

from dmoflow._support.errors import InputError
from dmoflow._support.paths import PathLike, absolute, is_url, shown
from dmoflow._support.text import read_text


class _Loader(yaml.SafeLoader):
    """Plain values only, and no key twice: the second would replace the first in silence."""

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            if (name := str(key.value)) in seen:
                raise yaml.MarkedYAMLError(None, None, f"'{name}' is repeated", key.start_mark)
            seen.add(name)
        return node


def read_model(path: PathLike) -> Any:
    """Return the values in a model's file."""
    try:
        return beside(yaml.load(read_text(path), _Loader), path)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        raise InputError(
            f"{shown(path)}{f', line {mark.line + 1}' if mark else ''}: this is not valid YAML: "
            f"{getattr(error, 'problem', 'it holds control characters')}."
        ) from None


def beside(values: Any, path: PathLike) -> Any:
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
