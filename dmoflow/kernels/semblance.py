"""Semblance of a gather along trial moveout curves."""

import numpy as np

from dmoflow.kernels.compile import kernel


@kernel
def moveout_sums(
    traces: np.ndarray,
    offset: np.ndarray,
    delay: np.ndarray,
    live: np.ndarray,
    start: float,
    slowness: np.ndarray,
    shape: np.ndarray,
    stretch: float,
    sums: np.ndarray,
) -> None:
    """Add up the stack, the energy and the live traces along one curve, in `sums` (3, time).

    Times are in samples, from `start`; `slowness` (time) is 1/Vnmo^2, in (samples/m)^2. Each trace
    has a zero-offset `delay` and is `live` (2) between two samples, which leave one to spare.
    With U = offset^2 slowness and `shape` = (A, B, C):

        t^2 = t0^2 + U - A U^2 / (t0^2 + B U + sqrt(t0^4 + 2 B t0^2 U + C U^2))
    """
    size = sums.shape[1]
    stack, energy, count = sums[0], sums[1], sums[2]
    a, b, c = shape[0], shape[1], shape[2]
    zero, one, origin = np.float32(0), np.float32(1), np.float32(start)
    limit = np.float32(stretch)
    place = np.empty(size, np.float32)
    value = np.empty(size, np.float32)
    for j in range(traces.shape[0]):
        trace, square, top = traces[j], offset[j] * offset[j], origin + delay[j]
        first, last = live[j, 0], live[j, 1]
        # Separate loops, so that each one vectorises.
        if a == 0:
            for i in range(size):
                t0 = top + np.float32(np.int32(i))
                place[i] = np.sqrt(t0 * t0 + square * slowness[i])
        else:
            for i in range(size):
                t0 = top + np.float32(np.int32(i))
                s, u = t0 * t0, square * slowness[i]
                below = s + b * u + np.sqrt(max(s * s + (b + b) * s * u + c * u * u, zero))
                place[i] = np.sqrt(max(s + u - a * u * u / max(below, np.float32(1e-9)), zero))
        for i in range(size):
            at = place[i] - origin
            t0 = top + np.float32(np.int32(i))
            inside = (at >= first) & (at <= last) & (place[i] <= limit * t0)
            value[i] = one if inside else zero
            count[i] += value[i]
            place[i] = at if inside else zero
        for i in range(size):
            k = np.uint32(np.int32(place[i]))
            left = trace[k]
            value[i] *= left + (place[i] - np.float32(k)) * (trace[k + np.uint32(1)] - left)
        for i in range(size):
            stack[i] += value[i]
            energy[i] += value[i] * value[i]
