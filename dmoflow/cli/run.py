"""dmoflow run"""

from dmoflow.cli import options


def command(
    pipeline: options.PipelineFile,
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
    settings: options.Settings = None,
    force: options.Force = False,
    tls_ca_file: options.TlsCaFile = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    wait: options.Wait = None,
) -> None:
    """Run a pipeline, redoing only what has changed."""
    from dmoflow.pipeline.batch import run_lines
    from dmoflow.pipeline.definition import load_pipeline
    from dmoflow.pipeline.engine import Connection
    from dmoflow.pipeline.messages import printable
    from dmoflow.pipeline.progress import shown_progress
    from dmoflow.pipeline.settings import parse_settings

    definition = load_pipeline(pipeline, parse_settings(settings))
    connection = Connection(scheduler, tls_ca_file, tls_cert, tls_key, wait)
    for outcome in run_lines(definition, connection, workers, force, shown_progress()):
        print(printable(outcome.summary), flush=True)
