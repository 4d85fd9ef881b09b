"""What every method promises. A line in the registry is enough to be tested here; see contract.py."""

import json
import pickle
from copy import deepcopy
from functools import cache
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import check_estimator

import dclust
from dclust import InputError
from dclust.base.registry import METHODS
from dclust.engine.progress import reporting_to
from tests.methods.contract import CASES, EXCEPTIONS, FOR_PREDICT, FOR_SCIKIT_LEARN
from tests.support import Interrupting, blobs, labels_in, mixed_frame, passes_made

pytestmark = pytest.mark.filterwarnings("ignore::dclust.DclustWarning")
ROW_FUNCTIONS = ("predict", "transform", "predict_proba", "score_samples")
OF_CORE_ROWS = {"core_sample_indices_", "components_"}  # as many as the rows may be, so they are not saved


def excuse(clause, name):
    reasons = EXCEPTIONS.get(clause, {})
    return reasons.get(name, reasons.get(CASES[name].method))


def each(names, clause=None):
    def marks(name):
        reason = excuse(clause, name)
        return [pytest.mark.xfail(reason=reason, strict=True)] if reason else []

    return pytest.mark.parametrize("name", [pytest.param(name, marks=marks(name)) for name in names])


@pytest.fixture
def case(name, monkeypatch):
    for constant, value in CASES[name].limits.items():
        monkeypatch.setattr(constant, value)
    return CASES[name]


def rows_for(case, n_rows=None, gaps=True):
    """Clusters that overlap, away from the origin, so that any change in rounding shows."""
    rows = blobs(n_rows or case.n_rows, 4, 4, spread=2, dtype=np.float32)[0] + np.float32(30)
    rows = (rows / 2).round() if case.reads_categories else rows
    if gaps and get_tags(case.estimator()).input_tags.allow_nan:
        rows[5::9, 1] = rows[7::1000] = np.nan
    rows.flags.writeable = False
    return rows


def weights_for(rows):
    return np.random.default_rng(0).exponential(size=len(rows)) * (np.arange(len(rows)) % 7 > 0)


def fitted(case, rows):
    return case.estimator().fit(rows, sample_weight=weights_for(rows_for(case)))


@cache
def in_memory(name):
    return fitted(CASES[name], rows_for(CASES[name]))


def results(model):
    """The passes are left out, since they depend on what stays in memory, and so is an inner estimator."""
    names = [name for name in dir(model) if name.endswith("_") and name[0] != "_"]
    names = [name for name in names if name not in ("n_passes_", "best_estimator_")]
    return {name: getattr(model, name) for name in names if hasattr(model, name)}


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, value in found.items():
        value = value.compute() if isinstance(value, da.Array) else value
        if name == "components_":  # among categories, a NaN is an object that does not equal itself
            assert value.astype(str).tolist() == expected[name].astype(str).tolist()
        else:
            np.testing.assert_equal(value, expected[name], err_msg=name)


def answers(model, rows):
    return {name: getattr(model, name)(rows) for name in ROW_FUNCTIONS if hasattr(model, name)}


def assert_survives_saving(model, rows, folder):
    model.save(folder)
    for loaded in (dclust.load(folder), pickle.loads(pickle.dumps(model))):
        assert (type(loaded), loaded.get_params()) == (type(model), model.get_params())
        assert_same(answers(loaded, rows), answers(model, rows))
        kept, known = results(loaded), results(model)
        assert_same(kept, {name: known[name] for name in kept})
        assert all(
            len(known[name]) == len(model.labels_) for name in known.keys() - kept.keys() - OF_CORE_ROWS
        )


