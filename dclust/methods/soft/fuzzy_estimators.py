"""FuzzyKMeans and FuzzyKModes."""

from collections.abc import Iterator
from functools import cached_property
from numbers import Integral, Real
from typing import Any, ClassVar

from dclust.base.fields import record, stored
from dclust.base.model import required
from dclust.base.parameters import Rule
from dclust.base.prototypes import RULES, SharedFields, SoftEstimator, SoftModel
from dclust.data.dataset import Dataset
from dclust.data.encoding import Columns, all_as_categories
from dclust.data.geometry import Geometry
from dclust.data.profile import Profile
from dclust.data.scaling import Space, by_mismatch
from dclust.engine.block import Block
from dclust.engine.reduction import Plan
from dclust.engine.sampling import distinct
from dclust.errors import InputError
from dclust.methods.alternating.loop import Run
from dclust.methods.alternating.partition import Partition
from dclust.methods.alternating.search import Search
from dclust.methods.kmeans.choosing import Choice, choose, largest_count
from dclust.methods.kmeans.fitting import Fitting
from dclust.methods.kmeans.lloyd import Stop
from dclust.methods.selection.counts import CLUSTER_COUNTS, candidates
from dclust.methods.soft.fuzzy import Fuzzy, FuzzyCentres
from dclust.methods.soft.guided import GuidedSearch

MOST_FUZZINESS = 50  # beyond it, the powers of equal memberships soon underflow
MERGED = 1e-4  # of a row's mean error: centres at a smaller squared distance are one
_FUZZINESS = Rule(
    lambda value: isinstance(value, Real) and 1 < float(value) <= MOST_FUZZINESS,
    f"a number above 1 and at most {MOST_FUZZINESS} (kmeans and kmodes are the methods for 1)",
)


@record
class FuzzyModel(SoftModel):
    """The centres of fuzzy clusters."""

    fuzziness: float = stored(place="arrays")

    @cached_property
    def prototypes(self) -> FuzzyCentres:
        centres = required(self.centres)
        return FuzzyCentres(centres.points, centres.space, float(self.fuzziness))


class FuzzyKMeans(SoftEstimator[FuzzyModel, FuzzyCentres]):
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

    model_class = FuzzyModel

    _for_categories = None
    parameter_rules: ClassVar[dict[str, Rule]] = RULES | {
        "n_clusters": CLUSTER_COUNTS,
        "fuzziness": _FUZZINESS,
    }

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

    def _counts(self) -> tuple[int, int]:
        return (candidates(self.n_clusters) or [1])[0], largest_count(self.n_clusters)

    def _given(self, columns: Columns, n_rows: int) -> Block | Partition | None:
        given = super()._given(columns, n_rows)
        if isinstance(given, Block) and len(distinct(given)) < len(given):
            raise InputError("init has equal centres, which fuzzy clusters never part; give distinct ones")
        return given

    def _search(self, search: Search[FuzzyCentres]) -> Plan[tuple[Run[FuzzyCentres], Choice]]:
        search = GuidedSearch(**vars(search))
        if isinstance(self.n_clusters, Integral):
            return (yield from super()._search(search))
        fitting = Fitting(search.method.geometry, search.sample, Stop(1, 0), search.seed)
        fit, choice = yield from choose(fitting, self.n_clusters, "auto", "auto", 1)
        return (yield from search.best_of(self.n_init, len(fit.nearest.centres), self.init)), choice

    def _explain_empty(self, model: FuzzyModel, empty: int) -> Iterator[str]:
        yield (
            f"{empty:,} of the {model.n_clusters_:,} clusters are empty, being nearest to no row; "
            "ask for fewer clusters"
        )

    def _model_of(self, run: Run[FuzzyCentres], shared: SharedFields) -> FuzzyModel:
        return FuzzyModel(**shared, fuzziness=run.model.fuzziness)

    def warnings_about(self, model: FuzzyModel, geometry: Geometry) -> Iterator[str]:
        yield from super().warnings_about(model, geometry)
        mean_cost = required(model.objective_) / geometry.profile.weight
        if merged := _count_merged(model.prototypes, MERGED * mean_cost):
            yield (
                f"{merged:,} of the {model.n_clusters_:,} centres have merged with another; lower fuzziness "
                "towards 1, or ask for fewer clusters"
            )


class FuzzyKModes(FuzzyKMeans):
    """Huang and Ng's fuzzy k-modes: the distance counts the columns that differ, and a centre holds the
    categories of the greatest mass. Every column is read as categories, numbers too.

    It stops when no centre changes. The rest is as for `FuzzyKMeans`.
    """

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

    def encode_columns(self, dataset: Dataset) -> tuple[Columns, int]:
        return all_as_categories(super().encode_columns(dataset)[0], dataset._table)

    def _space(self, profile: Profile) -> Space:
        return by_mismatch(profile, "none", 1)


def _count_merged(model: FuzzyCentres, limit: float) -> int:
    """The centres that lie within a squared distance of an earlier one."""
    points, factors = model.points, model.space.point_factors
    return sum(
        bool((((points[:k] - points[k]) * factors) ** 2).sum(axis=1).min() <= limit)
        for k in range(1, len(points))
    )
