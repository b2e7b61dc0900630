"""What the machine, or its container, lets this process have."""

import os
import resource
from contextlib import suppress
from pathlib import Path

CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_bytes() -> int:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()))
    return min(limits)


def room_for_websockets(wanted: int) -> int:
    """Raises the limit on open files as far as allowed. A quarter stays for HTTP and Redis."""
    files, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    if files == resource.RLIM_INFINITY:
        return wanted
    trial = max(2 * wanted, 2**16)
    trial = trial if most == resource.RLIM_INFINITY else min(trial, most)
    while trial > files:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (trial, most))
            files = trial
        except (ValueError, OSError):  # macOS allows less than it reports
            trial = trial * 3 // 4
    return max(1, min(wanted, files - max(files // 4, 128)))
