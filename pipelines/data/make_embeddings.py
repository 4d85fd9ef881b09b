"""Write made-up float16 embeddings of documents, as Parquet files in a folder: make_embeddings.py FOLDER.

The topics differ much in size, and one document in five is a near copy of another, which `original` names.
"""

import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

N_ORIGINALS, N_COPIES, N_TOPICS, WIDTH, N_FILES = 8000, 2000, 20, 64, 4

random = np.random.default_rng(0)
shares = 1 / np.arange(1, N_TOPICS + 1)
topics = random.choice(N_TOPICS, N_ORIGINALS, p=shares / shares.sum())
vectors = random.normal(size=(N_TOPICS, WIDTH))[topics] + 0.5 * random.normal(size=(N_ORIGINALS, WIDTH))
originals = random.permutation(np.append(np.arange(N_ORIGINALS), random.integers(N_ORIGINALS, size=N_COPIES)))
vectors = vectors[originals] + 0.01 * random.normal(size=(len(originals), WIDTH))
table = pa.table(
    {
        "id": [f"doc-{number}" for number in range(len(originals))],
        "original": originals,
        "embedding": pa.FixedSizeListArray.from_arrays(vectors.astype(np.float16).ravel(), WIDTH),
    }
)
folder, size = Path(sys.argv[1]), len(table) // N_FILES
folder.mkdir(parents=True, exist_ok=True)
for number in range(N_FILES):
    parquet.write_table(table.slice(number * size, size), folder / f"part-{number}.parquet")
