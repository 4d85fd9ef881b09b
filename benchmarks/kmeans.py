"""The quality, memory and start-up of K-Means, and k-prototypes and k-modes beside the kmodes package."""

import json
import tempfile
from functools import partial
from pathlib import Path

from measuring import DCLUST, GIB, blobs, missed, np, race, run_measured, run_parts
from sklearn.cluster import KMeans as PeerKMeans

import dclust

SPREADS = (5, 1, 0.5)  # of the centers, against unit noise
SIPU = ["s1", "s2", "s3", "a1", "a2", "r15", "unbalance", "birch1"]


def quality(options):
    if options.data is None:
        print("skipped: give --data")
        return
    for name in SIPU:
        table = np.loadtxt(options.data / "public" / "sipu" / f"{name}.csv", delimiter=",", skiprows=1)
        rows, classes = table[:, :-1], table[:, -1]
        truth = np.array([rows[classes == each].mean(axis=0) for each in np.unique(classes)])
        found = [
            sum(
                not missed(truth, kind(len(truth), random_state=seed).fit(rows).cluster_centers_)
                for seed in range(5)
            )
            for kind in (dclust.KMeans, PeerKMeans)
        ]
        print(f"{name}: every cluster found for {found[0]} of 5 seeds; scikit-learn {found[1]}")


def far(_):
    rows, _, _ = blobs(5_000_000, 8, 10, spread=5)
    far_rows = np.random.default_rng(1).choice(len(rows), 100, replace=False)
    rows[far_rows] += 100
    alone = 0
    for seed in range(5):
        labels = dclust.KMeans(11, random_state=seed).fit(rows).labels_
        alone += set(np.flatnonzero(labels == labels[far_rows[0]])) == set(far_rows)
    print(f"100 far rows among 5M have their own cluster for {alone} of 5 seeds")


def store(options):
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        path, run = Path(scratch, "rows.zarr"), Path(scratch, "run")
        for spread in SPREADS:
            shape = ["--rows", "32M", "--columns", 32, "-k", 64, "--spread", spread]
            run_measured([*DCLUST, "generate", path, *shape, "--overwrite"])
            seconds, peak = run_measured(
                [*DCLUST, "fit", path, "-k", 64, "--memory", "1GiB", "--out", run, "--overwrite"]
            )
            passes = json.loads((run / "summary.json").read_text())["passes"]
            print(
                f"32M x 32, spread {spread}, --memory 1GiB: "
                f"peak {peak / GIB:.2f} GiB, {passes} passes, {seconds:.1f} s"
            )


def prototypes(options):
    if options.data is None:
        print("skipped: give --data")
        return
    import pandas as pd
    from kmodes.kprototypes import KPrototypes as PeerKPrototypes

    frame = pd.read_csv(options.data / "public" / "mixed" / "adult.csv.gz", nrows=5000).iloc[:, :-1]
    numeric = frame.select_dtypes("number").columns
    text = [name for name in frame if name not in numeric]
    frame[numeric] = (frame[numeric] - frame[numeric].mean()) / frame[numeric].std(ddof=0)
    frame[text] = frame[text].fillna("unknown").replace("?", "unknown")  # the peer takes no gaps
    positions = [frame.columns.get_loc(name) for name in text]
    for count in (4, 8):
        ours, peer = (
            dclust.KPrototypes(count, gamma=0.5),
            PeerKPrototypes(count, gamma=0.5, random_state=0, n_jobs=2),
        )
        ours.fit(frame)
        seconds, _ = race({"dclust": partial(ours.fit, frame)}, rounds=7)
        seconds |= race({"peer": partial(peer.fit, frame, categorical=positions)}, rounds=1)[0]
        print(
            f"adult, 5,000 rows, K={count}: {seconds['dclust']:.3f} s against {seconds['peer']:.1f} s, "
            f"{seconds['peer'] / seconds['dclust']:.0f}x; cost {ours.inertia_:.1f} against {peer.cost_:.1f}"
        )


def modes(_):
    """K-modes on a frame of 8,000 x 21 categories, beside the kmodes package with ten starts."""
    import pandas as pd
    from kmodes.kmodes import KModes as PeerKModes

    rng, letters = np.random.default_rng(0), np.array(list("abcdefghi"))
    groups, counts = rng.integers(12, size=8000), 2 + np.arange(21) % 8
    planted, noise = rng.integers(counts, size=(12, 21))[groups], rng.integers(counts, size=(8000, 21))
    for kind, codes in (
        ("planted", np.where(rng.random(noise.shape) < 0.7, planted, noise)),
        ("noise", noise),
    ):
        frame = pd.DataFrame(letters[codes]).add_prefix("c")
        ours, peer = dclust.KModes(10), PeerKModes(10, init="Huang", n_init=10, random_state=0)
        ours.fit(frame)
        seconds, _ = race({"dclust": partial(ours.fit, frame)}, rounds=7)
        seconds |= race({"peer": partial(peer.fit, frame)}, rounds=1)[0]
        print(
            f"{kind}: {seconds['dclust']:.3f} s against {seconds['peer']:.1f} s, "
            f"{seconds['peer'] / seconds['dclust']:.0f}x; cost {ours.inertia_:.0f} against {peer.cost_:.0f}"
        )


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (quality, far, store, prototypes, modes)}, __doc__)
