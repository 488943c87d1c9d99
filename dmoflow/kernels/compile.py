"""The one decorator that every kernel wears."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

# Every fast-math licence but those that assume finite values: NaN must stay NaN.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a serial function that releases the GIL, and keep its machine code on disk.

    Numba caches beside the source or else in the user's cache directory. Where it can write to
    neither, the function is compiled once in each process.
    """
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def read_only(array: np.ndarray) -> np.ndarray:
    """Return a contiguous, read-only view, so that a kernel compiles once for any owner."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
