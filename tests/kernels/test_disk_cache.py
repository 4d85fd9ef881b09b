import errno
import os

import numba
import numpy as np
import pytest
from numba.core.codegen import JITCPUCodegen

from dclust.kernels.jit import kernel


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.delenv("DCLUST_KERNEL_CACHE", raising=False)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def is_loaded(value=1.5):
    """Call a new kernel, as a new process would, and tell whether it came from the disk."""

    def twice(x):
        return 2 * x

    twice.__module__ = "dclust.kernels.checks"
    compiled = kernel(twice)
    assert compiled(value) == 2 * value
    return bool(compiled.stats.cache_hits)


def flip_machine_code(content):
    at = content.find(b"ELF") + 70 if b"ELF" in content else len(content) // 2
    return content[:at] + bytes([content[at] ^ 0xFF]) + content[at + 1 :]


DAMAGES = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "zeros": lambda content: bytes(len(content)),
    "garbage": lambda content: np.random.default_rng(0).bytes(len(content)),
    "one byte": flip_machine_code,
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_file_is_replaced(folder, suffix, damage):
    assert not is_loaded()
    (path,) = folder.rglob(f"*.{suffix}")
    path.write_bytes(DAMAGES[damage](path.read_bytes()))
    assert not is_loaded()
    assert is_loaded()


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EPERM])
def test_a_folder_that_cannot_be_written_costs_only_time(folder, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "replace", refuse)
    assert not is_loaded()
    assert not [path for path in folder.rglob("*") if path.is_file()]


def test_one_signature_is_never_given_the_code_of_another(folder):
    assert (is_loaded(1.5), is_loaded(3)) == (False, False)
    first, second = folder.rglob("*.nbc")
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1])
    second.write_bytes(contents[0])
    assert [is_loaded(value) for value in (1.5, 3, 1.5, 3)] == [False, False, True, True]


def test_each_cpu_has_its_own_index(folder, monkeypatch):
    assert not is_loaded()
    with monkeypatch.context() as patch:
        patch.setattr(JITCPUCodegen, "magic_tuple", lambda _: ("triple", "another CPU", ""))
        assert not is_loaded()
    assert len(list(folder.rglob("*.nbi"))) == 2
    assert is_loaded()
