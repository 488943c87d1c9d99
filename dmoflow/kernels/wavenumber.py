"""Take a section to wavenumber and back, and filter it by slope there."""

from typing import Any

import numpy as np

from dmoflow.kernels.compile import kernel
from dmoflow.kernels.fft import PAIR, fast_length, fft, get, put, roots_of_unity
from dmoflow.kernels.lanes import LANES, aligned_zeros, inlined, load, splat, transpose

# The slope filter's taper: this fraction of the frequency at its edge, but never narrower than
# LEAST_TAPER (cycles per sample), so that its response is short in time and along the line.
SLOPE_TAPER = 0.13
LEAST_TAPER = 1 / 128
FREQUENCY_TAPER = 0.2  # above the highest frequency, as a fraction of it


class Spectrum:
    """A section against wavenumber k >= 0 and time: `values[k]` holds real and imaginary rows.

    The rows start `lead` samples, a multiple of 32, before the section does.
    """

    def __init__(self, traces: int, samples: int, lead: int) -> None:
        self.traces, self.samples, self.lead = traces, lead + samples, lead
        rows = -(-(traces // 2 + 1) // LANES) * LANES
        # An odd number of cache lines keeps a column from crowding into one cache set.
        width = lead + -(-samples // PAIR) * PAIR + LANES
        self.values = aligned_zeros(rows * 2 * width).reshape(rows, 2, width)

    def take(self, section: np.ndarray, gain: np.ndarray, first: int, start: int) -> None:
        """Transform `section`, times a `gain` for each trace, as the traces from `start` on.

        Samples before `first` are taken as zero.
        """
        work = _workspace(self.traces)
        _forward(section, gain, first, start, self.values, self.lead, self.traces, *work)

    def keep_slopes(self, steepest: float, highest: float) -> None:
        """Keep slopes to `steepest` samples per trace, and to `highest` cycles per sample."""
        length = fast_length(self.samples + max(96, self.samples // 16))
        _filter(self.values, self.traces, steepest, highest, length, *_workspace(length))

    def add_to(self, section: np.ndarray, start: int) -> None:
        """Transform back, and add to `section` the traces from `start` (maybe negative) on."""
        work = _workspace(self.traces)
        _inverse(self.values, self.lead, self.traces, start % self.traces, section, *work)


def _workspace(length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    size = PAIR * (length + LANES)
    return aligned_zeros(size), aligned_zeros(size), roots_of_unity(length)


@kernel
def first_signal(section: np.ndarray) -> int:
    """Return the earliest sample that is not zero on some trace; the length if there is none."""
    first = section.shape[1]
    for j in range(section.shape[0]):
        found = False
        for t in range(first):
            found |= section[j, t] != 0
        if found:
            first = 0
            while section[j, first] == 0:
                first += 1
    return first


@kernel
def _forward(
    section: np.ndarray,
    gain: np.ndarray,
    first: int,
    start: int,
    spectrum: np.ndarray,
    lead: int,
    length: int,
    work: np.ndarray,
    spare: np.ndarray,
    roots: np.ndarray,
) -> None:
    traces, samples = section.shape
    width, zero = spectrum.shape[2], splat(0)
    # Two runs of 16 times go through one complex transform, as its real and imaginary parts.
    for t in range(first - first % PAIR, samples, PAIR):
        for j in range(-start, length - start):
            at = PAIR * (start + j)
            if 0 <= j < traces and t + PAIR <= samples:
                early, late = get(section, j * samples + t)
                put(work, at, early * gain[j] * 0.5, late * gain[j] * 0.5)
            else:
                put(work, at, zero, zero)
                for i in range(samples - t if 0 <= j < traces else 0):
                    work[at + i] = section[j, t + i] * gain[j] * 0.5
        both = fft(work, spare, length, roots)
        for k in range(length // 2 + 1):
            ar, ai = get(both, PAIR * k)
            br, bi = get(both, PAIR * (length - k if k else 0))
            put(spectrum, 2 * k * width + lead + t, ar + br, ai + bi)
            put(spectrum, (2 * k + 1) * width + lead + t, ai - bi, br - ar)


@kernel
def _inverse(
    spectrum: np.ndarray,
    lead: int,
    length: int,
    start: int,
    section: np.ndarray,
    work: np.ndarray,
    spare: np.ndarray,
    roots: np.ndarray,
) -> None:
    traces, samples = section.shape
    width, scale = spectrum.shape[2], np.float32(1 / length)
    for t in range(0, samples, PAIR):
        for k in range(length // 2 + 1):
            early_r, late_r = get(spectrum, 2 * k * width + lead + t)
            early_i, late_i = get(spectrum, (2 * k + 1) * width + lead + t)
            # Exchanging k and -k makes the forward transform an inverse one.
            if 0 < k < length // 2:
                put(work, PAIR * (length - k), early_r - late_i, late_r + early_i)
                put(work, PAIR * k, early_r + late_i, late_r - early_i)
            else:
                put(work, PAIR * k, early_r, late_r)
        both = fft(work, spare, length, roots)
        for j in range(traces):
            row = PAIR * (start + j - length if start + j >= length else start + j)
            if t + PAIR <= samples:
                early, late = get(both, row)
                old_early, old_late = get(section, j * samples + t)
                put(section, j * samples + t, old_early + early * scale, old_late + late * scale)
            else:
                for i in range(samples - t):
                    section[j, t + i] += both[row + i] * scale


@inlined
def ramp(x: Any) -> Any:
    """Rise smoothly from 0 at x = 0 to 1 at x = 1."""
    y = min(max(np.float32(x), np.float32(0)), np.float32(1))
    return y * y * (np.float32(3) - y - y)


@kernel
def _filter(
    spectrum: np.ndarray,
    traces: int,
    steepest: float,
    highest: float,
    length: int,
    work: np.ndarray,
    spare: np.ndarray,
    roots: np.ndarray,
) -> None:
    rows, _, width = spectrum.shape
    edge, sharpness = np.empty(LANES, np.float32), np.empty(LANES, np.float32)
    gain = np.empty(LANES, np.float32)
    for k in range(0, rows, LANES):
        for i in range(LANES):
            edge[i] = (k + i) / traces / steepest
            sharpness[i] = 1 / max(SLOPE_TAPER * edge[i], LEAST_TAPER)
        for t in range(0, width, LANES):
            for part in range(2):
                at = (2 * k + part) * width + t
                transpose(spectrum, at, 2 * width, work, PAIR * t + part * LANES, PAIR)
        for t in range(width, length):
            put(work, PAIR * t, splat(0), splat(0))
        there = fft(work, spare, length, roots)
        for m in range(length // 2 + 1):
            frequency = np.float32(m / length)
            band = np.float32(ramp(1 - (frequency / highest - 1) / FREQUENCY_TAPER) / length)
            for i in range(LANES):
                gain[i] = band * ramp(np.float32(1) + (frequency - edge[i]) * sharpness[i])
            up, down, mask = PAIR * m, PAIR * (length - m if m else 0), load(gain, 0)
            ar, ai = get(there, up)
            br, bi = get(there, down)
            put(work, down, ar * mask, ai * mask)
            put(work, up, br * mask, bi * mask)
        back = fft(work, spare, length, roots)
        for t in range(0, width, LANES):
            for part in range(2):
                at = (2 * k + part) * width + t
                transpose(back, PAIR * t + part * LANES, PAIR, spectrum, at, 2 * width)
