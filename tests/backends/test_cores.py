import pytest
from dask.system import cpu_count

from gpuens.backends import cores


def test_this_machine_has_as_many_as_dask_finds():
    assert cores.available_cores() == cpu_count()


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 16),
        ({"cpu.max": "max 100000\n"}, 16),
        ({"cpu.max": "250000 100000\n"}, 3),
        ({"pod/job/cpu.max": "max 100000\n", "pod/cpu.max": "400000 100000\n"}, 4),
        ({"pod/job/cpu.max": "9900000 100000\n"}, 16),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 16),
    ],
)
def test_a_containers_limit_is_rounded_up_to_whole_cores(tmp_path, monkeypatch, files, expected):
    for name, text in (files | {"own": "0::/pod/job\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "CGROUPS", tmp_path)
    monkeypatch.setattr(cores, "OWN_CGROUP", tmp_path / "own")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(16), raising=False)
    assert cores.available_cores() == expected
