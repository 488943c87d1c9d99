"""Shift traces in time."""

import math

import numpy as np

from dmoflow.kernels.compile import kernel
from dmoflow.physics.windows import sinc_taps

_HALF_WIDTH = 8  # 16 taps are within 0.5% up to 80% of Nyquist


def shift_traces(volume: np.ndarray, samples: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Return each live trace of (..., time) `volume` delayed by its number of `samples`.

    Whole shifts are exact, and what comes from beyond a trace's ends is zero.
    """
    size = volume.shape[-1]
    rows = np.flatnonzero(live)
    shifts = np.clip(samples.reshape(-1)[rows], -size - 1, size + 1).round(4)
    whole = np.floor(shifts)
    fractions, which = np.unique(shifts - whole, return_inverse=True)
    taps = sinc_taps(fractions, 2 * _HALF_WIDTH)
    traces = np.require(volume, np.float32, ["C", "W"]).reshape(-1, size)
    shifted = np.zeros(traces.shape, np.float32)
    _convolve(traces, rows, shifts, taps, which, shifted)
    return shifted.reshape(volume.shape)


@kernel
def _convolve(
    traces: np.ndarray,
    rows: np.ndarray,
    shifts: np.ndarray,
    taps: np.ndarray,
    which: np.ndarray,
    shifted: np.ndarray,
) -> None:
    size = traces.shape[1]
    for i in range(rows.size):
        first, stop = max(0, math.ceil(shifts[i])), min(size, size + math.floor(shifts[i]))
        for tap in range(2 * _HALF_WIDTH):
            weight, lag = taps[which[i], tap], math.floor(shifts[i]) + tap + 1 - _HALF_WIDTH
            start, end = max(first, lag), min(stop, size + lag)
            if weight != 0 and start < end:
                source, target = (
                    traces[rows[i], start - lag : end - lag],
                    shifted[rows[i], start:end],
                )
                for sample in range(end - start):
                    target[sample] += weight * source[sample]
