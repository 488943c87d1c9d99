"""The errors and warnings that users meet. Each message names the cause and the fix."""

import difflib
import warnings
from collections.abc import Iterable

# Seismic Unix's words, without a program's "su", where spelling would lead to none or a wrong one.
_OUR_WORDS = {
    **dict.fromkeys(("tnmo", "tmute", "tdmo"), "time"),
    **dict.fromkeys(("migps", "migpsti", "stolt", "gazmig"), "migrate"),
    **dict.fromkeys(("dmofk", "dmofkcw", "dmovz", "dmotivz", "tihaledmo"), "dmo"),
    **{"filter": "bandpass", "wagc": "window", "tpow": "power", "xmute": "offset"},
    **{"smute": "stretch_mute", "invert": "inverse", "noffmix": "offset_mix"},
    **{"fmax": "max_frequency", "dxcdp": "midpoint_spacing", "dt": "interval", "ns": "samples"},
}


class DmoflowError(Exception):
    """The base of every error that dmoflow raises on purpose."""

    exit_status = 1


class InputError(DmoflowError, ValueError):
    """A file, parameter or order of steps is wrong. Nothing was changed."""

    exit_status = 2


class RunError(DmoflowError):
    """The input was good, but the run could not finish."""


class DmoflowWarning(UserWarning):
    """Something was assumed or mended, and the user should know."""


def warn(message: str) -> None:
    """Warn the user. Call this while a graph is built: a worker's warnings reach nobody."""
    warnings.warn(message, DmoflowWarning, stacklevel=3)


def suggest(name: object, valid: Iterable[str]) -> str:
    """Return a sentence with the valid name nearest to `name`, or with all of them."""
    names, word = list(valid), str(name).lower()
    ours = _OUR_WORDS.get(word.removeprefix("su"))
    nearest = difflib.get_close_matches(ours if ours in names else word, names, n=1, cutoff=0.55)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(names)}."
