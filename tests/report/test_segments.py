"""What an analyst presents: named clusters in the input's units, described by other columns, and on a map."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dclust
from dclust.pipeline.reports import cluster_names, profile_table
from dclust.report.names import automatic_names
from tests.report.pages import evidence_in, said, text_of
from tests.support import STORED, blobs, labels_in


def shoppers(n_rows=600, seed=0):
    """Three segments in lognormal amounts, with columns that only describe them."""
    rng = np.random.default_rng(seed)
    segment = rng.choice(3, n_rows, p=[0.5, 0.3, 0.2])
    amounts = np.exp(np.array([[4, 4], [7, 4], [7, 7]])[segment] + rng.normal(0, 0.5, (n_rows, 2))).round(2)
    return pd.DataFrame(
        {
            "customer_id": [f"C-{number:06}" for number in rng.permutation(n_rows)],
            "food": amounts[:, 0],
            "wine": amounts[:, 1],
            "revenue": np.where(rng.random(n_rows) < 0.1, np.nan, (amounts.sum(axis=1) * 1.2).round()),
            "churned": (rng.random(n_rows) < np.array([0.6, 0.2, 0.1])[segment]).astype(int),
            "region": rng.choice(["north", "south", "west"], n_rows),
            "joined": pd.Timestamp("2020-01-01")
            + pd.to_timedelta(400 * segment + rng.integers(0, 99, n_rows), "D"),
        }
    )


DESCRIBED = "revenue,churned,region,joined"


@pytest.fixture
def frame(command):
    rows = shoppers()
    rows.to_csv("shoppers.csv", index=False, date_format="%d/%m/%Y")
    return rows


def table_in(run):
    table = profile_table(run)
    return pd.DataFrame(table.rows, columns=table.header).iloc[:-1]


def test_a_prepared_fit_is_described_in_the_inputs_units(command, frame):
    flags = "--columns", "food,wine", "--prepare", "log", "--prepare", "pca:2", "-k", 3
    printed = command("fit", "shoppers.csv", *flags, "--out", "run").stdout
    labels, table = labels_in("run"), table_in("run")
    groups = frame.groupby(labels)
    for column in ("food", "wine"):
        np.testing.assert_allclose(table[f"{column}, mean"], groups[column].mean())
        np.testing.assert_allclose(table[f"{column}, median"], groups[column].median())
        np.testing.assert_allclose(pd.read_csv("run/centers.csv")[column], groups[column].median(), rtol=0.1)
    words = f"high wine (median {groups.wine.median().max():,.0f})"
    assert words in printed
    assert words in said("run", "findings")
    assert "pc1" not in said("run").replace(said("run", "preparation"), "")
    assert "logarithm" in said("run", "preparation")
    for cluster in evidence_in("run")["clusters"]:
        own, meets = labels == cluster["number"], frame.eval(cluster["rule"]["text"])
        assert cluster["rule"]["precision"] == pytest.approx(own[meets].mean())
        for example in cluster["examples"]:
            row = frame.loc[example["row"]]
            assert (example["identifier"], *example["values"]) == (row.customer_id, row.food, row.wine)
            assert row.customer_id in said("run", "clusters")
    bare = command("fit", "shoppers.csv", *flags, "--no-report", "--out", "bare").stdout
    assert f"wine ({pd.read_csv('run/centers.csv').wine.max():,.0f})" in bare


def test_centers_are_the_rows_means_where_the_preparation_has_no_inverse(command, frame):
    flags = "--columns", "food,wine", "--prepare", "log", "--prepare", "normalize", "--no-report"
    command("fit", "shoppers.csv", *flags, "-k", 2, "--out", "run")
    expected = frame.groupby(labels_in("run"))[["food", "wine"]].mean()
    np.testing.assert_allclose(pd.read_csv("run/centers.csv"), expected)


def test_dates_that_were_clustered_are_shown_as_dates(command, frame):
    command(
        "fit",
        "shoppers.csv",
        "--columns",
        "churned,joined",
        "--prepare",
        "date:joined",
        "-k",
        3,
        "--out",
        "run",
    )
    means = frame.groupby(labels_in("run")).joined.mean().dt.strftime("%Y-%m-%d").tolist()
    assert pd.read_csv("run/centers.csv").joined.tolist() == means
    assert f"recent joined ({max(means)})" in said("run", "findings")
    assert re.search(r"joined [<>]=? 202\d-\d\d-\d\d ", said("run", "tree"))


def test_a_plain_fit_names_the_signs_and_the_flag(command, frame):
    frame.loc[::9, "food"] = -200
    frame.to_csv("shoppers.csv", index=False)
    assert "--prepare auto" in command("fit", "shoppers.csv", "-k", 3, "--out", "run").stdout
    for words in ("--prepare auto", "-200 in food", "are skewed", "joined holds dates"):
        assert words in said("run", "findings")
    command("fit", "shoppers.csv", "-k", 3, "--prepare", "auto", "--out", "prepared")
    assert "--prepare" not in said("prepared", "findings")
    expected = frame.food.replace(-200, np.nan).groupby(labels_in("prepared")).mean()
    np.testing.assert_allclose(table_in("prepared")["food, mean"], expected)


@pytest.mark.parametrize("file", ["shoppers.csv", "shoppers.parquet"])
def test_described_columns_are_left_out_of_the_fit_and_profiled(command, frame, file):
    frame.to_parquet("shoppers.parquet")
    flags = file, "--prepare", "log", "-k", 3
    printed = command("fit", *flags, "--describe", DESCRIBED, "--out", "run").stdout
    command("fit", *flags, "--ignore", DESCRIBED, "--out", "plain")
    np.testing.assert_array_equal(labels_in("run"), labels_in("plain"))
    summary, plain = (json.loads(Path(run, "summary.json").read_text()) for run in ("run", "plain"))
    assert (summary["passes"], summary["columns"]) == (plain["passes"], ["food", "wine"])
    assert f"--describe {DESCRIBED}" in summary["command"]
    table, groups = table_in("run"), frame.groupby(labels_in("run"))
    shares = groups.revenue.sum() / frame.revenue.sum()
    np.testing.assert_allclose(table["revenue, share of the total"], shares)
    np.testing.assert_allclose(table["revenue, mean"], groups.revenue.mean())
    np.testing.assert_allclose(table["revenue, median"], groups.revenue.median())
    np.testing.assert_allclose(table["churned: yes"], groups.churned.mean())
    np.testing.assert_allclose(
        table["region: west"], (frame.region == "west").groupby(labels_in("run")).mean()
    )
    assert table["joined, median"].tolist() == groups.joined.median().dt.date.tolist()
    assert f"{shares.max():.0%} of revenue" in said("run", "findings")
    for text in (printed, said("run", "described")):
        assert f"{shares.max():.0%}" in text
    command("report", "plain", "--describe", DESCRIBED)
    assert profile_table("plain") == profile_table("run")


def test_medians_and_totals_of_many_weighted_rows_are_the_same_for_any_blocks(command):
    rows = shoppers(30_000).assign(copies=np.random.default_rng(0).integers(0, 4, 30_000))
    rows.to_parquet("rows.parquet")
    keys = {
        "input": {"path": "rows.parquet", "columns": ["food", "wine"], "weights": "copies"},
        "describe": ["revenue"],
        "steps": {"a": {"use": "kmeans", "n_clusters": 3, "prepare": ["log"]}},
    }
    for memory in ("4GiB", "8MiB"):
        dclust.Pipeline(keys | {"memory": memory}).run(memory)
    assert evidence_in("4GiB") == evidence_in("8MiB")
    groups, table = (
        rows.assign(at=labels_in("4GiB")).loc[rows.index.repeat(rows.copies)].groupby("at"),
        table_in("4GiB"),
    )
    for column in ("food", "revenue"):
        np.testing.assert_allclose(table[f"{column}, median"], groups[column].median(), rtol=5e-4)
    np.testing.assert_allclose(
        table["revenue, share of the total"], groups.revenue.sum() / groups.revenue.sum().sum()
    )


def test_codes_are_described_as_categories_and_gaps_stay_gaps(command, frame):
    frame = frame.assign(shop_id=frame.index % 4, refund=frame.wine.where(frame.wine > 400))
    frame.to_csv("shoppers.csv", index=False)
    flags = "--columns", "food,wine", "--prepare", "log", "--describe", "shop_id,refund,customer_id"
    command("fit", "shoppers.csv", *flags, "-k", 3, "--out", "run")
    table, groups = table_in("run"), frame.groupby(labels_in("run"))
    np.testing.assert_allclose(table["refund, mean"].astype(float), groups.refund.mean())
    assert table["refund, mean"].isna().sum() == 2
    assert "shop_id: 3" in table
    assert evidence_in("run")["identifier"] == "customer_id"


def test_mistakes_in_describe_are_refused_before_the_fit(command, frame):
    error = command("fit", "shoppers.csv", "--describe", "revnue", "--out", "run", exit_code=2).stderr
    assert "did you mean 'revenue'" in error
    np.save("matrix.npy", 1 - np.eye(4))
    flags = "--method", "kmedoids", "--param", "metric=precomputed", "--describe", "x0"
    assert (
        "no columns to describe" in command("fit", "matrix.npy", *flags, "--out", "run", exit_code=2).stderr
    )
    assert not Path("run/labels.zarr").exists()
    command("fit", "shoppers.csv", "-k", 2, "--out", "run")
    Path("shoppers.csv").unlink()
    assert "needs the run's input" in command("report", "run", "--describe", "food", exit_code=2).stderr


def test_hidden_rows_take_identifiers_medians_and_quoted_cells_with_them(command, frame):
    frame.loc[0, ["food", "region"]] = 987_654.5, "secret-place"
    frame.to_csv("shoppers.csv", index=False)
    for run, flags in (("plain", ()), ("prepared", ("--prepare", "auto"))):
        command("fit", "shoppers.csv", "--describe", DESCRIBED, *flags, "-k", 3, "--hide-rows", "--out", run)
        for file in ("report.html", "report.json"):
            text = Path(run, file).read_text()
            assert [each for each in ("C-000", "secret-place", "987,654", "987654") if each in text] == []
    medians = table_in("prepared")["food, median"]
    assert medians.tolist() == [float(f"{median:.3g}") for median in medians]
    assert "skewed amounts in food" in said("plain", "findings")


def test_clusters_are_named_by_their_traits_until_the_user_names_them(command, frame):
    flags = "--columns", "food,wine", "--prepare", "log", "-k", 3
    printed = command("fit", "shoppers.csv", *flags, "--out", "run").stdout
    names = cluster_names("run")
    assert names[frame.groupby(labels_in("run")).wine.median().idxmax()] == "High food and wine"
    assert all(name in printed and name in said("run", "findings") for name in names)
    command("name", "run", "0=<b>Loyal</b>", f"1={names[2]}")
    assert cluster_names("run") == ["<b>Loyal</b>", names[2], f"{names[2]} (2)"]
    assert "<b>Loyal</b>" in said("run", "findings")
    assert names[0] not in said("run")


def test_the_last_of_three_columns_is_printed_first_where_it_alone_sets_a_cluster_apart(command):
    centers = np.repeat([[0, 0, 0], [10, 10, 0], [5, 5, 10]], 100, axis=0)
    rows = centers + np.random.default_rng(0).normal(0, 0.5, centers.shape)
    pd.DataFrame(rows, columns=["orders_last_year", "spend_last_year", "discount"]).to_csv(
        "rows.csv", index=False
    )
    printed = command("fit", "rows.csv", "-k", 3, "--out", "run").stdout
    assert re.search(r"  (very )?high discount \(", printed)


def test_names_are_distinct_however_alike_the_clusters(command):
    def cluster(number, *effects):
        trait = {"category": None, "value": 0}
        traits = [
            trait | {"column": name, "effect": each} for name, each in zip("abc", effects, strict=False)
        ]
        return {"number": number, "rows": 9, "traits": traits}

    clusters = [cluster(0, 2, 1), cluster(1, 1, 1), cluster(2, -1, 1), cluster(3, -1, 1), cluster(4)]
    assert automatic_names(clusters, 6) == [
        *(
            "Very high a, high b",
            "High a and b",
            "Low a, high b (2)",
            "Low a, high b (3)",
            "Average",
            "Cluster 5",
        )
    ]
    swapped = cluster(1, 1, 1) | {"traits": cluster(1, 1, 1)["traits"][::-1]}
    assert automatic_names([cluster(0, 1, 1), swapped], 2) == ["High a and b (0)", "High b and a (1)"]
    np.save("rows.npy", blobs(1000, 3, 9)[0])
    command("fit", "rows.npy", "-k", 300, "--param", "init=random", "--param", "n_init=1", "--out", "run")
    assert len(set(cluster_names("run"))) == 300


def test_coordinates_are_drawn_on_the_earth_also_across_the_date_line(command):
    rng, towns = np.random.default_rng(0), np.array([[-17, 180], [36, 140], [21, -158]])
    places = towns[rng.integers(0, 3, 900)] + rng.normal(0, 1, (900, 2))
    pd.DataFrame({"lat": places[:, 0], "lon": (places[:, 1] + 180) % 360 - 180}).to_csv(
        "places.csv", index=False
    )
    command("fit", "places.csv", "--prepare", "geo:lat,lon", "-k", 3, "--out", "run")
    assert sorted(cluster_names("run")) == ["Around 17°S 180°", "Around 21°N 158°W", "Around 36°N 140°E"]
    geography = evidence_in("run")["geography"]
    np.testing.assert_allclose(sorted(geography["centres"]), [[140, 36], [180, -17], [202, 21]], atol=0.3)
    assert max(np.ptp(group, axis=0).max() for group in geography["points"]) < 9
    assert "Natural Earth" in said("run", "where")
    assert said("run", "map") == ""
    command("report", "run", "--hide-rows", "--out", "hidden.html")
    assert "Each ellipse" in text_of(Path("hidden.html"), "where")


def test_the_opening_names_no_criterion(command, frame):
    command("fit", "shoppers.csv", "--prepare", "log", "--columns", "food,wine", "-k", "2:6", "--out", "run")
    criteria = re.compile("(?i)calinski|silhouette|lerman|hartigan|rand index|inertia")
    assert not criteria.search(said("run", "findings"))
    assert "Calinski-Harabasz criterion" in said("run", "choice")
    assert "Silhouette" in said("run", "measures")


def test_report_data_of_version_1_give_names_and_profiles_but_not_their_stability(command):
    shutil.copytree(STORED / "run-v1", "run")
    stored = json.loads((STORED / "report-v1.json").read_text())
    stored["clusters"][0]["stability"] = 0.9
    Path("run/report.json").write_text(json.dumps(stored))
    np.testing.assert_allclose(table_in("run")["Acad, mean"], pd.read_csv("run/centers.csv").Acad)
    command("report", "run")
    assert "0 EL: No, Course: MSc" in said("run", "findings")
    assert "Stability 0" not in said("run")


def test_those_of_version_2_are_drawn_whole(command):
    shutil.copytree(STORED / "report-v2", "run")
    command("report", "run")
    assert table_in("run")["revenue, share of the total"].sum() == pytest.approx(1)
    for words in (
        "Around 4",
        "of revenue",
        "Natural Earth",
        "Stability 1.00",
        "C-0",
        "--prepare auto",
        "median",
    ):
        assert words in said("run")


def test_an_estimator_reports_on_any_rows(tmp_path):
    rows, others, path = shoppers(), shoppers(300, seed=1), tmp_path / "pages" / "report.html"
    model = dclust.KMeans(3, prepare=["log"]).fit(rows[["food", "wine"]])
    model.report(others, path, describe=["revenue", "joined"], names={1: "Loyal"})
    groups = others.groupby(model.predict(others))
    assert f"{groups.revenue.sum().max() / others.revenue.sum():.0%} of revenue" in text_of(path, "findings")
    assert f"{groups.size()[1]} rows" in text_of(path, "findings")
    assert "1 Loyal" in text_of(path, "findings")
    assert "C-000" in path.read_text()
    model.report(others, path, hide_rows=True)
    assert "C-000" not in path.read_text()
    with pytest.raises(dclust.InputError, match="no cluster 3"):
        model.report(others, path, names={3: "Lost"})
    path.write_text("mine")
    with pytest.raises(dclust.InputError, match="did not write"):
        model.report(others, path)
    assert path.read_text() == "mine"


def test_so_do_a_consensus_and_a_fit_on_a_matrix(tmp_path):
    rows, _, labels = blobs(60, 2, 3)
    matrix = np.linalg.norm(rows[:, None] - rows, axis=2)
    dclust.AgglomerativeClustering(3, metric="precomputed", linkage="average").fit(matrix).report(
        None, tmp_path / "a.html"
    )
    members = np.column_stack([labels, labels, labels % 2])
    dclust.Consensus(n_clusters=3).fit(members).report(members, tmp_path / "b.html")
    for page in ("a.html", "b.html"):
        assert f"{np.bincount(labels).max()} rows" in text_of(tmp_path / page, "findings")
