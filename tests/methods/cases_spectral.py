CASES |= {
    "spectral": Case("spectral", n_rows=600),
    "spectral-landmarks": Case(
        "spectral", {"n_micro_clusters": 160, "algorithm": "scalable", "assign_labels": "sign"}, n_rows=12_000
    ),
    "spectral-gaussian": Case("spectral", {"affinity": "rbf", "assign_labels": "sweep"}, n_rows=500),
}
FOR_SCIKIT_LEARN["spectral"] = {"n_clusters": 2, "assign_labels": "sweep"}
