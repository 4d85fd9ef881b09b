"""The exact assignment at a large K beside a float32 matrix product, and the cost of the cosine and float16.

NumPy's product is the usual way to find the nearest centers, and may be wrong in near ties. A `.npy` file of
real embeddings can be added by the variable EMBEDDINGS.
"""

import os
import warnings
from functools import partial

from measuring import blobs, embeddings, np, patches, race, run_parts
from scipy.spatial.distance import cdist

import dclust

N_ROWS = 40_000  # that are assigned; the time is in proportion to them
GROUP = 64  # centers


def cases(options):
    """A name, rows, and a model whose centers are one iteration from other rows."""
    shapes = ((128, 4096), (384, 1024), (256, 16_384))
    tables = [("embeddings", partial(embeddings, n_columns=width), count) for width, count in shapes]
    if options.data:
        images = np.load(options.data / "public" / "large" / "fashion-mnist.npz")["X"]
        tables.append(("patches", partial(patches, images), 4096))
    if path := os.environ.get("EMBEDDINGS"):
        tables.append(("given", partial(np.random.default_rng(0).choice, np.load(path), replace=False), 1024))
    for name, make, count in tables:
        rows = make(N_ROWS + max(4 * count, 20_000))
        rows, others = rows[:N_ROWS], rows[N_ROWS:]
        model = dclust.KMeans(count, init=others[:count], max_iter=1).fit(others)
        yield f"{name}, {rows.shape[1]} columns, K={count:,}", rows, model


def by_product(rows, centers):
    norms, minus_twice, labels = np.square(centers).sum(axis=1), -2 * centers.T, []
    for piece in np.array_split(rows, len(rows) * len(centers) // 2**22):
        scores = piece @ minus_twice
        labels.append(np.add(scores, norms, out=scores).argmin(axis=1))
    return np.concatenate(labels)


def nearest(options):
    for name, rows, model in cases(options):
        contenders = {
            "predict": partial(model.predict, rows),
            "kneighbors": partial(model.kneighbors, rows, 5),
            "NumPy": partial(by_product, rows, model.cluster_centers_.astype(np.float32)),
        }
        seconds, results = race(contenders)
        exact = cdist(rows[:200], model.cluster_centers_).argmin(axis=1)
        assert (results["predict"][:200] == exact).all()
        assert (results["kneighbors"][1][:, 0] == results["predict"]).all()
        times = (f"{who} {1e6 * own / len(rows):.2f}" for who, own in seconds.items())
        lead = seconds["NumPy"] / seconds["predict"]
        print(f"{name}: microseconds a row: {', '.join(times)}; lead {lead:.1f}x", flush=True)


def groups(options):
    """What balls around groups of centers would leave at best, if the nearest distance were known."""
    for name, rows, model in cases(options):
        centers = model.cluster_centers_
        grouping = dclust.KMeans(len(centers) // GROUP, init="random", n_init=1, max_iter=10).fit(centers)
        radii = np.zeros(grouping.n_clusters)
        np.maximum.at(radii, grouping.labels_, grouping.kneighbors(centers, 1)[0][:, 0])
        is_open = grouping.transform(rows[:1000]) - radii <= model.kneighbors(rows[:1000], 1)[0]
        print(
            f"{name}: {(is_open @ grouping.cluster_sizes_).mean() / len(centers):.0%} of centers", flush=True
        )


def types(_):
    """Twenty Lloyd iterations, against the same rows in float32 under the Euclidean distance."""
    tables = (
        (blobs(500_000, 32, 64, 1)[0], 64),
        (embeddings(100_000, 128), 256),
        (embeddings(50_000, 384), 1024),
    )
    for rows, count in tables:
        fit = partial(dclust.KMeans, count, init=rows[:count], max_iter=20, tol=0)
        halves = rows.astype(np.float16)
        seconds, _ = race(
            {
                "plain": partial(fit().fit, rows),
                "cosine": partial(fit(metric="cosine").fit, rows),
                "float16": partial(fit().fit, halves),
                "both": partial(fit(metric="cosine").fit, halves),
            }
        )
        plain = seconds.pop("plain")
        ratios = ", ".join(f"{who} {own / plain:.2f}x" for who, own in seconds.items())
        print(f"{len(rows):,} x {rows.shape[1]}, K={count}: {plain:.2f} s; {ratios}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dclust.DclustWarning)  # one iteration may leave a cluster empty
    run_parts({part.__name__: part for part in (nearest, groups, types)}, __doc__)
