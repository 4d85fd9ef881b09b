"""dclust is on no package index, so nothing may send a user there for it."""

import re
import tomllib

import pytest

from tests.install.docker_steps import ROOT, copy, steps

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
# An extra or an install by the bare name. `dclust[ssh] @ git+URL` names its source, and is right.
BY_NAME = re.compile(
    r"(?<![\w/.])dclust\[[^]\n]*\](?! @)"
    r"|\b(?:pip3?|pipx|uv|conda|mamba|poetry)(?: tool)? (?:install|add)"
    r"(?: +[\w=.'\"-]+)*? +['\"]?dclust(?![\w/\[-]| @)"
)


def texts():
    folders = [ROOT / name for name in ("dclust", "docs", "cluster_configs", "pipelines", "benchmarks")]
    for path in [
        *ROOT.glob("*.md"),
        ROOT / "Dockerfile",
        *(each for one in folders for each in one.rglob("*")),
    ]:
        if path.is_file() and path.suffix in ("", ".py", ".md", ".yaml", ".html", ".txt", ".json"):
            yield path.relative_to(ROOT).as_posix(), path.read_text("utf-8", errors="replace")


def test_nothing_installs_dclust_by_its_name():
    assert [(name, found[0]) for name, text in texts() for found in BY_NAME.finditer(text)] == []


@pytest.mark.parametrize(
    ("text", "is_by_name"),
    [
        ("run pip install 'dclust[ssh]'", True),
        ("pip install -U numpy dclust==0.2", True),
        ("`uv add dclust`", True),
        ("pip install './dclust[ssh]' ./dclust", False),
        ("pip install 'dclust[ssh] @ git+URL'", False),
    ],
)
def test_the_search_tells_a_name_from_a_path_or_a_url(text, is_by_name):
    assert bool(BY_NAME.search(text)) == is_by_name


def test_the_base_install_keeps_what_the_first_release_had_and_adds_nothing():
    released = """charset-normalizer click dask distributed fsspec h5py jinja2 numba numcodecs numpy
        pandas psutil pyarrow pydantic pyyaml python-calamine rich scikit-learn scipy threadpoolctl zarr"""
    assert {re.match(r"[\w-]+", each)[0] for each in PROJECT["dependencies"]} == set(released.split())
    assert {"jobqueue", "kubernetes", "s3", "ssh"} <= PROJECT["optional-dependencies"].keys()


def test_the_dockerfile_copies_all_that_the_build_reads(tmp_path):
    admitted = {line[1:] for line in (ROOT / ".dockerignore").read_text().split() if line.startswith("!")}
    for argument in (argument for instruction, argument in steps() if instruction == "COPY"):
        assert set(argument.split()[:-1]) <= admitted
        copy(argument, tmp_path)
    for name in ("pyproject.toml", PROJECT["readme"], "dclust/_version.py", "dclust/report/land.txt"):
        assert (tmp_path / "source" / name).is_file()
    assert "ENTRYPOINT" not in dict(steps())
