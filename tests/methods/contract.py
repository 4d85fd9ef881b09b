"""What the contract suite runs: every registered method, its further paths, and what a method cannot keep."""

from dataclasses import dataclass, field

from dclust.base.registry import METHODS, estimator_class


@dataclass(frozen=True)
class Case:
    """A method with its defaults, but for these parameters and four clusters."""

    method: str
    parameters: dict = field(default_factory=dict)
    reads_categories: bool = False  # it takes numbers for categories, so it is given a few whole ones
    n_rows: int = 36_000  # more than the method solves in memory, where it has such a limit
    limits: dict = field(default_factory=dict)  # constants lowered, so that few rows take the way of many

    @property
    def all_parameters(self):
        takes_a_count = estimator_class(self.method)().get_params().get("n_clusters") is not None
        return ({"n_clusters": 4} if takes_a_count else {}) | self.parameters

    def estimator(self):
        return estimator_class(self.method)(**self.all_parameters)


STRIPS = {"dclust.engine.reduction.MAX_ROWS": 3000}
SMALL_SAMPLE = {"dclust.algorithms.sample.DEFAULT_ROWS": 1500}
MANY_CENTERS = {
    "dclust.algorithms.inverted_index.MIN_CENTERS": 10,
    "dclust.algorithms.inverted_index.CENTERS_PER_LIST": 4,
    "dclust.algorithms.inverted_index.MAX_WORK": 2,
    "dclust.algorithms.inverted_index.FREE_CENTERS": 0,
    "dclust.engine.executor.POOLED_BYTES": 1000,
}
FEW_CANDIDATES = {
    f"dclust.methods.auto.candidates.{name}": value
    for name, value in {"MAX_ROWS": 300, "MAX_COMPONENTS": 4, "MAX_GRAPH_ROWS": 0, "REFITS": 1}.items()
}
BRIEF = {"init": "k-means++", "max_iter": 3}
BY_BIC = {"n_clusters": "3:4", "covariance_type": "tied", "scale": "zscore", "max_iter": 2}
DISTINCT_ROWS = "dclust.methods.consensus.criteria.MAX_DISTINCT_ROWS"
SMALL_LABEL_BATCHES = {"dclust.methods.consensus.ensemble.BATCH_LABELS": 1000}
MEMBERS = {"n_clusters": 4, "n_members": 4, "max_iter": 3}
MICRO = {"algorithm": "scalable", "n_micro_clusters": 240}
LANDMARKS = {"algorithm": "scalable", "n_micro_clusters": 160, "assign_labels": "sign"}
DENSE_PARTS = {"min_cluster_size": 10, "min_samples": 3, "cluster_selection_method": "leaf"}
DENSITY_SUMMARY = {"n_micro_clusters": 700}
VARIED = MEMBERS | {"member_clusters": "4:9", "row_fraction": 0.5, "column_fraction": 0.7}

