"""A column of documents is read as TF-IDF rows: the same ones from any format, chunking or workers."""

import json
import shutil
import sqlite3
from collections import Counter
from contextlib import closing
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import normalize

import dclust
from dclust import InputError
from dclust.io.documents import counting, storage
from tests.corpora import FILLERS, corpus

pytestmark = pytest.mark.filterwarnings("ignore::dclust.DclustWarning")
STORED = Path(__file__).parents[2] / "stored" / "text-v2"


def rows_of(dataset):
    rows = dataset.table.numeric
    return (rows.read(0, dataset.n_rows) if hasattr(rows, "read") else rows).toarray()


def fitted(source, count=3):
    return dclust.KMeans(count, metric="cosine", random_state=0).fit(dclust.open(source, text="text"))


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(storage, "PIECE_BYTES", 700)
    monkeypatch.setattr(storage, "_TASK_BYTES", 2000)


def test_rows_are_scikit_learns_tf_idf_with_lighter_stop_words():
    frame = corpus()
    frame.loc[0, "text"] += " hapax"
    peer = TfidfVectorizer(min_df=2, sublinear_tf=True)
    expected = peer.fit_transform(frame.text).toarray()
    expected[:, np.isin(peer.get_feature_names_out(), FILLERS)] /= 4
    dataset = dclust.open(frame, text="text")
    assert dataset.columns == peer.get_feature_names_out().tolist()
    np.testing.assert_allclose(rows_of(dataset), normalize(expected), atol=1e-5)


def test_every_format_gives_the_same_bits(tmp_path, small_pieces):
    frame = corpus()
    frame.loc[[0, 7, 239], "text"] = ["", None, "Note: two\nlines, goal"]
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame[["text"]].to_csv(tmp_path / "alone.csv", index=False)
    frame.to_json(tmp_path / "a.jsonl", orient="records", lines=True)
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=37)
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    with closing(sqlite3.connect(tmp_path / "a.db")) as connection:
        frame.to_sql("t", connection, index=False)
    expected = dclust.open(frame, text="text")
    assert "2 of the 240 documents have no words" in expected.notices[-1]
    for source in [*tmp_path.iterdir(), dd.from_pandas(frame, npartitions=3)]:
        query = "select * from t" if getattr(source, "suffix", "") == ".db" else None
        dataset = dclust.open(source, text="text", query=query)
        assert dataset.schema == expected.schema
        assert np.array_equal(rows_of(dataset), rows_of(expected))
        assert np.array_equal(dataset.table.numeric.read(30, 101).toarray(), rows_of(expected)[30:101])


@pytest.mark.parametrize("piece_bytes", [2000, 9000, 10**6])
def test_a_full_summary_still_finds_the_most_frequent_words(monkeypatch, piece_bytes):
    rng = np.random.default_rng(0)
    texts = [" ".join(f"w{rank}" for rank in rng.zipf(1.3, 12)) for _ in range(600)]
    frequencies = Counter(word for text in texts for word in set(text.split()))
    assert len(frequencies) > 1000
    monkeypatch.setattr(counting, "SUMMARY_WORDS", 200)
    monkeypatch.setattr(storage, "PIECE_BYTES", piece_bytes)
    monkeypatch.setattr(storage, "_TASK_BYTES", 2 * piece_bytes)
    frequent = [word for word, count in frequencies.items() if count > frequencies.total() / 201]
    dataset = dclust.open(pd.DataFrame({"text": texts}), text="text")
    assert dataset.columns == sorted(frequent)
    weights = [1 + np.log(601 / (1 + frequencies[word])) for word in dataset.columns]
    np.testing.assert_allclose(dataset.schema.vocabulary.weights, weights, atol=1e-5)

    monkeypatch.setattr(counting, "MAX_TERMS", 5)
    assert dclust.open(pd.DataFrame({"text": texts}), text="text").columns == ["w1", "w2", "w3", "w4", "w5"]


def test_workers_count_and_cluster_as_threads_do(tmp_path, client, small_pieces):
    frame = corpus()
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=50)
    frame.to_csv(tmp_path / "a.csv", index=False)
    expected = fitted(frame)
    for name in ("a.parquet", "a.csv"):
        with client.as_current():
            model = fitted(tmp_path / name)
            assert np.array_equal(model.labels_.compute(), expected.labels_)
        assert np.array_equal(model.cluster_centers_, expected.cluster_centers_)


def test_a_saved_model_labels_new_documents_in_any_form(tmp_path):
    fitted(corpus()).save(tmp_path / "model")
    model, new = dclust.load(tmp_path / "model"), corpus(30, seed=1)
    new.loc[[0, 1], "text"] = [None, "wholly unknown words"]
    new.to_csv(tmp_path / "new.csv", index=False)
    labels = model.predict(new)
    assert labels[:2].tolist() == [-1, -1]
    assert adjusted_rand_score(new.topic[2:], labels[2:]) == 1
    opened = [dclust.open(tmp_path / "new.csv", text="text"), dclust.open(new, columns="topic")]
    for source in [new.text, new.text.tolist(), new[["text"]].to_numpy(), tmp_path / "new.csv", *opened]:
        assert np.array_equal(np.asarray(model.predict(source)), labels)
    with pytest.raises(InputError, match="there is no column 'text'"):
        model.predict(new[["topic"]])
    for numbers in (np.ones((2, 3)), [1.5, 2.5]):
        with pytest.raises(InputError, match="fitted on documents"):
            model.predict(numbers)


def test_the_stored_sample_predicts_and_its_damage_is_found(tmp_path):
    labels = dclust.load(STORED).predict(["The GOAL!", "butter and flour", "my modem", "zebra"])
    assert labels.tolist() == [0, 2, 1, -1]
    shutil.copytree(STORED, tmp_path / "model")
    description = json.loads((STORED / "model.json").read_text())
    del description["schema"]["vocabulary"]["weights"][-1]
    (tmp_path / "model" / "model.json").write_text(json.dumps(description))
    with pytest.raises(InputError, match="model"):
        dclust.load(tmp_path / "model")


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["a b", "c"], {}, "holds no words"),
        (["one two", "three"], {}, "no word that is in two documents"),
        ([10.5, 10.5], {}, "holds numbers"),
        (["我的银行卡还没有收到怎么办"] * 2, {}, "without spaces between words"),
        (["one two"] * 2, {"text": "test"}, "did you mean 'text'"),
        (["one two"] * 2, {"columns": "other"}, "drop --columns"),
        (["one two"] * 2, {"text": ["text", "other"]}, "one column"),
    ],
)
def test_bad_input(cells, options, message):
    with pytest.raises(InputError, match=message):
        dclust.open(pd.DataFrame({"text": cells, "other": 1}), **{"text": "text"} | options)


def test_a_last_document_is_no_footnote_and_other_commands_see_the_same_rows(command):
    rows = [("The pasta was cold", "food"), ("Warm pasta and bread", "food"), ("Battery died early", "phone")]
    frame = pd.DataFrame([*rows, ("Note: the battery is weak", "phone")], columns=["review", "product"])
    frame.to_csv("a.csv", index=False)
    assert "4 rows; 1 of 2 columns used" in command("inspect", "a.csv", "--text", "review").stdout
    fit = command("fit", "a.csv", "--text", "review", "--describe", "product", "-k", 2, "--out", "run")
    assert "4 documents" in fit.stdout
    assert "product: phone" in fit.stdout


def test_an_array_has_no_documents():
    with pytest.raises(InputError, match="no table"):
        dclust.open(np.ones((3, 2)), text="x0")
