"""What the interpretation aids cost, and how well their rules describe clusters."""

from functools import partial

from measuring import blobs, race, run_parts

from dclust.base.estimator import SharedPasses
from dclust.engine.per_row import labeled
from dclust.engine.reduction import together

# isort: split
import numpy as np
import pandas as pd

import dclust
from dclust import metrics
from dclust.algorithms.indices import indices
from dclust.explain.profile import indices_and_profile
from dclust.io.inputs import as_dataset


def portrait(_):
    """What a report adds to a fit of one iteration and its indices."""
    for n_rows, width, count in ((350, 8, 3), (8_000_000, 32, 64), (60_000, 784, 10), (100_000, 2, 100)):
        rows, centers, _ = blobs(n_rows, width, count, 3)
        dataset, model = as_dataset(rows, None, None), dclust.KMeans(count, init=centers, max_iter=1)
        contenders = {
            "indices": partial(_fit, model, dataset, indices),
            "both": partial(_portray, model, dataset),
        }
        seconds, passes = race(contenders | {"predict": partial(model.predict, rows)})
        figures = ", ".join(f"{name} {own:.3f} s" for name, own in seconds.items())
        print(
            f"{n_rows:,} x {width}, K = {count}: {figures}; passes {passes['indices'][1]}, {passes['both']}"
        )


def _fit(estimator, dataset, scoring):
    """Return the scores of a fit, which share its last passes, and the number of passes."""

    def plan(data):
        fit = yield from estimator.plan(data)
        last = together([fit.statistics(), scoring(fit.context, fit.model.n_clusters_)])
        return (yield from labeled(fit.label, last))

    with SharedPasses.of([estimator], dataset) as passes:
        [(model, scores)] = passes.run([plan(passes.inputs[0])])
    estimator.set_model(model)
    return scores, passes.count


def _portray(model, dataset):
    (_, found), passes = _fit(model, dataset, indices_and_profile)
    found.record(model.get_model().columns)
    return passes


def speed(_):
    shapes = ((1_000_000, 32, 64), (60_000, 784, 10), (200_000, 16, 1000))
    cases = {f"{n:,} x {width}, K = {count}": blobs(n, width, count, 3)[::2] for n, width, count in shapes}
    rows, _, labels = blobs(500_000, 4, 20, 3)
    shops = (labels * 1000 + np.random.default_rng(0).geometric(0.003, len(rows))) % 20_000
    frame = pd.DataFrame(rows).add_prefix("x").assign(shop=pd.Categorical(shops.astype(str)))
    cases["500,000 x 5 with 20,000 categories, K = 20"] = dclust.open(frame), labels
    aids = metrics.contributions, metrics.typical_rows, metrics.cluster_rules, metrics.decision_tree
    for name, (X, labels) in cases.items():
        for aid in aids:  # compiles
            aid(X, np.where(np.arange(len(labels)) < 50, labels, -1))
        seconds, _ = race({aid.__name__: partial(aid, X, labels) for aid in aids}, rounds=1)
        print(f"{name}:", ", ".join(f"{aid} {own:.2f} s" for aid, own in seconds.items()))


def quality(options):
    """The mean precision and coverage of the rules of K-Means clusters, and the accuracy of the tree."""
    public = options.data / "public"
    with np.load(public / "large/fashion-mnist.npz") as file:
        images = max((file[name] for name in file.files), key=np.size)
    cases = {
        "penguins": (dclust.open(public / "mixed/penguins.csv", ignore=["class"]), 3, "zscore"),
        "adult": (dclust.open(public / "mixed/adult.csv.gz", ignore=["class"]), 6, "zscore"),
        "birch1": (dclust.open(public / "sipu/birch1.csv", ignore=["class"]), 100, "none"),
        "fashion-mnist": (images.reshape(len(images), -1), 10, "none"),
    }
    for name, (X, count, scale) in cases.items():
        labels = np.asarray(dclust.KMeans(count, scale=scale).fit_predict(X))
        figures = []
        for tighten in (False, True):
            rules = metrics.cluster_rules(X, labels, tighten=tighten).to_frame()
            figures.append(
                f"tighten={tighten} {rules['precision'].mean():.0%} and {rules['coverage'].mean():.0%}"
            )
        print(
            f"{name}, K = {count}: {', '.join(figures)}; tree {metrics.decision_tree(X, labels).accuracy:.0%}"
        )


if __name__ == "__main__":
    run_parts({"portrait": portrait, "speed": speed, "quality": quality}, __doc__)
