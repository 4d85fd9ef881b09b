# ruff: noqa: F821
MICRO = {"algorithm": "scalable", "n_micro_clusters": 240}
CASES |= {
    "agglomerative": Case("agglomerative", n_rows=800),
    "agglomerative-micro": Case("agglomerative", MICRO | {"linkage": "centroid"}, n_rows=1500),
    "agglomerative-sampled": Case(
        "agglomerative", MICRO | {"linkage": "average", "metric": "gower"}, n_rows=1500
    ),
}
EXCEPTIONS["check_sample_weight_equivalence_on_dense_data"]["agglomerative"] = (
    "the check shuffles the rows, and clusters are numbered in the order of their first rows"
)
