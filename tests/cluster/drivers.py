"""Drivers are forked from a server that has imported dclust, which saves each of them some seconds."""

import multiprocessing
import os

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    ["dclust.pipeline.runner", "dclust.pipeline.export", "dclust.io.shards", "distributed", "pytest", "s3fs"]
)


def driver(arguments, folder, environment, constants):
    """A process, not yet started, that runs `dclust` in a folder and prints to the file `said` there."""
    return _CONTEXT.Process(target=_run, args=(arguments, folder, environment, constants))


def _run(arguments, folder, environment, constants):
    import pytest

    from dclust.cli import main

    os.chdir(folder)
    os.environ.update(environment)
    with open("said", "wb") as said:
        for stream in (1, 2):
            os.dup2(said.fileno(), stream)
    for name, value in constants.items():
        pytest.MonkeyPatch().setattr(name, value)
    main(arguments, "dclust")
