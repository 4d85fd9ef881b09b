"""TransferClustering."""

import math
import warnings
from typing import Any, ClassVar, Self

import numpy as np

from dclust.data.geometry import Geometry
from dclust.data.inputs import as_dataset
from dclust.data.scaling import Space, standardised
from dclust.data.survey import survey
from dclust.engine.block import Array
from dclust.engine.job import Job
from dclust.engine.per_row import Gather, RowFunction, labels_of, lazily
from dclust.engine.progress import watcher
from dclust.engine.reduction import Plan
from dclust.errors import DclustWarning, InputError
from dclust.methods.base import Clusterer, Found
from dclust.methods.columns import Columns
from dclust.methods.parameters import MISSING, NOT_NEGATIVE, SEED, Rule, one_of, seed_of, whole
from dclust.methods.storage import Saved
from dclust.methods.transfer.fitting import Problem, Solution, exact
from dclust.methods.transfer.means import Means
from dclust.methods.transfer.saving import as_saved, predictor_of
from dclust.methods.transfer.scalable import scalable
from dclust.methods.transfer.sphere import CATEGORY_VALUES, Sphere
from dclust.methods.transfer.tendencies import CRITERIA, REFERENCE_ROWS

SAMPLE_ROWS = 20_000
SAMPLE_VALUES = 2**23  # wide rows make a smaller sample


