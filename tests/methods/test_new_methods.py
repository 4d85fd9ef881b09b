"""One module and one entry in the registry give a method everything else."""

import json
from pathlib import Path

import numpy as np
import pytest
import zarr

import dclust
from dclust.base.registry import METHODS, MethodSpec
from dclust.pipeline.definition import json_schema
from tests.methods import test_contract as contract
from tests.methods.contract import CASES, Case
from tests.methods.new_methods import Sides
from tests.support import blobs, labels_in

pytestmark = pytest.mark.filterwarnings("ignore::dclust.DclustWarning")


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    for name, kind in (("kcenter", "KCenter"), ("sides", "Sides")):
        monkeypatch.setitem(
            METHODS, name, MethodSpec(name, f"tests.methods.new_methods:{kind}", passes=(3, 3))
        )
    monkeypatch.setitem(CASES, "kcenter", Case("kcenter", n_rows=3000))


def test_a_new_method_keeps_the_contract(command, client, tmp_path):
    """The last clause covers --method, predict, a pipeline step and resuming."""
    name, case = "kcenter", CASES["kcenter"]
    contract.test_chunks_threads_and_memory_change_no_bit(name, case, 13, 2, "1MiB")
    contract.test_worker_processes_change_no_bit(name, case, client, tmp_path / "workers")
    contract.test_labels_are_counted_and_an_empty_row_has_none(name, case)
    contract.test_predict_gives_the_labels_of_the_fit(name, case)
    contract.test_new_rows_get_the_same_answers_lazily_and_from_a_saved_model(name, case, tmp_path / "new")
    contract.test_categories_are_used_or_refused_with_a_method_that_can(name, case, tmp_path / "mixed")
    contract.test_a_weight_is_so_many_copies_of_a_row(name, case)
    contract.test_duplicate_rows_and_a_constant_column_give_no_nan(name, case, 2)
    contract.test_a_bad_parameter_or_row_is_named_and_leaves_the_model_as_it_was(name, case)
    contract.test_the_command_and_a_resumed_step_give_the_estimator_s_result(name, case, command)
    assert "<svg" in Path("command/report.html").read_text()


def test_the_dry_run_and_the_schema_know_a_new_method(tmp_path):
    np.save(tmp_path / "rows.npy", blobs()[0])
    pipeline = dclust.Pipeline({"input": str(tmp_path / "rows.npy"), "steps": {"a": {"use": "kcenter"}}})
    assert pipeline.plan()["passes"] == [3, 3] == [pipeline.run(tmp_path / "run")["passes"]] * 2
    assert "kcenter" in json_schema()["$defs"]["StepKeys"]["properties"]["use"]["examples"]


def test_a_model_may_have_no_centers_and_label_noise(command):
    rows = np.random.default_rng(0).normal(size=(500, 3))
    rows[7] = np.nan
    offsets = rows[:, 0] - np.nanmean(rows[:, 0])
    expected = np.where(np.abs(offsets) > 0.5, offsets > 0, -1)
    n_noise = np.count_nonzero(expected < 0) - 1  # the row without values is not noise

    model = Sides().fit(rows)
    np.testing.assert_array_equal(model.labels_, expected)
    assert (model.n_noise_, model.cluster_sizes_.sum()) == (n_noise, 499 - n_noise)
    assert not hasattr(model, "cluster_centers_")

    np.save("rows.npy", rows)
    command("fit", "rows.npy", "--method", "sides", "--out", "run")
    command("fit", "rows.npy", "--method", "sides", "--out", "plain", "--no-report")
    command("report", "plain")
    for run in ("run", "plain"):
        np.testing.assert_array_equal(labels_in(run), expected)
        np.testing.assert_array_equal(dclust.load(run).predict(rows), expected)
        np.testing.assert_allclose(
            zarr.open_array(f"{run}/clearance.zarr")[:], np.tanh(np.abs(offsets)), 1e-6
        )
        assert json.loads(Path(run, "summary.json").read_text())["steps"]["sides"]["n_noise"] == n_noise
        assert json.loads(Path(run, "report.json").read_text())["sizes"] == model.cluster_sizes_.tolist()
        assert Path(run, "report.html").exists()
        assert not Path(run, "centers.csv").exists()
    command("fit", "rows.npy", "-k", 2, "--out", "run", "--overwrite", "--no-report")
    assert not list(Path("run").rglob("clearance.zarr"))
