"""Compute on a Dask cluster without ever waiting for good."""

import logging
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

import dask
import distributed
from dask.core import flatten
from distributed import Client, KilledWorker

from dmoflow._support.errors import InputError, RunError
from dmoflow.pipeline.connecting import CONNECT_SECONDS, connect
from dmoflow.pipeline.engine import ClusterError, Connection, ambient_scheduler
from dmoflow.pipeline.progress import Progress

ANSWER_SECONDS = 120.0  # a scheduler is deaf while it takes in a large graph
_PAUSED_SECONDS = 120.0  # Dask pauses a worker that is short of memory, perhaps for good
_POLL_SECONDS = 0.5
_RESUME = "Run the same command to resume."


@contextmanager
def connected(connection: Connection) -> Iterator[Client]:
    """Yield a Client. One that the caller made stays open."""
    target = connection.scheduler if connection.scheduler is not None else ambient_scheduler()
    if target is None:
        raise InputError("Name the cluster: give --scheduler ADDRESS.")
    if isinstance(target, Client):
        yield target
        return
    with quiet():
        client = connect(target, connection)
        try:
            yield client
        finally:
            with suppress(OSError, CancelledError):
                client.close(timeout=5)


def ask(client: Client, method: str, **arguments: Any) -> Any:
    """Call one of the scheduler's handlers, and fail if it has gone or does not answer."""
    with talking_to(client):
        handler = getattr(client.scheduler, method)
        return client.sync(handler, callback_timeout=ANSWER_SECONDS, **arguments)


def on_scheduler(client: Client, function: Any, *arguments: Any) -> Any:
    """Return `function(*arguments, dask_scheduler=...)`, called in the scheduler's process."""
    with talking_to(client):
        return client.sync(
            client._run_on_scheduler, function, *arguments, callback_timeout=ANSWER_SECONDS
        )


@contextmanager
def talking_to(client: Client) -> Iterator[None]:
    """Turn a broken connection into an error that says what to do."""
    lost = ClusterError(f"Lost the Dask scheduler. Check that it runs. {_RESUME}")
    if client.status != "running" or client.scheduler is None:
        raise lost
    try:
        yield
    except (OSError, CancelledError):
        raise lost from None
    except Exception:
        if client.status != "running":
            raise lost from None
        raise


def require_workers(client: Client, wait: float, progress: Progress) -> None:
    """Wait up to `wait` seconds for the cluster to have a worker."""
    start, announced = time.monotonic(), False
    while not ask(client, "ncores"):
        if time.monotonic() - start >= wait:
            raise ClusterError(
                f"The cluster at {client.scheduler.address} has had no workers for {wait:g} s. "
                f"Start some with 'dask worker {client.scheduler.address}', or raise --wait."
            )
        if not announced:
            progress.note(f"The cluster has no workers. Waiting up to {wait:g} s for one.")
            announced = True
        time.sleep(_POLL_SECONDS)


class Watched:
    """A Dask scheduler function that computes on a cluster, and watches it meanwhile."""

    def __init__(self, client: Client, wait: float, progress: Progress) -> None:
        self.client, self.wait, self.progress = client, wait, progress

    def __call__(self, graph: Any, keys: Any, **options: Any) -> Any:
        if getattr(distributed.worker.thread_state, "key", None):
            return dask.get(graph, keys)  # a task of a worker in this process computes
        with talking_to(self.client):
            packed = self.client.get(graph, keys, sync=False, **options)
        futures = list(flatten([packed]))
        try:
            self._watch(futures)
            failed = [future for future in futures if future.status == "error"]
            return self.client.gather(failed[0] if failed else packed)
        except KilledWorker as error:
            raise RunError(
                f"Task {error.task} killed every worker that tried it, most likely for want of "
                f"memory. Give each thread what 'dmoflow check' states. {_RESUME}"
            ) from None
        except CancelledError:
            raise ClusterError(
                f"Lost the Dask scheduler, or it was restarted and dropped the work. {_RESUME}"
            ) from None
        finally:
            self.progress.pause()
            for future in futures:
                future.release()

    def _watch(self, futures: Sequence[Any]) -> None:
        groups: list[str] = []
        pending = list(futures)
        last_look = last_running = time.monotonic()
        while pending := [future for future in pending if future.status != "finished"]:
            if any(future.status in ("error", "cancelled") for future in pending):
                return
            time.sleep(0.01 + 1e-6 * len(pending))
            if time.monotonic() - last_look >= _POLL_SECONDS:
                require_workers(self.client, self.wait, self.progress)
                if ask(self.client, "ncores_running"):
                    last_running = time.monotonic()
                elif time.monotonic() - last_running > max(self.wait, _PAUSED_SECONDS):
                    raise ClusterError(
                        "Every worker has stopped for want of memory. Give each what "
                        f"'dmoflow check' states. {_RESUME}"
                    )
                keys = [] if groups else [future.key for future in futures]
                groups, done, total = on_scheduler(self.client, _count_tasks, keys, groups)
                if total:
                    self.progress.update(done, total)
                last_look = time.monotonic()


def _count_tasks(keys: list[Any], groups: list[str], dask_scheduler: Any) -> tuple[Any, int, int]:
    """Return the task groups that `keys` depend on, and how many of their tasks are done."""
    seen = {dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks}
    unexplored = list(seen)
    while unexplored:
        new = unexplored.pop().dependencies - seen
        seen |= new
        unexplored.extend(new)
    groups = groups or list({task.group.name for task in seen})
    known = [dask_scheduler.task_groups.get(name) for name in groups]
    states = [group.states for group in known if group is not None]
    done = sum(state["memory"] + state["released"] for state in states)
    return groups, done, sum(sum(state.values()) - state["forgotten"] for state in states)


@contextmanager
def quiet() -> Iterator[None]:
    """Hide the tracebacks that Dask logs about faults which we report in a sentence."""
    loggers = [logging.getLogger(name) for name in ("distributed", "tornado", "asyncio")]
    loggers.append(logging.getLogger("distributed.client"))
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        with dask.config.set({"distributed.comm.timeouts.connect": f"{CONNECT_SECONDS}s"}):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
