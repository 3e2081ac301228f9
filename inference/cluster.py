"""Work on a Dask cluster, with the results, warnings and errors that it would have here."""

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from itertools import islice
from threading import Lock
from typing import Any, NamedTuple, TypeVar

from dbn_engine import DBNError

Result = TypeVar("Result")
_TASKS_A_THREAD = 8
_SECONDS_TO_CONNECT = 10


class _Task(NamedTuple):
    notes: list[Warning]
    record: Any
    """The worker's own."""


_task: ContextVar[_Task | None] = ContextVar("task", default=None)


def is_in_task() -> bool:
    return _task.get() is not None


def stop_if_abandoned() -> None:
    """For long work to call now and then: Dask cannot end a running task whose client has gone."""
    if (task := _task.get()) is not None and task.record.state == "cancelled":
        raise DBNError("the work was cancelled")


def run_all(calls: Iterable[Callable[[], Result]], scheduler: str | None) -> Iterator[Result]:
    """The results in order: from the cluster at this address, or with none from here. Few calls are taken ahead."""
    if scheduler is None:
        yield from (call() for call in calls)
        return
    with connected(scheduler) as client:
        tasks = (submit(client, _noting, call) for call in calls)
        waiting = deque(islice(tasks, _TASKS_A_THREAD * max(sum(client.nthreads().values()), 1)))
        while waiting:
            result, notes = waiting.popleft().result()
            waiting.extend(islice(tasks, 1))
            for note in notes:
                warnings.warn(note, stacklevel=2)
            if isinstance(result, DBNError):
                raise result
            yield result


def run_one(call: Callable[[], Result], scheduler: str | None) -> Result:
    (result,) = run_all([call], scheduler)
    return result


def submit(client: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    """Data go inside the task, however large, so that it can be run again if its worker dies."""
    return client.submit(function, *arguments, pure=False)


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """A client of the cluster at this address, or with none of the cluster that runs this task."""
    try:
        import distributed
    except ImportError:
        raise DBNError('a scheduler needs Dask: install the extra, as in pip install ".[dask]"') from None
    warnings.filterwarnings("ignore", "Sending large graph")
    connect = partial(distributed.Client, address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    try:
        connection = distributed.worker_client() if address is None else connect()
    except (OSError, ValueError, TypeError) as error:
        raise DBNError(f"no Dask scheduler answers at {address} ({error})") from None
    with connection as client:
        try:
            yield client
        except distributed.KilledWorker:
            raise DBNError("the cluster's workers died at this work; they may need more memory") from None
        except (distributed.CancelledError, distributed.comm.CommClosedError):
            raise DBNError("the Dask scheduler went away, or cancelled the work") from None


class _Listener:
    """Python has one hook for warnings, which a worker's threads must share."""

    def __init__(self) -> None:
        self._lock, self._users, self._hook = Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._hook.enter_context(warnings.catch_warnings(action="always", category=UserWarning))
                warnings.showwarning = partial(self._hear, warnings.showwarning)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._hook.close()

    @staticmethod
    def _hear(show: Callable[..., None], note: Any, *where: Any) -> None:
        if (task := _task.get()) is None:
            show(note, *where)
        else:
            task.notes.append(note)


_LISTENER = _Listener()


def _noting(call: Callable[[], Result]) -> tuple[Result | DBNError, list[Warning]]:
    from distributed import get_worker

    worker, notes = get_worker(), list[Warning]()
    token = _task.set(_Task(notes, worker.state.tasks[worker.get_current_task()]))
    try:
        with _LISTENER:
            return call(), notes
    except DBNError as error:
        return error, notes
    finally:
        _task.reset(token)
