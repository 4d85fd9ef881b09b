"""Transfer clustering: the paper's Table 4, the scalable algorithm against the exact one, and size."""

import json
import tempfile
from pathlib import Path

from measuring import DCLUST, GIB, np, run_measured, run_parts
from pandas import read_csv
from scipy.stats import entropy, rankdata
from sklearn.cluster import KMeans as PeerKMeans
from sklearn.metrics.cluster import contingency_matrix

from dclust import TransferClustering

CRITERIA = ("B+", "E+", "J+")
INDICES = ("entropy", "Jaccard", "adjusted Rand", "Janson-Vegelius")
LARGE = ("large/letter", "large/pendigits", "uci/landsat", "large/shuttle-full")
# Ah-Pine (2009), Table 4: each index times 100, and last the clusters, for each criterion.
PAPER = """\
iris              35.7 30.6 34.1  36.7 54.3 42.0  36.4 57.8 45.4  33.2 55.0 46.5   24   7   6
sonar             80.5 75.5 72.3  12.4 12.2 10.8   4.1  3.0  3.9   6.3  4.5  6.3   11  22  17
glass             50.4 43.4 45.1  22.7 28.1 27.8  22.3 26.2 26.7  24.1 31.8 31.0    7  15   9
ecoli             26.7 23.0 23.6  32.1 52.8 48.6  37.2 59.6 55.4  41.1 64.5 60.3    9  15  12
liver-disorders   94.1 94.7 94.6  11.8 13.2 11.4   1.0  0.1  0.8   1.8  0.6  1.5   10  13  11
ionosphere        45.1 33.6 36.6  23.8 23.9 24.7  18.0 18.5 21.1  26.5 27.3 31.8   13  48  17
wdbc              17.4 18.1 18.8  28.5 34.5 30.7  26.2 32.2 28.5  37.5 42.0 39.5    8  21  15
synthetic-control 17.0 25.8 27.3  57.4 43.0 44.5  67.7 51.0 52.8  67.5 46.3 50.4    7  66  14
segment           44.1 49.8 41.4  36.0 31.2 38.4  44.9 37.5 47.8  44.3 36.2 47.0   11  16  11
abalone           61.8 64.5 66.0  10.7 11.5 11.6   7.0  5.9  6.1  15.7 18.0 17.3  146  69  19
landsat           38.6 37.4 36.5  48.7 44.1 47.3  57.3 51.8 55.5  57.0 49.6 54.2   10  49  16
"""


def read(options, name):
    frame = read_csv(options.data / "public" / f"{name}.csv")
    return frame.drop(columns="class"), frame["class"]


def directions(frame):
    values = frame.loc[:, frame.nunique() > 1].to_numpy(float)
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    return values / np.linalg.norm(values, axis=1, keepdims=True)


def indices(labels, classes):
    """In the paper's relational forms, times 100."""
    table = contingency_matrix(labels, classes).astype(float)
    (q, k), n = table.shape, table.sum()
    both, u, c = (table**2).sum(), (table.sum(axis=1) ** 2).sum(), (table.sum(axis=0) ** 2).sum()
    spreads = (c * (1 - 2 / k) + n**2 / k**2) * (u * (1 - 2 / q) + n**2 / q**2)
    values = (
        table.sum(axis=1) @ entropy(table, base=k, axis=1) / n,
        (both - n) / (c + u - both - n),
        (n**2 * both - c * u) / (n**2 * (c + u) / 2 - c * u),
        (both - c / q - u / k + n**2 / (k * q)) / np.sqrt(spreads),
    )
    return 100 * np.array(values)


def borda(scores):
    """Sets x indices x methods: points by index, then by set. Equals share their points."""
    by_set = (rankdata(scores * np.array([-1, 1, 1, 1])[:, None], axis=2) - 1).sum(axis=1)
    return (rankdata(by_set, axis=1) - 1).sum(axis=0)


