"""Put the traces of each midpoint on a regular grid of unsigned offsets."""

import numpy as np

from dmoflow.kernels.compile import kernel
from dmoflow.physics.windows import sinc_taps

TAPS = 8
_FRACTIONS = 128
SINC = sinc_taps(np.arange(_FRACTIONS + 1) / _FRACTIONS, TAPS)


@kernel
def add_moved(
    traces: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    weight: np.ndarray,
    change: np.ndarray,
    slope: np.ndarray,
    start: float,
    sinc: np.ndarray,
    output: np.ndarray,
) -> None:
    """Add each `source` trace to its `target`, moved out by t'^2 = t^2 + change slope(target, t).

    `change` is the difference of the squared offsets. Times, `start` among them, are in samples.
    """
    samples, available = output.shape[1], traces.shape[1]
    for i in range(source.size):
        trace, row, rates, scale = traces[source[i]], output[target[i]], slope[target[i]], weight[i]
        if change[i] == 0:
            for j in range(samples):
                row[j] += scale * trace[j]
            continue
        for j in range(samples):
            square = (start + j) ** 2 + change[i] * rates[j]
            place = np.sqrt(max(square, 0.0)) - start
            if start + j < 0 or square < 0 or place < 0 or place > available - 1:
                continue
            whole = int(place)
            fraction, first = int((place - whole) * _FRACTIONS + 0.5), whole + 1 - TAPS // 2
            total = np.float32(0)
            if first >= 0 and first + TAPS <= available:
                for tap in range(TAPS):
                    total += sinc[np.uint64(fraction), tap] * trace[np.uint64(first + tap)]
            else:
                for tap in range(max(-first, 0), min(available - first, TAPS)):
                    total += sinc[fraction, tap] * trace[first + tap]
            row[j] += scale * total
