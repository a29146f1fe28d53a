"""The cores and memory that this process may use: the machine's, or its container's."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

_USUAL_MEMORY = 16e9  # of a system that does not tell
_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def core_count() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(allowed or 1, _cpu_quota()))


def memory_bytes() -> float:
    try:
        machine: float = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        machine = _USUAL_MEMORY
    limits = [*_read("", "memory.max"), *_read("memory", "memory.limit_in_bytes")]
    return min([machine, *(limit for (limit,) in limits)])


@functools.cache
def _cpu_quota() -> float:
    """In cores' worth of processor time."""
    quotas = [*_read("", "cpu.max"), *_read("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min((time / period for time, period in quotas if time > 0), default=math.inf)


def _read(controller: str, *files: str) -> Iterator[list[int]]:
    """The numbers in these files, for the process's control group and each above it that sets a
    limit. Version 2 of Linux's control groups has no controllers' folders."""
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                for group in (own, *own.parents):
                    with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                        texts = [(_GROUPS / controller / group / f).read_text() for f in files]
                        yield [int(word) for word in " ".join(texts).split()]
