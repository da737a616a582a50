"""A container's CPU quota, read from made-up copies of Linux's files."""

import math
import os

import pytest

from dynmkt.runtime import devices
from dynmkt.runtime.quota import cpu_quota

V1 = {"cpu/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        (None, {}, math.inf),
        ("0::/", {"cpu.max": "max 100000\n"}, math.inf),
        ("0::/", {"cpu.max": "150000 100000\n"}, 1.5),
        ("0::/pod/job", {"pod/cpu.max": "50000 25000", "pod/job/cpu.max": "400000 100000"}, 2),
        ("0::/job", {"other/cpu.max": "50000 100000"}, math.inf),
        ("4:cpu,cpuacct:/docker/a1", V1 | {"cpu/cpu.cfs_quota_us": "50000\n"}, 0.5),
        ("4:cpu,cpuacct:/", V1 | {"cpu/cpu.cfs_quota_us": "-1\n"}, math.inf),
        ("0::/", {"cpu.max": ""}, math.inf),
    ],
)
def test_the_tightest_enclosing_quota_counts(groups, files, expected, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpu_quota(tmp_path) == expected


@pytest.mark.parametrize(("quota", "cores"), [(0.5, 1), (2.5, 3), (100, 64), (math.inf, 64)])
def test_the_quota_limits_the_cores(quota, cores, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(devices, "_quota", lambda: quota)
    assert devices.cores() == cores
