# ruff: noqa: F821
CASES |= {
    "divisive": Case("divisive", {"sample_size": 1000}, n_rows=3000),
    "divisive-conceptual": Case("divisive", {"splitter": "conceptual"}, n_rows=2000),
    "divisive-diana": Case("divisive", {"splitter": "diana", "n_micro_clusters": 300}, n_rows=2000),
}
EXCEPTIONS["check_sample_weight_equivalence_on_dense_data"]["divisive"] = (
    "the check shuffles the rows, and clusters are numbered in the order of their first rows"
)
