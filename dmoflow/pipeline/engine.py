"""Choose where Dask graphs run: in threads of this process, or on a cluster."""

import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import dask
import dask.threaded
from dask.system import CPU_COUNT

from dmoflow._support.errors import InputError, RunError, warn
from dmoflow._support.paths import PathLike
from dmoflow.pipeline.progress import Progress

_WAIT_SECONDS = 30.0


class ClusterError(RunError):
    """The cluster cannot work, so there is no use in trying the next line."""


@dataclass(frozen=True)
class Connection:
    """How to reach a scheduler. Files left out come from Dask's configuration."""

    scheduler: Any = None  # an address, a scheduler file or a Client
    tls_ca_file: PathLike | None = None
    tls_cert: PathLike | None = None
    tls_key: PathLike | None = None
    wait: float | None = None  # s, for a cluster that has no workers
    security: Any = None  # Dask's own object, in place of the files

    @property
    def patience(self) -> float:
        """How long the cluster may have no workers, in s."""
        return _WAIT_SECONDS if self.wait is None else self.wait


@contextmanager
def engine(connection: Connection, workers: int | None, progress: Progress) -> Iterator[Any]:
    """Send every Dask computation inside to one place. Yield its Client, or None for threads."""
    if workers is not None and workers < 1:
        raise InputError(f"workers is {workers}, but it must be 1 or more.")
    if workers is not None and connection.scheduler is not None:
        warn("--workers counts cores on this machine, so it has no effect with --scheduler.")
        workers = None
    with ExitStack() as stack:
        client, get = None, _Threads(workers or CPU_COUNT, progress)
        if workers is None and (connection.scheduler is not None or ambient_scheduler()):
            from dmoflow.pipeline.cluster import Watched, connected, require_workers
            from dmoflow.pipeline.workers import require_same_software

            client = stack.enter_context(connected(connection))
            require_workers(client, connection.patience, progress)
            require_same_software(client)
            get = Watched(client, connection.patience, progress)  # type: ignore[assignment]
        # Left to choose a method, rechunk imports distributed just to look for a Client.
        stack.enter_context(dask.config.set({"scheduler": get, "array.rechunk.method": "tasks"}))
        yield client


def ambient_scheduler() -> Any:
    """Return the Client that a notebook has open, or the address in Dask's configuration."""
    if "distributed" in sys.modules:
        from distributed import default_client

        try:
            return default_client()
        except ValueError:
            pass
    return dask.config.get("scheduler-address", None)


class _Threads:
    """Dask's threaded scheduler, which is enough because the kernels release the GIL."""

    def __init__(self, count: int, progress: Progress) -> None:
        self.count, self.progress = count, progress
        self.owner = threading.current_thread()

    def __call__(self, graph: Any, keys: Any, **options: Any) -> Any:
        if threading.current_thread() is not self.owner:
            return dask.get(graph, keys, **options)  # a task computes: it has its core already
        pool = ThreadPoolExecutor(self.count, "dmoflow")
        options |= {"pool": pool, "callbacks": [(None, self._start, None, self._finish, None)]}
        try:
            return dask.threaded.get(graph, keys, **options)
        finally:
            # After an error or Ctrl-C, no task may still be writing when the output is unlocked.
            pool.shutdown(cancel_futures=True)
            self.progress.pause()

    def _start(self, graph: Any, state: dict[str, Any]) -> None:
        done = len(state["finished"])
        self.progress.update(
            done, done + sum(len(state[k]) for k in ("ready", "waiting", "running"))
        )

    def _finish(self, key: Any, result: Any, graph: Any, state: dict[str, Any], *_: Any) -> None:
        self._start(graph, state)
