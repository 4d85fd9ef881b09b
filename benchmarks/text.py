"""Documents: the quality of the topics of banking77, and the time and the memory of a large corpus."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import zarr
from measuring import DCLUST, run_measured, run_parts
from sklearn.cluster import KMeans
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import normalized_mutual_info_score

import dclust

SEEDS = range(5)
N_DOCUMENTS, N_WORDS, N_TOPICS = 400_000, 50, 20
PEER = """
import sys, pandas
from sklearn.cluster import KMeans
from sklearn.feature_extraction.text import TfidfVectorizer
texts = pandas.read_parquet(sys.argv[1]).text
rows = TfidfVectorizer(min_df=2, max_features=50_000, sublinear_tf=True).fit_transform(texts)
labels = KMeans(int(sys.argv[2]), random_state=0).fit_predict(rows)
pandas.DataFrame({"cluster": labels}).to_parquet(sys.argv[3])
"""


def banking(options):
    """Normalized mutual information with the 77 classes, against two settings of scikit-learn's TF-IDF."""
    frame = pd.read_csv(options.data / "public/business/banking77.csv")
    documents = dclust.open(frame, text="text", ignore="category")
    plain = TfidfVectorizer().fit_transform(frame.text)
    tuned = TfidfVectorizer(stop_words="english", sublinear_tf=True, min_df=2).fit_transform(frame.text)
    contenders = {
        "dclust": lambda seed: dclust.KMeans(77, metric="cosine", random_state=seed).fit_predict(documents),
        "scikit-learn": lambda seed: KMeans(77, random_state=seed).fit_predict(plain),
        "scikit-learn, stop words": lambda seed: KMeans(77, random_state=seed).fit_predict(tuned),
    }
    means = {}
    for name, labels_of in contenders.items():
        scores = [normalized_mutual_info_score(frame.category, labels_of(seed)) for seed in SEEDS]
        means[name] = np.mean(scores)
        ratio = means["dclust"] / means[name]
        print(f"{name}: {means[name]:.3f} ({min(scores):.3f} to {max(scores):.3f}); ratio {ratio:.2f}")


def write_corpus(path):
    """Write documents whose words follow Zipf's law, with a fifth of them from a topic. Return the topics."""
    rng, step = np.random.default_rng(0), 20_000
    topics = rng.integers(N_TOPICS, size=N_DOCUMENTS)
    with pq.ParquetWriter(path, pa.schema({"text": pa.string()})) as writer:
        for own in topics.reshape(-1, step):
            ranks = rng.zipf(1.2, (step, N_WORDS))
            ranks[:, ::5] = 1000 + 100 * own[:, None] + rng.integers(100, size=(step, N_WORDS // 5))
            writer.write_table(
                pa.table({"text": [" ".join(map("w{:x}".format, row)) for row in ranks.tolist()]})
            )
    return topics


def large(options):
    """The whole command with its report, on a corpus of over a million different words."""
    with tempfile.TemporaryDirectory(dir=options.scratch) as name:
        source, run, labels = (Path(name, each) for each in ("corpus.parquet", "run", "labels.parquet"))
        topics = write_corpus(source)
        flags = ["--text", "text", "-k", str(N_TOPICS), "--memory", "1GiB", "--out", str(run)]
        ours = run_measured([*DCLUST, "fit", str(source), *flags])
        theirs = run_measured([sys.executable, "-c", PEER, str(source), str(N_TOPICS), str(labels)])
        found = zarr.open_array(run / "labels.zarr")[:], pd.read_parquet(labels).cluster
    for name, (seconds, peak), own in zip(("dclust", "scikit-learn"), (ours, theirs), found, strict=True):
        score = normalized_mutual_info_score(topics, own)
        print(f"{name}: {seconds:.1f} s, {peak / 2**20:,.0f} MiB, normalized mutual information {score:.3f}")
    print(f"dclust is {theirs[0] / ours[0]:.1f} times as fast, in {ours[1] / theirs[1]:.2f} of the memory")


if __name__ == "__main__":
    run_parts({"banking": banking, "large": large}, __doc__)
