"""Fit one smooth layered model to the times of all reflections, flat and dipping, by ray tracing.

Eta is felt both through the long offsets of every reflection and through the change of moveout
with dip. Reflections that no plausible model explains lose their weight as the fit tightens.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum

from dmoflow.inversion.smoothing import Prior
from dmoflow.kernels.reflection_times import trace_events
from dmoflow.physics.layers import interval_to_effective

# The misfit of 1/Vnmo^2 that is tolerated, as a fraction, at each step of Gauss and Newton.
_SCHEDULE = (0.12, 0.09, 0.06, 0.04, 0.025, 0.015, 0.01, 0.006, 0.004, 0.004, 0.004)
_MOST_SCATTER = 0.03  # the most that is tolerated in the end, however the reflections disagree
_PICK_FLOOR = 0.01  # periods: no time is trusted beyond this
_DIP_DOUBT = 0.015  # of the dip's share in 1/Vnmo^2, as the medium is not quite layered
_CURVED = 0.05  # of a point diffractor's curvature: what a reflector may have unnoticed
_DOUBTFUL = 10.0  # the significance at which a reflection is as likely to be noise
_LARGEST_STEP = 0.15  # in ln Vnmo or eta
_INTERVAL_ETA = (-0.2, 0.8)
_SUBLAYERS = 6


class Fit(NamedTuple):
    """Interval values at the knots, and how each reflection bears on them."""

    models: np.ndarray  # (location, 2, knot): Vnmo and eta
    covariance: np.ndarray  # (location, 2 knots, 2 knots): of ln Vnmo and eta
    weight: np.ndarray  # of each reflection: near 1 if the model explains it, near 0 if not
    vertical: np.ndarray  # the vertical time of each reflection point, s


def fit_layers(
    events: Any,
    location: np.ndarray,
    knots: np.ndarray,
    models: np.ndarray,
    prior: Prior,
) -> Fit:
    """Improve `models`. `events` is a table of reflections, in order of `location`."""
    models = models.copy()
    runs = np.searchsorted(location, np.arange(models.shape[0] + 1))
    # Beside a clear reflection, a faint one is more likely to be an artefact, however coherent.
    clarity = -np.log1p(-np.minimum(events.semblance, 0.97))
    faintness = np.sqrt(maximum(clarity, location, location) / clarity)
    for tolerance in _SCHEDULE:
        residual, jacobian, vertical, doubts = _linearised(events, location, knots, models)
        precision, weight = _weigh(events, residual, doubts, tolerance, faintness)
        weighted = (precision * weight[:, None, None]) @ jacobian
        size = jacobian.shape[2]
        normal, pull = np.empty((runs.size - 1, size, size)), np.empty((runs.size - 1, size))
        for i, here in enumerate(map(slice, runs, runs[1:])):
            rows = weighted[here].reshape(-1, size).T
            normal[i] = rows @ jacobian[here].reshape(-1, size)
            pull[i] = rows @ np.nan_to_num(residual[here]).ravel()
        unknowns = np.concatenate([np.log(models[:, 0]), models[:, 1]], axis=1)
        change = prior.step(unknowns, normal, pull).reshape(models.shape)
        change /= np.maximum(np.abs(change).max(axis=(1, 2), keepdims=True) / _LARGEST_STEP, 1)
        models[:, 0] *= np.exp(change[:, 0])
        models[:, 1] = np.clip(models[:, 1] + change[:, 1], *_INTERVAL_ETA)
    return Fit(models, prior.covariance(normal), weight, vertical)


def effective_values(fit: Fit, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return times, and the effective Vnmo, eta and their standard deviations (4, location, time).

    The times are the knots after the first, and the points halfway between knots.
    """
    edges = np.interp(
        np.arange((knots.size - 1) * _SUBLAYERS + 1), _SUBLAYERS * np.arange(knots.size), knots
    )
    basis = np.array(
        [np.interp((edges[1:] + edges[:-1]) / 2, knots, e) for e in np.eye(knots.size)]
    )
    kept = slice(_SUBLAYERS // 2 - 1, None, _SUBLAYERS // 2)
    mean = (np.tri(edges.size - 1) * np.diff(edges) / edges[1:, None])[kept]
    values = []
    for model, covariance in zip(fit.models, fit.covariance, strict=True):
        v, eta = model @ basis
        rms, total = (a[kept, None] for a in interval_to_effective(edges[1:], v, eta))
        by_v = mean * (v / rms) ** 2 @ basis.T
        quartic = mean * (v / rms) ** 4
        eta_by_v = (quartic * (1 + 8 * eta) @ basis.T - (1 + 8 * total) * by_v) / 2
        rows = np.block([[rms * by_v, 0 * by_v], [eta_by_v, quartic @ basis.T]])
        errors = np.sqrt(np.abs((rows @ covariance * rows).sum(axis=1))).reshape(2, -1)
        values.append([rms[:, 0], total[:, 0], *errors])
    return edges[1:][kept], np.array(values).transpose(1, 0, 2)


class _Doubts(NamedTuple):
    """Ways in which all the times of one reflection may be wrong together, each (event, pick)."""

    time: np.ndarray  # one standard deviation of the zero-offset time ...
    dip: np.ndarray  # ... of the dip's effect on moveout ...
    curvature: np.ndarray  # ... and of the reflector's curvature
    velocity: np.ndarray  # the effect of doubling 1/Vnmo^2 ...
    quartic: np.ndarray  # ... and that of adding 1/2 to eta


def _linearised(
    events: Any, location: np.ndarray, knots: np.ndarray, models: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, _Doubts]:
    """Return the residuals (NaN without a ray), their Jacobian, the vertical times and doubts."""
    offset, arrival = events.offset, events.arrival
    times, dispersal = np.full(offset.shape, np.nan), np.zeros(offset.shape)
    jacobian, vertical = np.zeros((*offset.shape, 2, knots.size)), np.zeros(location.size)
    t0, p = events.time[:, None], np.abs(events.slope[:, None]) / 2
    # A lateral gradient of velocity tilts even a flat reflection. To first order in the gradient,
    # moveout is then that of the ray parameter sqrt(p (p - tilt)) under flat layers.
    gradient = _lateral_gradient(events, location, knots, models) * np.sign(events.slope)
    tilt = -t0 / 2 * gradient[:, None]
    anchor = np.hstack([t0, np.sqrt(np.maximum(p * (p - tilt), 0))])
    trace_events(knots, models, location, anchor, offset, times, jacobian, vertical, dispersal)
    slowness = np.maximum(events.slowness[:, None], 0) + p**2
    lever = offset**2 / (2 * arrival)
    slope_error = events.slope_error[:, None]
    dip = [_DIP_DOUBT * p**2, 1.3 * (p + slope_error / 4) * slope_error, (p - tilt) * tilt]
    # This is 0 for a plane and 1 for a point.
    curved = np.abs(t0 * events.curvature[:, None]) / (4 * (slowness - 0.9 * p**2) + 1e-30)
    doubts = _Doubts(
        time=events.period[:, None] * t0 / arrival,
        dip=lever * np.linalg.norm(dip, axis=0),
        curvature=(_CURVED + np.minimum(curved, 1)) * 2 * dispersal**2 * slowness / t0,
        velocity=lever * slowness,
        quartic=lever * slowness * (1 - (t0 / arrival) ** 2),
    )
    return arrival - times, jacobian.reshape(*offset.shape, -1), vertical, doubts


def _lateral_gradient(
    events: Any, location: np.ndarray, knots: np.ndarray, models: np.ndarray
) -> np.ndarray:
    """Return d(ln Vnmo)/dy above each reflection, smoothed over the width that its rays sample."""
    midpoints = np.unique(events.midpoint)
    if midpoints.size < 3:
        return np.zeros(location.size)
    above = np.cumsum(np.log(models[:, 0]) * np.gradient(knots), axis=1) / np.cumsum(
        np.gradient(knots)
    )
    width = events.offset.max() / 14 / np.median(np.diff(midpoints))
    gradient = gaussian_filter1d(np.gradient(above, midpoints, axis=0), width, 0, mode="nearest")
    return gradient[location, np.searchsorted(knots, events.time).clip(0, knots.size - 1)]


def _weigh(
    events: Any, residual: np.ndarray, doubts: _Doubts, tolerance: float, faintness: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverse covariance of each reflection's times, and its weight as a whole."""
    valid = np.isfinite(residual) & np.isfinite(events.error)
    residual = np.where(valid, residual, 0)
    variance = np.where(
        valid, events.error**2 + (_PICK_FLOOR * events.period[:, None]) ** 2, np.inf
    )
    variance += (0.2 * doubts.curvature) ** 2
    enough = valid.sum(axis=1) >= 3
    if not enough.any():
        return np.zeros((*valid.shape, valid.shape[1])), np.zeros(enough.size)

    # With its velocity and eta left free, a reflection shows how noisy its times really are.
    free = np.stack([doubts.time, doubts.dip, 0.3 * doubts.velocity, 0.3 * doubts.quartic], axis=2)
    trust = 1 / variance
    for _ in range(2):
        left = residual - (free @ _explained(free, trust, residual)[0][..., None])[..., 0]
        excess = max(np.median((left**2 / variance)[valid]) / 0.33, 1)
        trust = 1 / (variance * excess + left**2 / 6)

    # And the scatter of the velocities round the model shows how much it cannot explain.
    pair = np.stack([doubts.time, doubts.dip, doubts.velocity], axis=2)
    amounts, covariance = _explained(pair, trust, residual)
    misfit, noise = amounts[enough, 2] ** 2, covariance[enough, 2, 2]
    scatter = np.sqrt(max(_median(misfit / 0.45 - noise, events.significance[enough]), 0))
    tolerance = float(np.clip(scatter, tolerance, max(tolerance, _MOST_SCATTER)))

    slack = tolerance * faintness[:, None]
    shared = np.stack([*doubts[:3], slack * doubts.velocity, slack * doubts.quartic], axis=2)
    scaled = shared * trust[..., None]
    precision = -scaled @ _explained(shared, trust, residual)[1] @ scaled.transpose(0, 2, 1)
    precision += trust[..., None] * np.eye(trust.shape[1])
    surprise = np.einsum("ej,ejk,ek->e", residual, precision, residual) - (trust * left**2).sum(
        axis=1
    )
    # What is too slow may be a multiple, so it is given up sooner than what is too fast.
    patience = np.where(amounts[:, 2] > 0, 8, 20)
    belief = 1 / (1 + (_DOUBTFUL / events.significance) ** 4) / faintness
    return precision, enough * belief / (1 + np.maximum(surprise, 0) / patience) ** 2


def _explained(
    shapes: np.ndarray, trust: np.ndarray, residual: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the amount of each shape in the residuals, and its covariance (1 beforehand)."""
    weighted = shapes.transpose(0, 2, 1) * trust[:, None]
    covariance = np.linalg.inv(weighted @ shapes + np.eye(shapes.shape[2]))
    return (covariance @ (weighted @ residual[..., None]))[..., 0], covariance


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))
