import os

import pytest

from jaxregimes.runtime import limits

VERSION_1 = {
    "cpu/cpu.cfs_quota_us": "150000",
    "cpu/cpu.cfs_period_us": "100000",
    "memory/memory.limit_in_bytes": "9223372036854771712",
    "memory/jobs/mine/memory.limit_in_bytes": "500000000",
}
VERSION_2 = {
    "jobs/cpu.max": "150000 100000",
    "jobs/memory.max": "500000000",
    "jobs/mine/cpu.max": "max 100000",
    "jobs/mine/memory.max": "max",
}
UNLIMITED = {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("membership", "files", "cores", "limited"),
    [
        ("4:memory:/jobs/mine\n2:cpu,cpuacct:/not/mounted\n", VERSION_1, 2, True),
        ("0::/jobs/mine\n", VERSION_2, 2, True),
        ("2:cpu:/\n", UNLIMITED, 64, False),
    ],
)
def test_a_containers_limits_count(membership, files, cores, limited, tmp_path, monkeypatch):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(limits, "_cpu_quota", limits._cpu_quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (limits.core_count(), limits.memory_bytes() == 5e8) == (cores, limited)
