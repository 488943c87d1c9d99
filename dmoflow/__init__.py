"""Anisotropic NMO, dip moveout, stack and migration of prestack seismic lines, on Dask.

The names in ``__all__`` are the public interface; every submodule is private. Each name loads
on first use, because the numerical stack takes seconds to import and ``--help`` should not.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# One line for each module, and the public names that it defines.
_PUBLIC = {
    "_support.errors": ("DmoflowError", "DmoflowWarning", "InputError", "RunError"),
    "survey.store": ("open_survey",),
    "survey.write": ("write_survey",),
    "velocity.model": ("Velocity",),
    "steps.stack": ("stack",),
}
_HOME = {name: module for module, names in _PUBLIC.items() for name in names}

__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'dmoflow' has no attribute {name!r}")
    value = getattr(import_module(f"dmoflow.{_HOME[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
