"""Random numbers that depend only on their trace and sample, and so on no order of work."""

import numpy as np

from dmoflow.kernels.compile import kernel

QUANTILES = 1 << 16


@kernel
def _scrambled(word: np.uint64) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@kernel
def fill_random(traces: np.ndarray, keys: np.ndarray, seed: np.uint64, table: np.ndarray) -> None:
    """Fill each trace with draws from a table of `QUANTILES` values, set by its key and `seed`."""
    samples = traces.shape[1]
    words = np.empty(samples // 4 + 1, np.uint64)
    picks = words.view(np.uint16)
    for i in range(keys.size):
        state = _scrambled(_scrambled(seed + np.uint64(1)) + keys[i])
        for k in range(words.size):
            words[k] = _scrambled(state + np.uint64(k) * np.uint64(0x9E3779B97F4A7C15))
        for k in range(samples):
            traces[i, k] = table[picks[k]]
