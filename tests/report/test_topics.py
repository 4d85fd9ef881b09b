"""Documents, sparse rows and embeddings with their texts are described by terms."""

import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

import dclust
from tests.corpora import TOPICS, corpus

pytestmark = pytest.mark.filterwarnings("ignore::dclust.DclustWarning")


def data_of(run):
    return json.loads(Path(run, "report.json").read_text())


def page_of(run):
    return Path(run, "report.html").read_text(encoding="utf-8")


def labels_of(command, run):
    command("export", run, "--out", f"{run}.csv")
    return pd.read_csv(f"{run}.csv").cluster


def terms_in(run):
    return {frozenset(own["term"] for own in cluster["terms"]) for cluster in data_of(run)["clusters"]}


def test_a_run_of_documents(command):
    frame = corpus()
    frame.loc[3, "text"] = ""
    frame.to_csv("a.csv", index=False)
    printed = command("fit", "a.csv", "--text", "text", "--describe", "topic", "--out", "run").stdout
    labels, data = labels_of(command, "run"), data_of("run")
    assert labels[3] == -1
    assert adjusted_rand_score(frame.topic.drop(3), labels.drop(3)) == 1
    assert terms_in("run") == set(map(frozenset, TOPICS))
    assert {own["column"] for own in data["profiles"]["features"]} == {"topic"}

    command("export", "run", "--out", "a.xlsx")
    cells = {cell for row in openpyxl.load_workbook("a.xlsx").worksheets[1].values for cell in row}
    for cluster in data["clusters"]:
        is_inside, first = labels == cluster["number"], cluster["terms"][0]
        has_term = frame.text.str.contains(first["term"])
        assert first["rows"] == has_term[is_inside].sum()
        assert first["share"] == pytest.approx(has_term[is_inside].mean(), abs=1e-5)
        assert data["names"][cluster["number"]].startswith(first["term"])
        assert len(cluster["documents"]) == 3
        for document in cluster["documents"]:
            assert is_inside[document["row"]]
            assert [document["identifier"], document["text"]] == frame.iloc[document["row"], :2].tolist()
            assert document["text"] in page_of("run")
            assert document["text"] in cells
        assert cluster["documents"][0]["text"] in printed

    new = corpus(200, seed=1)
    new.rename(columns={"text": "body"}).to_csv("new.csv", index=False)
    command("predict", "run", "new.csv", "--text", "body", "--keep", "id", "--out", "labeled.csv")
    assert np.array_equal(pd.read_csv("labeled.csv").cluster, dclust.load("run").predict(new))
    new.to_csv("new.csv", index=False)
    assert not json.loads(command("drift", "run", "new.csv", "--json").stdout)["drifted"]
    command("fit", "new.csv", "--like", "run", "--out", "later")
    assert np.array_equal(labels_of(command, "later"), dclust.load("run").predict(new))
    new.assign(text=new.text.str.replace("goal|flour|router|oven", "zebra", regex=True)).to_csv("new.csv")
    assert json.loads(command("drift", "run", "new.csv", "--json").stdout)["drifted"]


def test_another_method_after_pca_in_a_pipeline(command):
    corpus().to_parquet("a.parquet")
    steps = "steps: {main: {use: mixture, n_clusters: 3}}"
    Path("p.yaml").write_text(f"input: a.parquet\ntext: text\nprepare: ['pca:4']\n{steps}\noutput: run")
    command("run", "p.yaml")
    assert terms_in("run") == set(map(frozenset, TOPICS))


def test_stop_words_of_a_language_without_a_list_and_phrases(command):
    topics = [[f"{letter}{number}" for number in range(3)] for letter in "pqrstu"]
    topics[0] = ["new york"] * 3
    frame = corpus(600, topics=topics, fillers=["zu", "ka", "lo", "mi", "ne", "po", "ra", "si", "tu", "vo"])
    frame.loc[frame.topic == 1, "text"] += " ka"
    frame.to_csv("a.csv", index=False)
    command("fit", "a.csv", "--text", "text", "-k", 6, "--out", "run")
    assert terms_in("run") == set(map(frozenset, topics))


