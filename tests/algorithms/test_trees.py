"""The tree of a fit: cutting it again, its formats, its files and its drawing."""

import json
import re
import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.cluster import hierarchy

import dclust
from dclust import AgglomerativeClustering, InputError
from dclust.algorithms.trees import MergeTree, newick
from dclust.base.storage import read_model, write_model
from tests.report.pages import said, text_of
from tests.support import (
    FIXTURES,
    STORED,
    assert_same_fit,
    blobs,
    book_table,
    labels_in,
    mixed_frame,
    partition,
)

FIT = ("--method", "agglomerative")
PRIMATES = (FIXTURES / "primates.csv", *FIT, "--param=metric=precomputed", "--param=linkage=average")


def test_a_cut_is_scipy_s_and_clusters_go_by_their_first_rows():
    model = AgglomerativeClustering(2).fit(blobs(80)[0])
    assert hierarchy.is_valid_linkage(model.linkage_)
    for count in (1, 3, 17, 80):
        labels = model.cut(count).labels_
        assert partition(labels) == partition(hierarchy.cut_tree(model.linkage_, count)[:, 0])
        assert list(dict.fromkeys(labels)) == list(range(count))
    assert (model.n_clusters, model.n_clusters_, model.labels_.max()) == (2, 2, 1)


def test_splits_are_undone_from_the_last():
    tree = MergeTree.of_splits([0, 1, 0], [9, 5, 2])
    assert [tree.cut(count).tolist() for count in (2, 3)] == [[0, 1, 1, 0], [0, 1, 2, 0]]
    assert tree.linkage().tolist() == [[0, 3, 2, 2], [1, 2, 5, 2], [4, 5, 9, 4]]


@pytest.mark.parametrize("algorithm", ["exact", "scalable"])
def test_a_cut_equals_a_fit_also_after_loading(algorithm, tmp_path):
    frame, weights = mixed_frame(300, gaps=0.05)[0], np.arange(300) % 4
    parameters = {"algorithm": algorithm, "n_micro_clusters": 30, "scale": "zscore"}
    two, seven = (AgglomerativeClustering(k, **parameters).fit(frame, sample_weight=weights) for k in (2, 7))
    assert_same_fit(two.cut(7), seven)
    two.save(tmp_path)
    loaded = dclust.load(tmp_path).cut(7)
    np.testing.assert_array_equal(loaded.predict(frame), seven.labels_)
    assert loaded.inertia_ == pytest.approx(-loaded.score(frame, sample_weight=weights))
    own = frame[(seven.labels_ == 3) & frame.age.notna()]
    assert loaded.cluster_centers_[3, 2] == pytest.approx(np.average(own.age, weights=weights[own.index]))


def test_the_cut_of_lazy_rows_is_lazy():
    rows = blobs(400)[0]
    lazy, eager = (
        AgglomerativeClustering(2, n_micro_clusters=20).fit(each).cut(5)
        for each in (da.from_array(rows, 150), rows)
    )
    assert isinstance(lazy.labels_, da.Array)
    assert_same_fit(lazy, eager)


@pytest.mark.parametrize(
    ("count", "message"), [(0, "whole number"), (2.5, "whole number"), (4, "only 3 leaves")]
)
def test_a_cut_that_the_tree_lacks_is_refused(count, message):
    with pytest.raises(InputError, match=message):
        AgglomerativeClustering(2).fit(np.eye(3)).cut(count)


def test_newick_has_the_lengths_and_keeps_names_as_text():
    model = AgglomerativeClustering(2, linkage="single").fit([[0.0], [np.nan], [1], [4]])
    assert model.to_newick() == "(row3:3.0,(row0:1.0,row2:1.0):2.0);"
    names = ["it's", "no leaf", "a_b", "x);\n[y],:"]
    assert model.to_newick(names) == "('x); [y],:':3.0,('it''s':1.0,'a_b':1.0):2.0);"
    assert model.to_newick(["a", "b", "c"]) == "(c:3.0,(a:1.0,b:1.0):2.0);"
    with pytest.raises(InputError, match="3 leaves"):
        model.to_newick(["a"])


def test_a_tree_as_deep_as_it_is_wide_is_written_and_cut():
    count = 20_000
    tree = MergeTree.of_merges([(0, leaf) for leaf in range(1, count)], np.arange(1, count))
    assert newick(tree, ["a"] * count).endswith(":1.0)" * 1000 + ";")
    assert np.bincount(tree.cut(3)).tolist() == [count - 2, 1, 1]


