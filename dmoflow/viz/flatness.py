"""How flat a corrected gather is, measured from the data alone."""

from typing import NamedTuple

import numpy as np
import xarray as xr

_WINDOW = 0.2  # s: a few periods of a reflection
_LARGEST_SHIFT = 0.06  # s
_LEAST_CORRELATION = 0.5  # below this a window holds no event to compare
_QUIET = 0.02  # of the strongest window's amplitude


class Flatness(NamedTuple):
    """A gather's semblance, and how much later (s) far offsets are than near in each window."""

    semblance: float
    time: np.ndarray
    shift: np.ndarray


def flatness(gather: xr.DataArray) -> Flatness:
    """Measure an (offset, time) gather. Semblance is 1 when all live traces are the same."""
    traces = np.nan_to_num(gather.values[np.argsort(np.abs(gather["offset"].values))]).astype(float)
    time = gather["time"].values
    if time.size < 4:
        return Flatness(float("nan"), time[:0], time[:0])
    interval = time[1] - time[0]
    size = int(np.clip(round(_WINDOW / interval), 4, time.size))
    starts = range(0, time.size - size + 1, size // 2)
    windows = [traces[:, start : start + size] * np.hanning(size + 2)[1:-1] for start in starts]
    windows = [_unmuted(window) for window in windows]
    strength = [np.sqrt(np.mean(window**2)) if window.size else 0.0 for window in windows]
    stacked = total = 0.0
    found = []
    for start, window, rms in zip(starts, windows, strength, strict=True):
        if len(window) < 2 or rms <= _QUIET * max(strength):
            continue
        stacked += np.sum(window.sum(axis=0) ** 2) / len(window)
        total += np.sum(window**2)
        third = max(len(window) // 3, 1)
        lag = _lag(window[:third].sum(axis=0), window[-third:].sum(axis=0), interval)
        if lag is not None:
            found.append((time[start + size // 2], lag))
    centres, shifts = np.reshape(found, (-1, 2)).T
    return Flatness(stacked / total if total else float("nan"), centres, shifts)


def _unmuted(window: np.ndarray) -> np.ndarray:
    """Drop muted traces. DMO leaks a little into the mute, so they are weak and not zero."""
    energy = np.sum(window**2, axis=1)
    live = energy[energy > 0]
    return window[energy > 0.01 * np.median(live)] if live.size else window[:0]


def _lag(near: np.ndarray, far: np.ndarray, interval: float) -> float | None:
    """Return how much later `far` is than `near`, in s, or None if they are not alike."""
    reach = int(np.clip(round(_LARGEST_SHIFT / interval), 1, near.size - 1))
    correlation = np.correlate(far, near, "full")[near.size - 1 - reach : near.size + reach]
    best = int(correlation.argmax())
    enough = _LEAST_CORRELATION * np.linalg.norm(near) * np.linalg.norm(far)
    if best in (0, 2 * reach) or correlation[best] <= enough:
        return None
    before, peak, after = correlation[best - 1 : best + 2]
    return float((best - reach + 0.5 * (before - after) / (before - 2 * peak + after)) * interval)
