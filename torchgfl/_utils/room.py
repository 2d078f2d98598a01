"""Refusing a request that cannot fit in memory, before the system kills the process for it."""

import os
from contextlib import suppress
from pathlib import Path

_ALWAYS_FITS = 1 << 28  # bytes: not worth reading the system's files for
_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_room(size: float, *, purpose: str, remedy: str) -> None:
    """`size` is in bytes."""
    if size > _ALWAYS_FITS and size > (room := available_bytes()):
        raise MemoryError(
            f"{purpose} needs about {size / 1e9:,.1f} GB of memory, and {room / 1e9:,.1f} GB are "
            f"available. {remedy}"
        )


def available_bytes() -> float:
    """The least that the machine, the container and the process's limit allow. inf if unknown."""
    limits = [float("inf")]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(KeyError, OSError, ValueError):
        system = _sizes("/proc/meminfo")
        process = _sizes("/proc/self/status")
        limits.append(system["MemAvailable"] + system["SwapFree"])
        for path in _GROUP_LIMITS:
            with suppress(OSError, ValueError):  # absent, or "max"
                limits.append(int(Path(path).read_text()) - process["VmRSS"])
        import resource  # wherever /proc is, and not on Windows

        address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
        if address_space != resource.RLIM_INFINITY:
            limits.append(address_space - process["VmSize"])
    return max(min(limits), 0)


def _sizes(path: str) -> dict[str, int]:
    """The lines of the form `name: 12 kB`, in bytes."""
    lines = (line.split() for line in Path(path).read_text().splitlines() if line.endswith(" kB"))
    return {name.rstrip(":"): 1024 * int(size) for name, size, _ in lines}
