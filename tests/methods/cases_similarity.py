# ruff: noqa: F821
CASES |= {
    "similarity": Case("similarity", n_rows=300),
    "additive": Case("additive", {"n_micro_clusters": 60, "refit": True}, n_rows=1000),
}
FOR_SCIKIT_LEARN |= {"additive": {"gamma": 0.5}}