@pytest.mark.parametrize(
    "source",
    [
        (FIXTURES / "iris.csv", *FIT, "--ignore=name"),
        (FIXTURES / "iris.csv", *FIT, "--ignore=name", "--param=n_micro_clusters=20"),
        (FIXTURES / "confusion.csv", *FIT, "--ignore=Stimulus", "--param=metric=chi2"),
        PRIMATES,
    ],
    ids=["rows", "micro-clusters", "counts", "matrix"],
)
def test_the_command_cuts_a_run_as_a_fit_would(command, source):
    command("fit", *source, "-k", 2, "--out", "two")
    command("fit", *source, "-k", 4, "--out", "four")
    assert "4 clusters by agglomerative" in command("cut", "two", "-k", 4, "--out", "cut").output
    np.testing.assert_array_equal(labels_in("cut"), labels_in("four"))
    for name in ("centers.csv", "tree/linkage.csv", "tree/leaves.csv", "tree/tree.nwk"):
        assert Path("cut", name).read_text() == Path("four", name).read_text()
    cut, four = (json.loads(Path(run, "summary.json").read_text()) for run in ("cut", "four"))
    assert (cut["metrics"], cut["inertia"]) == (four["metrics"], four["inertia"])
    model = dclust.load("cut")
    np.testing.assert_array_equal(
        np.loadtxt("cut/tree/linkage.csv", delimiter=",", skiprows=1), model.linkage_
    )
    assert pd.read_csv("cut/tree/leaves.csv").groupby("cluster").rows.sum().tolist() == cut["sizes"]
    assert "cuts the tree into 4 clusters" in said("cut")


def test_a_run_without_a_tree_is_not_cut_and_replaces_a_tree(command):
    np.save("rows.npy", blobs(50)[0])
    command("fit", "rows.npy", *FIT, "-k", 2, "--no-report", "--out", "run")
    assert "only 50 leaves" in command("cut", "run", "-k", 51, "--out", "cut", exit_code=2).output
    command(
        "fit", "rows.npy", "-k", 2, "--param=init=k-means++", "--no-report", "--out", "run", "--overwrite"
    )
    assert "no tree" in command("cut", "run", "-k", 3, "--out", "cut", exit_code=2).output
    assert not Path("run/tree").exists()
    assert not Path("cut").exists()


def test_the_dendrogram_names_entities_unless_rows_are_hidden(command):
    command("fit", *PRIMATES, "-k", 2, "--out", "run")
    assert "0 Orangutan 0 Gorilla 0 Human 0 Chimpanzee 1 Rhesus" in said("run")
    assert Path("run/tree/tree.nwk").read_text().startswith("(Rhesus:7.38")
    command("report", "run", "--hide-rows")
    assert "Gorilla" not in Path("run/report.html").read_text()


def test_a_name_stays_text_in_the_dendrogram():
    names = ["<script>a</script>", "{{7*7}}", "b"]
    model = AgglomerativeClustering(2, linkage="single", metric="precomputed")
    page = model.fit(pd.DataFrame(1 - np.eye(3), names, names))._repr_html_()
    assert "<script>" not in page
    assert "0 <script>a</script> 0 {{7*7}} 1 b" in text_of(page)


@pytest.mark.parametrize(("count", "n_tips"), [(3, 30), (100, 60)])
def test_a_large_dendrogram_shows_its_top_and_counts_every_row(count, n_tips):
    page = AgglomerativeClustering(count).fit(blobs(500)[0])._repr_html_()
    tips = [text_of(tip).split() for tip in re.findall(r'<div class="tip">(.*?)</div>', page, re.DOTALL)]
    assert len(tips) == n_tips
    assert sum(int(tip[1]) if len(tip) == 3 else 1 for tip in tips) == 500


@pytest.mark.parametrize("kind", ["rows", "micro-clusters", "sampled", "counts"])
def test_a_stored_tree_labels_and_cuts_as_it_did(kind):
    model, rows = dclust.load(STORED / "agglomerative-v1" / kind), book_table("iris")[::5]
    for cut in (model, model.cut(5)):
        np.testing.assert_array_equal(np.bincount(cut.predict(rows)), cut.cluster_sizes_)
        assert -cut.score(rows) == pytest.approx(cut.inertia_)


def test_a_stored_tree_of_a_matrix_cuts_as_it_did():
    model = dclust.load(STORED / "agglomerative-v1" / "matrix")
    assert (model.labels_.tolist(), model.cut(3).labels_.tolist()) == ([0, 0, 0, 0, 1], [0, 0, 0, 1, 2])


@pytest.mark.parametrize("name", ["tree_children", "items", "item_leaves", "leaf_sizes"])
def test_a_model_whose_arrays_do_not_fit_is_refused(name, tmp_path):
    saved = read_model(shutil.copytree(STORED / "agglomerative-v1" / "sampled", tmp_path / "model"))
    saved.arrays[name] = saved.arrays[name][1:]
    write_model(tmp_path / "model", saved)
    with pytest.raises(InputError, match="damaged"):
        dclust.load(tmp_path / "model")
