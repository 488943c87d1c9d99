"""Write pictures and pages, whole or not at all, and never over something else."""

import os
import uuid

from dmoflow._support.errors import InputError
from dmoflow._support.paths import PathLike, filesystem, is_url, shown

# How a file of each kind begins.
_PICTURES = {"png": b"\x89PNG", "pdf": b"%PDF", "svg": b"<?xml", "jpg": b"\xff\xd8\xff"}


def picture_kind(path: PathLike) -> str:
    """Return the format that `path` names, having checked that a picture may go there."""
    kind = shown(path).rpartition(".")[2].lower().replace("jpeg", "jpg")
    if kind not in _PICTURES:
        endings = ", ".join(f".{name}" for name in _PICTURES)
        raise InputError(f"{shown(path)}: a picture's name must end in one of {endings}.")
    require_replaceable(path, _PICTURES[kind], "a picture")
    return kind


def require_replaceable(path: PathLike, signature: bytes, kind: str) -> None:
    """Refuse a path that holds anything but an empty file or one that starts with `signature`."""
    fs, inner = filesystem(path)
    if not fs.exists(inner):
        return
    if fs.isdir(inner) or fs.cat_file(inner, 0, len(signature)) not in (b"", signature):
        raise InputError(f"{shown(path)} exists and is not {kind}. Choose another name.")


def save(path: PathLike, content: bytes) -> None:
    """Write a file, making its folder if need be."""
    fs, inner = filesystem(path)
    temporary = f"{inner}.{uuid.uuid4().hex}.tmp"
    try:
        if is_url(path) and "file" not in fs.protocol:
            fs.pipe_file(inner, content)
            return
        os.makedirs(os.path.dirname(inner), exist_ok=True)
        with open(temporary, "wb") as file:
            file.write(content)
        os.replace(temporary, inner)
    except OSError as error:
        if os.path.exists(temporary):
            os.remove(temporary)
        raise InputError(
            f"{shown(path)}: cannot write: {error.strerror or error}. Choose another place."
        ) from None
