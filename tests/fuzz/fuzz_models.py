"""Fuzz the loading of saved models. Any exception but InputError is a fault.

    python -m tests.fuzz.fuzz_models -max_total_time=300 -rss_limit_mb=3000 -artifact_prefix=/tmp/

Each input picks a model of tests/stored, and damages its description, its arrays or the bytes of either.
"""

import hashlib
import importlib
import io
import json
import pkgutil
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import atheris
import numpy as np

import dclust.kernels
from dclust.base.registry import estimator_class

# numba cannot compile instrumented code, so the kernels are imported first.
for module in pkgutil.iter_modules(dclust.kernels.__path__, "dclust.kernels."):
    importlib.import_module(module.name)

with atheris.instrument_imports(include=["dclust"]):
    from dclust.base.registry import METHODS

    for method in METHODS:
        estimator_class(method)

VALUES = [
    None,
    True,
    0,
    -1,
    1,
    2,
    7,
    2**31,
    2**63,
    10**30,
    0.5,
    1e308,
    float("nan"),
    "",
    "x0",
    "\0",
    "\ud800",
]
VALUES += [
    [],
    {},
    [[]],
    [None],
    [1, 2],
    ["a"],
    {"a": 1},
    {"range": [0, 10**12, 1]},
    {"mapping": [1]},
    *METHODS,
]
TYPES = [
    "bool",
    "int8",
    "uint8",
    "int32",
    "int64",
    "float16",
    "float32",
    "float64",
    "complex128",
    "U3",
    "M8[s]",
]


def stored_models():
    for path in sorted((Path(__file__).parents[1] / "stored").rglob("model.json")):
        text = path.read_text()
        with np.load(path.with_name(json.loads(text)["arrays"])) as arrays:
            yield text, dict(arrays)


def places_in(node):
    """Yield every container in a JSON value with each of its keys."""
    for key in list(node) if isinstance(node, dict) else range(min(len(node), 3)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places_in(node[key])


def damage_description(description, choices):
    holder, key = choices.PickValueInList(list(places_in(description)))
    if choices.ConsumeIntInRange(0, 4):
        holder[key] = json.loads(json.dumps(choices.PickValueInList(VALUES)))
    else:
        del holder[key]


def damage_arrays(arrays, choices):
    name = choices.PickValueInList(sorted(arrays))
    array = np.array(arrays.pop(name), ndmin=1)
    try:
        match choices.ConsumeIntInRange(0, 5):
            case 0:
                arrays[name] = array.astype(choices.PickValueInList(TYPES))
            case 1:
                arrays[name] = array[..., : choices.ConsumeIntInRange(-1, 2)]
            case 2:
                arrays[name] = array[: choices.ConsumeIntInRange(-1, 2)]
            case 3:
                arrays[name] = choices.PickValueInList([array.ravel(), array[None], array.T, np.array(1)])
            case 4:
                value = choices.PickValueInList([0, -1, -2, 99, 2**31 - 1, 2**40, np.nan, np.inf])
                array.flat[choices.ConsumeIntInRange(0, max(array.size - 1, 0))] = value
                arrays[name] = array
    except (ArithmeticError, IndexError, TypeError, ValueError):  # NumPy cannot make that; the array is lost
        pass


def spliced(content, choices):
    start = choices.ConsumeIntInRange(0, len(content))
    stop = choices.ConsumeIntInRange(start, min(start + 8, len(content)))
    return content[:start] + choices.ConsumeBytes(stop - start) + content[stop:] * choices.ConsumeBool()


def load_damaged(data):
    choices = atheris.FuzzedDataProvider(data)
    text, arrays = choices.PickValueInList(MODELS)
    description, arrays = json.loads(text), dict(arrays)
    kinds = [choices.ConsumeIntInRange(0, 9) for _ in range(choices.ConsumeIntInRange(1, 3))]
    for kind in kinds:
        if kind < 4:
            damage_description(description, choices)
        elif kind < 8 and arrays:
            damage_arrays(arrays, choices)
    np.savez(archive := io.BytesIO(), **arrays)
    packed = spliced(archive.getvalue(), choices) if 8 in kinds else archive.getvalue()
    # With the right digest in its name, the damage gets past the first check.
    name = f"arrays-{hashlib.sha256(packed).hexdigest()[:16]}.npz"
    if description.get("arrays") == json.loads(text)["arrays"]:
        description["arrays"] = name
    content = json.dumps(description).encode()
    folder = Path(tempfile.mkdtemp())
    try:
        (folder / name).write_bytes(packed)
        (folder / "model.json").write_bytes(spliced(content, choices) if 9 in kinds else content)
        dclust.load(folder)
    except dclust.InputError:
        pass
    finally:
        shutil.rmtree(folder)


MODELS = list(stored_models())

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    atheris.Setup(sys.argv, load_damaged)
    atheris.Fuzz()
