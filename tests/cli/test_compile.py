"""Kernels are compiled ahead of a fit: by `dclust compile`, or on the other cores while the fit runs.

After a change to the kernels of a plain fit, record them anew: `python -m tests.cli.test_compile`.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import event

import dclust
from dclust.base.registry import METHODS
from dclust.cli import compiling
from dclust.kernels import ahead, disk_cache
from dclust.kernels.jit import kernel
from dclust.pipeline import sample_fits
from tests.support import blobs, mixed_frame

# Runs a command, and prints its kernels in the order of their first use.
RECORDING = """
import json
from numba.core.dispatcher import Dispatcher
from dclust.cli import main
from dclust.kernels.ahead import Specialization
from dclust.kernels.disk_cache import KernelCache

used, compile = [], Dispatcher.compile

def recording(self, signature):
    if isinstance(self._cache, KernelCache):
        used.append(Specialization.of(self, signature))
    return compile(self, signature)

Dispatcher.compile = recording
main(standalone_mode=False)
print(json.dumps(used))
"""


def write_usual_input(fit, folder):
    if fit == "table":
        mixed_frame(300, gaps=0.02)[0].to_csv(path := folder / "rows.csv", index=False)
    else:
        np.save(path := folder / "rows.npy", blobs(300, dtype=np.float32)[0])
    return path


def fit_in_a_new_process(path, script="from dclust.cli import main; main()"):
    command = [sys.executable, "-c", script, "fit", path, "--out", path.with_name("run"), "--threads", "1"]
    return subprocess.run(command, capture_output=True, text=True, check=True)


def kernels_used(fit, folder):
    printed = fit_in_a_new_process(write_usual_input(fit, folder), RECORDING).stdout.splitlines()[-1]
    return list(dict.fromkeys(map(json.dumps, json.loads(printed))))


def use_cache_in(folder, monkeypatch):
    monkeypatch.delenv("DCLUST_KERNEL_CACHE", raising=False)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(folder))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(folder))


@pytest.mark.parametrize("fit", ahead.usual_fits())
def test_the_listed_kernels_are_those_of_a_plain_fit(fit, tmp_path):
    listed = ahead.usual_fits()[fit]
    assert set(kernels_used(fit, tmp_path)) == set(map(json.dumps, listed)), __doc__
    assert ahead.fit_that_needs(listed[0]) == fit
    with event.install_recorder("numba:compile") as compilations:
        for each in listed:
            each.compile()
    assert not compilations.buffer  # the fit has left them in the cache, so their types were read back right


def test_another_process_fills_an_empty_cache_and_ends_with_the_command(tmp_path, monkeypatch):
    use_cache_in(tmp_path, monkeypatch)
    with dclust.settings(threads=2, memory="8GiB"), compiling.listening(cores := compiling.OtherCores()):
        [process] = cores.processes
        while not disk_cache.count() and process.poll() is None:
            time.sleep(0.05)
        assert [path.name.split("_")[0] for path in tmp_path.rglob("*.nbi")][:1] == ["assign."]
    assert process.returncode is not None


@pytest.mark.parametrize("limits", [{"threads": 1}, {"threads": 4, "memory": "1GiB"}], ids=str)
def test_no_process_starts_beyond_the_threads_or_the_memory(limits, tmp_path, monkeypatch):
    use_cache_in(tmp_path, monkeypatch)
    with dclust.settings(**limits), compiling.listening(cores := compiling.OtherCores()):
        assert not cores.processes


def test_compiling_is_announced_once_on_stderr(tmp_path, monkeypatch, capsys):
    def twice(x):
        return 2 * x

    use_cache_in(tmp_path, monkeypatch)
    monkeypatch.setattr(compiling, "SECONDS_BEFORE_NOTICE", 0)
    twice.__module__ = "dclust.kernels.checks"
    compiled = kernel(twice)
    with compiling.listening(compiling.Notice()):
        assert (compiled(1), compiled(1.5)) == (2, 3)
    assert capsys.readouterr() == ("", "Now compiling kernels for this machine; later runs will reuse them\n")
    with compiling.listening(compiling.Notice()):
        assert compiled(2) == 4
    assert not capsys.readouterr().err


def test_after_the_command_a_fit_compiles_nothing(command, tmp_path, monkeypatch):
    path = write_usual_input("table", tmp_path)
    # To save time, the command gets one input, and a cache that lacks only two small kernels.
    first = sample_fits.sample_fits("kmeans")[0]
    monkeypatch.setattr(sample_fits, "sample_fits", lambda _: [first])
    command("compile", "kmeans")
    removed = shutil.ignore_patterns("checks.any_beyond*", "conditions.count_leaves*", "*.pyc", "*.tmp.*")
    shutil.copytree(disk_cache.folders().writable, tmp_path / "cache" / disk_cache.NAME, ignore=removed)
    use_cache_in(tmp_path / "cache", monkeypatch)
    monkeypatch.setenv("DCLUST_CACHE", str(tmp_path / "parsed"))

    assert "Compiled 2 kernels" in command("compile", "kmeans").stdout
    assert not list(tmp_path.glob("parsed/*"))
    saved = disk_cache.count()
    assert "compiling" not in fit_in_a_new_process(path).stderr
    assert disk_cache.count() == saved


@pytest.mark.parametrize("method", METHODS)
def test_each_method_has_sample_fits_with_valid_parameters(method):
    fits = sample_fits.sample_fits(method)
    assert {"float32", "float64"} <= {fit.dtype for fit in fits}
    for step in (step for fit in fits for step in fit.steps()):
        step.check()


def test_an_unknown_method_and_a_lacking_cache_are_refused(command, monkeypatch):
    assert "kmeans" in command("compile", "kmaens", exit_code=2).stderr
    monkeypatch.setenv("DCLUST_KERNEL_CACHE", "0")
    assert "NUMBA_CACHE_DIR" in command("compile", exit_code=2).stderr


if __name__ == "__main__":
    lists = []
    for fit in ("table", "float32"):
        with tempfile.TemporaryDirectory() as scratch:
            lists.append(f'"{fit}": [\n' + ",\n".join(kernels_used(fit, Path(scratch))) + "\n]")
    ahead.USUAL.write_text("{\n" + ",\n".join(lists) + "\n}\n", encoding="utf-8")