def test_embeddings_are_described_by_their_texts(command):
    frame, rng = corpus(), np.random.default_rng(0)
    frame["embedding"] = list(np.eye(16)[frame.topic] + rng.normal(0, 0.1, (len(frame), 16)))
    frame[["text", "embedding"]].to_parquet("a.parquet")
    printed = command("fit", "a.parquet", "--describe", "text", "-k", 3, "--out", "run").stdout
    assert terms_in("run") == set(map(frozenset, TOPICS))
    assert "embedding[" not in printed + page_of("run").partition('id="input"')[0]
    assert data_of("run")["stability"]["adjusted_rand"][0] == 1

    model = dclust.KMeans(3, random_state=0).fit(np.stack(frame.embedding))
    model.report(frame[["text", "embedding"]], "page.html", describe="text")
    assert "<bdi>referee</bdi>" in Path("page.html").read_text(encoding="utf-8")


def test_a_table_keeps_its_traits_beside_the_words(command):
    frame = corpus()
    frame.assign(spend=10 * frame.topic + frame.index % 3)[["spend", "text"]].to_csv("a.csv", index=False)
    assert "--text" in command("fit", "a.csv", "-k", 3, "--out", "plain", "--no-report").stderr
    printed = command("fit", "a.csv", "--describe", "text", "-k", 3, "--out", "run").stdout
    assert terms_in("run") == set(map(frozenset, TOPICS))
    assert all(cluster["rule"] and cluster["traits"] for cluster in data_of("run")["clusters"])
    assert "referee" in printed


def test_hidden_rows_leave_no_document_and_no_rare_word(command):
    frame = corpus()
    frame.loc[:2, "text"] = "goal striker referee penalty aardvark"
    frame.to_csv("a.csv", index=False)
    printed = command("fit", "a.csv", "--text", "text", "-k", 3, "--hide-rows", "--out", "run").output
    command("fit", "a.csv", "--text", "text", "-k", 3, "--out", "open")
    command("report", "open", "--hide-rows", "--out", "later.html")
    assert "aardvark" in page_of("open")
    shown = printed + page_of("run") + json.dumps(data_of("run")) + Path("later.html").read_text("utf-8")
    assert not any(text in shown for text in ["aardvark", *frame.text])
    assert terms_in("run") == set(map(frozenset, TOPICS))


def test_documents_stay_text(command):
    frame = corpus()
    frame["text"] = '=1+1 <script>alert("x")</script> \x1b[2J \u202e ' + frame.text
    frame.to_parquet("a.parquet")
    printed = command("fit", "a.parquet", "--text", "text", "-k", 3, "--out", "run").stdout
    assert "=1+1 <script>" in printed
    assert not {"\x1b", "\u202e"} & set(printed + page_of("run"))
    assert "<script" not in page_of("run")
    command("export", "run", "--out", "a.xlsx")
    cells = [cell for row in openpyxl.load_workbook("a.xlsx").worksheets[1] for cell in row]
    assert {cell.data_type for cell in cells if str(cell.value).startswith("=1+1")} == {"s"}


@pytest.mark.parametrize(
    "flags", [(), ("--prepare", "pca:3", "--method", "hdbscan", "--param", "min_cluster_size=30")]
)
def test_wide_sparse_rows_are_described_by_their_columns(command, flags):
    rng, width = np.random.default_rng(0), 200_000
    groups = np.arange(300) % 3
    columns = np.column_stack([1000 * groups + 7, 1000 * groups + 8, rng.integers(5000, width, 300)])
    values = np.tile([2.0, -3.0, 0.5], 300)
    sparse.save_npz("a.npz", sparse.csr_array((values, columns.ravel(), np.arange(301) * 3), (300, width)))
    command("fit", "a.npz", "--out", "run", *(flags or ("-k", 3)))
    assert terms_in("run") == {frozenset({f"x{first}", f"x{first + 1}"}) for first in (7, 1007, 2007)}
    assert [own["mean"] for own in data_of("run")["clusters"][0]["terms"]] == [-3, 2]


def test_a_model_alone_shows_its_terms():
    frame = corpus()
    model = dclust.KMeans(3, metric="cosine", random_state=0).fit(dclust.open(frame, text="text"))
    display = model._repr_html_()
    assert sum(word in display for topic in TOPICS for word in topic) >= 15
    assert "<svg" in model.plot(frame).svg
