"""Find the strong, gently dipping reflectors in a run of angle gathers."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from dmoflow.physics.layers import Layers
from dmoflow.survey.model import Axis

_NEAR_ANGLE = 12.0  # degrees. Up to here even a poor model leaves little moveout.
_DIPS = np.arange(-45.0, 46.0)  # degrees
_STEEPEST = 15.0  # degrees. The moveout curves are those of flat reflectors.
_WEAKEST = 0.15  # of the strongest reflector's amplitude
# A reflector's semblance along the line is this many times the median, which is that of noise,
# held within the range that follows.
_ABOVE_NOISE = 2.5
_SEMBLANCE_RANGE = (0.35, 0.6)
# A layer is at least this many periods thick, and this share of the time to its base: the errors
# in a thinner one would outweigh what it adds.
_THINNEST = (3.0, 0.15)


class Reflector(NamedTuple):
    """One reflector, under the centre of the run."""

    depth: float  # m
    time: float  # two-way vertical, s
    period: float  # dominant, s
    gather: np.ndarray  # (angle, depth): the mean of the run along the reflector's dip


def find_reflectors(
    gathers: np.ndarray, angle: Axis, spacing: float, depth: Axis, migration: Layers
) -> list[Reflector]:
    """Return the reflectors in gathers(angle, midpoint, depth), from the top down."""
    count, size = gathers.shape[1], 2 * depth.size
    distance = spacing * (np.arange(count) - (count - 1) / 2)
    weight = np.hanning(count + 2)[1:-1] / np.hanning(count + 2).sum()
    spectrum, wavenumber = fft.rfft(gathers, size), fft.rfftfreq(size, depth.step)
    near = spectrum[angle.values <= _NEAR_ANGLE].mean(axis=0)

    def shifts(dip: float) -> np.ndarray:
        return np.exp(2j * np.pi * np.tan(np.radians(dip)) * distance[:, None] * wavenumber)

    stacked, total = np.empty((2, _DIPS.size, depth.size))
    for i, dip in enumerate(_DIPS):
        analytic = fft.ifft(near * shifts(dip), size)[:, : depth.size]
        stacked[i], total[i] = np.abs(weight @ analytic) ** 2, weight @ np.abs(analytic) ** 2
    # Where dips cannot be told apart, the gentler wins.
    best = (stacked * (1 - 1e-4 * np.abs(_DIPS))[:, None]).argmax(axis=0)
    stacked, total = (values[best, np.arange(depth.size)] for values in (stacked, total))
    semblance = stacked / np.maximum(total, np.finfo(float).tiny)
    least = np.clip(_ABOVE_NOISE * np.median(semblance), *_SEMBLANCE_RANGE)
    gentle = (np.abs(_DIPS[best]) <= _STEEPEST) & (semblance > least)
    times = np.append(0, migration.time[:-1])
    (peaks,) = np.nonzero(gentle & (stacked == ndimage.maximum_filter1d(stacked, 3)))

    found: list[Reflector] = []
    strongest = 0.0
    for peak in peaks[np.argsort(-stacked[peaks])]:
        if stacked[peak] < _WEAKEST**2 * strongest:
            break
        gather = fft.irfft(np.einsum("m,amk,mk->ak", weight, spectrum, shifts(_DIPS[best[peak]])))
        period = _period(gather[0, : depth.size], times, peak)
        time = float(times[peak])
        others = np.array([0.0, *(reflector.time for reflector in found)])
        thinnest = np.maximum(_THINNEST[0] * period, _THINNEST[1] * np.maximum(others, time))
        if (np.abs(others - time) > thinnest).all() and time + period < times[-1]:
            strongest = max(strongest, stacked[peak])
            found.append(Reflector(depth.step * peak, time, period, gather[:, : depth.size]))
    return sorted(found, key=lambda reflector: reflector.time)


def _period(trace: np.ndarray, times: np.ndarray, peak: int) -> float:
    """Return the period (s) of the mean frequency around one sample of a trace in depth."""
    analytic = fft.ifft(fft.rfft(trace, 2 * trace.size), 2 * trace.size)[: trace.size]
    around = slice(max(peak - 3, 0), peak + 4)
    turn = np.angle(np.vdot(analytic[around][:-1], analytic[around][1:]))
    return float(2 * np.pi * np.diff(times[around]).mean() / max(turn, 1e-3))
