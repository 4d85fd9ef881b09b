"""Continuing a finished run with new rows."""

from dclust.data.dataset import Dataset
from dclust.data.geometry import Geometry
from dclust.data.opening import open_dataset
from dclust.data.options import ReadOptions
from dclust.data.profile import Profiling
from dclust.data.schema import Schema
from dclust.engine.job import Job
from dclust.engine.reduction import Plan
from dclust.errors import InputError
from dclust.methods.base import Clusterer, Found
from dclust.methods.centroids import CentroidClusterer
from dclust.methods.columns import Columns
from dclust.methods.incremental.batches import state_after
from dclust.methods.incremental.clusters import Clusters
from dclust.methods.incremental.estimator import IncrementalKMeans
from dclust.methods.incremental.starting import Start
from dclust.methods.incremental.stream import Stream
from dclust.methods.kmeans.errors import Inertia
from dclust.methods.storage import Saved

CONTINUED = ("incremental", "kmeans", "ikmeans")


class Update(IncrementalKMeans):
    """An earlier model that takes in rows. Its fit then only labels them, and saves an IncrementalKMeans."""

    _taken: Stream
    _begun: Start

    @classmethod
    def of(cls, earlier: CentroidClusterer, half_life: float | None) -> "Update":
        if isinstance(earlier, IncrementalKMeans):
            update = cls(**earlier.get_params())
            update._begun, stream = earlier._resume()
            assert stream is not None
        else:
            shared = {name: getattr(earlier, name) for name in ("random_state", "scale", "missing")}
            update, sizes = cls(earlier.n_clusters_, **shared), earlier.cluster_sizes_
            clusters = Clusters.weighing(earlier._centres, earlier._state.arrays.get("fitted_weights", sizes))
            stream = Stream(earlier._columns.schema, clusters, int(sizes.sum()))
            update._begun = update._start(earlier.n_clusters_, seed=0)  # it is past its start
        update._taken = stream
        update.half_life = update.half_life if half_life is None else half_life
        update._check()
        return update

    def take(self, dataset: Dataset) -> Dataset:
        """Returns the rows in the model's columns, which may change while a stream is at its opening."""
        self._taken = self._after(self._taken, self._begun, dataset)
        Columns(dataset._schema).read_new(dataset._table)
        return open_dataset(dataset, ReadOptions(), self._taken.schema)

    def _read_columns(self, dataset: Dataset) -> tuple[Columns, int]:
        return super()._read_columns(dataset)[0], 1

    def _find(self, job: Job, columns: Columns) -> Plan[Found]:
        centres, profile = self._taken.centres, (yield Profiling(columns.category_counts))
        if not profile.n_counted:
            raise InputError(f"{job.table.form.place}: no row has a value and a weight; check the input")

        def conclusion() -> Plan[Saved]:
            return state_after(self._taken, self._begun, (yield Inertia(centres)))

        return Found(centres.labels, len(centres), Geometry(centres.space, profile, False), conclusion())


def reading_schema(earlier: CentroidClusterer) -> Schema:
    return (
        earlier._stream.reading_schema if isinstance(earlier, IncrementalKMeans) else earlier._columns.schema
    )


def continuable(earlier: Clusterer, run: str) -> CentroidClusterer:
    if earlier._method not in CONTINUED or not isinstance(earlier, CentroidClusterer):
        raise InputError(
            f"{run}: method {earlier._method} cannot take in rows; update one of {', '.join(CONTINUED)}, "
            "or label the rows with `dclust predict`"
        )
    if earlier._columns.as_directions:
        raise InputError(
            f"{run}: a cosine model cannot take in rows; fit again, or label them with `dclust predict`"
        )
    return earlier
