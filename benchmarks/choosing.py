"""Choosing K: how often it is right, what a sweep costs, and Lerman's curves."""

import json
import tempfile
import warnings
from functools import partial
from pathlib import Path

from measuring import DCLUST, np, race, run_measured, run_parts

import dclust

SIPU = ["s1", "s2", "s3", "a1", "a2", "r15", "unbalance", "birch1"]
warnings.simplefilter("ignore", dclust.DclustWarning)


def auto(options):
    if options.data is None:
        print("skipped: give --data")
        return
    for name in SIPU:
        table = np.loadtxt(options.data / "public" / "sipu" / f"{name}.csv", delimiter=",", skiprows=1)
        fits = [dclust.KMeans("auto", random_state=seed).fit(table[:, :-1]) for seed in range(3)]
        chosen, lerman = [fit.n_clusters_ for fit in fits], fits[0].selection_["picks"]["lerman"]
        print(f"{name}: true {len(set(table[:, -1]))}, auto {chosen}, Lerman {lerman}")


def lerman(options):
    if options.data is None:
        print("skipped: give --data")
        return
    for name in ("australian", "segment", "shuttle"):
        codes = [f"A{number}" for number in (1, 4, 5, 6, 8, 9, 11, 12)] if name == "australian" else None
        data = dclust.open(
            options.data / "public" / "mixed" / f"{name}.csv", ignore=["class"], categorical=codes
        )
        for scale in ("none", "zscore"):
            model = dclust.KPrototypes("2:15", criterion="lerman", gamma=1, scale=scale).fit(data)
            curve = " | ".join(f"{value:.2f}" for value in model.selection_["curves"]["lerman"])
            print(f"| {name} | {scale} | {curve} | {model.n_clusters_} |")


def sweep(options):
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        path, run = Path(scratch, "rows.zarr"), Path(scratch, "run")
        run_measured([*DCLUST, "generate", path, "--rows", "8M", "--columns", 32, "-k", 16])
        models = {"one": dclust.KMeans(16), "sweep": dclust.KMeans("2:30")}
        dclust.KMeans("2:4").fit(np.random.default_rng(0).random((40_000, 2), np.float32))
        with dclust.settings(memory="256MiB"):
            seconds, _ = race({name: partial(model.fit, dclust.open(path)) for name, model in models.items()})
        run_measured([*DCLUST, "fit", path, "-k", "2:30", "--memory", "256MiB", "--out", run])
        passes = json.loads((run / "summary.json").read_text())["passes"]
    print(
        f"K = 2 to 30 on 1 GB in 256 MiB: {seconds['sweep']:.1f} s, "
        f"{seconds['sweep'] / seconds['one']:.1f}x one fit; K = {models['sweep'].n_clusters_}; "
        f"{models['sweep'].n_passes_} passes, {passes} by the command"
    )


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (auto, lerman, sweep)}, __doc__)
