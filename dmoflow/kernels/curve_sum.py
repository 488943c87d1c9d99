"""Integral DMO: sum a section along one curve for each output time.

Sections are (time, midpoint) here, so that the inner loops run along the line, over which a
curve does not change. Nodes fall between samples and between traces, and read the data through
a windowed sinc each way.
"""

import math

import numpy as np

from dmoflow.kernels.compile import kernel
from dmoflow.physics.windows import sinc_taps

TAPS = 8
_PHASES = 256
_SINC = sinc_taps(np.arange(_PHASES + 1) / _PHASES, TAPS, beta=4.5)


@kernel
def _locate(position: float) -> tuple[int, int]:
    """Return the first sample that the sinc reads, and its row of the table."""
    whole = math.floor(position)
    return int(whole) - (TAPS // 2 - 1), int((position - whole) * _PHASES + 0.5)


@kernel
def _add_rows(
    total: np.ndarray, section: np.ndarray, start: int, stop: int, column: int, taps: np.ndarray
) -> None:
    """Add rows `start` to `stop` of the section, from `column` on, each times its tap."""
    size = total.size
    row = start
    while row + 4 <= stop:
        k = row - start
        t0, t1, t2, t3 = taps[k], taps[k + 1], taps[k + 2], taps[k + 3]
        r0, r1 = section[row, column:], section[row + 1, column:]
        r2, r3 = section[row + 2, column:], section[row + 3, column:]
        for i in range(size):
            total[i] += t0 * r0[i] + t1 * r1[i] + t2 * r2[i] + t3 * r3[i]
        row += 4
    for rest in range(row, stop):
        t0, r0 = taps[rest - start], section[rest, column:]
        for i in range(size):
            total[i] += t0 * r0[i]


@kernel
def sum_along_curves(
    section: np.ndarray,
    width: int,
    first: np.ndarray,
    trace: np.ndarray,
    sample: np.ndarray,
    weight: np.ndarray,
) -> np.ndarray:
    """Return result[k, y] = the sum of weight * section[sample, y + trace] over curve k's nodes.

    The section must reach `TAPS` / 2 traces beyond every node. Nodes off the record are skipped.
    """
    samples, lags = section.shape[0], section.shape[1] - width + 1
    result = np.zeros((first.size - 1, width), np.float32)
    # One curve as a filter for each trace that it crosses, with room to spill past the record.
    taps = np.zeros((lags, samples + 2 * TAPS), np.float32)
    low, high = np.full(lags, taps.shape[1]), np.zeros(lags, np.int64)
    for k in range(first.size - 1):
        for node in range(first[k], first[k + 1]):
            if not -TAPS / 2 < sample[node] < samples + TAPS / 2 - 1:
                continue
            row, along = _locate(sample[node] + TAPS)
            column, across = _locate(trace[node])
            for j in range(TAPS):
                share = np.float32(weight[node]) * _SINC[across, j]
                part = taps[column + j, row:]
                for m in range(TAPS):
                    part[m] += share * _SINC[along, m]
                low[column + j] = min(low[column + j], row)
                high[column + j] = max(high[column + j], row + TAPS)
        for j in range(lags):
            start, stop = max(low[j], TAPS), min(high[j], samples + TAPS)
            if start < stop:
                _add_rows(result[k], section, start - TAPS, stop - TAPS, j, taps[j, start:])
            for m in range(low[j], high[j]):
                taps[j, m] = 0
            low[j], high[j] = taps.shape[1], 0
    return result


@kernel
def flat_responses(first: np.ndarray, lag: np.ndarray, weight: np.ndarray, size: int) -> np.ndarray:
    """Return the filter that each curve applies to a flat event, wrapped round `size` samples."""
    responses = np.zeros((first.size - 1, size), np.float32)
    for k in range(first.size - 1):
        for node in range(first[k], first[k + 1]):
            row, along = _locate(lag[node])
            for m in range(TAPS):
                responses[k, (row + m) & (size - 1)] += weight[node] * _SINC[along, m]
    return responses


@kernel
def filter_in_time(section: np.ndarray, filters: np.ndarray, before: int) -> np.ndarray:
    """Return result[k] = the sum over m of filters[k, m] * section[k + m - before]."""
    result = np.zeros(section.shape, np.float32)
    column = np.int64(0)  # not a literal, which would compile `_add_rows` a second time
    for k in range(section.shape[0]):
        start, stop = max(k - before, 0), min(k - before + filters.shape[1], section.shape[0])
        _add_rows(result[k], section, start, stop, column, filters[k, start - k + before :])
    return result
