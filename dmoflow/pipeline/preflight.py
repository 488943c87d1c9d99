"""Everything about one line that can be refused before work starts. It changes no file."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import xarray as xr

from dmoflow._support.document import Place
from dmoflow._support.errors import InputError, warn
from dmoflow._support.paths import filesystem, is_url, shown
from dmoflow.pipeline.lines import Line, is_store, paths_in
from dmoflow.pipeline.order import State, check_order, order_fits, state_of
from dmoflow.pipeline.products import exists
from dmoflow.steps.registry import get_step
from dmoflow.steps.save import as_saved
from dmoflow.survey.model import applied_nmo
from dmoflow.survey.outputs import check_output, is_trace_file
from dmoflow.survey.store import open_survey
from dmoflow.velocity.model import Velocity
from dmoflow.velocity.spec import as_velocity

_TRIAL_VELOCITY = Velocity(2500.0, 0.1)  # stands in for a model that is still to be estimated


def preflight(line: Line) -> None:
    """Raise InputError for a missing input, a wrong order of steps or an output in the way."""
    with blaming(line, ("input", "path")):
        for path in line.inputs:
            _require_file(path)
        stores = [path for path in line.inputs if is_store(path)]
        if stores and line.inputs[1:]:
            raise InputError(
                f"{shown(stores[0])} is a store, so it is a line of its own. Put {{name}} in the "
                "output."
            )
        if stores and line.ingest:
            raise InputError(
                f"{shown(stores[0])} is a store, so it takes none of ingest's options. "
                f"Remove '{next(iter(line.ingest))}'."
            )
        survey = open_survey(stores[0]) if stores else None
    with blaming(line, ("input",)):
        for path in paths_in(line.ingest):
            _require_file(path)
    check_order(line.pipeline, _state_of_files(line) if survey is None else state_of(survey))
    _check_velocity(line, survey)
    _check_outputs(line)


def read_files(line: Line) -> xr.Dataset:
    """Read the headers of a line's trace files, and return the lazy survey that they make."""
    from dmoflow.survey.ingest import read_survey

    with blaming(line, ("input", "path")):
        return read_survey(list(line.inputs), **line.ingest)


def apply_step(line: Line, index: int, survey: xr.Dataset, velocity: Velocity | None) -> xr.Dataset:
    """Return the survey after one step, lazily. `save` only enters the history."""
    step = line.steps[index]
    if step.name == "save":
        return as_saved(survey, step.parameters["path"])
    if step.name == "stack" and survey.sizes.get("offset", 1) > 1 and applied_nmo(survey) is None:
        warn(
            f"{line.pipeline.document.where(step.place)}: the gathers are stacked without NMO. "
            "Put nmo before stack or, if the file is corrected already, set nmo_applied in input."
        )
    model = {"velocity": velocity} if step.needs_velocity else {}
    with blaming(line, step.place):
        return get_step(step.name).function(survey, **model, **step.parameters)


def rehearse(line: Line, survey: xr.Dataset, start: int = 0) -> list[xr.Dataset]:
    """Return the lazy data before step `start` and after each from there, computing nothing."""
    surveys, velocity = [survey], None
    if any(step.needs_velocity for step in line.steps[start:]):
        estimates = line.velocity is not None and line.velocity.estimate is not None
        velocity = _TRIAL_VELOCITY if estimates else given_velocity(line, survey)
    for index in range(start, len(line.steps)):
        surveys.append(apply_step(line, index, surveys[-1], velocity))
    return surveys


def given_velocity(line: Line, survey: xr.Dataset | None) -> Velocity | None:
    """Return the model that the pipeline gives, or None if it gives none."""
    if line.velocity is None or line.velocity.given is None:
        return None
    with blaming(line, ("velocity", "file")):
        return as_velocity(line.velocity.given, survey)


@contextmanager
def blaming(line: Line, place: Place) -> Iterator[None]:
    """Add the line of the pipeline file to any complaint about the input."""
    try:
        yield
    except InputError as error:
        raise line.pipeline.document.error(place, str(error)) from None


def _state_of_files(line: Line) -> State:
    """Tell what trace files hold. Read their headers only if the steps expect processed data."""
    kind = "a stack" if line.ingest.get("stacked") else "gathers"
    stated = State(kind, nmo=bool(line.ingest.get("nmo_applied")))
    others = (State(nmo=True), State("a stack"), State(one_offset=True))
    if order_fits(line.pipeline, stated) or not any(order_fits(line.pipeline, s) for s in others):
        return stated
    with warnings.catch_warnings(action="ignore"):
        return state_of(read_files(line))


def _check_velocity(line: Line, survey: xr.Dataset | None) -> None:
    if line.velocity is None:
        return
    if line.pipeline.first_velocity_step is None:
        warn(f"{line.pipeline.document.where(('velocity',))}: no step uses the velocity.")
    with blaming(line, ("velocity", "file")):
        for path in paths_in(line.velocity.given or {}):
            _require_file(path)
            if path == line.velocity_table:
                raise InputError(
                    f"the refined model would replace {shown(path)}, which it starts from. "
                    "Copy that table to another name first."
                )
    # Before ingest, any numbering of the CDPs serves to find a table's faults.
    numbered = xr.Dataset(coords={"midpoint": [0.0, 1.0], "cdp": ("midpoint", [0, 1])})
    with warnings.catch_warnings(action="ignore"):
        given_velocity(line, numbered if survey is None else survey)


def _check_outputs(line: Line) -> None:
    places = [*(step.place for step in line.steps if step.name == "save"), ("output",)]
    written = list(zip(places, line.surveys, strict=True))
    for place, path in written:
        with blaming(line, place):
            check_output(path, line.reads)
            if is_trace_file(path):
                from dmoflow.survey.export import check_target

                check_target(path, [])
    if line.report is not None and exists(line.report):
        fs, inner = filesystem(line.report)
        head = fs.cat_file(inner, 0, 200) if fs.isfile(inner) else b"a folder"
        if head and b"dmoflow" not in head:
            raise line.pipeline.document.error(
                ("report",), f"{shown(line.report)} is not a dmoflow report. Choose another name."
            )
    others = [(("report",), line.report or ""), (("work",), f"{line.work}/receipts")]
    for place, path in [*written, *others]:
        for store in (*line.inputs, *line.surveys):
            if path.startswith(f"{store}/"):
                raise line.pipeline.document.error(
                    place, f"{shown(path)} lies inside {shown(store)}. Choose another path."
                )


def _require_file(path: str) -> None:
    if exists(path):
        return
    fix = "Check the path: a relative one starts at the pipeline file."
    if is_url(path):
        fix = "Check the address and the credentials."
    elif "\\" in path and os.sep == "/":
        fix = "Write the path with /, not \\."
    raise InputError(f"{shown(path)} does not exist. {fix}")
