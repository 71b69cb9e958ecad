"""How much memory this process may hold, by what each operating system tells."""

import ctypes
import os
import re
import struct
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

WHERE_UNKNOWN = 64e9

_USUAL_MOUNTS = [("/", "/sys/fs/cgroup"), ("/", "/sys/fs/cgroup/memory")]  # of versions 2 and 1


def memory_limit(root: Path = Path("/")) -> float:
    """Bytes: the least of the machine's memory, and the limits of the process and of its control groups."""
    limits = [_machine_memory() or WHERE_UNKNOWN, 2 * sys.maxsize, *_process_limits(), *_group_limits(root)]
    return float(min(limit for limit in limits if limit > 0))


def _machine_memory() -> int:
    """The physical memory, or 0 if the system does not tell."""
    if sys.platform == "win32":
        # MEMORYSTATUSEX: 64 bytes that start with their own length, the load, and the total.
        status = ctypes.create_string_buffer(struct.pack("=I", 64), 64)
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return int(struct.unpack_from("=IIQ", status)[2])
    try:
        return max(os.sysconf("SC_PHYS_PAGES"), 0) * max(os.sysconf("SC_PAGE_SIZE"), 0)
    except (AttributeError, ValueError, OSError):
        return 0


def _process_limits() -> list[int]:
    """Those of `ulimit -v` and `ulimit -d`. Windows and the browser's Python have none."""
    with suppress(ImportError, AttributeError, ValueError, OSError):
        import resource

        return [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return []


def _group_limits(root: Path) -> Iterator[int]:
    """The limits of Linux's control groups, by which containers and batch systems share out a machine."""
    for folder in _group_folders(root):
        for name in ("memory.max", "memory.limit_in_bytes"):
            if (text := _read(folder / name).strip()).isdigit():
                yield int(text)
        # Version 1 also tells of the ancestors that a container cannot see.
        yield from map(int, re.findall(r"^hierarchical_memory_limit (\d+)$", _read(folder / "memory.stat"), re.M))


def _group_folders(root: Path) -> set[Path]:
    """The folders of this process's group and of its ancestors, whose limits hold for it too."""
    groups = re.findall(r"^\d+:(?:|(?:\w+,)*memory(?:,\w+)*):(/.*)$", _read(root / "proc/self/cgroup"), re.M)
    # A mount shows the groups under one of them, `top`, at the folder `point`.
    mounted = r"^(?:\S+ ){3}(\S+) (\S+) .* - (?:cgroup2 |cgroup .*\bmemory\b)"
    folders = set()
    for top, point in [*_USUAL_MOUNTS, *re.findall(mounted, _read(root / "proc/self/mountinfo"), re.M)]:
        for group in map(PurePosixPath, [top, *groups]):
            if group.is_relative_to(top):
                inner = group.relative_to(top)
                folders |= {root / point.lstrip("/") / part for part in (inner, *inner.parents)}
    return folders


def _read(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""
