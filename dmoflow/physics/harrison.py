"""The summation curves of Harrison's converted-wave DMO.

With u the output's distance from the input's midpoint in half offsets h, equation 17 solved for
the recorded time t of what lands at the zero-offset time tau is his equation 22:

    t^2 / 2 = tau^2 (a^2/(1+u) + b^2/(1-u)) / (a+b)^2  +  h^2 ((1-u)/b^2 + (1+u)/a^2)

In layers, each tau has the a and b of the uniform medium with the same NMO velocity and the same
asymptotic conversion point. The curve's apex is moved to the ray-traced flat reflection, and each
flank is widened or narrowed until it is right for one dip. In a uniform medium neither changes it.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates, maximum_filter1d

from dmoflow.physics.converted import bisect
from dmoflow.physics.layers import Layers
from dmoflow.physics.vti import squared_slowness
from dmoflow.physics.windows import ramp

# A dip keeps its amplitude and phase only if the curve goes on for its Fresnel zone. So the
# taper lies outside the aperture, and lasts this long (s) at 90 degrees: a few periods.
TAPER = 0.22
_SLIGHT_MOVEOUT = 0.001  # s; where DMO moves less than this, the taper shrinks with it
_MOST_STRETCH = 1.5  # the largest (tn - tau) / tau summed: beyond it wavelets would alias
_LEAST_SLOPE = 0.1  # of recorded against corrected time; NMO mutes what is stretched more
_FITTED_DIP = np.radians(40.0)
_WIDENING = (0.6, 1.8)  # its bounds, for the shallow times at which rays of that dip have turned
_SIDES = np.array([[-1.0], [1.0]])  # toward the source, and toward the receiver
_NODE_STEP = 0.7  # samples plus traces between the nodes of a curve
_MOST_NODES = 4000


class Moveout(NamedTuple):
    """What rays give for one positive offset, on rising zero-offset times."""

    time: np.ndarray  # s
    arrival: np.ndarray  # the recorded time of a flat reflector, s
    table_time: np.ndarray
    point: np.ndarray  # the conversion point at each table time, m
    slope: np.ndarray  # half the zero-offset slope, s/m
    excess: np.ndarray  # G^2 - tn^2 on (sign of the slope, table time, slope), as for `exact`


class Curves(NamedTuple):
    """The nodes of one curve for each output sample, end to end."""

    first: np.ndarray  # the index of each curve's first node, and then the count of all
    shift: np.ndarray  # output position minus input midpoint, m
    time: np.ndarray  # of the input, s
    lag: np.ndarray  # how much later than the output a flat event there belongs, s
    weight: np.ndarray


def equivalent_velocities(layers: Layers, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (a, b) at each time: a b is Vnmo^2, and a / b the ratio of the two legs' offsets."""
    moments = []
    for shear in (False, layers.converted):
        square, slope, _ = squared_slowness(0.0, *layers[1:5], shear=shear)  # type: ignore
        # A leg's time multiplied by its Vnmo^2; a strong anisotropy can make that of SV negative.
        moments.append(np.cumsum(np.maximum(-slope, 0.01) / np.sqrt(square) * layers.thickness))
    vnmo, ratio = np.sqrt(sum(moments) / layers.time), np.sqrt(moments[0] / moments[1])
    return np.interp(time, layers.time, vnmo * ratio), np.interp(time, layers.time, vnmo / ratio)


def asymptotic_curves(layers: Layers, offset: float, time: np.ndarray) -> Curves:
    """Return one node for each time, at the conversion point of a short offset."""
    a, b = equivalent_velocities(layers, time)
    zero = np.zeros_like(time)
    return Curves(np.arange(time.size + 1), offset / 2 * (a - b) / (a + b), time, zero, zero + 1)


