"""The consensus: its gain over its members, and its time, passes and memory on many rows."""

import json
import tempfile
from pathlib import Path

from measuring import DCLUST, GIB, np, run_measured, run_parts

# isort: split
import zarr
from sklearn.cluster import KMeans as PeerKMeans
from sklearn.metrics import adjusted_rand_score

import dclust

SIPU = ["s1", "s3", "a2", "r15", "unbalance"]
METHODS = ["ensemble", "combined", "concordant", "squared_independence", "jordan", "belson", "vote"]
SEEDS = 3
CHUNK_ROWS = 250_000


def quality(options):
    """Of 30 members, each started once from random rows at the true K."""
    if options.data is None:
        print("skipped: give --data")
        return
    print(f"adjusted Rand, mean of {SEEDS} seeds: mean member, {', '.join(METHODS)}, Ensemble; least gain")
    for name in SIPU:
        table = np.loadtxt(options.data / "public" / "sipu" / f"{name}.csv", delimiter=",", skiprows=1)
        rows, truth = table[:, :-1], table[:, -1]
        scores = np.array([_scores(rows, truth, seed) for seed in range(SEEDS)])
        print(name, *scores.mean(axis=0).round(3), f"{(scores[:, 1] - scores[:, 0]).min():+.3f}")


def _scores(rows, truth, seed):
    count = len(set(truth))
    starts = range(30 * seed, 30 * seed + 30)
    members = [PeerKMeans(count, init="random", n_init=1, random_state=at).fit(rows).labels_ for at in starts]
    found = [dclust.Consensus(method).fit(np.column_stack(members)).labels_ for method in METHODS]
    found.append(dclust.Ensemble(count, random_state=seed).fit(rows).labels_)
    mean_member = np.mean([adjusted_rand_score(truth, labels) for labels in members])
    return [mean_member, *(adjusted_rand_score(truth, labels) for labels in found)]


def planted(options):
    """20 members that each name 10 planted classes in their own way, with a fifth of the labels redrawn."""
    for n_rows in (2_000_000, 20_000_000):
        with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
            path, run = Path(scratch, "members.zarr"), Path(scratch, "run")
            truth = _write_planted(path, n_rows, n_members=20, count=10, noise=0.2)
            seconds, peak = run_measured([*DCLUST, "consensus", path, "--memory", "1GiB", "--out", run])
            passes = json.loads((run / "summary.json").read_text())["passes"]
            score = adjusted_rand_score(truth, zarr.open_array(run / "labels.zarr")[:])
        print(
            f"{n_rows:,} x 20, --memory 1GiB: adjusted Rand {score:.6f}, peak {peak / GIB:.2f} GiB, "
            f"{passes} passes, {seconds:.1f} s"
        )


def _write_planted(path, n_rows, n_members, count, noise):
    rng = np.random.default_rng(0)
    truth = rng.integers(count, size=n_rows, dtype=np.int8)
    names = np.array([rng.permutation(count) for _ in range(n_members)], np.int32).T
    shape = CHUNK_ROWS, n_members
    members = zarr.create_array(path, shape=(n_rows, n_members), chunks=shape, dtype="int32")
    for start in range(0, n_rows, CHUNK_ROWS):
        redrawn, labels = rng.random(shape, np.float32) < noise, names[truth[start : start + CHUNK_ROWS]]
        members[start : start + CHUNK_ROWS] = np.where(
            redrawn, rng.integers(count, size=shape, dtype=np.int8), labels
        )
    return truth


def ensemble(options):
    """The default ensemble on rows that do not stay in memory."""
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        path, run = Path(scratch, "rows.zarr"), Path(scratch, "run")
        run_measured([*DCLUST, "generate", path, "--rows", "8M", "--columns", 16, "-k", 16])
        fit = [*DCLUST, "fit", path, "--method", "ensemble", "-k", 16, "--memory", "1GiB", "--out", run]
        seconds, peak = run_measured(fit)
        passes = json.loads((run / "summary.json").read_text())["passes"]
    print(f"8M x 16, 30 members, --memory 1GiB: peak {peak / GIB:.2f} GiB, {passes} passes, {seconds:.1f} s")


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (quality, planted, ensemble)}, __doc__)
