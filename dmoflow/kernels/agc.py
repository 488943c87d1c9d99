"""Automatic gain control."""

import math

import numpy as np

from dmoflow.kernels.compile import kernel


@kernel
def balance(traces: np.ndarray, half: int) -> np.ndarray:
    """Divide each sample by the RMS of the non-zero samples within `half` samples of it.

    Differences of one running sum would lose a weak tail behind a strong first break. So the
    trace is cut into blocks of one window, and each window is the end of one block plus the
    start of the next: nothing is ever subtracted.
    """
    samples, width = traces.shape[1], 2 * half + 1
    size = (samples // width + 2) * width
    power, before, after = np.zeros(size), np.zeros(size), np.zeros(size)
    counted = np.zeros(size + 1, np.int32)
    result = np.empty_like(traces)
    for i in range(traces.shape[0]):
        for k in range(samples):
            power[k + half] = np.float64(traces[i, k]) ** 2
        count = 0
        for start in range(0, size, width):
            rising, falling = 0.0, 0.0
            for k in range(width):
                before[start + k] = rising
                rising += power[start + k]
                falling += power[start + width - 1 - k]
                after[start + width - 1 - k] = falling
                count += power[start + k] != 0
                counted[start + k + 1] = count
        for k in range(samples):
            energy = after[k] + before[k + width] + 1e-300
            result[i, k] = traces[i, k] * math.sqrt((counted[k + width] - counted[k]) / energy)
    return result
