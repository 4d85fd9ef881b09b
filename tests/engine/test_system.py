import resource

import psutil
import pytest

from dclust.engine.process import cgroup_memory_limits, process_memory, system_memory
from dclust.engine.schedulers import Local

GIB = 2**30
CGROUPS = {
    "version 2, on the job above the task": {
        "proc/self/cgroup": "0::/slurm/job_7/step_0/task_0",
        "sys/fs/cgroup/slurm/job_7/step_0/task_0/memory.max": "max",
        "sys/fs/cgroup/slurm/job_7/memory.max": GIB,
        "sys/fs/cgroup/slurm/job_8/memory.max": GIB // 2,
        "sys/fs/cgroup/slurm/memory.max": 8 * GIB,
    },
    "version 2, throttled": {"proc/self/cgroup": "0::/user", "sys/fs/cgroup/user/memory.high": GIB},
    "version 1, mounted elsewhere": {
        "proc/self/cgroup": "5:cpu:/small\n4:memory:/pbs/7/task\n0::/",
        "proc/self/mountinfo": "40 36 0:36 / /cgroup/mem rw shared:9 - cgroup cgroup rw,memory",
        "cgroup/mem/pbs/7/task/memory.limit_in_bytes": 2**63 - 4096,
        "cgroup/mem/pbs/7/memory.limit_in_bytes": GIB,
        "cgroup/mem/small/memory.limit_in_bytes": GIB // 2,
    },
    "version 1, nested in a container": {
        "proc/self/cgroup": "4:memory:/docker/abc/job",
        "proc/self/mountinfo": "40 36 0:36 /docker/abc /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory",
        "sys/fs/cgroup/memory/job/memory.limit_in_bytes": GIB,
    },
    "version 1, on an ancestor out of sight": {
        "sys/fs/cgroup/memory/memory.stat": f"cache 5\nhierarchical_memory_limit {GIB}"
    },
    "without /proc": {"sys/fs/cgroup/memory.max": GIB},
}


@pytest.mark.parametrize("layout", CGROUPS)
def test_the_limit_of_a_cgroup_is_found(layout, tmp_path):
    for name, content in CGROUPS[layout].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert min(cgroup_memory_limits(tmp_path)) == GIB


@pytest.mark.parametrize("name", ["RLIMIT_RSS", "RLIMIT_AS", "RLIMIT_DATA"])
def test_the_default_budget_keeps_within_a_soft_resource_limit(name, monkeypatch):
    limits = {getattr(resource, name): (GIB, -1)}
    monkeypatch.setattr(resource, "getrlimit", lambda which: limits.get(which, (-1, -1)))
    assert 0 < Local().machines().memory < GIB


def test_address_space_that_is_only_reserved_is_not_planned_with(monkeypatch):
    usage = psutil.Process().memory_info()
    limits = {resource.RLIMIT_AS: (usage.vms + GIB, -1)}
    monkeypatch.setattr(resource, "getrlimit", lambda which: limits.get(which, (-1, -1)))
    assert process_memory() <= usage.rss + 1.1 * GIB


@pytest.mark.parametrize(
    "variables", [{"SLURM_MEM_PER_NODE": "1024"}, {"SLURM_MEM_PER_CPU": "256", "SLURM_CPUS_ON_NODE": "4"}]
)
def test_a_slurm_jobs_allowance_counts(variables, monkeypatch):
    monkeypatch.delenv("SLURM_MEM_PER_NODE", raising=False)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert system_memory() == GIB