def table4(options):
    if options.data is None:
        print("skipped: give --data")
        return
    ours, theirs = [], []
    for name, *cells in map(str.split, PAPER.splitlines()):
        paper = np.array(cells, float).reshape(5, 3)
        frame, classes = read(options, f"uci/{name}")
        frame = frame.select_dtypes("number")  # the paper does not say how it coded the sex of an abalone
        models = [TransferClustering(criterion, algorithm="exact").fit(frame) for criterion in CRITERIA]
        peers = [
            PeerKMeans(classes.nunique(), init="random", n_init=1, random_state=seed) for seed in range(5)
        ]
        baseline = np.mean([indices(peer.fit_predict(directions(frame)), classes) for peer in peers], axis=0)
        scores = np.column_stack([*(indices(model.labels_, classes) for model in models), baseline])
        ours.append(scores)
        theirs.append(paper[:4])
        pairs = (
            f"{paper[2, at]:.1f}, {paper[4, at]:.0f} | {scores[2, at]:.1f}, {model.n_clusters_}"
            for at, model in enumerate(models)
        )
        print(f"| {name} | {' | '.join(pairs)} | {baseline[2]:.1f} |")
    differences = np.abs(np.array(ours)[:, :, :3] - theirs)
    for index, own in zip(INDICES, differences.transpose(1, 0, 2), strict=True):
        print(f"{index}: mean difference {own.mean():.2f} points, largest {own.max():.1f}")
    print("Borda points:", dict(zip((*CRITERIA, "k-means"), borda(np.array(ours)).tolist(), strict=True)))


def true_thresholds(rows):
    """From all N x N cosines, by NumPy."""
    counts, totals = np.empty((2, len(rows)))
    for start in range(0, len(rows), 32):
        cosines, own = rows[start : start + 32] @ rows.T, slice(start, start + 32)
        counts[own] = [np.count_nonzero(row >= 0) for row in cosines]
        totals[own] = np.maximum(cosines, 0, out=cosines).sum(axis=1)
    means, overall = totals / counts, totals.sum() / counts.sum()
    return {"B+": means - overall / 2, "E+": np.full(len(rows), overall / 2), "J+": means / 2}


def true_objective(rows, thresholds, labels):
    squares = sum((np.bincount(labels, column) ** 2).sum() for column in rows.T)
    return squares - 2 * np.bincount(labels) @ np.bincount(labels, thresholds)


def scalable(options):
    if options.data is None:
        print("skipped: give --data")
        return
    for name in LARGE:
        frame, _ = read(options, name)
        rows = directions(frame)
        for criterion, thresholds in true_thresholds(rows).items():
            exact = TransferClustering(criterion, algorithm="exact").fit(frame)
            chosen = {"algorithm": "scalable", "sample_size": len(rows) // 5}
            models = [
                TransferClustering(criterion, **chosen, random_state=seed).fit(frame) for seed in range(5)
            ]
            true = np.array([true_objective(rows, thresholds, model.labels_) for model in models])
            ratios, errors = true / exact.objective_, [model.objective_ for model in models] / true - 1
            passes, counts = ([getattr(model, of) for model in models] for of in ("n_passes_", "n_clusters_"))
            print(
                f"| {Path(name).name} | {criterion} | {ratios[0]:.3f} | "
                f"{ratios.min():.3f} to {ratios.max():.3f} | {np.abs(errors).max():.2%} | "
                f"{counts[0]}, {exact.n_clusters_} | {min(passes)} to {max(passes)} |",
                flush=True,
            )


def size(options):
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        path, run, times = Path(scratch, "rows.zarr"), Path(scratch, "run"), {}
        fit = [*DCLUST, "fit", path, "--method", "transfer", "--memory", "1GiB", "--out", run, "--overwrite"]
        for rows in ("50000", "2M", "20M"):  # the first compiles the kernels
            run_measured(
                [*DCLUST, "generate", path, "--rows", rows, "--columns", 16, "-k", 20, "--overwrite"]
            )
            times[rows], peak = run_measured(fit)
            summary = json.loads((run / "summary.json").read_text())
            print(
                f"{rows} x 16, --memory 1GiB: {times[rows]:.1f} s, peak {peak / GIB:.2f} GiB, "
                f"{summary['passes']} passes, {summary['n_clusters']} clusters",
                flush=True,
            )
    print(f"ten times the rows take {times['20M'] / times['2M']:.1f} times as long")


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (table4, scalable, size)}, __doc__)
