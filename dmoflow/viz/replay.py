"""Rebuild the gathers that went into an output, from its input and its history."""

from typing import NamedTuple

import xarray as xr

from dmoflow.steps.registry import STEP_MODULES, get_step
from dmoflow.survey.model import applied_nmo, history
from dmoflow.velocity.model import Velocity

_END_OF_GATHERS = ("stack", "angle_gathers")


class Gathers(NamedTuple):
    """Lazy gathers at two stages: ready for NMO, and as they were last before the stack."""

    conditioned: xr.Dataset
    corrected: xr.Dataset


def replay(before: xr.Dataset, output: xr.Dataset, velocity: Velocity | None) -> Gathers:
    """Apply to `before` the prestack steps that `output` has had since."""
    conditioned = survey = before
    for entry in history(output)[len(history(before)) :]:
        name = entry["step"]
        if name in _END_OF_GATHERS:
            break
        if name == "save" or name not in STEP_MODULES:
            continue
        step = get_step(name)
        # A history also notes what a step chose for itself, which is no parameter.
        known = step.parameters.model_fields
        parameters = {key: value for key, value in entry["parameters"].items() if key in known}
        if step.needs_velocity:
            parameters["velocity"] = velocity
        survey = step.function(survey, **parameters)
        if applied_nmo(survey) is None:
            conditioned = survey
    return Gathers(conditioned, survey)
