"""Fit exact residual moveout curves to the angle gathers around one midpoint, layer by layer.

The gather is first mapped to ray parameter p and intercept time, with the model that migrated
it. There a flat reflection has one wavelet at every p, and its time is a plain sum over layers.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize, signal

from dmoflow.inversion.gather_reflectors import Reflector, find_reflectors
from dmoflow.physics.layers import Layers
from dmoflow.physics.residual_moveout import (
    delay_rate,
    flat_reflection,
    gather_coordinates,
    time_in_layers,
)
from dmoflow.survey.model import Axis

_FINE = 32  # samples in a period, along intercept time
_LIT = 0.8  # of the longest offset. Beyond it the end of the spread bends the event.
_RATIOS = np.exp(np.linspace(-0.4, 0.4, 161))
_ETA_CHANGES = np.linspace(-0.3, 0.45, 51)
_ETA_RANGE = (-0.2, 1.0)
_SUBLAYERS = 8
_LEAST_ANGLES = 6
_LEAST_MATCH = 0.7  # the mean correlation along a curve that is believed
# What is expected before the data speak: of the change in log(Vnmo), and in eta. Few rocks have
# a negative eta, so a step below zero needs better evidence.
_PRIOR = np.array([0.3, 0.1])
_NEGATIVE_ETA = 0.02
# A pick's error in periods: at best, and for each unit of correlation that it lacks.
_PICK_ERROR = (0.01, 0.3)
_INDEPENDENT_PICKS = 8  # neighbouring angles share a Fresnel zone


class Site(NamedTuple):
    """What is known about one run of gathers, but for their amplitudes."""

    migration: Layers  # one layer for each depth sample
    start: Layers  # the model to update
    angle: Axis
    depth: Axis
    spacing: float  # of midpoints, m
    offsets: tuple[float, float]  # shortest and longest, m
    record_end: float  # s


class Update(NamedTuple):
    """A site's new layers."""

    layers: Layers
    errors: np.ndarray  # (Vnmo and eta, layer)
    moveout: float  # the most that a reflector's curve moved, as a share of its depth


def scan_site(gathers: np.ndarray, site: Site) -> Update | None:
    """Return the update from gathers(angle, midpoint, depth), or None if they show no reflector."""
    layers, top, moveout = site.start, 0.0, 0.0
    errors = np.empty((2, layers.time.size))
    centres = layers.time - np.diff(layers.time, prepend=0.0) / 2
    for reflector in find_reflectors(gathers, site.angle, site.spacing, site.depth, site.migration):
        below = centres > top
        fit = _fit_layer(reflector, site, layers, below)
        if fit is None:
            continue
        layers, spread, p = fit
        errors[:, below] = spread[0] * layers.vnmo[below], np.full(below.sum(), spread[1])
        old, new = (flat_reflection(each, reflector.time, p)[0] for each in (site.start, layers))
        top, moveout = reflector.time, max(moveout, np.nanmax(np.abs(new / old - 1), initial=0))
    return Update(layers, errors, float(moveout)) if top else None


def _fit_layer(
    reflector: Reflector, site: Site, layers: Layers, below: np.ndarray
) -> tuple[Layers, np.ndarray, np.ndarray] | None:
    """Scale Vnmo and shift eta `below` to fit a reflector. Return the errors, and the p used."""
    time, step = reflector.time, reflector.period / _FINE
    duration = time_in_layers(layers, 0, time)
    (inside,) = np.nonzero(below & (duration > 0))
    if inside.size == 0:
        return None
    p = _ray_parameters(site, time)
    upper = ~below
    above = delay_rate(p[:, None], layers.vnmo[upper], layers.eta[upper]) @ duration[upper]
    match = _correlation(_plane_waves(reflector, site, p, step), p, layers, time, step)

    def changed(ratio: float, change: float) -> Layers:
        vnmo, eta = layers.vnmo * ratio, np.clip(layers.eta + change, *_ETA_RANGE)
        return layers._replace(
            vnmo=np.where(below, vnmo, layers.vnmo), eta=np.where(below, eta, layers.eta)
        )

    def lit(model: Layers) -> np.ndarray:
        intercept, offset = flat_reflection(model, time, p)
        recorded = intercept + p * offset < site.record_end - reflector.period
        # Offsets short of the first trace were made up from it. One such p fixes the depth.
        real = (offset >= site.offsets[0]) | (p == 0)
        return recorded & real & (offset <= _LIT * site.offsets[1])

    # The scan: every curve on a grid, through a few sublayers.
    curves = np.broadcast_to(above, (_RATIOS.size, _ETA_CHANGES.size, p.size)).copy()
    for group in np.array_split(inside, min(_SUBLAYERS, inside.size)):
        eta = np.clip(layers.eta[group].mean() + _ETA_CHANGES, *_ETA_RANGE)[:, None]
        vnmo = np.sqrt(np.mean(layers.vnmo[group] ** 2)) * _RATIOS[:, None, None]
        curves += duration[group].sum() * delay_rate(p, vnmo, eta)
    samples = np.minimum(np.nan_to_num(curves / step + 0.5).astype(int), match.shape[1] - 1)
    score = (match[np.arange(p.size), samples] * lit(layers)).sum(axis=-1)
    score -= 0.01 * score.max() * (_ETA_CHANGES / _PRIOR[1]) ** 2 / 4
    row, column = np.unravel_index(score.argmax(), score.shape)
    values = np.array([np.log(_RATIOS[row]), _ETA_CHANGES[column], 0.0])
    # Beyond its lower limit eta has no effect, so the fit could not leave it.
    values[1] = max(values[1], _ETA_RANGE[0] + 0.01 - layers.eta[inside].min())

    headroom = max(layers.eta[inside].mean(), 0)

    def curve(values: np.ndarray, p: np.ndarray) -> np.ndarray:
        intercept = flat_reflection(changed(np.exp(values[0]), values[1]), time, p)[0]
        return np.nan_to_num(intercept) + values[2] * step

    def misfit(values: np.ndarray, p: np.ndarray, picks: np.ndarray, weight: np.ndarray) -> Any:
        negative = min(values[1] + headroom, 0) / _NEGATIVE_ETA
        return np.r_[(curve(values, p) - picks) * weight, values[:2] / _PRIOR, negative]

    # Then the peaks beside the best curve are fitted, twice: the fit decides what is lit, and
    # its scatter how far the picks are trusted.
    scatter = 1.0
    for _ in range(2):
        picks, quality = _peaks(match, curve(values, p) / step)
        used = lit(changed(np.exp(values[0]), values[1])) & (quality != 0)
        if used.sum() < _LEAST_ANGLES or quality[used].mean() < _LEAST_MATCH:
            return None
        weight = np.maximum(quality[used], 0) ** 4 * np.sqrt(_INDEPENDENT_PICKS / used.sum())
        error = np.hypot(_PICK_ERROR[0], _PICK_ERROR[1] * (1 - quality[used].mean())) * scatter
        data = p[used], picks[used] * step, weight / (error * reflector.period)
        result = optimize.least_squares(misfit, values, x_scale="jac", args=data)
        values = result.x
        scatter = np.sqrt(max(1.0, np.sum(result.fun[: used.sum()] ** 2) / _INDEPENDENT_PICKS))
    spread = np.sqrt(np.diag(np.linalg.inv(result.jac.T @ result.jac)))
    return changed(np.exp(values[0]), values[1]), spread[:2], p[used]


