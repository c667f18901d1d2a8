"""Many fits through joblib, alike on every backend, with their warnings brought home."""

import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import joblib
import sklearn

from skmixed._engine.threads import one_blas_thread

T = TypeVar("T")
Notice: TypeAlias = tuple[type[Warning], str]


class _Shared:
    """Hold a process-wide setting for as long as any thread needs it."""

    def __init__(self, setting: Callable[[], contextlib.AbstractContextManager[Any]]) -> None:
        self.setting, self.users = setting, 0
        self.lock, self.stack = threading.Lock(), contextlib.ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.stack.enter_context(self.setting())
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.stack.close()


_notices: dict[int, list[Notice]] = {}


@contextlib.contextmanager
def _route_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        elsewhere = warnings.showwarning

        def show(message: Any, category: Any, *place: Any, **more: Any) -> None:
            if threading.get_ident() in _notices:
                _notices[threading.get_ident()].append((category, str(message)))
            else:
                elsewhere(message, category, *place, **more)

        warnings.showwarning = show
        yield


_ROUTED = _Shared(_route_warnings)


@contextlib.contextmanager
def recorded_warnings() -> Iterator[list[Notice]]:
    """Collect this thread's warnings. Python's own recorder mixes threads up."""
    thread = threading.get_ident()
    outer, _notices[thread] = _notices.get(thread), []
    try:
        with _ROUTED:
            yield _notices[thread]
    finally:
        if outer is None:
            del _notices[thread]
        else:
            _notices[thread] = outer


def is_parallel(n_jobs: Any) -> bool:
    """Say whether joblib would run tasks side by side, here and now."""
    if n_jobs is not None and (not isinstance(n_jobs, int) and not hasattr(n_jobs, "__index__")):
        raise ValueError(f"n_jobs must be None, a count, or -1 for all; got {n_jobs!r}.")
    return joblib.effective_n_jobs(n_jobs) != 1


def _run(task: Callable[[], T], config: dict[str, Any]) -> T:
    # One BLAS thread spares shared cores, and gives the same rounding wherever a task runs.
    with one_blas_thread(), sklearn.config_context(**config):
        return task()


def run_tasks(
    tasks: Sequence[Callable[[], T]],
    n_jobs: int | None,
    verbose: bool,
    unit: str,
    sizes: Sequence[int] = (),
) -> list[T]:
    """Return the tasks' results in order. Each is one `unit` of progress, or as `sizes` says."""
    config = sklearn.get_config()
    # Dask scatters large arguments, and cannot recover them from a lost worker. Bound into the
    # callable, they stay with the scheduler, which then runs the task elsewhere.
    calls = (joblib.delayed(functools.partial(_run, task, config))() for task in tasks)
    if not verbose:
        return joblib.Parallel(n_jobs)(calls)
    from tqdm.auto import tqdm

    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator")
    except ValueError:  # This backend reports only at the end.
        parallel = joblib.Parallel(n_jobs)
    results, sizes = [], sizes or [1] * len(tasks)
    with tqdm(total=sum(sizes), unit=unit) as bar:
        for result, size in zip(parallel(calls), sizes, strict=True):
            results.append(result)
            bar.update(size)
    return results