# A method needs no entry. One under its name replaces its default case; one named "method-path" adds to it.
CASES = {name: Case(name) for name in METHODS} | {
    "auto": Case("auto", {"n_clusters": "auto"}, n_rows=700, limits=FEW_CANDIDATES),
    "kmeans-complete": Case(
        "kmeans", {"missing": "refuse", "scale": "zscore", "init": "k-means++"}, n_rows=2000
    ),
    "kmeans-cosine": Case("kmeans", {"metric": "cosine"}),
    "kmeans-fast": Case("kmeans", {"n_clusters": 30, "effort": "fast"}, n_rows=6000, limits=MANY_CENTERS),
    "kmodes": Case("kmodes", reads_categories=True),
    "kmodes-full": Case("kmodes", {"effort": "full"}, reads_categories=True),
    "incremental": Case("incremental", {"max_epochs": 3}, limits=STRIPS),
    "incremental-shuffled": Case("incremental", {"order": "shuffled", "scale": "zscore"}, limits=STRIPS),
    "incremental-fading": Case("incremental", {"half_life": 5000}, limits=STRIPS),
    "adaptive": Case("adaptive", {"n_init": 1, "max_iter": 3}),
    "minkowski": Case("minkowski", {"p": 1.5, "init": "k-means++", "n_init": 1, "max_iter": 1}),
    "regression": Case("regression", {"init": "random", "n_init": 1, "max_iter": 2}),
    "som": Case("som", {"n_clusters": 6, "shrink_iter": 2, "max_iter": 4}),
    "kmedoids": Case("kmedoids", {"sample_size": 100, "max_iter": 3}),
    "kmedoids-clarans": Case("kmedoids", {"algorithm": "clarans", "metric": "manhattan", "max_iter": 2}),
    "mixture": Case("mixture", BRIEF, n_rows=3000),
    "mixture-bic": Case("mixture", BY_BIC, n_rows=3000, limits=SMALL_SAMPLE),
    "fuzzy": Case("fuzzy", BRIEF | {"max_iter": 2}, n_rows=3100, limits=SMALL_SAMPLE),
    "fuzzy-kmodes": Case("fuzzy-kmodes", BRIEF, reads_categories=True, n_rows=3000),
    "transfer": Case("transfer", n_rows=2000),
    "transfer-scalable": Case("transfer", {"algorithm": "scalable", "sample_size": 500, "max_iter": 4}),
    "agglomerative": Case("agglomerative", n_rows=800),
    "agglomerative-micro": Case("agglomerative", MICRO | {"linkage": "centroid"}, n_rows=1500),
    "agglomerative-sampled": Case(
        "agglomerative", MICRO | {"linkage": "average", "metric": "gower"}, n_rows=1500
    ),
    "divisive": Case("divisive", {"sample_size": 1000}, n_rows=3000),
    "divisive-conceptual": Case("divisive", {"splitter": "conceptual"}, n_rows=2000),
    "divisive-diana": Case("divisive", {"splitter": "diana", "n_micro_clusters": 300}, n_rows=2000),
    "spectral": Case("spectral", n_rows=600),
    "spectral-landmarks": Case("spectral", LANDMARKS, n_rows=12_000),
    "spectral-gaussian": Case("spectral", {"affinity": "rbf", "assign_labels": "sweep"}, n_rows=500),
    "hdbscan": Case("hdbscan", DENSE_PARTS, n_rows=1500),
    "hdbscan-micro": Case("hdbscan", DENSE_PARTS | DENSITY_SUMMARY, n_rows=5000),
    "hdbscan-gower": Case("hdbscan", DENSE_PARTS | DENSITY_SUMMARY | {"metric": "gower"}, n_rows=1500),
    "dbscan": Case("dbscan", {"eps": 0.3, "scale": "zscore"}, n_rows=1500),
    "dbscan-micro": Case(
        "dbscan", {"eps": 0.35, "min_samples": 12, "scale": "zscore"} | DENSITY_SUMMARY, n_rows=3000
    ),
    "similarity": Case("similarity", n_rows=300),
    "additive": Case("additive", {"n_micro_clusters": 60, "refit": True}, n_rows=1000),
    "ensemble": Case("ensemble", MEMBERS, n_rows=3000),
    "ensemble-sampled": Case(
        "ensemble", VARIED, n_rows=3000, limits=SMALL_LABEL_BATCHES | {DISTINCT_ROWS: 20}
    ),
    "consensus": Case("consensus", reads_categories=True, n_rows=3000),
    "consensus-combined": Case(
        "consensus", {"method": "combined"}, True, n_rows=3000, limits={DISTINCT_ROWS: 100}
    ),
    "consensus-vote": Case("consensus", {"method": "vote"}, True, n_rows=3000, limits={DISTINCT_ROWS: 100}),
    "consensus-sampled": Case("consensus", reads_categories=True, n_rows=3000, limits={DISTINCT_ROWS: 100}),
}
# scikit-learn's checks make a hundred small fits, so these take a quicker way. Each method is checked anyway.
FOR_SCIKIT_LEARN = {
    "auto": {"n_clusters": 2},
    "kmeans": {"n_clusters": 2},
    "spectral": {"n_clusters": 2, "assign_labels": "sweep"},
    "additive": {"gamma": 0.5},
    "hdbscan": {"min_cluster_size": 5},
    **{name: {"init": "k-means++"} for name in ("kmeans-complete", "kmeans-cosine", "kprototypes", "kmodes")},
}

# `predict` happens to agree with the labels of these cases, so its clause gets one that shows the exception.
FOR_PREDICT = {"transfer": Case("transfer", {"max_iter": 1}, n_rows=2000)}

# By clause of the contract or check of scikit-learn, then by case or method. Each is expected to fail.
EXCEPTIONS = {
    "predict": {
        "transfer": "the exact fit takes a row out of its cluster to compare gains, and `predict` does not",
        "transfer-scalable": None,  # the exception does not extend to this case
    },
    "weights": {
        "incremental-fading": "the half-life counts rows, so copies age what came before them",
        "ensemble-sampled": "a member draws a row with all of its weight, and copies one by one",
    },
    "command": {"consensus": "it reads labels: `dclust consensus` and a step with `of` run it"},
    "scikit-learn": {"consensus": "it reads labels, and the checks give fractions"},
    **{
        f"check_sample_weight_equivalence_on_{form}_data": dict.fromkeys(
            ("ensemble", "agglomerative", "divisive"),
            "the check shuffles the rows, and clusters are numbered in the order of their first rows",
        )
        for form in ("dense", "sparse")
    },
    **{
        f"check_estimator_sparse_{form}": dict.fromkeys(
            ("mixture", "fuzzy", "fuzzy-kmodes"),
            "the check takes whatever has predict_proba for a classifier",
        )
        for form in ("array", "matrix")
    },
    "check_clustering": dict.fromkeys(
        ("kmodes", "fuzzy-kmodes"), "no two of the check's numbers are equal, so all rows are as far apart"
    ),
}
