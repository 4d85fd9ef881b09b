# ruff: noqa: F821
FEW_MICRO = {"n_micro_clusters": 60}
CASES |= {
    "similarity": Case("similarity", n_rows=300),
    "similarity-scalable": Case("similarity", FEW_MICRO | {"search": "divisive"}, n_rows=5000),
    "additive": Case("additive", FEW_MICRO | {"refit": True}, n_rows=1000),
}
