"""`migrate` against sumigpsti, and `angle_gathers` on a line and on one ten times as long."""

from pathlib import Path

import dask
import numpy as np

import dmoflow
from benchmarks.common import cost, has_peer, medians, peer, write_su
from dmoflow.modelling.synth import FAN_VELOCITY, fan_model

FAN_MIDPOINTS = 321
LAYERS = {"time": [0, 4], "vnmo": [2000, 4000], "eta": [0.05, 0.15], "interval": True}
SUMIGPSTI = "sumigpsti dx=12.5 tmig=0,4 etamig=0.05,0.15 vnmig=2000,4000 vmig=2000,4000"


def compare_migration(folder: Path, midpoints: int, samples: int, repeats: int) -> None:
    """Migrate one section with both programs, on one core, from a file to a file."""
    scatterers = [{"x": 12.5 * midpoints * k / 4, "time": 0.001 * samples * k} for k in (1, 2, 3)]
    model = fan_model(midpoints=midpoints, samples=samples, first_midpoint=0, offsets=1, dips=())
    line = dmoflow.synth(model | {"velocity": LAYERS, "scatterers": scatterers})
    stored = dmoflow.write_survey(line, folder / "section.zarr")
    write_su(stored, folder / "section.su")

    def ours() -> None:
        with dask.config.set(scheduler="synchronous"):
            dmoflow.write_survey(dmoflow.migrate(stored, LAYERS), folder / "migrated.zarr")

    def theirs() -> None:
        peer(folder / "section.su", SUMIGPSTI, target=folder / "migrated.su")

    own, other = medians(ours, theirs, repeats=repeats)
    print(
        f"migrate, {midpoints} by {samples}, one core: {own:.2f} s; sumigpsti {other:.2f} s; "
        f"ratio {other / own:.1f}"
    )


def measure_gathers(folder: Path, midpoints: int, repeats: int) -> np.ndarray:
    """Return the median seconds and peak GiB of `dmoflow run`, to 3 km on two cores."""
    dmoflow.write_survey(dmoflow.synth(fan_model(midpoints=midpoints)), folder / "fan.zarr")
    pipeline = folder / "angles.yaml"
    pipeline.write_text(
        f"input: fan.zarr\nvelocity: {FAN_VELOCITY}\n"
        "steps: [angle_gathers: {max_depth: 3000}]\noutput: angles.zarr\n"
    )
    runs = [cost("run", pipeline, "--force", "--workers", 2) for _ in range(repeats + 1)]
    seconds, memory = median = np.median(runs[1:], axis=0)
    print(f"angle_gathers, {midpoints} midpoints: {seconds:.1f} s, {memory:.2f} GiB")
    return median


def main(folder: Path, midpoints: int, repeats: int) -> None:
    if has_peer("sumigpsti"):
        compare_migration(folder, FAN_MIDPOINTS, 551, repeats)
        compare_migration(folder, midpoints // 2, 1001, repeats)
    short, long = (measure_gathers(folder, n * FAN_MIDPOINTS, repeats) for n in (1, 10))
    seconds, memory = long / short
    print(f"ten times the midpoints: {seconds:.1f} times the time, {memory:.2f} times the memory")
