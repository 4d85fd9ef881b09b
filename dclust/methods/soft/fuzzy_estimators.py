"""FuzzyKMeans and FuzzyKModes."""

import warnings
from numbers import Integral, Real
from typing import Any, ClassVar

from dclust.data.centres import Centres
from dclust.data.dataset import Dataset
from dclust.data.geometry import Geometry
from dclust.data.profile import Profile
from dclust.data.scaling import Space, by_mismatch
from dclust.engine.block import Array, Block
from dclust.engine.reduction import Plan
from dclust.engine.sampling import distinct
from dclust.errors import DclustWarning, InputError
from dclust.methods.alternating.estimator import RULES, shaped
from dclust.methods.alternating.loop import Run
from dclust.methods.alternating.method import Method
from dclust.methods.alternating.partition import Partition
from dclust.methods.alternating.search import Search
from dclust.methods.columns import Columns, all_as_categories
from dclust.methods.kmeans.choosing import choose, largest_count
from dclust.methods.kmeans.fitting import Fitting
from dclust.methods.kmeans.lloyd import Stop
from dclust.methods.parameters import Rule
from dclust.methods.selection.counts import CLUSTER_COUNTS, candidates
from dclust.methods.soft.fuzzy import Fuzzy, FuzzyCentres
from dclust.methods.soft.guided import GuidedSearch
from dclust.methods.soft.model import SoftClusterer

MOST_FUZZINESS = 50  # beyond it, the powers of equal memberships soon underflow
MERGED = 1e-4  # of a row's mean error: centres at a smaller squared distance are one
_FUZZINESS = Rule(
    lambda value: isinstance(value, Real) and 1 < float(value) <= MOST_FUZZINESS,
    f"a number above 1 and at most {MOST_FUZZINESS} (kmeans and kmodes are the methods for 1)",
)


class FuzzyKMeans(SoftClusterer[FuzzyCentres]):
    """Fuzzy K-Means (fuzzy c-means): each row belongs to every cluster, the more the nearer it is.

    Parameters
    ----------
    n_clusters : int, range, text such as "2:20", or "auto"
        From a range it takes the K that `KMeans` chooses.
    fuzziness : float above 1
        The power of the memberships in the objective. Near 1 the clusters are those of K-Means.
    init : as for `KMeans`, or a label for each row
        Given centres must differ, since equal ones never part.
    n_init : int
        Restarts, on the sample.
    max_iter, tol, random_state, scale, missing : as for `KMeans`

    Attributes
    ----------
    memberships_ : Dask array, rows x clusters
    labels_ : the cluster of the largest membership, which is the nearest
    objective_ : float
        The weighted sum of membership^fuzziness x squared distance. `transform` gives these distances.
    converged_ : bool
    cluster_centers_, inertia_, cluster_sizes_, selection_, n_clusters_, n_iter_, n_passes_ : as for `KMeans`
    """

    _method = "fuzzy"
    _for_categories = None
    _rules: ClassVar[dict[str, Rule]] = RULES | {"n_clusters": CLUSTER_COUNTS, "fuzziness": _FUZZINESS}

    def __init__(
        self,
        n_clusters: Any = 8,
        *,
        fuzziness: float = 2.0,
        init: Any = "auto",
        n_init: int = 1,
        max_iter: int = 300,
        tol: float = 1e-8,
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
    ) -> None:
        self.n_clusters = n_clusters
        self.fuzziness = fuzziness
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.scale = scale
        self.missing = missing

    def _method_on(self, geometry: Geometry, columns: Columns) -> Fuzzy:
        return Fuzzy(geometry, self.tol, float(self.fuzziness))

    def _model_from(self, centres: Centres, arrays: dict[str, Array]) -> FuzzyCentres:
        return FuzzyCentres(centres.points, centres.space, float(shaped(arrays, "fuzziness")))

    def _counts(self) -> tuple[int, int]:
        return (candidates(self.n_clusters) or [1])[0], largest_count(self.n_clusters)

    def _given(self, columns: Columns, n_rows: int) -> Block | Partition | None:
        given = super()._given(columns, n_rows)
        if isinstance(given, Block) and len(distinct(given)) < len(given):
            raise InputError("init has equal centres, which fuzzy clusters never part; give distinct ones")
        return given

    def _search(self, search: Search[FuzzyCentres]) -> Plan[tuple[Run[FuzzyCentres], dict[str, Any]]]:
        search = GuidedSearch(**vars(search))
        if isinstance(self.n_clusters, Integral):
            return (yield from super()._search(search))
        fitting = Fitting(search.method.geometry, search.sample, Stop(1, 0), search.seed)
        fit, choice = yield from choose(fitting, self.n_clusters, "auto", "auto", 1)
        return (yield from search.best_of(self.n_init, len(fit.nearest.centres), self.init)), choice

    def _results(
        self, method: Method[FuzzyCentres], run: Run[FuzzyCentres], objective: float
    ) -> dict[str, Any]:
        geometry, count = method.geometry, len(run.model)
        if merged := _count_merged(run.model, MERGED * objective / geometry.profile.weight):
            warnings.warn(
                f"{merged:,} of the {count:,} centres have merged with another; lower fuzziness towards 1, "
                "or ask for fewer clusters",
                DclustWarning,
                stacklevel=2,
            )
        return super()._results(method, run, objective)

    def _explain_empty(self, empty: int, count: int) -> str:
        return (
            f"{empty:,} of the {count:,} clusters are empty, being nearest to no row; ask for fewer clusters"
        )


class FuzzyKModes(FuzzyKMeans):
    """Huang and Ng's fuzzy k-modes: the distance counts the columns that differ, and a centre holds the
    categories of the greatest mass. Every column is read as categories, numbers too.

    It stops when no centre changes. The rest is as for `FuzzyKMeans`.
    """

    _method = "fuzzy-kmodes"
    _modal = True
    tol = 0.0

    def __init__(
        self,
        n_clusters: Any = 8,
        *,
        fuzziness: float = 2.0,
        init: Any = "auto",
        n_init: int = 1,
        max_iter: int = 300,
        random_state: Any = 0,
        missing: str = "partial",
    ) -> None:
        self.n_clusters = n_clusters
        self.fuzziness = fuzziness
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.random_state = random_state
        self.missing = missing

    def _read_columns(self, dataset: Dataset) -> tuple[Columns, int]:
        return all_as_categories(super()._read_columns(dataset)[0], dataset._table)

    def _space(self, profile: Profile) -> Space:
        return by_mismatch(profile, "none", 1)


def _count_merged(model: FuzzyCentres, limit: float) -> int:
    """The centres that lie within a squared distance of an earlier one."""
    points, factors = model.points, model.space.point_factors
    return sum(
        bool((((points[:k] - points[k]) * factors) ** 2).sum(axis=1).min() <= limit)
        for k in range(1, len(points))
    )