def dmo_curves(
    layers: Layers,
    rays: Moveout,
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
    arrival = _rising(rays.arrival, rays.time)
    a, b = equivalent_velocities(layers, tau)
    curve = _Curve(tau, h, a, b)
    apex = bisect(curve.slope, np.full_like(tau, -1), np.ones_like(tau), 36)
    apex_square = curve.square(apex)
    moved = np.interp(tau, rays.time, arrival) - np.sqrt(apex_square)
    point = np.interp(tau, rays.table_time, rays.point)

    def lag_at(u: np.ndarray) -> np.ndarray:
        return np.interp(np.sqrt(curve.square(u)) + moved, arrival, rays.time) - tau

    def at_dip(sine: float) -> np.ndarray:  # equations 20 and 23
        return bisect(lambda u: np.abs(curve.dip_sine(u)) - sine, apex, _SIDES, 24)

    def at_lag(lag: np.ndarray) -> np.ndarray:
        return bisect(lambda u: lag_at(u) - lag, apex, _SIDES, 24)

    probes = apex + np.linspace(0.03, 1, 33)[:, None, None] * (at_dip(1.0) - apex)
    slope = np.sin(_FITTED_DIP) * (1 / a + 1 / b) / 2
    reach = _tangent_reach(rays, tau, tau + lag_at(probes), slope)
    widening = (reach / (h * np.abs(probes - apex) + 1e-12)).min(axis=0).clip(*_WIDENING)

    sine = np.sin(np.radians(max_dip))
    room = np.minimum(_MOST_STRETCH * tau, 0.99 * (rays.time[-1] - tau))
    edge_lag = lag_at(at_dip(sine)).clip(0)
    taper = np.minimum(TAPER * sine**2 * edge_lag / (edge_lag + _SLIGHT_MOVEOUT), room / 2)
    edge_lag = np.minimum(edge_lag, room - taper)
    edges = np.arcsin(at_lag(edge_lag)) + 1e-6 * _SIDES
    ends = np.arcsin(at_lag(edge_lag + taper)) + 2e-6 * _SIDES

    # Nodes are even in asin(u), and close enough for the steepest part: the sum cannot alias.
    width = ends[1] - ends[0]
    steepest = np.abs(lag_at(np.sin(ends)) - lag_at(np.sin(ends - _SIDES * 1e-3 * width)))
    steps = 1e3 * steepest.max(axis=0) / interval + width * h * widening.max(axis=0) / spacing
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
    weight *= ramp(inward)
    corrected = flat
    if vnmo is not None:
        hyperbola = _rising(np.hypot(rays.time, offset / vnmo), rays.time)
        corrected = np.interp(recorded, hyperbola, rays.time, left=np.nan)
    # Where events from two depths cross, a time belongs to the deeper one.
    crossed = np.interp(tau, rays.time, maximum_filter1d(rays.arrival - arrival, 3)) > 1e-6
    weight[each(crossed)] = 0
    u -= each(apex)
    shift = each(point) + h * u * np.where(u < 0, *each(widening))
    shift = np.clip(shift, -h, h) * np.sign(offset)
    return Curves(first, shift, corrected + each(time - tau), flat - nodes.tau, weight)


def _tangent_reach(rays: Moveout, tau: np.ndarray, tn: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Return how far from the apex (m) a plane event, which lands at `tau`, has the times `tn`.

    The summation curve must touch that event, on each side. `tn` is (any, side, time).
    """
    row = np.interp(tn, rays.table_time, np.arange(rays.table_time.size))
    column = np.interp(slope, rays.slope[1:], np.arange(rays.slope.size - 1))
    place = np.broadcast_arrays((_SIDES + 1) / 2, row, column)
    factor = map_coordinates(rays.excess[..., 1:] / rays.slope[1:] ** 2, place, order=1)
    plane = np.sqrt(np.maximum(tn**2 + factor * slope**2, 0))
    drift = np.interp(tn, rays.table_time, rays.point) - np.interp(tau, rays.table_time, rays.point)
    return (plane - tau) / (2 * slope) + _SIDES * drift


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
