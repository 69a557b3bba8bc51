"""How many cores this process may keep busy."""

import functools
import math
import os
from pathlib import Path


def usable_cores() -> int:
    """Those that it may run on, or fewer if its container has a CPU quota."""
    affinity = getattr(os, "sched_getaffinity", None)
    return min(len(affinity(0)) if affinity else os.cpu_count() or 1, quota_cores())


@functools.cache
def quota_cores(root: str = "/") -> int:
    """The tightest quota of the process's control groups and their parents, rounded up."""
    top, least = Path(root, "sys/fs/cgroup"), 2**16
    for line in ["0::/", "1:cpu:/", *_read(Path(root, "proc/self/cgroup")).splitlines()]:
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            words = " ".join(_read(top / controllers / folder / name) for name in names).split()
            if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
                least = min(least, math.ceil(int(words[0]) / int(words[1])))
    return least


def _read(path: Path) -> str:
    try:
        return path.read_text("utf-8", "replace")
    except OSError:
        return ""
