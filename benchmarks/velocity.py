"""The velocity scan against suvelan, and the inversion against NMO, DMO and stack."""

from pathlib import Path

import numpy as np
import xarray as xr

import dmoflow
from benchmarks.common import has_peer, medians, peer, write_su

VELOCITY = {"time": [0, 6], "vnmo": [1600, 4500], "eta": [0.03, 0.2], "interval": True}
FLAT_TIMES = np.arange(0.4, 5.9, 0.4)
SPACING = 12.5
TRIALS = 1500 + 20.0 * np.arange(200)
GATHERS = 10


def line(midpoints: int) -> xr.Dataset:
    """Return a noisy VTI line with flat reflectors, and dipping ones of both signs along it."""
    dipping = [
        {"time": depth, "x": x, "dip": dip, "extent": [x - 2000, x + 2000]}
        for x in np.arange(1000, midpoints * SPACING, 8000)
        for depth, dip in ((2.0, 25), (3.0, -35))
    ]
    return dmoflow.synth(
        {
            "time": {"step": 0.004, "count": 1501},
            "offset": {"start": 50, "step": 50, "count": 60},
            "midpoint": {"step": SPACING, "count": midpoints},
            "velocity": VELOCITY,
            "reflectors": [{"time": t} for t in FLAT_TIMES] + dipping,
            "frequency": 25,
            "noise": 0.2,
        }
    )


def compare_scan(survey: xr.Dataset, folder: Path, repeats: int) -> None:
    """Scan the same gathers, one at a time on one core, with the same mute and window."""
    gathers = survey.isel(midpoint=slice(GATHERS)).compute()
    write_su(gathers, folder / "gathers.su", by_offset=False)
    trials = f"nv={TRIALS.size} fv={TRIALS[0]} dv={TRIALS[1] - TRIALS[0]}"

    def theirs() -> None:
        peer(folder / "gathers.su", f"suvelan {trials} smute=1.5 nsmooth=11")

    def ours() -> None:
        for place in gathers["midpoint"].values:
            dmoflow.scan_velocity(gathers, place, vnmo=TRIALS, aperture=SPACING, window=0.04)

    terms = gathers["amplitude"].size * TRIALS.size
    su, own = (1e9 * seconds / terms for seconds in medians(theirs, ours, repeats=repeats))
    print(
        f"velocity scan: {own:.2f} ns for each sample and trial velocity, suvelan {su:.2f} ns: "
        f"{su / own:.1f} times as fast"
    )


def compare_inversion(survey: xr.Dataset, repeats: int) -> None:
    """Time the inversion, and the processing with the model that it gives, on all cores."""
    model = dmoflow.estimate_velocity(survey)

    def process() -> None:
        section = dmoflow.stack(dmoflow.dmo(dmoflow.nmo(survey, model), model))
        section["amplitude"].compute()

    inversion, processing = medians(
        lambda: dmoflow.estimate_velocity(survey), process, repeats=repeats
    )
    true = dmoflow.Velocity(**VELOCITY).effective(0, FLAT_TIMES)[0]
    error = np.abs(model.effective(model.midpoint, FLAT_TIMES)[0] / true - 1).max()
    print(
        f"inversion of {' x '.join(map(str, survey['amplitude'].shape))}: {inversion:.2f} s; "
        f"NMO, DMO and stack {processing:.2f} s: ratio {inversion / processing:.2f}. "
        f"Largest error of Vnmo at a reflector: {100 * error:.2f}%"
    )


def main(folder: Path, midpoints: int, repeats: int) -> None:
    survey = dmoflow.write_survey(line(midpoints), folder / "line.zarr")
    if has_peer("suvelan"):
        compare_scan(survey, folder, repeats)
    compare_inversion(survey, repeats)