@each(CASES)
@pytest.mark.parametrize(("chunks", "threads", "memory"), [(3, 1, "1GiB"), (13, 2, "1MiB")])
def test_chunks_threads_and_memory_change_no_bit(name, case, chunks, threads, memory):
    rows = da.from_array(rows_for(case).astype(np.float64), chunks=(case.n_rows // chunks + 1, 3))
    expected = in_memory(name)
    with dclust.settings(threads=threads, memory=memory):
        model = fitted(case, rows)
        assert all(
            isinstance(value, da.Array) for value in results(model).values() if is_per_row(value, case)
        )
        assert_same(results(model), results(expected))


def is_per_row(value, case):
    return getattr(value, "shape", ())[:1] == (case.n_rows,)


@each(CASES)
def test_worker_processes_change_no_bit(name, case, client, tmp_path):
    rows = zarr.create_array(tmp_path / "rows.zarr", data=rows_for(case), chunks=(case.n_rows // 5 + 1, 4))
    expected = in_memory(name)
    with client.as_current(), dclust.settings(memory="2MiB"):
        assert_same(results(fitted(case, rows)), results(expected))


@each(CASES)
def test_labels_are_counted_and_an_empty_row_has_none(name, case):
    model, rows = in_memory(name), rows_for(case)
    assert model.labels_.dtype == np.int32
    is_empty = np.isnan(rows).all(axis=1)
    assert (model.labels_[is_empty] == -1).all()
    assert np.count_nonzero(model.labels_[~is_empty] == -1) == getattr(model, "n_noise_", 0)
    assert 1 < len(set(model.labels_) - {-1}) <= model.n_clusters_ == len(model.cluster_centers_)
    counted = model.labels_[model.labels_ >= 0]
    np.testing.assert_array_equal(model.cluster_sizes_, np.bincount(counted, minlength=model.n_clusters_))


@each(CASES, "predict")
def test_predict_gives_the_labels_of_the_fit(name, case):
    case = FOR_PREDICT.get(name, case)
    model = fitted(case, rows_for(case)) if name in FOR_PREDICT else in_memory(name)
    np.testing.assert_array_equal(model.predict(rows_for(case)), model.labels_)


@each(CASES)
def test_new_rows_get_the_same_answers_lazily_and_from_a_saved_model(name, case, tmp_path):
    model, rows = in_memory(name), rows_for(case, 700)
    lazy = answers(model, da.from_array(rows, chunks=(300, 3)))
    assert all(isinstance(answer, da.Array) for answer in lazy.values())
    assert_same(lazy, answers(model, rows))
    assert_survives_saving(model, rows, tmp_path)


@each(CASES)
def test_categories_are_used_or_refused_with_a_method_that_can(name, case, tmp_path):
    gaps = 0.05 * get_tags(case.estimator()).input_tags.allow_nan
    frame, new = (mixed_frame(size, size, gaps)[0] for size in (min(case.n_rows, 6000), 200))
    if case.reads_categories:
        frame, new = (each.round({"income": -3, "age": -1}) for each in (frame, new))
    try:
        model = case.estimator().fit(frame)
    except InputError as error:
        refusal = str(error).lower().replace("-", "")
        assert "plan" in refusal
        assert any(other in refusal for other in METHODS if other != case.method)
        return
    with dclust.settings(memory="1MiB"):
        assert_same(results(case.estimator().fit(frame)), results(model))
    assert_survives_saving(model, new.assign(plan=new.plan.replace("pro", "unseen")).iloc[:, ::-1], tmp_path)


@each(CASES, "weights")
def test_a_weight_is_so_many_copies_of_a_row(name, case):
    rows, copies = rows_for(case, 150), np.random.default_rng(0).integers(4, size=150)
    weighted = case.estimator().fit(rows, sample_weight=copies)
    repeated = case.estimator().fit(rows.repeat(copies, axis=0))
    np.testing.assert_array_equal(weighted.labels_.repeat(copies), repeated.labels_)
    np.testing.assert_allclose(weighted.cluster_centers_, repeated.cluster_centers_, rtol=1e-9)
    assert weighted.inertia_ == pytest.approx(repeated.inertia_, rel=1e-9)


@each(CASES)
@pytest.mark.parametrize("n_distinct", [2, 9])
def test_duplicate_rows_and_a_constant_column_give_no_nan(name, case, n_distinct):
    """Every row lies on a center or has copies, and two distinct rows leave clusters empty."""
    rows = np.tile(np.insert(rows_for(case, n_distinct, gaps=False), 1, 7, axis=1), (20, 1))
    model = case.estimator().fit(rows)
    assert model.labels_.min() >= 0
    for result, value in (results(model) | answers(model, rows)).items():
        assert np.asarray(value).dtype.kind != "f" or not np.isnan(value).any(), result


@each(METHODS)
def test_a_bad_parameter_or_row_is_named_and_leaves_the_model_as_it_was(name, case):
    model = deepcopy(in_memory(name))
    rows = rows_for(case, 50, gaps=False).copy()
    for parameter, value in model.get_params().items():
        with pytest.raises(InputError, match=parameter):
            model.set_params(**{parameter: 1j}).fit(rows)
        model.set_params(**{parameter: value})
    rows[3, 2] = np.inf
    with pytest.raises(InputError, match="row 3"):
        model.fit(rows)
    assert_same(results(model), results(in_memory(name)))


@each(METHODS | FOR_SCIKIT_LEARN, "scikit-learn")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learn_s_conventions(name):
    estimator = CASES[name].estimator().set_params(**FOR_SCIKIT_LEARN.get(name, {}))
    outcomes = check_estimator(estimator, on_fail=None)
    failures = {each["check_name"]: each["exception"] for each in outcomes if each["status"] == "failed"}
    excused = {check for check in EXCEPTIONS if check.startswith("check_") and excuse(check, name)}
    assert {check: error for check, error in failures.items() if check not in excused} == {}
    assert excused <= failures.keys()
    assert sum(each["status"] == "passed" for each in outcomes) > 35


@each(METHODS)
def test_the_manual_tells_when_to_pick_it(name):
    pages = Path(__file__).parents[2] / "docs" / "methods"
    assert f"[`{name}`]({name}.md)" in (pages / "index.md").read_text()
    page = (pages / f"{name}.md").read_text()
    for part in (f"dclust.{METHODS[name].estimator_class().__name__}(", "## Limits", "## Source"):
        assert part in page


@each(CASES, "command")
def test_the_command_and_a_resumed_step_give_the_estimator_s_result(name, case, command):
    np.save("rows.npy", rows := rows_for(case))
    expected = case.estimator().fit(rows)
    flags = [f"--param={key}={json.dumps(value)}" for key, value in case.all_parameters.items()]
    command("fit", "rows.npy", "--method", case.method, *flags, "--out", "command")
    command("predict", "command", "rows.npy", "--out", "labels.parquet")
    np.testing.assert_array_equal(pd.read_parquet("labels.parquet").cluster, expected.predict(rows))
    np.testing.assert_array_equal(
        np.loadtxt("command/centers.csv", delimiter=",", skiprows=1), expected.cluster_centers_
    )

    # Beside another step it shares its passes, and is handed blocks that were not read for it alone.
    other = {"use": "kmeans", "n_clusters": 2, "init": rows[:2].tolist(), "max_iter": 1}
    steps = {"other": other, "own": {"use": case.method, **case.all_parameters}}
    pipeline = dclust.Pipeline({"input": "rows.npy", "steps": steps})
    with reporting_to(counting := Interrupting(None)):
        calm = pipeline.run("calm")
    with reporting_to(Interrupting(counting.begun)), pytest.raises(KeyboardInterrupt):
        pipeline.run("resumed")
    # The commands that fit the runners-up of "auto" name the run's folder.
    assert json.dumps(pipeline.run("resumed")["steps"]).replace("resumed", "calm") == json.dumps(
        calm["steps"]
    )
    assert passes_made("resumed") == passes_made("calm")
    for run in ("command", "calm", "resumed"):
        np.testing.assert_array_equal(labels_in(run), expected.labels_)
        assert json.loads(Path(run, "summary.json").read_text())["inertia"] == expected.inertia_
