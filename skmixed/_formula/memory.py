"""How much more memory this process can take, as far as the system tells."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

_ROOT = Path("/")


def _read(path: str | Path) -> str:
    try:
        return (_ROOT / path).read_text()
    except (OSError, ValueError):
        return ""


def _bytes(text: str, name: str) -> float:
    """Return an entry of one of Linux's tables, or NaN if it is absent or unlimited."""
    found = re.search(rf"^{name}:?\s+(\d+)( kB)?", text, re.MULTILINE)
    return int(found[1]) * (1024 if found[2] else 1) if found else math.nan


def _container_limits() -> Iterator[float]:
    """Yield the limits of this process's control groups, which containers and job queues set."""
    for kind, own in re.findall(r"^\d+:(|memory):/(.*)", _read("proc/self/cgroup"), re.MULTILINE):
        name = "memory.limit_in_bytes" if kind else "memory.max"
        for group in (Path(own), *Path(own).parents):
            yield _bytes("limit " + _read(Path("sys/fs/cgroup", kind, group, name)), "limit")


def available_memory() -> float:
    """Return the bytes that are left under the tightest limit; infinity if none is known."""
    system, own, limits = map(_read, ("proc/meminfo", "proc/self/status", "proc/self/limits"))
    left = [
        _bytes(system, "MemAvailable") + _bytes(system, "SwapFree"),
        _bytes(limits, "Max address space") - _bytes(own, "VmSize"),
        _bytes(limits, "Max data size") - _bytes(own, "VmData"),
        *(limit - _bytes(own, "RssAnon") for limit in _container_limits()),
    ]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        if not system and os.sysconf("SC_PHYS_PAGES") > 0:
            left.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return max(min((each for each in left if not math.isnan(each)), default=math.inf), 0)
