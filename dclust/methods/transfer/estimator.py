"""TransferClustering."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from dclust.base.estimator import Estimator
from dclust.base.model import FitResult
from dclust.base.parameters import MISSING, NOT_NEGATIVE, SEED, Rule, one_of, seed_of, whole
from dclust.data.encoding import Columns, FitInput
from dclust.data.geometry import Geometry
from dclust.data.scaling import standardised
from dclust.data.survey import survey
from dclust.engine.progress import watcher
from dclust.engine.reduction import Plan
from dclust.errors import DclustWarning, InputError
from dclust.methods.transfer.fitting import Problem, exact
from dclust.methods.transfer.model import TransferModel
from dclust.methods.transfer.scalable import scalable
from dclust.methods.transfer.sphere import CATEGORY_VALUES, Sphere
from dclust.methods.transfer.tendencies import CRITERIA, REFERENCE_ROWS

SAMPLE_ROWS = 20_000
SAMPLE_VALUES = 2**23  # wide rows make a smaller sample


class TransferClustering(Estimator[TransferModel]):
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

    model_class = TransferModel

    scale = "zscore"  # part of the method, and no parameter
    parameter_rules: ClassVar[dict[str, Rule]] = {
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

    def plan(self, data: FitInput) -> Plan[FitResult[TransferModel]]:
        table, columns, seed = data.table, data.columns, seed_of(self.random_state)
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
        model = TransferModel.of(
            columns, solution.predictor, algorithm=algorithm, objective=objective, n_iter=solution.n_iter
        )
        # These labels are the fit's own. `predict` does not take a row out of its cluster, and so may differ.
        return model.fit_result(geometry, solution.label)

    def _explain_empty(self, model: TransferModel, empty: int) -> Iterator[str]:
        yield from ()  # the user did not ask for this number of clusters

    def work_per_row(self, columns: Columns) -> int:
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
