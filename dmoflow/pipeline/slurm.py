"""Start workers as SLURM jobs for the length of one run."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask

from dmoflow._support.errors import InputError
from dmoflow.pipeline.engine import ClusterError
from dmoflow.pipeline.sections import Slurm


@contextmanager
def slurm_cluster(options: Slurm) -> Iterator[Any]:
    """Yield a dask-jobqueue cluster with its jobs queued, and cancel them afterwards."""
    try:
        from dask_jobqueue import SLURMCluster
    except ImportError:
        raise InputError("cluster.slurm needs dask-jobqueue. Install dmoflow[slurm].") from None
    if shutil.which("sbatch") is None:
        raise ClusterError(
            "cluster.slurm needs sbatch, which is not on PATH. Run on a login node, or give "
            "--workers N to run here."
        )
    with ExitStack() as stack:
        # The jobs read this run's keys from a folder that the nodes share and only we can open.
        shared = dask.config.get("jobqueue.slurm.shared-temp-directory", None) or os.getcwd()
        keys = stack.enter_context(tempfile.TemporaryDirectory(prefix=".dmoflow-", dir=shared))
        try:
            cluster = SLURMCluster(**_arguments(options), shared_temp_directory=keys)
            stack.callback(cluster.close)
            cluster.scale(jobs=options.jobs)
            cluster.sync(cluster._correct_state)  # else a refusal by sbatch is only logged
        except ImportError:
            raise InputError(
                "Keys for TLS need the package cryptography. Install dmoflow[slurm]."
            ) from None
        except (RuntimeError, ValueError, OSError) as error:
            reason = str(error.__cause__ or error).split("stderr:")[-1].strip()
            raise ClusterError(f"SLURM did not take the jobs: {reason}") from None
        yield cluster


def _arguments(options: Slurm) -> dict[str, Any]:
    # Nannies and workers each serve HTTP too, by default on every interface and without TLS.
    worker = ["--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    scheduler: dict[str, Any] = {"dashboard_address": "127.0.0.1:0"}
    interface = options.interface or dask.config.get("jobqueue.slurm.interface", None)
    if interface is None:
        worker += ["--host", "127.0.0.1"]
        scheduler["host"] = "127.0.0.1"
    return {
        **options.model_dump(include={"queue", "account", "cores", "processes", "memory"}),
        "walltime": options.walltime,
        "job_name": "dmoflow",
        "interface": interface,
        "protocol": "tls://" if options.tls else "tcp://",
        "security": True if options.tls else None,
        "scheduler_options": scheduler,
        "worker_extra_args": [*dask.config.get("jobqueue.slurm.worker-extra-args", []), *worker],
    }
