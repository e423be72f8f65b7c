"""The sizes that the package accepts, checked before anything is allocated."""

import contextlib
import os
from pathlib import Path

from .errors import InputError

MAX_PARCELS = 2_000
MAX_TIMES = 20_000
MAX_SUBJECTS = 100_000
MAX_VOXELS = 512**3


def check_size(
    source: object, *, n_subjects: int = 0, n_times: int = 0, n_parcels: int = 0
) -> None:
    """Refuse series past a limit, naming their `source`."""
    for size, limit, what in [
        (n_subjects, MAX_SUBJECTS, "subjects"),
        (n_times, MAX_TIMES, "time points"),
        (n_parcels, MAX_PARCELS, "parcels"),
    ]:
        if size > limit:
            raise InputError(
                f"{source} has {size:,} {what}, and the limit is {limit:,}. "
                "Check that the axes are (subjects, times, parcels), or analyse a part of it."
            )


def check_memory(n_bytes: float, job: str, remedy: str) -> None:
    """Refuse a `job` that needs more memory than this process can have."""
    available = _memory_limit()
    if n_bytes > available:
        raise InputError(
            f"{job} needs about {n_bytes / 1e9:.1f} GB of memory, "
            f"and this process can have {available / 1e9:.1f} GB. {remedy}"
        )


def _memory_limit() -> float:
    """Take the least of the machine's memory, the container's share and `ulimit -v`."""
    try:
        import resource
    except ImportError:  # Windows
        return float("inf")
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for cgroup_file in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", cgroup_file).read_text()))
    return min(limit for limit in limits if limit > 0)
