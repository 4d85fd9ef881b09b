"""AutoCluster: how well it recovers known clusters, how often it sees any in one cloud, and what it costs."""

import tempfile
import warnings
import zlib
from functools import partial
from pathlib import Path

import pandas as pd
from measuring import blobs, blobs_store, np, race, run_parts
from shapes import generated_sets, moons
from sklearn.metrics import adjusted_rand_score
from verdict_cases import CLOUDS, GROUPS, case

import dclust

ROUND_SETS = ["s1", "s2", "s3", "a1", "a2", "r15", "unbalance", "birch1"]
SEEDS = 5  # for each kind of cloud
warnings.simplefilter("ignore", dclust.DclustWarning)


def with_data(part):
    return lambda options: part(options.data / "public") if options.data else print("skipped: give --data")


def score(sets):
    """Print each set's adjusted Rand index with its best reference, whose noise is left out, and the mean."""
    scores = []
    for name, rows, *references in sets:
        model = dclust.AutoCluster().fit(rows)
        scores.append(max(adjusted_rand_score(own[own > 0], model.labels_[own > 0]) for own in references))
        print(f"{name}: {scores[-1]:.2f}, {model.method_}, K={model.n_clusters_}", flush=True)
    print(f"mean of {len(scores)}: {np.mean(scores):.3f}")


@with_data
def battery(public):
    def read(path):
        name = path.name.removesuffix(".data.gz")
        return name, np.loadtxt(path), *map(np.loadtxt, path.parent.glob(f"{name}.labels*.gz"))

    score(map(read, sorted(public.glob("battery/*/*.data.gz"))))


def shapes(_):
    score(generated_sets(seed=1))


@with_data
def round_clusters(public):
    for name in ROUND_SETS:
        table = np.loadtxt(public / "sipu" / f"{name}.csv", delimiter=",", skiprows=1)
        rows, truth = table[:, :-1], table[:, -1]
        auto, kmeans = dclust.AutoCluster().fit(rows), dclust.KMeans(len(set(truth))).fit(rows)
        ours, theirs = (adjusted_rand_score(truth, each.labels_) for each in (auto, kmeans))
        print(f"{name}: K={auto.n_clusters_} of {kmeans.n_clusters_}, {ours:.3f} against {theirs:.3f}")


@with_data
def tables(public):
    """The estimators have the parameters that the command gives them for a table."""
    scores = []
    for path in sorted([*public.glob("uci/*"), *public.glob("mixed/*")]):
        data, truth = dclust.open(path, ignore=["class"]), pd.read_csv(path)["class"]
        auto = dclust.AutoCluster(scale="zscore", prepare="auto").fit(data)
        plain = dclust.KMeans("auto", scale="zscore").fit(data)
        scores.append([adjusted_rand_score(truth, np.asarray(each.labels_)) for each in (auto, plain)])
        ours, theirs = scores[-1]
        print(f"{path.name}: {ours:.2f}, {auto.method_}, K={auto.n_clusters_}; plain fit {theirs:.2f}")
    print("means of {}: auto {:.3f}, plain fit {:.3f}".format(len(scores), *np.mean(scores, axis=0)))


def verdict(_):
    for title, generators, expected in (("clouds", CLOUDS, False), ("groups", GROUPS, True)):
        wrong = []
        for name, generator in generators.items():
            for seed in range(first := zlib.crc32(name.encode()), first + SEEDS):
                rows, weights = case(generator, seed)
                if dclust.AutoCluster().fit(rows, sample_weight=weights).has_structure_ != expected:
                    wrong.append(name)
        print(f"{title}: {len(wrong)} of {SEEDS * len(generators)} wrong", wrong, flush=True)


def speed(_):
    rng = np.random.default_rng(0)
    sets = {
        "two moons": np.vstack(moons(rng, 10_000, 0.08)),
        "one cloud, 8 columns": rng.normal(size=(10_000, 8)),
        "12 blobs, 16 columns": blobs(10_000, 16, 12, 1.0)[0],
        "100 blobs, 2 columns": rng.normal(size=(10_000, 2)) + 6 * rng.integers(10, size=(10_000, 2)),
        "20 blobs, 384 columns": blobs(10_000, 384, 20, 1.0)[0],
    }
    for rows in sets.values():
        dclust.AutoCluster().fit(rows[:300])
    seconds, models = race({name: partial(dclust.AutoCluster().fit, rows) for name, rows in sets.items()}, 1)
    for name, model in models.items():
        print(f"10,000 rows, {name}: {seconds[name]:.1f} s, {model.method_}, K={model.n_clusters_}")


def large(options):
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        blobs_store(path := Path(scratch, "rows.zarr"), 20_000_000, 16, 12, None)
        data = dclust.open(path)
        chosen = dclust.AutoCluster().fit(data).best_estimator_
        seconds, _ = race(
            {"auto": partial(dclust.AutoCluster().fit, data), "chosen": partial(chosen.fit, data)}
        )
    print(f"20M x 16: auto {seconds['auto']:.1f} s; {chosen!r} alone {seconds['chosen']:.1f} s")


if __name__ == "__main__":
    parts = {"battery": battery, "shapes": shapes, "round": round_clusters, "tables": tables}
    run_parts(parts | {"verdict": verdict, "speed": speed, "large": large}, __doc__)
