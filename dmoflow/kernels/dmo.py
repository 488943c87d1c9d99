"""The DMO sum, for one wavenumber after another, in time linear in the length of a trace.

DMO moves a sample a bounded time, so the trace is cut into windows, each with a short frequency
grid of its own, and their results are added where they overlap. Sixteen neighbouring windows
share the lanes of a vector: all need the same slope, so no table look-up is a gather. Within a
window, the phase over a block of samples is linear, and a recurrence replaces the sines.
"""

import functools
from typing import Any

import numpy as np

from dmoflow.kernels.compile import kernel
from dmoflow.kernels.dmo_plan import ENTRY, Plan, margin
from dmoflow.kernels.fft import LENGTHS, PAIR, fast_length, fft, get, put, roots_of_unity
from dmoflow.kernels.lanes import (
    LANES,
    aligned_zeros,
    cos_sin,
    inlined,
    load,
    splat,
    store,
    transpose,
    transpose_add,
)
from dmoflow.kernels.wavenumber import Spectrum, ramp

# Cycles per sample. The phase jumps across Nyquist, which would ring beyond any window.
NYQUIST_TAPER = 0.08


def add_dmo(source: Spectrum, plan: Plan, highest: float, total: Spectrum) -> None:
    """Add the DMO of `source` to `total`, for frequencies to `highest` cycles per sample."""
    _, window, _, before, after, _ = plan.groups.T
    longest = fast_length((window + before + after).max() + 2 * margin(0.0, source.samples))
    lead = longest + LANES
    row = lead + source.values.shape[2] + LANES * window.max() + longest + 2 * PAIR
    buffers = [aligned_zeros(2 * row) for _ in range(2)]
    buffers += [aligned_zeros(PAIR * (longest + LANES)) for _ in range(4)]
    _sum(source.values, source.traces, source.samples, *plan, highest, total.values, lead,
         *_all_roots(longest), *buffers)  # fmt: skip


@functools.cache
def _all_roots(longest: int) -> tuple[np.ndarray, np.ndarray]:
    lengths = LENGTHS[: np.searchsorted(LENGTHS, longest) + 1]
    return lengths, np.concatenate([roots_of_unity(int(length)) for length in lengths])


