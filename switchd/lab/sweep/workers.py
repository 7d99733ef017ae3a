"""Where cells run: on this machine's cores, or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor
from contextlib import contextmanager

from switchd.core.errors import InputError

CLUSTER_WINDOW = 1000  # Cells handed to a cluster at a time.


@contextmanager
def local_workers(jobs: int | None) -> Iterator[tuple[Executor, int]]:
    """Start an executor. Yields it, and how many cells to keep in it."""
    jobs = (
        jobs
        or (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count())
        or 1
    )
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _live_with_parent)
    try:
        yield pool, 4 * jobs
    except BrokenExecutor:
        raise OSError("a worker process died, perhaps for lack of memory") from None
    finally:
        for worker in multiprocessing.active_children():  # An interrupt must not wait for cells.
            worker.terminate()
        pool.shutdown(cancel_futures=True)


def _live_with_parent() -> None:
    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def cluster_workers(address: str) -> Iterator[tuple[Executor, int]]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--cluster needs Dask; in a clone of switchd, pip install ".[cluster]"'
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--cluster must be like tcp://host:8786 ({error})") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise OSError(f"the cluster at {address} has no workers") from None
        yield client.get_executor(pure=False), CLUSTER_WINDOW
