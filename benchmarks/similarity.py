"""Similarity and additive clustering: a large sparse graph beside networkx's Louvain, quality, and memory.

The peer comes from `pip install networkx`.
"""

import json
import tempfile
import time
from functools import partial
from pathlib import Path

from measuring import DCLUST, GIB, np, run_measured, run_parts
from pandas import read_csv
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

from dclust import AdditiveClustering, SimilarityClustering

TABLES = "sipu/s1 sipu/s2 sipu/a1 sipu/r15 sipu/unbalance uci/iris uci/wdbc uci/segment large/pendigits"


def planted(n_nodes, count, inside=14, outside=6, seed=0):
    """Communities of unequal sizes, with about so many links at each node; and their labels."""
    rng = np.random.default_rng(seed)
    shares = rng.uniform(1, 4, count)
    truth = rng.choice(count, n_nodes, p=shares / shares.sum())
    order, sizes = np.argsort(truth), np.bincount(truth)
    near, far = np.arange(n_nodes).repeat(inside // 2), np.arange(n_nodes).repeat(outside // 2)
    mates = order[(sizes.cumsum() - sizes)[truth[near]] + rng.integers(sizes[truth[near]])]
    ends = np.append(near, far), np.append(mates, rng.integers(n_nodes, size=len(far)))
    links = sparse.coo_array((1.0 * (ends[0] != ends[1]), ends), (n_nodes, n_nodes))
    return sparse.csr_array(links + links.T > 0, dtype=float), truth


def modularity(graph, labels):
    cells, volumes = graph.tocoo(), np.bincount(labels, graph.sum(axis=1))
    inside = cells.data[labels[cells.row] == labels[cells.col]].sum()
    return inside / volumes.sum() - ((volumes / volumes.sum()) ** 2).sum()


def timed(name, work, graph, truth):
    began = time.perf_counter()
    labels = work()
    seconds, labels = time.perf_counter() - began, np.unique(labels, return_inverse=True)[1]
    quality = f"Q {modularity(graph, labels):.4f}, ARI {adjusted_rand_score(truth, labels):.3f}"
    print(f"{name}: {seconds:.1f} s, {labels.max() + 1} clusters, {quality}", flush=True)
    return seconds


def graph_of(n_nodes, count):
    for kind in (SimilarityClustering, AdditiveClustering):  # compiles the kernels
        kind(affinity="precomputed").fit(planted(3000, 10)[0])
    graph, truth = planted(n_nodes, count)
    print(f"{n_nodes:,} nodes, {graph.nnz // 2:,} edges; {count} planted, Q {modularity(graph, truth):.4f}")
    return graph, truth


def louvain(options):
    import networkx

    graph, truth = graph_of(100_000, 100)
    ours = timed(
        "dclust", partial(SimilarityClustering(affinity="precomputed").fit_predict, graph), graph, truth
    )
    theirs, labels = networkx.from_scipy_sparse_array(graph), np.empty(len(truth), int)

    def peer():
        for label, members in enumerate(networkx.community.louvain_communities(theirs, seed=0)):
            labels[list(members)] = label
        return labels

    print(f"dclust is {timed('networkx', peer, graph, truth) / ours:.1f} times as fast")


def searches(options):
    graph, truth = graph_of(300_000, 100)
    models = [
        *(SimilarityClustering(search=search) for search in ("agglomerative", "divisive", "addrem")),
        SimilarityClustering(criterion="uniform"),
        SimilarityClustering(100, criterion="semi-average"),
        AdditiveClustering(100, disjoint=True),
    ]
    for model in models:
        timed(repr(model), partial(model.set_params(affinity="precomputed").fit_predict, graph), graph, truth)


def tables(options):
    if options.data is None:
        print("skipped: give --data")
        return
    for name in TABLES.split():
        table = read_csv(options.data / f"public/{name}.csv")
        rows, truth, scale = (
            table.drop(columns="class"),
            table["class"],
            "none" if "sipu" in name else "zscore",
        )
        models = [kind(scale=scale).fit(rows) for kind in (SimilarityClustering, AdditiveClustering)]
        found = (
            f"K {each.n_clusters_}, ARI {adjusted_rand_score(truth, each.labels_):.2f}" for each in models
        )
        print(f"{name}, {truth.nunique()} classes:", "; additive: ".join(found), flush=True)


def size(method, options):
    with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
        path, run = Path(scratch, "rows.zarr"), Path(scratch, "run")
        generate = [*DCLUST, "generate", path, "--columns", 16, "-k", 16, "--overwrite", "--rows"]
        fit = [*DCLUST, "fit", path, "--method", method, "--memory", "1GiB", "--out", run, "--overwrite"]
        for rows in ("50000", "20M"):  # the first compiles the kernels
            run_measured([*generate, rows])
            seconds, peak = run_measured(fit)
            summary = json.loads((run / "summary.json").read_text())
            found = f"{summary['passes']} passes, {summary['n_clusters']} clusters"
            print(f"{rows} x 16: {seconds:.1f} s, peak {peak / GIB:.2f} GiB, {found}", flush=True)


if __name__ == "__main__":
    sizes = {method: partial(size, method) for method in ("similarity", "additive")}
    run_parts({"louvain": louvain, "searches": searches, "tables": tables} | sizes, __doc__)
