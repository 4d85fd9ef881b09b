"""Run the `python` and `sh` examples of pages of the manual, in order, as a reader would.

This needs only the standard library, so it can also check an environment that holds just the wheel:
`python -P tests/examples.py PAGE...` runs each page in an empty folder.
"""

import contextlib
import io
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
SHOWN_OUTPUT = re.compile(r"\s*```text\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_examples(page):
    """Run a page's examples in the working folder.

    In a tutorial, a `text` block right after an example must be from its output, with `...` for cuts.
    """
    text, names = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for example in EXAMPLE.finditer(text):
        language, code = example.groups()
        printed = run_python(code, names) if language == "python" else run_shell(code)
        if page.parent.name == "tutorials" and (shown := SHOWN_OUTPUT.match(text, example.end())):
            for part in re.split(r"\n|\.\.\.", shown[1]):
                assert squeezed(part) in squeezed(printed), f"{page.name} shows {part!r}, but got:\n{printed}"


def run_python(code, names):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code, names)
    return printed.getvalue()


def run_shell(code):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(["sh", "-ec", code], capture_output=True, text=True, env=environment)
    assert done.returncode == 0, f"{code}\n{done.stderr}"
    return done.stdout + done.stderr


def squeezed(text):
    return " ".join(text.split())


if __name__ == "__main__":
    for page in [Path(argument).resolve() for argument in sys.argv[1:]]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run_examples(page)
        print(f"The examples of {page.name} ran.")
