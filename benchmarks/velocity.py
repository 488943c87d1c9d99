"""Time the velocity scan against suvelan, and the inversion against NMO, DMO and stack.

    python benchmarks/velocity.py [--midpoints 2000] [--repeats 3]

suvelan must be on PATH for the first comparison. The line is written to a temporary folder.
"""

import argparse
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr

import dmoflow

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


def medians(first: Callable, second: Callable, repeats: int) -> list[float]:
    """Return the median seconds of two jobs, run in turn after one warm-up each."""
    seconds: list[list[float]] = [[], []]
    for _ in range(repeats + 1):
        for job, taken in zip((first, second), seconds, strict=True):
            start = time.perf_counter()
            job()
            taken.append(time.perf_counter() - start)
    return [statistics.median(taken[1:]) for taken in seconds]


def write_su(gathers: xr.Dataset, path: Path) -> None:
    """Write CMP gathers as a native .su file, with the four headers that suvelan reads."""
    offsets, midpoints, samples = gathers["amplitude"].shape
    layout = {
        "names": ["cdp", "offset", "ns", "dt", "data"],
        "formats": ["i4", "i4", "u2", "u2", ("f4", samples)],
        "offsets": [20, 36, 114, 116, 240],
    }
    traces = np.zeros((midpoints, offsets), np.dtype(layout))
    traces["cdp"], traces["offset"] = np.arange(midpoints)[:, None] + 1, gathers["offset"].values
    traces["ns"], traces["dt"] = samples, 4000
    traces["data"] = gathers["amplitude"].values.transpose(1, 0, 2)
    traces.tofile(path)


def compare_scan(survey: xr.Dataset, folder: Path, repeats: int) -> None:
    """Scan the same gathers, one at a time on one core, with the same mute and window."""
    if shutil.which("suvelan") is None:
        print("velocity scan: skipped, as suvelan is not on PATH")
        return
    gathers = survey.isel(midpoint=slice(GATHERS)).compute()
    write_su(gathers, folder / "gathers.su")
    settings = [f"nv={TRIALS.size}", f"fv={TRIALS[0]}", f"dv={TRIALS[1] - TRIALS[0]}", "smute=1.5"]

    def theirs() -> None:
        with open(folder / "gathers.su", "rb") as source:
            command = ["suvelan", *settings, "nsmooth=11"]
            subprocess.run(command, stdin=source, stdout=subprocess.DEVNULL, check=True)

    def ours() -> None:
        for place in gathers["midpoint"].values:
            dmoflow.scan_velocity(gathers, place, vnmo=TRIALS, aperture=SPACING, window=0.04)

    terms = gathers["amplitude"].size * TRIALS.size
    su, own = (1e9 * seconds / terms for seconds in medians(theirs, ours, repeats))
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

    inversion, processing = medians(lambda: dmoflow.estimate_velocity(survey), process, repeats)
    true = dmoflow.Velocity(**VELOCITY).effective(0, FLAT_TIMES)[0]
    error = np.abs(model.effective(model.midpoint, FLAT_TIMES)[0] / true - 1).max()
    print(
        f"inversion of {' x '.join(map(str, survey['amplitude'].shape))}: {inversion:.2f} s; "
        f"NMO, DMO and stack {processing:.2f} s: ratio {inversion / processing:.2f}. "
        f"Largest error of Vnmo at a reflector: {100 * error:.2f}%"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--midpoints", type=int, default=2000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        survey = dmoflow.write_survey(line(arguments.midpoints), Path(folder) / "line.zarr")
        compare_scan(survey, Path(folder), arguments.repeats)
        compare_inversion(survey, arguments.repeats)


if __name__ == "__main__":
    main()
