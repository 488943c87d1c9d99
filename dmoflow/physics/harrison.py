"""The summation curves of Harrison's converted-wave DMO.

With u the output's distance from the input's midpoint in half offsets h, equation 17 solved for
the recorded time t of what lands at the zero-offset time tau is his equation 22:

    t^2 / 2 = tau^2 (a^2/(1+u) + b^2/(1-u)) / (a+b)^2  +  h^2 ((1-u)/b^2 + (1+u)/a^2)

In layers, each tau has the a and b of the uniform medium with the same NMO velocity and the same
asymptotic conversion point. The curve's apex is then moved to the ray-traced flat reflection.
"""

from typing import NamedTuple

import numpy as np

from dmoflow.physics.converted import bisect
from dmoflow.physics.layers import Layers
from dmoflow.physics.vti import squared_slowness

# A dip keeps its amplitude and phase only if the curve goes on for its Fresnel zone. So the
# taper lies outside the aperture, and lasts this long (s) at 90 degrees: a few periods.
TAPER = 0.16
_SLIGHT_MOVEOUT = 0.002  # s; where DMO moves less than this, the taper shrinks with it
_MOST_STRETCH = 1.5  # the largest (tn - tau) / tau summed: beyond it wavelets would alias
_LEAST_SLOPE = 0.1  # of recorded against corrected time; NMO mutes what is stretched more
_RAYS = 384
_NODE_STEP = 0.7  # samples plus traces between the nodes of a curve
_MOST_NODES = 4000


