from types import SimpleNamespace

import pytest

from dclust.deploy.backend import Autoscaler, Range
from dclust.deploy.queues import Fleet
from dclust.errors import DclustWarning, InputError


class Site:
    """A batch system, a scheduler's wish for workers, and a clock."""

    def __init__(self, folder, size):
        self.jobs, self.names, self.limit, self.now, self.target = {}, {}, 99, 0, 0
        client = SimpleNamespace(sync=lambda ask: ask(), scheduler=self)
        self.make_fleet = lambda: Fleet(
            "c.yaml", self, lambda name, _: name, folder, 2, Autoscaler(size, client).wanted
        )

    def adaptive_target(self):
        return self.target

    def submit(self, name, place):
        if len(self.live()) >= self.limit:
            raise InputError(f"{place}: too many jobs")
        job = str(len(self.jobs))
        self.jobs[job], self.names[job] = "queued", name
        return job

    def states(self, jobs):
        return self.jobs

    def cancel(self, jobs):
        self.jobs |= dict.fromkeys(jobs, "ended")

    def live(self):
        return [job for job, state in self.jobs.items() if state != "ended"]

    def wait(self, seconds, **changes):
        self.now += seconds
        self.jobs |= {job: state for state, jobs in changes.items() for job in jobs}
        running = [self.names[job] for job, state in self.jobs.items() if state == "running"]
        self.fleet.maintain({f"{name}-{index}" for name in running for index in range(2)})
        return self.live()


@pytest.fixture
def site(tmp_path, monkeypatch):
    site = Site(tmp_path, Range(minimum=4, maximum=8))
    clock = SimpleNamespace(monotonic=lambda: site.now, sleep=lambda _: None)
    for module in ("queues", "backend"):
        monkeypatch.setattr(f"dclust.deploy.{module}.time", clock)
    site.fleet = site.make_fleet()
    assert site.wait(0) == ["0", "1"]
    return site


def test_it_grows_at_once_and_shrinks_late_starting_with_queued_jobs(site):
    site.target = 100
    assert site.wait(5, running="0") == ["0", "1", "2", "3"]
    site.target = 0
    assert site.wait(30, running="3") == ["0", "1", "2", "3"]
    assert site.wait(60) == ["0", "3"]
    site.fleet.cancel_all()
    assert site.live() == []


def test_a_job_that_has_worked_is_replaced_and_one_that_has_not_is_not(site):
    site.wait(1, running="0")
    assert site.wait(60, ended="0") == ["1", "2"]
    site.wait(1, running="2")
    with pytest.warns(DclustWarning, match="job 1 ended before its worker started"):
        assert site.wait(60, ended="1") == ["2"]


def test_when_all_jobs_fail_their_last_words_are_told(site, tmp_path):
    (tmp_path / f"{site.names['1']}.log").write_text("No module named dask\n12:00 - worker - INFO - End\n")
    with pytest.raises(InputError, match=r"c.yaml: job 1 ended .*\(No module named dask\)"):
        site.wait(60, ended="01")


def test_a_limit_on_jobs_does_not_end_a_run_that_has_workers(site):
    site.limit, site.target = 3, 100
    with pytest.warns(DclustWarning, match="too many jobs"):
        assert site.wait(5, running="01") == ["0", "1", "2"]
