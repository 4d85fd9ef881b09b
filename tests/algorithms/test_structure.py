import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_iris, load_wine, make_circles, make_moons

import dclust
from dclust.algorithms.structure import NO_STRUCTURE
from dclust.algorithms.valleys import ashman_distance, valley_evidence


def has_structure(rows, weights=None):
    model = dclust.KMeans("2:3", scale="zscore").fit(rows, sample_weight=weights)
    return model.selection_["has_structure"]


def correlated(rng, n_rows=500, width=4):
    return 0.8 * rng.standard_normal((n_rows, 1)) + 0.6 * rng.standard_normal((n_rows, width))


def pair(rng, share=0.5, way=(3.5, 3.5, 3.5)):
    return rng.standard_normal((300, len(way))) + np.outer(np.arange(300) < 300 * share, way)


def with_gaps(rng, rows):
    return np.where(rng.random(rows.shape) < 0.15, np.nan, rows)


def with_categories(rng, rows):
    return pd.DataFrame(rows).add_prefix("x").assign(**{c: rng.choice(list("abc"), len(rows)) for c in "pqr"})


def associated(rng):
    codes = np.where(
        rng.random((300, 6)) < 0.4, rng.integers(3, size=(300, 6)), rng.integers(3, size=(300, 1))
    )
    return pd.DataFrame(np.array(list("abc"))[codes])


CLOUDS = {
    "uniform": lambda rng: rng.random((500, 2)),
    "lognormal": lambda rng: np.exp(1.5 * correlated(rng)),
    "heavy tails": lambda rng: rng.standard_cauchy((500, 3)),
    "counts": lambda rng: rng.poisson(np.exp(0.5 * correlated(rng) + 1)),
    "ratings": lambda rng: (correlated(rng) + 3.5).round().clip(1, 5),
    "clipped": lambda rng: correlated(rng).clip(-1, 1),
    "missing": lambda rng: with_gaps(rng, correlated(rng)),
    "categories": lambda rng: with_categories(rng, correlated(rng)),
    "flags": lambda rng: rng.integers(2, size=(500, 6)),
    "copies": lambda rng: correlated(rng, 200).repeat(3, axis=0),
    "wide": lambda rng: rng.standard_normal((60, 300)),
}
GROUPS = {
    "pair": pair,
    "unequal": lambda rng: pair(rng, 0.1, (4, 4, 4)),
    "skewed": lambda rng: np.exp(pair(rng)),
    "one column": lambda rng: pair(rng, way=(6, *[0] * 20)),
    "no column": lambda rng: pair(rng, way=(6, 0)) * [1, 15] @ [[1, -1], [1, 1]],
    "missing": lambda rng: with_gaps(rng, pair(rng)),
    "categories": lambda rng: with_categories(rng, pair(rng)),
    "associated": associated,
    "few rows": lambda rng: pair(rng, way=(15, 15))[::25],
    "rings": lambda rng: make_circles(400, noise=0.05, factor=0.5, random_state=rng.integers(99))[0],
    "moons": lambda rng: make_moons(400, noise=0.06, random_state=rng.integers(99))[0],
}


@pytest.mark.parametrize("kind", CLOUDS)
def test_one_cloud_has_no_structure(kind):
    assert not any(has_structure(CLOUDS[kind](np.random.default_rng(seed))) for seed in range(2))


@pytest.mark.parametrize("kind", GROUPS)
def test_groups_have_structure(kind):
    assert all(has_structure(GROUPS[kind](np.random.default_rng(seed))) for seed in range(2))


@pytest.mark.parametrize("load", [load_iris, load_wine])
def test_well_known_tables_have_structure(load):
    assert has_structure(load().data)


@pytest.mark.parametrize("name", ["penguins", "zoo", "house-votes"])
def test_tables_with_categories_have_structure(shared, name):
    assert has_structure(dclust.open(shared / "public" / "mixed" / f"{name}.csv", ignore=["class"]))


def test_weights_shape_the_density_but_are_no_further_evidence():
    rng = np.random.default_rng(0)
    rows = rng.uniform(-4, 4, (2000, 1))
    assert not has_structure(rows, 1000 * rng.lognormal(size=2000))
    assert has_structure(rows, np.exp(-2 * (np.abs(rows[:, 0]) - 2) ** 2))


def test_a_valley_needs_a_peak_on_each_side():
    hump = np.random.default_rng(0).standard_normal(1000)
    assert max(map(valley_evidence, (hump, np.exp(3 * hump), np.zeros(50), hump[:5]))) < 2
    two = np.append(hump, hump + 6)
    assert valley_evidence(two) > 50
    assert valley_evidence(1e6 * two + 7) == pytest.approx(valley_evidence(two))


def test_ashmans_distance_of_slices_of_a_line():
    line = np.arange(3000.0)
    assert ashman_distance(line[:, None], (line // 1000).astype(int)) == pytest.approx(12**0.5, rel=1e-3)


@pytest.mark.parametrize("options", [(), ("-k", 2), ("--method", "mixture", "-k", "2:3")])
def test_a_skewed_cloud_is_never_called_separated(command, options):
    np.save("cloud.npy", np.random.default_rng(0).lognormal(0, 1.5, (400, 2)))
    command("fit", "cloud.npy", *options, "--out", "run")
    page = Path("run/report.html").read_text()
    assert json.loads(Path("run/summary.json").read_text())["metrics"]["silhouette"] > 0.25
    assert NO_STRUCTURE in page
    assert "parts of one cloud" in page
    assert not any(words in page for words in ("well separated", "lie far apart", "distinct at their cores"))


def test_iris_is_never_called_one_cloud(command):
    np.save("iris.npy", load_iris().data)
    command("fit", "iris.npy", "--out", "run")
    page = Path("run/report.html").read_text()
    assert "well separated" in page
    assert "cloud" not in page
