"""Time `migrate` against sumigpsti, and `angle_gathers` on a line and on one ten times as long.

Run `python benchmarks/imaging.py`. Seismic Unix's sumigpsti is used if it is on PATH.
"""

import argparse
import json
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask
import numpy as np

import dmoflow
from dmoflow.modelling.synth import FAN_VELOCITY, fan_model

FAN_MIDPOINTS = 321
LAYERS = {"time": [0, 4], "vnmo": [2000, 4000], "eta": [0.05, 0.15], "interval": True}


def write_su(section: np.ndarray, interval: float, path: Path) -> None:
    """Write traces with the two header words that sumigpsti reads."""
    words = np.zeros((len(section), 120), "<u2")
    words[:, 57:59] = section.shape[1], round(interval * 1e6)
    np.hstack([words.view("<f4"), section.astype("<f4")]).tofile(path)


def compare_migration(folder: Path, midpoints: int, samples: int, repeats: int) -> None:
    """Migrate one section with both programs, on one core, from a file to a file."""
    scatterers = [{"x": 12.5 * midpoints * k / 4, "time": 0.001 * samples * k} for k in (1, 2, 3)]
    model = fan_model(midpoints=midpoints, samples=samples, first_midpoint=0, offsets=1, dips=())
    line = dmoflow.synth(model | {"velocity": LAYERS, "scatterers": scatterers}).compute()
    stored = dmoflow.write_survey(line, folder / "section.zarr")
    write_su(line["amplitude"].values[0], 0.004, folder / "section.su")
    command = ["sumigpsti", "dx=12.5", "tmig=0,4", "etamig=0.05,0.15"]
    command += ["vnmig=2000,4000", "vmig=2000,4000"]

    def ours() -> float:
        start = time.perf_counter()
        with dask.config.set(scheduler="synchronous"):
            dmoflow.write_survey(
                dmoflow.migrate(stored, LAYERS), tempfile.mkdtemp(dir=folder) + "/m"
            )
        return time.perf_counter() - start

    def theirs() -> float:
        start = time.perf_counter()
        with open(folder / "section.su") as source, open(folder / "migrated.su", "w") as target:
            subprocess.run(command, stdin=source, stdout=target, check=True)
        return time.perf_counter() - start

    ours()  # compiles the kernel, or loads it
    label = f"migrate, {midpoints} x {samples}, one core:"
    if shutil.which("sumigpsti") is None:
        print(f"{label} {statistics.median(ours() for _ in range(repeats)):.2f} s; no sumigpsti")
        return
    pairs = np.array([(ours(), theirs()) for _ in range(repeats)])
    mine, peer = np.median(pairs, axis=0)
    ratio = np.median(pairs[:, 1] / pairs[:, 0])
    print(f"{label} {mine:.2f} s; sumigpsti {peer:.2f} s; {ratio:.1f} times as fast")


def image(store: str, output: str) -> None:
    """Make angle gathers to 3 km on two cores, and print what that cost this process."""
    survey = dmoflow.open_survey(store)
    with dask.config.set(scheduler="threads", num_workers=2):
        dmoflow.angle_gathers(survey.isel(midpoint=slice(8)), FAN_VELOCITY, 200).compute()
        start, used = time.perf_counter(), time.process_time()
        dmoflow.write_survey(dmoflow.angle_gathers(survey, FAN_VELOCITY, 3000), output)
    cost = [time.perf_counter() - start, time.process_time() - used]
    status = Path("/proc/self/status")
    # On Linux, getrusage would count the parent's peak as well.
    if status.exists():
        peak = int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps([*cost, peak / 2**20]))


def measure_gathers(folder: Path, midpoints: int, repeats: int) -> np.ndarray:
    """Return the median seconds, CPU seconds and peak MiB, each run in a process of its own."""
    store = folder / f"line-{midpoints}.zarr"
    dmoflow.write_survey(dmoflow.synth(fan_model(midpoints=midpoints)), store)
    runs = []
    for repeat in range(repeats):
        command = [sys.executable, __file__, "--image", str(store), f"{store}-{repeat}"]
        runs.append(json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout))
    wall, cpu, peak = cost = np.median(runs, axis=0)
    print(f"angle_gathers, {midpoints} midpoints: {wall:.1f} s, {cpu:.1f} CPU s, {peak:.0f} MiB")
    return cost


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", choices=["migrate", "angle_gathers"])
    parser.add_argument("--image", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.image:
        return image(*options.image)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if options.only != "angle_gathers":
            for midpoints, samples in ((FAN_MIDPOINTS, 551), (1000, 1001)):
                compare_migration(
                    Path(tempfile.mkdtemp(dir=name)), midpoints, samples, options.repeats
                )
        if options.only != "migrate":
            short = measure_gathers(folder, FAN_MIDPOINTS, options.repeats)
            wall, cpu, peak = measure_gathers(folder, 10 * FAN_MIDPOINTS, options.repeats) / short
            print(
                f"ten times the midpoints: time x {wall:.1f}, CPU x {cpu:.1f}, memory x {peak:.2f}"
            )


if __name__ == "__main__":
    main()