@kernel
def _sum(
    source: np.ndarray,
    traces: int,
    samples: int,
    groups: np.ndarray,
    limits: np.ndarray,
    moved: np.ndarray,
    table: np.ndarray,
    top: float,
    highest: float,
    total: np.ndarray,
    lead: int,
    lengths: np.ndarray,
    roots: np.ndarray,
    row: np.ndarray,
    result: np.ndarray,
    windows: np.ndarray,
    pairs: np.ndarray,
    work: np.ndarray,
    spare: np.ndarray,
) -> None:
    width, half = source.shape[2], row.size // 2
    nodes, zero = moved.shape[1] - 1, splat(0)
    for k in range(traces // 2 + 1):
        wavenumber = k / traces
        for part in range(2):
            for t in range(0, width, LANES):
                store(row, part * half + t, load(source, (2 * k + part) * width + t))
                store(result, part * half + lead + t, zero)
        for group in range(groups.shape[0]):
            start, window, block = groups[group, 0], groups[group, 1], groups[group, 2]
            lowest = wavenumber / limits[group, 1]
            if lowest >= highest:
                continue
            # The nearer the evanescent edge is to zero frequency, the longer the operator rings.
            edge = wavenumber / limits[group, 0]
            tail = margin(edge, samples)
            before = groups[group, 3] + tail
            choice, first_root = 0, 0
            while lengths[choice] < window + before + groups[group, 4] + tail:
                first_root += 2 * lengths[choice]
                choice += 1
            length = lengths[choice]

            for t in range(0, window, LANES):
                for part in range(2):
                    at = part * half + start + t
                    transpose(row, at, window, windows, PAIR * t + part * LANES, PAIR)
            _fold(windows, window, block, pairs)
            blocks = window // block
            depth = min(1.0, moved[group, min(nodes, int(nodes * np.sqrt(2 * wavenumber / top)))])
            for m in range(length // 2 + 1):
                frequency = m / length
                up, down = PAIR * m, PAIR * (length - m if m else 0)
                if (k > 0 and frequency <= lowest) or frequency > highest:
                    put(work, up, zero, zero)
                    put(work, down, zero, zero)
                    continue
                place = nodes * np.sqrt(wavenumber / (max(frequency, 1e-9) * top))
                node = min(int(place), nodes - 1)
                scale = (1 - depth * ramp(1 + (frequency - 0.5) / NYQUIST_TAPER)) / length
                # Negative frequencies see the opposite slope; P waves cannot tell the difference.
                for side in range(table.shape[0]):
                    at = side * table.shape[1] + groups[group, 5] + node * blocks * ENTRY
                    ur, ui, vr, vi = _window_sums(
                        pairs, blocks, block, table, at, place - node, frequency
                    )
                    if side == 0:
                        put(work, up, (ur - vi) * scale, (ui + vr) * scale)
                    put(work, down, (ur + vi) * scale, (ui - vr) * scale)
            back = fft(work, spare, length, roots[first_root:])

            # The transform is periodic: what moved to before the window lies at its far end.
            for t in range(length + LANES):
                if t < length:
                    real, imaginary = get(back, PAIR * (t - before + (length if t < before else 0)))
                    put(windows, PAIR * t, real, imaginary)
                else:
                    put(windows, PAIR * t, zero, zero)
            for t in range(0, length, LANES):
                for part in range(2):
                    at = part * half + lead + start - before + t
                    transpose_add(windows, PAIR * t + part * LANES, PAIR, result, at, window)
        for part in range(2):
            for t in range(0, width, LANES):
                at = (2 * k + part) * width + t
                store(total, at, load(total, at) + load(result, part * half + lead + t))


@inlined
def _fold(windows: np.ndarray, window: int, block: int, pairs: np.ndarray) -> None:
    """Pair the samples about each block's centre: cosines need their sum, sines the difference."""
    at = 0
    for centre in range(block // 2, window, block):
        for j in range(block // 2):
            late_r, late_i = get(windows, PAIR * (centre + j))
            early_r, early_i = get(windows, PAIR * (centre - 1 - j))
            put(pairs, at, late_r + early_r, late_i + early_i)
            put(pairs, at + PAIR, late_r - early_r, late_i - early_i)
            at += 2 * PAIR


@inlined
def _window_sums(
    pairs: np.ndarray,
    blocks: int,
    block: int,
    table: np.ndarray,
    at: int,
    share: float,
    frequency: float,
) -> tuple[Any, Any, Any, Any]:
    """Return the complex sums of weight P cos(w g) and weight P sin(w g) over each window."""
    ur = ui = vr = vi = splat(0)
    blend, turns, pair = splat(share), splat(frequency), 0
    for _ in range(blocks):
        centre = _between(table, at, blocks, blend)
        half_rate = _between(table, at + LANES, blocks, blend)
        weight = _between(table, at + 2 * LANES, blocks, blend)
        at += ENTRY
        # Chebyshev's recurrence gives the cosine and sine of (j + 1/2) steps of phase.
        cos, sin = cos_sin(turns * half_rate)
        twice = 2.0 - 4.0 * sin * sin
        last_cos, last_sin = cos, 0.0 - sin
        cr = ci = sr = si = splat(0)
        for _ in range(block // 2):
            sum_r, sum_i = get(pairs, pair)
            difference_r, difference_i = get(pairs, pair + PAIR)
            pair += 2 * PAIR
            cr, ci = cr + sum_r * cos, ci + sum_i * cos
            sr, si = sr + difference_r * sin, si + difference_i * sin
            cos, last_cos = twice * cos - last_cos, cos
            sin, last_sin = twice * sin - last_sin, sin
        cos, sin = cos_sin(turns * centre)
        cos, sin = weight * cos, weight * sin
        ur, ui = ur + cos * cr - sin * sr, ui + cos * ci - sin * si
        vr, vi = vr + sin * cr + cos * sr, vi + sin * ci + cos * si
    return ur, ui, vr, vi


@inlined
def _between(table: np.ndarray, at: int, blocks: int, blend: Any) -> Any:
    low = load(table, at)
    return low + blend * (load(table, at + blocks * ENTRY) - low)
