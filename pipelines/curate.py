"""Drop near-duplicates and sample each cluster of what embeddings.yaml exports: curate.py FOLDER OUT.

Near copies nearly always share a cluster, so rows are compared only within one, and only one is in memory.
"""

import sys

import numpy as np
import pandas as pd
from pyarrow import dataset

MAX_COSINE, PER_CLUSTER = 0.99, 200

shards, samples = dataset.dataset(sys.argv[1], partitioning="hive"), []
for cluster in shards.partitioning.dictionaries[0].to_pylist():
    if cluster < 0:  # these rows have no embedding
        continue
    rows = shards.to_table(filter=dataset.field("cluster") == cluster).to_pandas().sort_values("distance")
    vectors = np.stack(rows.pop("embedding")).astype(np.float32)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    # Of rows that are nearly the same, the one nearest to the center stays.
    distinct = rows[np.tril(vectors @ vectors.T, -1).max(axis=1) < MAX_COSINE]
    samples.append(distinct.sample(min(PER_CLUSTER, len(distinct)), random_state=0))
pd.concat(samples).to_parquet(sys.argv[2], index=False)
print(f"Kept {sum(map(len, samples)):,} of {shards.count_rows():,} rows in {sys.argv[2]}")
