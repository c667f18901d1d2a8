"""Let the allocator keep a fit's freed arrays for the next ones."""

import ctypes
import sys
from contextlib import suppress
from functools import cache

# Just below the largest block that glibc learns from.
_BLOCK = 31 * 2**20


@cache
def settle_heap() -> None:
    """Allocate and free one untouched block, as any array of 31 MiB would.

    glibc hands freed memory back to the system once it exceeds twice the largest block freed so
    far. Getting the same pages back was a third of the time of a fit to 100,000 rows.
    """
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            libc = ctypes.CDLL(None)
            libc.malloc.restype = ctypes.c_void_p
            libc.free(ctypes.c_void_p(libc.malloc(ctypes.c_size_t(_BLOCK))))
