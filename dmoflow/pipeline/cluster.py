"""Reach a Dask scheduler, and compute on it without ever waiting for good."""

import asyncio
import json
import logging
import os
import socket
import ssl
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import urlsplit

import dask
import distributed
from dask.core import flatten
from distributed import Client, KilledWorker, Security

from dmoflow._support.errors import InputError, RunError
from dmoflow.pipeline.engine import ClusterError, Connection, ambient_scheduler
from dmoflow.pipeline.progress import Progress

_CONNECT_SECONDS = 10.0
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
        client = _connect(target, connection)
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


def _connect(target: Any, connection: Connection) -> Client:
    if not isinstance(target, str | os.PathLike):
        return Client(target, set_as_default=False)  # a Cluster brings its own certificates
    security = connection.security or _security(connection)
    address = _address(os.fspath(target), security)
    try:
        with ThreadPoolExecutor(1) as thread:  # a notebook's own thread has an event loop already
            thread.submit(asyncio.run, _greet(address, security)).result()
        return Client(address, security=security, timeout=_CONNECT_SECONDS, set_as_default=False)
    except InputError:
        raise
    except Exception as error:  # whatever listens there may answer anything
        raise ClusterError(_why_unreachable(address, error)) from None


async def _greet(address: str, security: Security) -> None:
    """Exchange a word with the scheduler. A Client would wait for good on one that says nothing."""
    arguments = security.get_connection_args("client")
    # Later than the connection's own limit, whose error tells more.
    async with asyncio.timeout(1.2 * _CONNECT_SECONDS):
        link = await distributed.comm.connect(address, _CONNECT_SECONDS, **arguments)
        try:
            await link.write({"op": "identity", "reply": True})
            answer = await link.read()
        finally:
            link.abort()
    if not str(answer.get("type")).endswith("Scheduler"):
        raise InputError(f"{address} is a Dask worker, not a scheduler. Check the port.")


def _security(connection: Connection) -> Security:
    files = {
        "tls_ca_file": connection.tls_ca_file,
        "tls_client_cert": connection.tls_cert,
        "tls_client_key": connection.tls_key,
    }
    given = {key: os.fspath(path) for key, path in files.items() if path is not None}
    for path in given.values():
        if not os.path.isfile(path) or not os.access(path, os.R_OK):
            raise InputError(f"{path}: cannot read this TLS file. Check its path and its owner.")
    security = Security(**given, **({"require_encryption": True} if given else {}))
    if given and not _has_certificate(security):
        raise InputError("TLS needs --tls-ca-file, --tls-cert and --tls-key together.")
    try:
        security.get_connection_args("client")
    except OSError as error:
        raise InputError(
            f"Cannot load the TLS files ({error}). They must be PEM, and the key must be the "
            "certificate's."
        ) from None
    return security


def _has_certificate(security: Security) -> bool:
    files = security.get_tls_config_for_role("client")
    return bool(files["ca_file"] and files["cert"])


def _address(text: str, security: Security) -> str:
    """Return the full address that `text` gives, having checked that `security` suits it."""
    has_certificate = _has_certificate(security)
    if text.endswith(".json"):
        text = _address_in_file(text)
    address = text if "://" in text else f"{'tls' if has_certificate else 'tcp'}://{text}"
    try:
        parts = urlsplit(address)
        valid = parts.scheme == "inproc" or (parts.hostname and parts.port)
    except ValueError:
        valid = False
    if not valid or parts.scheme not in ("tcp", "tls", "ws", "wss", "inproc"):
        raise InputError(f"'{text}' is not a scheduler's address, such as tls://host:8786.")
    if parts.scheme == "tls" and not has_certificate:
        raise InputError(
            f"{address} takes only clients with a certificate. Give --tls-ca-file, --tls-cert "
            "and --tls-key, or set distributed.comm.tls in Dask's configuration."
        )
    if parts.scheme == "tcp" and security.require_encryption:
        raise InputError(f"{address} is not encrypted, but TLS was asked for. Use tls://.")
    return address


def _address_in_file(path: str) -> str:
    try:
        with open(path, encoding="utf-8") as file:
            return str(json.load(file)["address"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} is not the file of a running scheduler (dask scheduler --scheduler-file)."
        ) from None


def _why_unreachable(address: str, error: BaseException) -> str:
    causes = [error]
    while (cause := causes[-1].__cause__ or causes[-1].__context__) and cause not in causes:
        causes.append(cause)
    text = " ".join(map(str, causes))
    if any(isinstance(cause, socket.gaierror) for cause in causes):
        reason = "its host name is unknown. Check the address"
    elif "ConnectionRefused" in text:
        reason = "nothing listens there. Check the address, and that 'dask scheduler' runs"
    elif address.startswith("tls") and (
        "SSL" in text or "closed" in text or any(isinstance(c, ssl.SSLError) for c in causes)
    ):
        reason = (
            "the TLS handshake was refused. Check that the scheduler uses TLS, and that one "
            "authority signed its certificate and this client's"
        )
    else:
        reason = (
            f"no scheduler answered in {_CONNECT_SECONDS:g} s. Check the address. If it uses "
            "TLS, give a tls:// address with --tls-ca-file, --tls-cert and --tls-key"
        )
    return f"Cannot reach the Dask scheduler at {address}: {reason}."


@contextmanager
def quiet() -> Iterator[None]:
    """Hide the tracebacks that Dask logs about faults which we report in a sentence."""
    loggers = [logging.getLogger(name) for name in ("distributed", "tornado", "asyncio")]
    loggers.append(logging.getLogger("distributed.client"))
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        with dask.config.set({"distributed.comm.timeouts.connect": f"{_CONNECT_SECONDS}s"}):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
