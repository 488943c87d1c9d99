"""dmoflow ingest: from trace files to a store."""

from typing import Annotated, Any

import typer

from dmoflow._support.paths import shown
from dmoflow.cli.options import Scheduler, Workers, computing
from dmoflow.cli.trace_options import ingest_options, with_ingest_flags


@with_ingest_flags
def command(
    files: Annotated[
        list[str], typer.Argument(metavar="FILE...", help="SEG-Y or .su files: paths or URLs.")
    ],
    store: Annotated[str, typer.Argument(metavar="STORE", help="The Zarr store to write.")],
    scheduler: Scheduler = None,
    workers: Workers = None,
    **flags: Any,
) -> None:
    """Bin SEG-Y or .su traces into a store, and say what geometry was chosen."""
    from dmoflow.survey.ingest import choices, describe, ingest

    options = ingest_options(flags)
    with computing(scheduler, workers):
        survey = ingest(files, store, **options)
    print(*describe(choices(survey) or {}), f"Wrote {shown(store)}", sep="\n")
