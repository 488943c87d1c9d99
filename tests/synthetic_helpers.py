"""Small ray-traced lines, and how far their events lie from zero offset after processing."""

import numpy as np

from dmoflow.modelling.synth import true_times

JUDGED = np.arange(-100, 101, 25.0)  # midpoints, m


def plane_model(velocity, dip, offsets, distance=1200, start=0.0, end=2.4, **keys):
    """One plane at a normal distance from x = 0, on a line long enough to hide its ends."""
    return {
        "velocity": velocity,
        "time": {"start": start, "step": 0.004, "count": round((end - start) / 0.004) + 1},
        "midpoint": {"start": -1000, "step": 12.5, "count": 161},
        "offset": sorted(offsets),
        "reflectors": [{"depth": distance / np.cos(np.radians(dip)), "dip": dip}],
        "frequency": 15,
    } | keys


def peaks(gathers, model):
    """Return each offset's peak: its time minus the zero-offset time, in ms, and its amplitude."""
    lags = np.arange(-0.06, 0.06, 1e-4)
    time, traces = gathers.time.values, gathers.amplitude.sel(midpoint=JUDGED).values
    wanted = true_times(model, JUDGED)[0]
    assert np.isfinite(wanted).all()
    weights = np.sinc((wanted[:, None, None] + lags[:, None] - time) / (time[1] - time[0]))
    wavelets = np.einsum("ylt,xyt->xl", weights, traces, optimize=True) / JUDGED.size
    return 1e3 * lags[wavelets.argmax(axis=1)], wavelets.max(axis=1)
