"""Run the steps of the Dockerfile without a container engine.

    python tests/install/docker_steps.py ENVIRONMENT FOLDER

The virtual environment, which must have pip, stands for the base image, and the folder for WORKDIR.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def steps():
    """Return each instruction of the Dockerfile with its argument."""
    lines = (ROOT / "Dockerfile").read_text("utf-8").splitlines()
    return [line.split(" ", 1) for line in lines if line and not line.startswith("#")]


def copy(argument, folder):
    *sources, target = argument.split()
    for source in sources:
        if (ROOT / source).is_dir():
            shutil.copytree(ROOT / source, folder / target, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            (folder / target).mkdir(exist_ok=True)
            shutil.copy(ROOT / source, folder / target)


def build(environment, folder):
    """Take the steps, and then run the image's own command."""
    folder.mkdir()
    workdir = dict(steps())["WORKDIR"]
    variables = os.environ | {"PATH": f"{environment / 'bin'}{os.pathsep}{os.environ['PATH']}"}
    for instruction, argument in steps():
        if instruction in ("ARG", "ENV"):
            name, value = argument.replace(workdir, str(folder)).split("=", 1)
            variables[name] = value
        elif instruction == "COPY":
            copy(argument, folder)
        elif instruction in ("RUN", "CMD"):
            command = json.loads(argument) if instruction == "CMD" else ["sh", "-c", argument]
            subprocess.run(command, cwd=folder, env=variables, check=True)
        elif instruction not in ("FROM", "WORKDIR", "USER"):
            raise ValueError(f"the instruction {instruction} is not known here")


if __name__ == "__main__":
    build(*(Path(path).absolute() for path in sys.argv[1:]))
