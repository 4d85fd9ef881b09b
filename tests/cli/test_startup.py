"""What the command imports before it gets to work."""

import subprocess
import sys

from tests.support import mixed_frame

SLOW_TO_IMPORT = {
    "dask.array",
    "distributed",
    "h5py",
    "numba.np.linalg",  # one of the many modules that only the compiler needs
    "pandas",
    "pydantic",
    "rich",
    "scipy.optimize",
    "scipy.spatial",
    "scipy.stats",
    "sklearn.cluster",
    "sklearn.metrics",
}


def printed_by(script, *arguments):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[-1]


def test_a_repeated_fit_imports_no_slow_library(command):
    mixed_frame(200)[0].to_csv("rows.csv", index=False)
    command("fit", "rows.csv", "--out", "first")
    script = "import sys, dclust.cli; dclust.cli.main(standalone_mode=False); print(*sys.modules)"
    loaded = printed_by(script, "fit", "rows.csv", "--out", "second").split()
    assert "sklearn.base" in loaded
    assert not SLOW_TO_IMPORT.intersection(loaded)


def test_scikit_learn_gets_the_libraries_once_it_uses_them():
    script = """
import sys
from dclust.cli.imports import UNUSED_AT_FIRST, import_scikit_learn
import_scikit_learn()
assert "scipy.stats" not in sys.modules
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
import pandas as pd
assert all(type(sys.modules[name]) is type(sys) for name in UNUSED_AT_FIRST)
X, y = pd.DataFrame({"x": [-2.0, -1.0, 1.0, 2.0]}), [0, 0, 1, 1]
models = LogisticRegression(), KNeighborsClassifier(1)
print([model.fit(X, y).predict_proba(X).argmax(axis=1).tolist() for model in models])
"""
    assert printed_by(script) == "[[0, 0, 1, 1], [0, 0, 1, 1]]"