def _ray_parameters(site: Site, time: float) -> np.ndarray:
    """Return the p of each of the gather's angles, at the vertical `time`."""
    layers = site.migration
    index = min(int(np.searchsorted(layers.time, time)), layers.time.size - 1)
    one = Layers(*np.array(layers[:5])[:, index : index + 1])
    p = np.sin(np.radians(np.arange(0, 90, 0.25))) / (one.vnmo * np.sqrt(1 + 2 * one.eta))
    return np.interp(site.angle.values, gather_coordinates(one, p)[1][:, 0], p)


def _plane_waves(reflector: Reflector, site: Site, p: np.ndarray, step: float) -> np.ndarray:
    """Return the reflector's gather on (p, intercept time); zero where it does not reach."""
    times = np.arange(0, reflector.time + 4 * reflector.period, step)
    places = np.full((2, p.size, times.size), -1.0)
    for i, (intercept, angle) in enumerate(
        zip(*gather_coordinates(site.migration, p), strict=True)
    ):
        reached = np.append(0, intercept[np.isfinite(intercept)])
        depth = np.interp(times, reached, np.arange(reached.size), right=-1)
        angles = np.nan_to_num(angle[np.minimum(depth.astype(int), angle.size - 1)], nan=-99)
        places[:, i] = np.round((angles - site.angle.start) / site.angle.step, 2), depth
    # Depth is sampled near its Nyquist limit, so it is refined by Fourier transform first.
    size = site.depth.size
    fine = 4 * fft.irfft(fft.rfft(reflector.gather, 2 * size), 8 * size)[:, : 4 * size]
    places[1] *= 4
    return ndimage.map_coordinates(fine, places, order=3)


def _correlation(
    waves: np.ndarray, p: np.ndarray, layers: Layers, time: float, step: float
) -> np.ndarray:
    """Return the normalised correlation of each plane wave with the reflection near p = 0."""
    lags = np.arange(-_FINE, _FINE + 1)
    near = min(3, p.size)
    centres = flat_reflection(layers, time, p[:near])[0] / step
    index = np.arange(waves.shape[1])
    taper = signal.windows.tukey(lags.size, 0.5)
    pilot = sum(np.interp(centres[i] + lags, index, waves[i]) for i in range(near))
    product = ndimage.correlate1d(waves, pilot * taper, mode="constant")
    energy = ndimage.correlate1d(waves**2, taper, mode="constant")
    # A floor keeps faint artefacts from matching as well as the reflection does.
    floor = 0.01 * (taper * pilot**2).sum() / near**2
    return product / np.sqrt((energy + floor) * (taper * pilot**2).sum())


def _peaks(match: np.ndarray, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the place and height of each row's peak within a quarter period of `near`."""
    window = np.rint(near).astype(int)[:, None] + np.arange(-_FINE // 4, _FINE // 4 + 1)
    window, rows = np.clip(window, 1, match.shape[1] - 2), np.arange(len(match))
    best = window[rows, np.take_along_axis(match, window, 1).argmax(axis=1)]
    before, peak, after = (match[rows, best + shift] for shift in (-1, 0, 1))
    bend = np.minimum(before - 2 * peak + after, -1e-12)
    return best + np.clip((before - after) / (2 * bend), -1, 1), peak
