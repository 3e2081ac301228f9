"""Work in other processes of this machine, which end with it."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from multiprocessing.connection import Connection
from threading import Thread
from typing import Any


def in_processes(calls: Mapping[int, Callable[[], Any]], workers: int) -> Iterator[tuple[int, Any]]:
    """Each call's number and result, as it ends."""
    spawning = multiprocessing.get_context("spawn")
    lifeline, held = spawning.Pipe(duplex=False)
    pool = ProcessPoolExecutor(min(workers, len(calls)), spawning, _follow_parent, (lifeline,))
    try:
        with _holding_ctrl_c():
            numbers = {pool.submit(call): number for number, call in calls.items()}
        yield from ((numbers[future], future.result()) for future in as_completed(numbers))
    finally:
        held.close()
        pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def _holding_ctrl_c() -> Iterator[None]:
    """Processes begun meanwhile inherit this, and so stay quiet if it comes while they are still importing."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _follow_parent(lifeline: Connection) -> None:
    """A worker leaves Ctrl-C to its parent, and ends at once when that lets go of it."""

    def wait() -> None:
        lifeline.poll(None)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    Thread(target=wait, daemon=True).start()
