"""The memory limit, on made-up systems."""

import ctypes
import os
import struct
import sys
from types import SimpleNamespace

import pytest

from modelkit.numerics.memory import WHERE_UNKNOWN, memory_limit

GB = 10**9
V1, V2 = "sys/fs/cgroup/memory/", "sys/fs/cgroup/"
UNLIMITED = 2**63 - 4096
SYSTEMS = {
    "a container of version 2": {"proc/self/cgroup": "0::/", V2 + "memory.max": 2 * GB},
    "no /proc": {V2 + "memory.max": 2 * GB},
    "nested groups of version 2": {
        "proc/self/cgroup": "0::/jobs/7/step",
        V2 + "jobs/memory.max": 5 * GB,
        V2 + "jobs/7/memory.max": 2 * GB,
        V2 + "jobs/7/step/memory.max": "max",
        V2 + "jobs/8/memory.max": GB,
    },
    "a container of version 1": {"proc/self/cgroup": "4:memory:/docker/abc", V1 + "memory.limit_in_bytes": 2 * GB},
    "nested groups of version 1": {
        "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:blkio,memory:/jobs/7\n0::/",
        V1 + "memory.limit_in_bytes": UNLIMITED,
        V1 + "jobs/memory.limit_in_bytes": 2 * GB,
        V1 + "jobs/7/memory.limit_in_bytes": 3 * GB,
        V1 + "other/memory.limit_in_bytes": GB,
    },
    "an ancestor out of sight": {
        V1 + "memory.limit_in_bytes": UNLIMITED,
        V1 + "memory.stat": f"cache 5\nhierarchical_memory_limit {2 * GB}\nrss 7",
    },
    "part of the tree, mounted elsewhere": {
        "proc/self/cgroup": "4:memory:/docker/abc/job",
        "proc/self/mountinfo": "36 25 0:31 /docker/abc /groups rw,nosuid shared:9 - cgroup cgroup rw,memory",
        "groups/memory.limit_in_bytes": 3 * GB,
        "groups/job/memory.limit_in_bytes": 2 * GB,
    },
}


@pytest.fixture(autouse=True)
def a_machine_of_16_gb(monkeypatch):
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 16 * 10**6, "SC_PAGE_SIZE": 1000}.get, raising=False)
    monkeypatch.setattr(sys, "platform", "linux")
    monkeypatch.setitem(sys.modules, "resource", None)


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_tightest_group_around_the_process_is_the_limit(system, tmp_path):
    for name, text in SYSTEMS[system].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory_limit(tmp_path) == 2 * GB


@pytest.mark.parametrize(("allowed", "wanted"), [(-1, 16 * GB), (2**63 - 1, 16 * GB), (3 * GB, 3 * GB)])
def test_without_groups_as_on_macos(allowed, wanted, monkeypatch, tmp_path):
    resource = SimpleNamespace(RLIMIT_AS=0, RLIMIT_DATA=1, getrlimit=lambda kind: (-1 if kind else allowed, -1))
    monkeypatch.setitem(sys.modules, "resource", resource)
    assert memory_limit(tmp_path) == wanted


def test_windows(monkeypatch, tmp_path):
    def tell(status):
        assert struct.unpack_from("=I", status) == (len(status),) == (64,)
        struct.pack_into("=IQQ", status, 4, 50, 8 * GB, 4 * GB)

    monkeypatch.setattr(sys, "platform", "win32")
    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=tell))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    assert memory_limit(tmp_path) == 8 * GB


def test_a_system_that_tells_nothing(monkeypatch, tmp_path):
    monkeypatch.delattr(os, "sysconf")
    assert memory_limit(tmp_path) == WHERE_UNKNOWN