class TransferClustering(Clusterer):
    """Ah-Pine's clustering by central tendencies, which finds the number of clusters itself.

    Columns are z-scored and rows compared by their cosine. Two rows belong together as far as their cosine
    exceeds a mean of the non-negative ones.

    Parameters
    ----------
    criterion : "J+", "B+" or "E+"
        That mean: of the two rows' own cosines, the same less the overall one, or the overall one.
    algorithm : "auto", "exact" or "scalable"
        "exact" is the paper's: quadratic in time, with all rows in memory. "scalable" is linear and out of
        core. "auto" is exact if the rows are no more than `sample_size`.
    max_clusters : int
        Reaching it gives a warning.
    sample_size : int or "auto"
        The rows that the scalable algorithm starts from. "auto" is 20,000, or fewer if they are very wide.
    max_iter : int
        The most sweeps or passes over all rows.
    tol : float
        The scalable algorithm stops when a pass changes the objective by at most this part of it.
    random_state : int, NumPy generator or None
        The exact algorithm has no use for it.
    missing : "partial" or "refuse"
        Whether a gap adds nothing to a row's cosines, or is an error.

    Attributes
    ----------
    labels_ : int32 array
        0 for the heaviest cluster, and -1 for a row with no values. NumPy for input in memory, else lazy.
    objective_ : float
        The criterion's value. The scalable algorithm estimates the means in it.
    algorithm_ : "exact" or "scalable"
    cluster_centers_ : array, clusters x columns
        The means, in the input's units, with the commonest category of a categorical column.
    inertia_ : float
        The weighted sum of squared z-scored distances to them.
    cluster_sizes_, n_clusters_, n_iter_, n_passes_, n_features_in_, feature_names_in_
    """

    _method = "transfer"
    scale = "zscore"  # part of the method, and no parameter
    _rules: ClassVar[dict[str, Rule]] = {
        "criterion": one_of(*CRITERIA),
        "algorithm": one_of("auto", "exact", "scalable"),
        "max_clusters": whole(1),
        "sample_size": whole(1) | one_of("auto"),
        "max_iter": whole(1),
        "tol": NOT_NEGATIVE,
        "random_state": SEED,
        "missing": MISSING,
    }

    def __init__(
        self,
        criterion: str = "J+",
        *,
        algorithm: str = "auto",
        max_clusters: int = 1000,
        sample_size: int | str = "auto",
        max_iter: int = 10,
        tol: float = 1e-4,
        random_state: Any = 0,
        missing: str = "partial",
    ) -> None:
        self.criterion = criterion
        self.algorithm = algorithm
        self.max_clusters = max_clusters
        self.sample_size = sample_size
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.missing = missing

    def fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """Cluster a NumPy, Dask or Zarr array, a pandas or Dask frame, or a Dataset. `y` is ignored."""
        self._check()
        self.labels_ = self._fit(as_dataset(X, sample_weight, self), _partition)
        return self

    def _find(self, job: Job, columns: Columns) -> Plan[Found]:
        table, seed = job.table, seed_of(self.random_state)
        usual = _usual_sample_size(columns)
        size = usual if self.sample_size == "auto" else int(self.sample_size)
        drawn = table.n_rows if self.algorithm == "exact" else min(max(size, usual), table.n_rows)
        profile, pool = yield from survey(table, columns.category_counts, drawn, seed)
        geometry = Geometry(standardised(profile, "zscore"), profile, modal=False)
        sphere = _checked(Sphere.of(geometry), profile.n_counted, table.form.place)
        cap = min(int(self.max_clusters), np.iinfo(np.int32).max)
        problem = Problem(sphere, self.criterion, profile.weight, cap, int(self.max_iter))
        is_exact = self.algorithm == "exact" or (self.algorithm == "auto" and profile.n_counted <= size)
        watcher().begin("Transferring rows" if is_exact else "Searching a sample", None)
        solution = (
            exact(problem, pool) if is_exact else (yield from scalable(problem, pool, size, self.tol, seed))
        )
        if solution.capped:
            warnings.warn(
                f"the number of clusters reached max_clusters ({cap:,}), so rows that fit none may have "
                "joined one; raise max_clusters, or drop columns that are only noise",
                DclustWarning,
                stacklevel=2,
            )
        algorithm = "exact" if is_exact else "scalable"
        objective = math.ldexp(solution.objective, 2 * problem.exponent)
        results = {
            "algorithm_": algorithm,
            "objective_": objective,
            "n_iter_": solution.n_iter,
            "findings": [
                f"The {algorithm} algorithm brought the criterion {self.criterion} to {objective:.6g}."
            ],
        }
        means = Means(geometry, int(solution.predictor.numbers.max()) + 1)
        return Found(solution.label, means.count, geometry, _conclusion(solution, means, results))

    def _adopt(self, state: Saved) -> None:
        self._predictor = predictor_of(state, self._columns)
        self.cluster_centers_ = self._columns.rows_of(state.arrays["points"], self._predictor.sphere.space)
        self.cluster_sizes_ = state.arrays["sizes"]
        self.n_clusters_ = len(self.cluster_sizes_)

    def _labeller(self) -> RowFunction:
        return self._predictor

    def _points(self) -> tuple[Space, Array]:
        return self._predictor.sphere.space, self._state.arrays["points"]

    def _work_per_row(self, columns: Columns) -> int:
        return 256 * (len(columns.schema.columns) + 8)


def _usual_sample_size(columns: Columns) -> int:
    values = len(columns.numeric) + CATEGORY_VALUES * len(columns.category_counts)
    return min(SAMPLE_ROWS, max(SAMPLE_VALUES // values, REFERENCE_ROWS))


def _checked(sphere: Sphere, n_rows: int, place: str) -> Sphere:
    if not sphere.space.point_factors.any():
        why = " (there is only 1 sample)" if n_rows == 1 else ""
        raise InputError(
            f"{place}: every column is constant{why}, so no row has a direction; give rows that differ"
        )
    return sphere


def _conclusion(solution: Solution, means: Means, results: dict[str, Any]) -> Plan[Saved]:
    points, sizes, inertia = yield means
    description, arrays = as_saved(solution.predictor)
    return Saved(
        description | {"results": results | {"inertia_": inertia}},
        arrays | {"points": points, "sizes": sizes},
    )


def _partition(job: Job, found: Found) -> Plan[Any]:
    """The labels of the fit itself: `predict` does not take a row out of its cluster, and so may differ."""
    return (yield Gather(labels_of)) if job.table.in_memory else lazily(job.table, found.label, np.int32)
