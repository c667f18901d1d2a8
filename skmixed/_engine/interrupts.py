"""Hold back a Ctrl-C while numba cannot take one, and leave the process's handlers as they were."""

import ctypes
import functools
import os
import signal
import threading
from typing import Any

# Libraries such as polars put a handler of their own in front of Python's. The signal module cannot
# see it and would drop it, so the system's record is saved and put back whole.
_sigaction = getattr(ctypes.CDLL(None), "sigaction", None) if os.name == "posix" else None
_Action = ctypes.c_uint64 * 64


def shielded(compiled: Any, *, is_compiled: bool = False) -> Any:
    """Hold back a Ctrl-C until a kernel that takes a Generator returns.

    numba runs Python code to unpack a Generator, and crashes if an exception is raised there.
    Compilation stays interruptible, and a second Ctrl-C ends a user's prior that never returns.
    """

    @functools.wraps(compiled, updated=())
    def call(*args: Any) -> Any:
        is_main = threading.current_thread() is threading.main_thread()
        handler, held = signal.getsignal(signal.SIGINT) if is_main else None, []
        if not (callable(handler) and (is_compiled or compiled.signatures)):
            return compiled(*args)

        def hold(number: int, frame: Any) -> None:
            held.append(number)
            signal.signal(signal.SIGINT, handler)

        action = _Action()
        is_saved = _sigaction is not None and _sigaction(signal.SIGINT, None, action) == 0
        try:
            signal.signal(signal.SIGINT, hold)
            return compiled(*args)
        finally:
            signal.signal(signal.SIGINT, handler)
            if _sigaction is not None and is_saved:
                _sigaction(signal.SIGINT, action, None)
            if held:
                handler(held[0], None)

    return call
