"""Keep BLAS to one thread during a fit.

Most of a fit's products are long and thin, so more threads gain nothing. Their idle spinning takes
cores from the chains, and on a busy machine it makes a fit several times slower.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# The setting belongs to the process, so fits in several threads share these.
_lock = threading.Lock()
_holds: set[object] = set()
_releases: set[object] = set()
#: While the limit holds, each library that it lowered, with the threads that it had.
_limiter: list[tuple[Any, int]] | None = None


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def one_blas_thread(*, release: bool = False) -> Iterator[None]:
    """Hold the limit for a while; or with `release`, give one hold up for a while."""
    # Unlike a count, a token is harmless to remove if Ctrl-C came before it was added.
    token, tokens = object(), _releases if release else _holds
    try:
        tokens.add(token)
        _update()
        yield
    finally:
        tokens.discard(token)
        _update()


def _update() -> None:
    global _limiter
    with _lock:
        is_held = len(_holds) > len(_releases)
        if is_held and _limiter is None:
            _limiter = [(each, n) for each in _blas() if (n := each.num_threads or 1) > 1]
            for library, _ in _limiter:
                library.set_num_threads(1)
        elif not is_held and _limiter is not None:
            for library, count in _limiter:
                library.set_num_threads(count)
            _limiter = None
