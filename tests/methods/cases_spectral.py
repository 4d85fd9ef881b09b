CASES |= {
    "spectral": Case("spectral", n_rows=1200),
    "spectral-landmarks": Case("spectral", {"n_micro_clusters": 160, "algorithm": "scalable"}, n_rows=12_000),
    "spectral-gaussian": Case("spectral", {"affinity": "rbf", "assign_labels": "sweep"}, n_rows=500),
}
FOR_SCIKIT_LEARN["spectral"] = {"n_clusters": 2, "assign_labels": "sweep"}
