"""The labels and centroids of every contract case are pinned, so that no change alters a result unnoticed.

After a change that is meant to alter results, record the cases again and say why in the commit:

    python -m tests.test_pinned_results kmeans kmeans-cosine
"""

import hashlib
import json
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.methods.contract import CASES
from tests.methods.test_contract import in_memory

pytestmark = pytest.mark.filterwarnings("ignore::dclust.DclustWarning")
PINS = Path(__file__).with_name("pinned_results.json")

# These use BLAS, LAPACK or the platform's exp, log and pow, whose last bits differ between kinds of CPU.
# Their centroids are stored as values and compared with a tolerance.
APPROXIMATE = {"adaptive", "additive", "minkowski", "mixture", "regression", "similarity", "som", "spectral"}
CENTROID_TOLERANCE = 1e-6


def fitted_case(name):
    """The contract suite's own fit of a case in memory. It is made once in each process."""
    with pytest.MonkeyPatch.context() as patch:
        for constant, value in CASES[name].limits.items():
            patch.setattr(constant, value)
        return in_memory(name)


def digest(values, dtype):
    values = np.asarray(values, dtype)
    if values.dtype.kind == "f":
        values = np.where(np.isnan(values), np.nan, values).astype(dtype)  # a NaN's sign depends on the CPU
    return hashlib.sha256(repr(values.shape).encode() + values.tobytes()).hexdigest()[:24]


def pin_of(name):
    model = fitted_case(name)
    labels = {"labels": digest(model.labels_, "<i4"), "sizes": model.cluster_sizes_.tolist()}
    if CASES[name].method in APPROXIMATE:
        return labels | {"centroids": np.asarray(model.cluster_centers_, float).tolist()}
    return labels | {"centroids": digest(model.cluster_centers_, "<f8")}


def read_pins():
    return json.loads(PINS.read_text())


def record(names):
    pins = read_pins() | {name: pin_of(name) for name in names}
    lines = [f" {json.dumps(name)}: {json.dumps(pins[name])}" for name in sorted(pins)]
    PINS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def test_every_case_is_pinned_and_every_pin_has_a_case():
    assert sorted(read_pins()) == sorted(CASES)


@pytest.mark.parametrize("name", CASES)
def test_labels_and_centroids_are_as_recorded(name):
    found, expected = pin_of(name), read_pins()[name]
    if CASES[name].method in APPROXIMATE:
        np.testing.assert_allclose(found.pop("centroids"), expected.pop("centroids"), rtol=CENTROID_TOLERANCE)
    assert found == expected


if __name__ == "__main__":
    if not sys.argv[1:] or not set(sys.argv[1:]) <= set(CASES):
        sys.exit(f"Name the cases to record, among: {' '.join(CASES)}")
    record(sys.argv[1:])
