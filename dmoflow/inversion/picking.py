"""A first model: the best path through each location's panel of votes, in time and velocity.

Each reflection votes for the velocity that a flat reflector would have in its place. The path is
held to plausible interval velocities, so it passes by multiples and noise.
"""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from dmoflow.physics.vti import acoustic_terms

_TIME_RATIO = 1.08  # between the panel's rows
_VELOCITY_STEP = 0.01  # between its columns, in ln Vnmo
_JUMPS = np.arange(-2, 18)  # columns from one row to the next: interval over RMS is 0.7 to 2.5
_STIFFNESS = 0.6  # the cost of a jump, against a vote of about 3 from a clear reflection
_SLOWING = 3.0  # the cost when the interval velocity is below the RMS
_FASTEST_LAYER = 6500.0  # m/s; a path that needs faster rock is probably following dips
_MULTIPLE = 0.2  # of a vote, for what may be a multiple: it wins only if it has no rival
_NEIGHBOURS = 1.2  # locations over which votes are shared


def zero_dip_velocity(events: Any, eta: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each reflection's Vnmo(0) and vertical time, were the medium above it uniform."""
    p = np.abs(events.slope) / 2
    low, high = np.full(p.size, 10.0), 1 / np.maximum(p * np.sqrt(1 + 2 * eta) * 1.002, 2e-5)
    for _ in range(16):
        vnmo = np.sqrt(low * high)
        m, n, b, c = acoustic_terms((p * vnmo) ** 2, np.asarray(eta))
        slow = m * n * b / c > events.slowness * vnmo**2
        low, high = np.where(slow, vnmo, low), np.where(slow, high, vnmo)
    return vnmo, events.time * np.sqrt(m**3 * n) / b


def first_model(
    events: Any, location: np.ndarray, knots: np.ndarray, bounds: tuple[float, float], etas: list
) -> np.ndarray:
    """Return interval (Vnmo, eta) as (location, 2, knot), with the best of the constant `etas`."""
    first = max(0.3 * events.time.min(), knots[-1] / 200)
    times = first * _TIME_RATIO ** np.arange(np.log(knots[-1] / first) / np.log(_TIME_RATIO) + 1)
    isotropic = zero_dip_velocity(events, 0.0)[0]
    low, high = np.log(np.clip([0.7 * isotropic.min(), 1.2 * isotropic.max()], *bounds))
    columns = np.arange(low, high + _VELOCITY_STEP, _VELOCITY_STEP)
    # Lone gathers show no slopes, so there a steep rise of velocity is more likely to be dip.
    stiffness = _STIFFNESS * (1 if events.slope_error.any() else 3)
    trials = []
    for eta in etas:
        score, paths = best_paths(
            _votes(events, location, eta, times, columns), np.exp(columns), stiffness
        )
        trials.append((score * (1 - 0.05 * abs(eta)), eta, paths))
    _, eta, paths = max(trials, key=lambda trial: trial[0])
    rms = np.exp(ndimage.gaussian_filter1d(columns[paths], 1.0, axis=1, mode="nearest"))
    interval = np.sqrt(np.gradient(times * rms**2, times, axis=1))
    interval = ndimage.gaussian_filter1d(interval, 2.0, axis=1, mode="nearest")
    return np.array([[np.interp(knots, times, row), np.full(knots.size, eta)] for row in interval])


def best_paths(votes: np.ndarray, vnmo: np.ndarray, stiffness: float) -> tuple[float, np.ndarray]:
    """Return the total score, and each panel's best column in each row, by dynamic programming."""
    panels, rows, columns = votes.shape
    squared = (_TIME_RATIO - np.exp(-2 * _VELOCITY_STEP * _JUMPS)) / (_TIME_RATIO - 1)
    squared *= np.exp(2 * _VELOCITY_STEP * _JUMPS)
    cost = np.log(squared) ** 2 / 4 * np.where(_JUMPS < 0, _SLOWING, stiffness)
    too_fast = (_JUMPS > 0) & (vnmo[:, None] * np.sqrt(squared) > _FASTEST_LAYER)
    cost = (cost + too_fast).astype(np.float32)
    padded = np.full((panels, columns + _JUMPS.size - 1), -np.inf, np.float32)
    score = padded[:, _JUMPS[-1] : _JUMPS[-1] + columns]
    score[:] = votes[:, 0]
    jumps = np.zeros(votes.shape, np.int8)
    for row in range(1, rows):
        options = sliding_window_view(padded, _JUMPS.size, axis=1)[..., ::-1] - cost
        choice = options.argmax(axis=2)
        jumps[:, row] = _JUMPS[choice]
        score[:] = np.take_along_axis(options, choice[..., None], 2)[..., 0] + votes[:, row]
    paths = np.empty((panels, rows), int)
    paths[:, -1] = score.argmax(axis=1)
    for row in range(rows - 1, 0, -1):
        paths[:, row - 1] = paths[:, row] - jumps[np.arange(panels), row, paths[:, row]]
    return float(score.max(axis=1).sum()), paths


def _votes(
    events: Any, location: np.ndarray, eta: float, times: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    vnmo, vertical = zero_dip_velocity(events, eta)
    dip = (events.slope / 2 * vnmo) ** 2
    width = np.hypot(0.025 + 0.04 * dip, events.slowness_error * vnmo**2 / 2)
    weight = np.log(events.significance / 8) * (1 - 0.5 * np.minimum(dip, 1))
    clearest = ndimage.maximum(events.semblance, location, location)
    weight *= np.sqrt(events.semblance / clearest)
    weight *= np.minimum(0.06 / width, 1) * np.where(_repeats(events, location), _MULTIPLE, 1)
    bells = weight[:, None] * np.exp(
        -0.5 * ((columns - np.log(vnmo)[:, None]) / width[:, None]) ** 2
    )
    votes = np.zeros((location.max() + 1, times.size, columns.size), np.float32)
    np.add.at(votes, (location, np.searchsorted(times, vertical).clip(0, times.size - 1)), bells)
    shared = ndimage.gaussian_filter1d(votes, _NEIGHBOURS, axis=0, mode="reflect")
    return shared + 0.1 * votes.mean(axis=0)


def _repeats(events: Any, location: np.ndarray) -> np.ndarray:
    """Mark likely multiples: the time and velocity of an earlier reflection plus one bounce.

    The bounce is off that reflector itself, or off the first clear one, such as the sea bed.
    """
    repeats = np.zeros(location.size, bool)
    for place in np.unique(location):
        here = location == place
        time, period = events.time[here], events.period[here]
        moment = time / np.maximum(events.slowness[here], 1e-12)  # t Vnmo^2 adds along a path
        clear = events.semblance[here] > 0.5 * events.semblance[here].max()
        for bounce in (slice(None), np.where(clear, time, np.inf).argmin()):
            on_time = np.abs(time[:, None] - time - time[bounce]) < period
            alike = np.abs(moment[:, None] / (moment + moment[bounce]) - 1) < 0.12
            repeats[here] |= (on_time & alike).any(axis=1)
    return repeats