class FlatRays(NamedTuple):
    """A fan of rays to the base of each layer, and the uniform medium that stands for each."""

    time: np.ndarray  # zero-offset, s
    p: np.ndarray  # s/m
    down: np.ndarray  # (layer, ray): how far the P leg runs, m; NaN if it cannot get there
    offset: np.ndarray
    delay: np.ndarray  # recorded time minus p * offset
    a: np.ndarray
    b: np.ndarray
    spread: np.ndarray  # Hale's 3 V4^4 / (2 V2^4) - 1/2: how much layering widens the operator

    def arrivals(self, offset: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each base's time, and its conversion point in half offsets, for |offset|."""
        reached = np.isfinite(self.offset).sum(axis=1)
        ray = np.minimum((self.offset <= offset).sum(axis=1), reached - 1).clip(1)
        pair = np.arange(ray.size), np.array([ray - 1, ray])
        (x0, x1), (p0, p1), (d0, d1) = self.offset[pair], self.p[pair[1]], self.down[pair]
        part = (offset - x0) / (x1 - x0)
        inside = np.minimum(part, 1)
        time = self.delay[pair][0] + p0 * offset
        time += (p1 - p0) * (x1 - x0) * inside * (part - inside / 2)
        return time, np.clip(2 * (d0 + part * (d1 - d0)) / offset - 1, -1, 1)


class Curves(NamedTuple):
    """The nodes of one curve for each output sample, end to end."""

    first: np.ndarray  # the index of each curve's first node, and then the count of all
    shift: np.ndarray  # output position minus input midpoint, m
    time: np.ndarray  # of the input, s
    lag: np.ndarray  # how much later than the output a flat event there belongs, s
    weight: np.ndarray


def flat_rays(layers: Layers) -> FlatRays:
    """Trace P down and, for converted waves, S up."""
    horizontal = layers.vnmo * np.sqrt(1 + 2 * layers.eta)
    p = np.sin(np.linspace(0, np.pi / 2, _RAYS, endpoint=False)) / horizontal[0]
    passes = p * horizontal[:, None] < 1
    medium = [values[:, None] for values in layers[1:5]]
    thickness = layers.thickness[:, None]
    runs, delay, moments = [], 0.0, []
    for shear in (False, layers.converted):
        square, slope, _ = squared_slowness(p**2, *medium, shear=shear)  # type: ignore
        q = np.sqrt(np.where(passes & (square > 0), square, np.nan))
        runs.append(np.cumsum(-p * slope / q * thickness, axis=0))
        delay = delay + np.cumsum(q * thickness, axis=0)
        # A leg's time multiplied by its Vnmo^2; a strong anisotropy can make that of SV negative.
        moments.append(np.cumsum(np.maximum(-slope[:, 0], 0.01) / q[:, 0] * layers.thickness))
    vnmo, ratio = np.sqrt(sum(moments) / layers.time), np.sqrt(moments[0] / moments[1])
    quartic = np.cumsum(layers.moveout_velocity**4 * np.diff(layers.time, prepend=0.0))
    spread = np.clip(1.5 * quartic / (layers.time * vnmo**4) - 0.5, 1, 2)
    a, b = vnmo * ratio, vnmo / ratio
    return FlatRays(layers.time, p, runs[0], runs[0] + runs[1], np.asarray(delay), a, b, spread)


def asymptotic_curves(rays: FlatRays, offset: float, time: np.ndarray) -> Curves:
    """Return one node for each time, at the conversion point of a short offset."""
    fraction = np.interp(time, rays.time, (rays.a - rays.b) / (rays.a + rays.b))
    zero = np.zeros_like(time)
    return Curves(np.arange(time.size + 1), fraction * offset / 2, time, zero, zero + 1)


def dmo_curves(
    rays: FlatRays,
    offset: float,
    time: np.ndarray,
    spacing: float,
    max_dip: float,
    vnmo: np.ndarray | None,
) -> Curves:
    """Return the curves for a regular `time` axis (s) and midpoints `spacing` m apart.

    `vnmo`, at `rays.time`, is the velocity of a hyperbolic NMO; None means the exact NMO.
    """
    h, interval = abs(offset) / 2, time[1] - time[0]
    tau = np.maximum(time, max(rays.time[0], interval))
    arrival, point = rays.arrivals(2 * h)
    arrival = _rising(arrival, rays.time)
    a, b, spread, apex_time, point = (
        np.interp(tau, rays.time, values)
        for values in (rays.a, rays.b, rays.spread, arrival, point)
    )
    curve = _Curve(tau, h, a, b)
    apex = bisect(curve.slope, np.full_like(tau, -1), np.ones_like(tau), 36)
    apex_square = curve.square(apex)
    moved = apex_time - np.sqrt(apex_square)

    def lag_at(u: np.ndarray) -> np.ndarray:
        return np.interp(np.sqrt(curve.square(u)) + moved, arrival, rays.time) - tau

    # The aperture (equations 20 and 23), toward the source and toward the receiver.
    sine = np.sin(np.radians(max_dip))
    limits = np.array([[-1.0], [1.0]])
    edges = bisect(lambda u: np.abs(curve.dip_sine(u)) - sine, apex, limits, 24)
    room = np.minimum(_MOST_STRETCH * tau, 0.99 * (rays.time[-1] - tau))
    edge_lag = lag_at(edges).clip(0)
    taper = np.minimum(TAPER * sine**2 * edge_lag / (edge_lag + _SLIGHT_MOVEOUT), room / 2)
    edge_lag = np.minimum(edge_lag, room - taper)
    edges, ends = (
        bisect(lambda u, most=most: lag_at(u) - most, apex, limits, 24)  # type: ignore
        for most in (edge_lag, edge_lag + taper)
    )
    edges, ends = (np.arcsin(u) + limits * hair for u, hair in ((edges, 1e-6), (ends, 2e-6)))

    # Nodes are even in asin(u), and close enough for the steepest part: the sum cannot alias.
    width = ends[1] - ends[0]
    steepest = np.abs(lag_at(np.sin(ends)) - lag_at(np.sin(ends - limits * 1e-3 * width)))
    steps = 1e3 * steepest.max(axis=0) / interval + width * h * np.sqrt(spread) / spacing
    counts = np.minimum(steps / _NODE_STEP + 6, _MOST_NODES).astype(np.int64)
    first = np.append(0, np.cumsum(counts))

    def each(values: np.ndarray) -> np.ndarray:
        return np.repeat(values, counts, axis=-1)

    step = each(width / counts)
    angle = each(ends[0]) + (np.arange(first[-1]) - each(first[:-1]) + 0.5) * step
    u = np.sin(angle)
    nodes = _Curve(each(tau), h, each(a), each(b))
    square = nodes.square(u)
    recorded = np.sqrt(square) + each(moved)
    flat = np.interp(recorded, arrival, rays.time)
    weight = nodes.fresnel_weight(u, square - each(apex_square), each(apex)) * np.cos(angle) * step
    inward = ((each(ends) - angle) / each(ends - edges)).min(axis=0)
    weight *= np.sin(np.pi / 2 * np.minimum(inward, 1)) ** 2
    corrected = flat
    if vnmo is not None:
        hyperbola = _rising(np.hypot(rays.time, offset / vnmo), rays.time)
        corrected = np.interp(recorded, hyperbola, rays.time, left=np.nan)
    shift = np.clip(each(point) + each(np.sqrt(spread)) * (u - each(apex)), -1, 1) * offset / 2
    return Curves(first, shift, corrected + each(time - tau), flat - nodes.tau, weight)


class _Curve:
    """Equation 22 as t^2 = down / (1 + u) + up / (1 - u) + level + tilt u."""

    def __init__(self, tau: np.ndarray, h: float, a: np.ndarray, b: np.ndarray) -> None:
        self.tau = tau
        self.down, self.up = (2 * (tau * speed / (a + b)) ** 2 for speed in (a, b))
        near, far = 2 * (h / a) ** 2, 2 * (h / b) ** 2
        self.level, self.tilt, self.span = near + far, near - far, h / a + h / b

    def square(self, u: np.ndarray) -> np.ndarray:
        return self._vertical(u) + self.level + self.tilt * u

    def slope(self, u: np.ndarray) -> np.ndarray:
        return self.up / (1 - u) ** 2 - self.down / (1 + u) ** 2 + self.tilt

    def dip_sine(self, u: np.ndarray) -> np.ndarray:
        return -self.slope(u) * self.tau / (2 * self._vertical(u) * self.span)

    def fresnel_weight(self, u: np.ndarray, rise: np.ndarray, apex: np.ndarray) -> np.ndarray:
        """Return the reciprocal of the Fresnel width, so that every dip keeps its amplitude.

        `rise` is t^2 above the apex. Near there the corrected time obeys tn^2 = tau^2 + k rise.
        """
        k = self.tau**2 / self._vertical(apex)
        bend = self.up / (1 - u) ** 3 + self.down / (1 + u) ** 3
        bend -= k * self.slope(u) ** 2 / (4 * (self.tau**2 + k * rise))
        return np.sqrt(np.maximum(bend, 0) * self.tau / self._vertical(u))

    def _vertical(self, u: np.ndarray) -> np.ndarray:
        return self.down / (1 + u) + self.up / (1 - u)


def _rising(recorded: np.ndarray, corrected: np.ndarray) -> np.ndarray:
    """Make a moveout curve invertible where shallow events cross, and leave deeper ones alone."""
    floor = _LEAST_SLOPE * corrected
    return np.minimum.accumulate((recorded - floor)[::-1])[::-1] + floor
