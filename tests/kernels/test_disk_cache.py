import errno
import os
import tempfile

import jinja2
import numba
import numpy as np
import pytest
from numba.core.codegen import JITCPUCodegen

from dclust.kernels import disk_cache
from dclust.kernels.jit import kernel
from dclust.report.template_cache import TemplateCache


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


def test_a_read_only_folder_is_still_read(folder, monkeypatch):
    def refuse(**_):  # as root, the rights of a folder would not stop a write
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    assert not is_loaded(1.5)
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    monkeypatch.setattr(disk_cache, "_folders", disk_cache._folders.__wrapped__)
    assert disk_cache.folders().writable is None
    assert [is_loaded(value) for value in (1.5, 3, 3)] == [True, False, False]


def test_the_cache_can_be_switched_off(folder, monkeypatch):
    assert not is_loaded(1.5)
    monkeypatch.setenv("DCLUST_KERNEL_CACHE", "0")
    assert (is_loaded(1.5), is_loaded(3)) == (False, False)
    assert len(list(folder.rglob("*.nbc"))) == 1


def test_a_compiled_template_is_reused_until_it_or_its_engine_changes(folder):
    def rendered(source, settings):
        """The page, and whether its template had to be compiled."""
        loader, cache = jinja2.DictLoader({"page": source}), TemplateCache(settings)
        engine = jinja2.Environment(loader=loader, autoescape=settings == "escaping", bytecode_cache=cache)
        compiled, compile_source = [], engine.compile
        engine.compile = lambda *arguments: compiled.append(source) or compile_source(*arguments)
        return engine.get_template("page").render(text="<"), bool(compiled)

    assert [rendered("{{ text }}", "plain") for _ in range(2)] == [("<", True), ("<", False)]
    assert rendered("{{ text }}", "escaping") == ("&lt;", True)
    assert rendered("{{ text }}!", "plain") == ("<!", True)
    assert disk_cache.count() == 0
