"""The papers' moveout laws in closed form, for NMO and for DMO."""

from typing import Literal

import numpy as np

from dmoflow.physics.layers import Layers
from dmoflow.physics.vti import dmo_factor


def moveout_slowness(
    law: str, time: np.ndarray, offset: np.ndarray, vnmo: np.ndarray, eta: np.ndarray
) -> np.ndarray:
    """Return S (s^2/m^2) in t^2 = t0^2 + x^2 S, for times in s and offsets in m. With U = x^2/v^2:

    - `hyperbolic`: t^2 = t0^2 + U
    - `eta` (Alkhalifah and Tsvankin): less 2 eta U^2 / (t0^2 + (1 + 2 eta) U)
    - `muir` (Woodward and Muir, equation 3): less qw (1 - qw) U^2 / (t0^2 + qw U), where
      qw = 1 / (1 + 2 eta) gives both the same horizontal velocity
    """
    u = np.maximum((offset / vnmo) ** 2, 1e-30)
    if law == "eta":
        bend = 2 * eta * u / (time**2 + (1 + 2 * eta) * u)
    elif law == "muir":
        qw = 1 / (1 + 2 * eta)
        bend = qw * (1 - qw) * u / (time**2 + qw * u)
    else:
        bend = np.zeros_like(u)
    return (1 - bend) / vnmo**2


def hale_gamma(layers: Layers, time: np.ndarray) -> np.ndarray:
    """Return V(z) DMO's factor on p^2: Hale's equation 2.10, or 1 + 12 eta_eff - t V'/V."""
    vnmo, eta = layers.effective(time)
    interval = np.interp(time, layers.time, layers.vnmo)
    return 1 + 12 * eta - ((interval / vnmo) ** 2 - 1) / 2


def layered_factor(layers: Layers, time: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Return D on (time, slope) for `hale-vz`.

    Hale's gamma p^2 holds at small p, where the rocks' own anisotropy adds 12 eta p^2. At steep
    dips that term would be several times too large, so it follows the homogeneous D(p) instead.
    """
    vnmo, eta = layers.effective(time)
    isotropic = layers._replace(eta=np.zeros_like(layers.eta))
    own = np.maximum(eta - isotropic.effective(time)[1], -0.3)
    gamma = hale_gamma(isotropic, time)[:, None]
    return vti_factor(slope, vnmo[:, None], own[:, None], "acoustic") + (gamma - 1) * slope**2


def vti_factor(
    slope: np.ndarray,
    vnmo: np.ndarray,
    eta: np.ndarray,
    form: Literal["acoustic", "elastic", "weak"],
    vp0: np.ndarray | None = None,
    vs0: np.ndarray | None = None,
) -> np.ndarray:
    """Return Anderson and Tsvankin's D(p), continued along its tangent in p^2 where evanescent.

    Velocity that grows with depth gives real events of such slopes.
    """
    edge = 1 / (vnmo * np.sqrt(1 + 2 * eta))

    def factor(p: np.ndarray) -> np.ndarray:
        return dmo_factor(p, vnmo, eta, form, vp0=vp0, vs0=vs0)

    rate = (factor(edge) - factor(0.999 * edge)) / ((1 - 0.999**2) * edge**2)
    return factor(np.minimum(slope, edge)) + rate * np.maximum(slope**2 - edge**2, 0)
