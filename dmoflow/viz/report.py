"""The QC report: what the owner of a nightly job opens in the morning."""

from collections.abc import Mapping
from typing import Any

from dmoflow._support.paths import PathLike
from dmoflow.velocity.model import VelocityLike
from dmoflow.viz import page, saving
from dmoflow.viz.overview import geometry_figure
from dmoflow.viz.panels import SurveyLike, as_survey


def report(
    survey: SurveyLike,
    path: PathLike,
    *,
    before: SurveyLike | None = None,
    velocity: VelocityLike = None,
    record: Mapping[str, Any] | None = None,
) -> None:
    """Write a QC report on `survey`, a Dataset or a store, as one self-contained HTML file.

    `before` is the prestack survey that it was made from, `velocity` the model with its
    uncertainties, and `record` the run's JSON record.
    """
    saving.require_replaceable(path, page.SIGNATURE.encode(), "a dmoflow report")
    figure = geometry_figure(as_survey(survey if before is None else before))
    sections = {"Geometry": [page.picture(figure, "Geometry and fold")]}
    saving.save(path, page.page("QC report", [], sections).encode())
