"""Which cells of the (offset, midpoint) grid hold a trace."""

from dataclasses import dataclass

import numpy as np

from dmoflow._support.errors import InputError
from dmoflow.modelling.schema import Model, Range
from dmoflow.survey.model import Axis

_UNIT = 1e-4  # m; positions that agree to this share a midpoint
_SPARSEST = 64  # midpoints between the traces of one offset


@dataclass(frozen=True)
class Geometry:
    """The grid of a synthetic line, and the shots that fill it; without shots it is full."""

    offset: tuple[float, ...]
    midpoint: Axis
    shot: Range | None

    def live(self, offsets: slice, midpoints: slice) -> np.ndarray:
        """Return, for a block of cells, whether each holds a trace."""
        offset = np.array(self.offset[offsets])
        midpoint = self.positions(midpoints)
        if self.shot is None:
            return np.ones((offset.size, midpoint.size), bool)
        number = (midpoint - offset[:, None] / 2 - self.shot.start) / self.shot.step
        nearest = number.round()
        on_shot = np.abs(number - nearest) < 0.5 / _SPARSEST
        return on_shot & (nearest >= 0) & (nearest < self.shot.count)

    def positions(self, midpoints: slice) -> np.ndarray:
        """Return a run of midpoints, in m."""
        index = np.arange(*midpoints.indices(self.midpoint.size))
        return self.midpoint.start + self.midpoint.step * index


def geometry_of(model: Model, name: str) -> Geometry:
    """Return the model's grid. For shots, it is the coarsest on which every trace is centred."""
    if model.midpoint is not None:
        grid = model.midpoint
        return Geometry(model.offset, Axis(grid.start, grid.step, grid.count), None)
    assert model.shot is not None
    halves = np.array(model.offset) / 2
    gaps = np.append(halves - halves[0], model.shot.step)
    for parts in range(1, _SPARSEST + 1):
        step = model.shot.step / parts
        if np.abs(gaps - step * (gaps / step).round()).max() < _UNIT:
            size = round(gaps[-2] / step) + parts * (model.shot.count - 1) + 1
            return Geometry(
                model.offset, Axis(model.shot.start + halves[0], step, size), model.shot
            )
    raise InputError(
        f"{name}: these shots and offsets share no midpoint spacing. Make shot.step a multiple "
        "of half the distance between offsets."
    )
