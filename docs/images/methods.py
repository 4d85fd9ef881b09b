"""Draw what each method finds in the same five generated data sets, for the guide to the methods.

Run `python docs/images/methods.py`. It needs matplotlib, and writes its two pictures beside itself.
"""

import warnings
from io import BytesIO
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image
from sklearn.datasets import make_blobs, make_circles, make_moons

import dclust
from dclust.base.registry import new_estimator

N_ROWS = 900
# The methods, with the parameters that differ from their defaults. No parameter depends on the data set.
FINDING_K: dict[str, dict[str, Any]] = {
    "auto": {},
    "hdbscan": {"min_cluster_size": 40, "min_samples": 10},
    "dbscan": {"eps": 0.2, "min_samples": 10},
    "ikmeans": {},
    "similarity": {},
    "additive": {},
    "transfer": {},
}
GIVEN_K: dict[str, dict[str, Any]] = {
    "kmeans": {},
    "incremental": {},
    "fuzzy": {},
    "kmedoids": {},
    "ensemble": {},
    "adaptive": {},
    "minkowski": {},
    "mixture": {},
    "regression": {},
    "som": {"final_radius": 0},  # at the default radius, a map of so few nodes is all one neighborhood
    "agglomerative": {},
    "divisive": {},
    "spectral": {},
}
# Okabe and Ito's colors, which most color-blind readers tell apart, and then lighter ones.
COLORS = np.array(
    [
        *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442"),
        *("#332288", "#999933", "#882255", "#88ddcc", "#bb99ff"),
    ]
)
NO_CLUSTER = "#000000"


def data_sets() -> dict[str, tuple[np.ndarray, int]]:
    """Return each set's z-scored rows, and the number of clusters to ask for, by its title."""
    rng = np.random.default_rng(0)
    blobs, _ = make_blobs(N_ROWS, centers=[(0, 0), (8, 1), (3, 8)], random_state=0)
    slanted = np.vstack(
        [
            rng.normal(size=(500, 2)) @ [[2.2, 2.0], [-0.25, 0.25]],
            rng.normal(size=(300, 2)) @ [[1.6, 1.4], [-0.25, 0.25]] + (3.5, -0.5),
            rng.normal((-3.5, 3), 0.45, (100, 2)),
        ]
    )
    moons, _ = make_moons(N_ROWS, noise=0.06, random_state=0)
    rings, _ = make_circles(N_ROWS - 50, noise=0.04, factor=0.45, random_state=0)
    sets = {
        "blobs": (blobs, 3),
        "unequal, slanted": (slanted, 3),
        "moons": (moons, 2),
        "rings with noise": (np.vstack([rings, rng.uniform(-1.4, 1.4, (50, 2))]), 2),
        "one cloud": (rng.normal(size=(N_ROWS, 2)), 3),
    }
    return {title: ((rows - rows.mean(0)) / rows.std(0), k) for title, (rows, k) in sets.items()}


def colors_of(rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Color the clusters from left to right, so that equal partitions look equal."""
    clusters = sorted(set(labels) - {-1}, key=lambda cluster: rows[labels == cluster, 0].mean())
    colors = np.full(len(rows), NO_CLUSTER)
    for position, cluster in enumerate(clusters):
        colors[labels == cluster] = COLORS[position % len(COLORS)]
    return colors


def caption_of(model: Any) -> str:
    """Say how many clusters a method found, and for `auto` what it chose."""
    if not isinstance(model, dclust.AutoCluster):
        return f"K = {model.n_clusters_}"
    return f"{model.method_}, K = {model.n_clusters_}" if model.has_structure_ else "no structure"


def draw(methods: dict[str, dict[str, Any]], is_k_given: bool, name: str) -> None:
    """Write a grid with a row for each method and a column for each data set."""
    sets = data_sets()
    size = (8, 0.3 + (1.15 if is_k_given else 1.4) * len(methods))
    figure, grid = plt.subplots(len(methods), len(sets), figsize=size, layout="constrained")
    for panels, (method, parameters) in zip(grid, methods.items(), strict=True):
        panels[0].set_ylabel(method, fontsize=11, fontweight="bold", rotation=0, ha="right", va="center")
        for panel, (rows, k) in zip(panels, sets.values(), strict=True):
            model = new_estimator(method).set_params(
                **parameters, **({"n_clusters": k} if is_k_given else {})
            )
            panel.scatter(*rows.T, c=colors_of(rows, model.fit_predict(rows)), s=3, linewidths=0)
            panel.set(xticks=[], yticks=[])
            panel.spines[:].set_color("#cccccc")
            if not is_k_given:
                panel.set_xlabel(caption_of(model), fontsize=9, labelpad=2)
    for panel, title in zip(grid[0], sets, strict=True):
        panel.set_title(title, fontsize=11)
    figure.savefig(picture := BytesIO(), dpi=96)
    # A palette of few colors keeps the file small.
    small = Image.open(picture).convert("RGB").quantize(48, Image.Quantize.FASTOCTREE)
    small.save(Path(__file__).with_name(name), optimize=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dclust.DclustWarning)  # a method that finds no cluster says so
    draw(FINDING_K, is_k_given=False, name="methods-finding-k.png")
    draw(GIVEN_K, is_k_given=True, name="methods-given-k.png")
