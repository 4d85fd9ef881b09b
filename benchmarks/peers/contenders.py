"""How each contender is called. Each takes a task, does what is not timed, and returns the timed fit.

A fit returns its centers and its number of iterations. Without a start, a contender runs on its defaults.
"""

import os
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

ITERATIONS = 20
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


class Task(NamedTuple):
    path: Path  # a .npy file, which is loaded first, or a Zarr store, which is read as part of the fit
    count: int
    start: np.ndarray | None = None
    seed: int = 0

    @property
    def is_store(self):
        return self.path.suffix == ".zarr"

    @property
    def options(self):
        """In scikit-learn's terms."""
        if self.start is None:
            return {"random_state": self.seed}
        return {"init": self.start, "n_init": 1, "max_iter": ITERATIONS, "tol": 0}


rows_at = cache(np.load)


def _fitted(model, rows):
    model.fit(rows)
    return model.cluster_centers_, model.n_iter_


def ours(task, **options):
    import dclust

    model = dclust.KMeans(task.count, **task.options | options)
    if not task.is_store:
        return partial(_fitted, model, rows_at(task.path))

    def fit():
        with dclust.settings(memory="1GiB"):
            return _fitted(model, dclust.open(task.path))

    return fit


def scikit_learn(task, algorithm="lloyd"):
    from sklearn.cluster import KMeans

    return partial(_fitted, KMeans(task.count, algorithm=algorithm, **task.options), rows_at(task.path))


def mini_batch(task):
    from sklearn.cluster import MiniBatchKMeans

    return partial(_fitted, MiniBatchKMeans(task.count, **task.options), rows_at(task.path))


def intelex(task):
    from sklearnex.cluster import KMeans

    return partial(_fitted, KMeans(task.count, **task.options), rows_at(task.path))


def faiss(task):
    import faiss

    rows = rows_at(task.path)
    unsampled = {"niter": ITERATIONS, "max_points_per_centroid": len(rows), "min_points_per_centroid": 1}

    def fit():
        model = faiss.Kmeans(
            rows.shape[1], task.count, **({"seed": task.seed} if task.start is None else unsampled)
        )
        model.train(rows, init_centroids=task.start)
        if task.start is None:  # the others label every row as part of a fit
            model.assign(rows)
        return model.centroids, len(model.obj)

    return fit


def superkmeans(task):
    """It takes no start. It draws random rows, which is what the others are given."""
    from superkmeans import SuperKMeans

    rows = rows_at(task.path)
    unsampled = {
        "hierarchical": False,
        "iters": ITERATIONS,
        "sampling_fraction": 1.0,
        "max_points_per_cluster": len(rows),
        "early_termination": False,
    }

    def fit():
        model = SuperKMeans(
            task.count, rows.shape[1], **({"seed": task.seed} if task.start is None else unsampled)
        )
        centers = model.train(rows)
        if task.start is None:
            model.assign(rows, centers)
        return centers, None if task.start is None else ITERATIONS

    return fit


def dask_ml(task):
    import dask.array as da
    from dask_ml.cluster import KMeans

    if task.is_store:
        rows = da.from_zarr(str(task.path))
        rows = rows.rechunk({0: "auto"})
    else:
        rows = rows_at(task.path)
        rows = da.from_array(rows, chunks=(min(-(-len(rows) // CORES), 2**18), -1), name=False).persist()
    options = {name: value for name, value in task.options.items() if name != "n_init"}
    return partial(_fitted, KMeans(task.count, **options), rows)


@cache
def _spark_session():
    from pyspark.sql import SparkSession

    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    builder = SparkSession.builder.master(f"local[{CORES}]")
    for name, value in {
        "spark.driver.memory": "12g",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "OFF",
    }.items():
        builder = builder.config(name, value)
    return builder.getOrCreate()


def spark(task):
    """Spark reads a Parquet copy. With a start, it holds the rows in memory first, as the others do."""
    from pyspark.ml.clustering import KMeans
    from pyspark.ml.functions import array_to_vector
    from pyspark.mllib.common import _py2java
    from pyspark.mllib.linalg import Vectors
    from pyspark.mllib.util import MLUtils

    session = _spark_session()
    frame = session.read.parquet(str(_parquet_copy(task))).select(array_to_vector("row").alias("features"))

    def by_default():
        model = KMeans(k=task.count, seed=task.seed).fit(frame)
        return np.array(model.clusterCenters()), model.summary.numIter

    if task.start is None:
        return by_default
    # Only the older interface takes a start. Calling it in the JVM keeps the rows out of Python.
    package = session._jvm.org.apache.spark
    as_vectors = package.sql.Encoders.udt(package.mllib.linalg.VectorUDT())
    rows = getattr(MLUtils.convertVectorColumnsFromML(frame)._jdf, "as")(as_vectors).rdd().cache()
    rows.count()
    start = package.mllib.clustering.KMeansModel(
        _py2java(session.sparkContext, [Vectors.dense(center) for center in task.start])
    )
    model = package.mllib.clustering.KMeans().setK(task.count).setMaxIterations(ITERATIONS).setEpsilon(0.0)

    def from_start():
        fitted = model.setInitialModel(start).run(rows)
        rows.unpersist(True)
        return np.array([list(center.toArray()) for center in fitted.clusterCenters()]), fitted.numIter()

    return from_start


def _parquet_copy(task):
    import pyarrow as pa
    import pyarrow.parquet as pq
    import zarr

    path = task.path.with_suffix(".parquet")
    if not path.exists():
        rows = zarr.open_array(task.path, mode="r") if task.is_store else rows_at(task.path)
        width, step = rows.shape[1], 2**22 // rows.shape[1]
        schema = pa.schema({"row": pa.list_(pa.from_numpy_dtype(rows.dtype), width)})
        with pq.ParquetWriter(path, schema, compression="none", use_dictionary=False) as writer:
            for first in range(0, rows.shape[0], step):
                values = pa.FixedSizeListArray.from_arrays(rows[first : first + step].reshape(-1), width)
                writer.write_table(pa.table({"row": values}))
    return path


CONTENDERS = {
    "dclust": ours,
    "dclust, fast": partial(ours, effort="fast"),
    "ten Lloyd iterations": partial(ours, init="random", n_init=1, max_iter=10, tol=0),
    "scikit-learn": scikit_learn,
    "Elkan": partial(scikit_learn, algorithm="elkan"),
    "mini-batch": mini_batch,
    "intelex": intelex,
    "faiss": faiss,
    "superkmeans": superkmeans,
    "dask-ml": dask_ml,
    "Spark": spark,
}
