"""Every public name has a numpydoc docstring, whose example runs."""

import doctest
import inspect
import re

import pytest
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate

import dclust
from docs.generator.reference import MODULES, is_estimator, public_names, users_methods

PUBLIC = {name: value for module in MODULES for name, value in public_names(module).items()}
ESTIMATORS = {name: kind for name, kind in PUBLIC.items() if is_estimator(kind)}
# As in scikit-learn, the summary follows the quotes, and needs no further paragraph and no "See Also".
# A single result has a name there too.
UNCHECKED = {"GL01", "ES01", "SA01", "RT02"}


def methods():
    """Each method of ours once, however many classes inherit it."""
    found = {}
    for name, kind in (ESTIMATORS | {"dclust.Pipeline": dclust.Pipeline}).items():
        for method in users_methods(kind):
            found.setdefault(inspect.unwrap(getattr(kind, method)), f"{name}.{method}")
    return sorted(found.values())


def faults(name, *unchecked):
    return [fault for fault in validate(name)["errors"] if fault[0] not in UNCHECKED.union(unchecked)]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_described_in_full(name):
    value = PUBLIC[name]
    # Users get a Dataset from `dclust.open` and never construct one, so its parameters are not described.
    assert faults(name, *["PR01"] * (value is dclust.Dataset)) == []
    if value is dclust.Dataset or (inspect.isclass(value) and issubclass(value, Exception)):
        return
    described = NumpyDocString(inspect.getdoc(value))
    types = {each: entry.type for entry in described["Parameters"] for each in entry.name.split(", ")}
    for parameter in inspect.signature(value).parameters.values():
        if parameter.default is not parameter.empty:
            assert "default=" in types[parameter.name], parameter.name
    if name in ESTIMATORS or (name.count(".") > 1 and ".transforms." not in name):
        assert described["References"]
    if name in ESTIMATORS:
        assert described["Attributes"]


@pytest.mark.parametrize("name", methods())
def test_a_method_describes_its_parameters_and_result(name):
    assert faults(name, "EX01") == []


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, report = inspect.getdoc(PUBLIC[name]), []
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    outcome = runner.run(example, out=report.append, clear_globs=False)
    assert not outcome.failed, "".join(report)
    assert any(step.want for step in example.examples), "the example shows no result"
    if name in ESTIMATORS:
        [fitted, *_] = (each for each in example.globs.values() if type(each) is ESTIMATORS[name])
        described = {each for entry in NumpyDocString(text)["Attributes"] for each in entry.name.split(", ")}
        assert {each for each in vars(fitted) if re.fullmatch("[a-z].*_", each)} <= described
