"""The taper and the interpolator that steps and kernels share."""

import numpy as np


def ramp(values: np.ndarray, zero: float = 0.0, one: float = 1.0) -> np.ndarray:
    """Return a squared sine that is 0 where `values` reach `zero`, and 1 where they reach `one`."""
    return np.sin(np.pi / 2 * np.clip((values - zero) / (one - zero), 0, 1)) ** 2


def sinc_taps(fraction: np.ndarray, taps: int, beta: float = 5.0) -> np.ndarray:
    """Return the weights of samples 1 - taps/2 to taps/2, for a point `fraction` from 0 to 1.

    They are a sinc in a Kaiser window of shape `beta`, and sum to 1.
    """
    lag = np.arange(1 - taps // 2, 1 + taps // 2) - fraction[..., None]
    weights = np.sinc(lag) * np.i0(beta * np.sqrt(np.maximum(1 - (2 * lag / taps) ** 2, 0)))
    weights = np.where(fraction[..., None] == 0, lag == 0, weights)
    return (weights / weights.sum(axis=-1, keepdims=True)).astype(np.float32)
