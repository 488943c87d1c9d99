"""Find reflections in a supergather: slant stacks along the line, then a scan over moveout."""

import numpy as np

from dmoflow.kernels.compile import kernel

BLOCK = 32  # samples of zero-offset time that share one moveout curve


@kernel
def slant_stacks(
    traces: np.ndarray, row: np.ndarray, distance: np.ndarray, slopes: np.ndarray, beams: np.ndarray
) -> None:
    """Add each trace to `beams` (slope, row, time), along `slopes` in samples a metre."""
    size = traces.shape[1]
    for s in range(slopes.size):
        for j in range(traces.shape[0]):
            shift = int(np.floor(slopes[s] * distance[j] + 0.5))
            length = size - abs(shift)
            if length > 0:
                source, target = traces[j, max(shift, 0) :], beams[s, row[j], max(-shift, 0) :]
                for i in range(length):
                    target[i] += source[i]


@kernel
def scan_beams(
    beams: np.ndarray,
    first: int,
    shifts: np.ndarray,
    flattening: np.ndarray,
    rows: np.ndarray,
    scale: np.ndarray,
    power: np.ndarray,
    best: np.ndarray,
) -> None:
    """Stack one block of time along every trial curve, and keep the best for each slope and time.

    Trial k delays the first `rows[k]` rows by `shifts[k]` samples, and there multiplies the slope
    by `flattening[k]`. `power` and `best` are (slope, BLOCK): scale times the squared stack, and k.
    """
    slopes, height, size = beams.shape
    middle = slopes // 2
    flat = beams.reshape(-1)
    stack = np.empty(BLOCK, np.float32)
    starts = np.empty(height, np.uint64)
    for s in range(slopes):
        tilt, centre = np.float32(s - middle), np.float32(middle + 0.5)
        strongest, chosen = power[s], best[s]
        for k in range(rows.size):
            for r in range(rows[k]):
                beam = np.int32(centre + tilt * flattening[k, r])
                starts[r] = (beam * height + r) * size + first + shifts[k, r]
            for i in range(BLOCK):
                stack[i] = 0
            for r in range(rows[k]):
                at = starts[r]
                for i in range(BLOCK):
                    stack[i] += flat[at + np.uint64(i)]
            for i in range(BLOCK):
                trial = stack[i] * stack[i] * scale[k]
                better = trial > strongest[i]
                chosen[i] = k if better else chosen[i]
                strongest[i] = trial if better else strongest[i]


@kernel
def cut_windows(traces: np.ndarray, start: np.ndarray, windows: np.ndarray) -> None:
    """Fill each window from its trace, from a fractional sample on; with zeros if it leaves it."""
    length = windows.shape[1]
    for j in range(start.size):
        window = windows[j]
        if not 1 <= start[j] < traces.shape[1] - length - 2:
            for i in range(length):
                window[i] = 0
            continue
        k = int(start[j])
        a, b, c, d = _cubic(start[j] - k)
        trace = traces[j, k - 1 :]
        for i in range(length):
            window[i] = a * trace[i] + b * trace[i + 1] + c * trace[i + 2] + d * trace[i + 3]


@kernel
def add_wavelet(
    traces: np.ndarray, start: np.ndarray, amplitude: np.ndarray, wavelet: np.ndarray
) -> None:
    """Add a scaled wavelet to each trace: the adjoint of `cut_windows`."""
    length = wavelet.size
    padded = np.zeros(length + 6, np.float32)
    for i in range(length):
        padded[i + 3] = wavelet[i]
    for j in range(start.size):
        if 1 <= start[j] < traces.shape[1] - length - 2:
            k = int(start[j])
            a, b, c, d = _cubic(start[j] - k)
            trace, scale = traces[j, k - 1 :], np.float32(amplitude[j])
            for i in range(length + 3):
                trace[i] += scale * (
                    a * padded[i + 3] + b * padded[i + 2] + c * padded[i + 1] + d * padded[i]
                )


@kernel
def _cubic(f: float) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    """Return Lagrange's weights for the samples at -1, 0, 1 and 2."""
    return (
        np.float32(-f * (f - 1) * (f - 2) / 6),
        np.float32((f + 1) * (f - 1) * (f - 2) / 2),
        np.float32(-(f + 1) * f * (f - 2) / 2),
        np.float32((f + 1) * f * (f - 1) / 6),
    )
