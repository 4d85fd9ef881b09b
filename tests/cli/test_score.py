import json
from pathlib import Path

import numpy as np
import pytest
from sklearn import metrics as peer

import dclust
from dclust.algorithms.indices import indices
from tests.support import blobs, fit_and_score, mixed_frame

ROWS, _, LABELS = blobs(500, spread=2.0)


@pytest.fixture
def scores(command):
    np.save("rows.npy", ROWS)
    np.save("labels.npy", LABELS * 10)
    return lambda *arguments: json.loads(command("score", *arguments, "--json").stdout)


def test_scores_equal_those_of_scikit_learn(scores):
    truth = np.where(ROWS[:, 0] > 0, "right", "left")
    Path("truth.txt").write_text("\n".join(["NA", *truth[1:]]))
    found = scores("rows.npy", "--labels", "labels.npy", "--truth", "truth.txt")
    facts = "n_rows", "n_scored", "n_compared", "n_clusters", "n_classes", "passes", "scale"
    assert [found[name] for name in facts] == [500, 500, 499, 5, 2, 2, "none"]
    assert found["calinski_harabasz"] == pytest.approx(peer.calinski_harabasz_score(ROWS, LABELS))
    assert found["silhouette"] == pytest.approx(peer.silhouette_score(ROWS, LABELS))
    assert found["adjusted_rand"] == pytest.approx(peer.adjusted_rand_score(LABELS[1:], truth[1:]))


@pytest.mark.parametrize("gamma", [None, 0.4])
def test_a_run_scores_as_its_fit_would(command, scores, gamma):
    mixed_frame(2500, gaps=0.05)[0].to_csv("people.csv", index=False)
    method = ["--method", "kprototypes", "--param", f"gamma={gamma}"] if gamma else []
    command("fit", "people.csv", "-k", 3, "--out", "run", *method)
    model = dclust.KPrototypes(3, gamma=gamma, scale="zscore") if gamma else dclust.KMeans(3, scale="zscore")
    expected = fit_and_score(model, dclust.open("people.csv"), indices)
    found = scores("people.csv", "--labels", "run", *(["--gamma", gamma] if gamma else []))
    assert {name: found[name] for name in expected} == expected
    assert (found["passes"], found["scale"]) == (2, "zscore")
    notes = command("score", "people.csv", "--labels", "run", "--scale", "range").stderr
    assert "fitted with --scale zscore" in notes
    assert ("--gamma" in notes) == bool(gamma)


def test_labels_in_the_input_are_not_features(scores):
    frame, group = mixed_frame(300)
    frame.assign(cluster=group).to_csv("all.csv", index=False, sep="|")
    found = scores("all.csv", "--labels", "all.csv", "--truth", "./all.csv", "--truth-column", "plan")
    expected = dclust.metrics.lerman(frame.drop(columns="plan"), group, scale="zscore")
    assert found["lerman"] == pytest.approx(expected)
    assert found["rand"] == pytest.approx(peer.rand_score(group, frame["plan"]))


def test_two_passes_when_the_rows_do_not_fit(scores):
    rows, _, labels = blobs(30_000, 8)
    np.save("rows.npy", rows)
    np.save("labels.npy", labels)
    arguments = "rows.npy", "--labels", "labels.npy", "--scale", "zscore"
    found = scores(*arguments, "--memory", "2MiB")
    assert found == scores(*arguments, "--threads", 1)
    assert found["passes"] == 2


def test_the_text_says_which_way_is_better(command, scores):
    lines = command(
        "score", "rows.npy", "--labels", "labels.npy", "--truth", "labels.npy"
    ).stdout.splitlines()
    assert lines[0] == "500 rows in 5 clusters; scale: none"
    assert lines[1].split() == [
        "lerman",
        f"{dclust.metrics.lerman(ROWS, LABELS):.6g}",
        "lower",
        "is",
        "better",
    ]
    assert ["adjusted_rand", "1", "higher", "is", "better"] in [line.split() for line in lines]


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("0\n1\n", [], "bad.csv: there are 2 labels for 500 rows"),
        ("0\n1\n" * 250 + "0\n", [], "bad.csv: there are 501 labels for 500 rows"),
        ("a\n" * 500, [], "bad.csv: all labeled rows are in one cluster"),
        ("0.5\n1\n" * 250, [], "bad.csv: the label '0.5' is not a whole number"),
        ("0\n1\n" * 250, ["--truth", "absent.csv"], "absent.csv: no such file"),
        ("0\n1\n" * 250, ["--truth-column", "a"], "without --truth"),
        ("0\n1\n" * 250, ["--gamma", "nan"], "gamma is nan"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_bad_input_gets_one_line(command, scores, text, flags, message):
    Path("bad.csv").write_text(text)
    result = command("score", "rows.npy", "--labels", "bad.csv", *flags, exit_code=2)
    assert message in result.stderr
    assert (result.stderr.count("\n"), result.stdout) == (1, "")
