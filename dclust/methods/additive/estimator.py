"""AdditiveClustering."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from dclust.data.dataset import Dataset
from dclust.data.matrices.matrix import Matrix
from dclust.engine.block import Array, Block
from dclust.engine.per_row import RowFunction
from dclust.engine.progress import watcher
from dclust.engine.reduction import Result
from dclust.methods.additive.extraction import extracted, refitted
from dclust.methods.additive.sections import model_section
from dclust.methods.base import Finale, Found
from dclust.methods.matrices import Partition
from dclust.methods.parameters import NOT_NEGATIVE, SWITCH, Rule, one_of
from dclust.methods.similarity.addrem import SOME_SEEDS, memberships, tries_every_seed
from dclust.methods.similarity.affinities import OnSimilarities, Similarities, most_similar
from dclust.methods.similarity.criteria import uniform
from dclust.methods.similarity.graph import Graph
from dclust.methods.similarity.items import Compared
from dclust.methods.similarity.width import Pilot
from dclust.methods.soft.model import FittedRows
from dclust.methods.storage import Saved
from dclust.report.sections import Section
from dclust.report.wording import percent

MOST_FOUND = 1000  # clusters, if no number is given
USUAL_CONTRIBUTION = 0.01
_SHARE = Rule(lambda value: NOT_NEGATIVE.allows(value) and value <= 1, "a number from 0 to 1")


class AdditiveClustering(OnSimilarities):
    """Clusters that may overlap, each of which adds its intensity to the similarity of its members.

    Parameters
    ----------
    n_clusters : int or None
        The most clusters. There are fewer if no further one has a positive intensity.
    disjoint : bool
        Whether a cluster's members are taken out, so that no later one holds them.
    refit : bool
        Whether the intensities and the threshold are fitted again at the end, all at once.
    min_contribution : float or "auto"
        The least part of the similarities' scatter that a cluster after the first must explain. "auto" is
        0 if `n_clusters` is given; else 0.01, beyond as many clusters as the pilot for `gamma` found.
    threshold : float or None
        The similarity that all pairs have in the model. None is the mean, and 0 after Lapin.
    affinity, metric, gamma, lapin, n_micro_clusters, random_state, scale, missing
        As for `SimilarityClustering`.
    algorithm : "auto", "exact" or "scalable"
        The same for features; a matrix is always taken as it is. Every row is a seed up to 500 rows, or
        under "exact" up to 2,000.

    Attributes
    ----------
    memberships_ : bool array, rows x clusters
        NumPy for input in memory, else a Dask array.
    labels_ : int32 array
        The first cluster that holds the row. A row of features that is in none gets the cluster that is most
        similar to it on average; an entity of a matrix gets -1.
    intensities_, contributions_ : array
        Of each cluster. A contribution is a part of the sum of squared similarities, before any refit.
    explained_ : float
        The part of that sum which the whole model explains, with its threshold.
    threshold_, gamma_, algorithm_, n_micro_clusters_, n_clusters_, n_passes_, n_features_in_
    cluster_sizes_, cluster_centers_, inertia_ : of the partition that the labels make
    """

    _method = "additive"
    _rules: ClassVar[dict[str, Rule]] = OnSimilarities._rules | {
        "disjoint": SWITCH,
        "refit": SWITCH,
        "min_contribution": _SHARE | one_of("auto"),
    }

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        disjoint: bool = False,
        refit: bool = False,
        min_contribution: float | str = "auto",
        threshold: float | None = None,
        affinity: str = "rbf",
        metric: str = "euclidean",
        gamma: float | None = None,
        lapin: bool = False,
        algorithm: str = "auto",
        n_micro_clusters: int | str = "auto",
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
    ) -> None:
        self.n_clusters = n_clusters
        self.disjoint = disjoint
        self.refit = refit
        self.min_contribution = min_contribution
        self.threshold = threshold
        self.affinity = affinity
        self.metric = metric
        self.gamma = gamma
        self.lapin = lapin
        self.algorithm = algorithm
        self.n_micro_clusters = n_micro_clusters
        self.random_state = random_state
        self.scale = scale
        self.missing = missing

    def predict_memberships(self, X: Any) -> Any:
        """Rows x clusters: whether each holds the row. NumPy for input in memory, else a Dask array."""
        table = self._table_of(X)
        return self._per_row(table, _Memberships(self._nearest, self._held), np.bool_, self.n_clusters_)

    @property
    def memberships_(self) -> Any:
        if self._entities:
            return self._held.toarray()
        if (table := getattr(self, "_fitted_rows", FittedRows()).table) is None:
            raise AttributeError("memberships_ come with a fit and are not saved; call predict_memberships")
        return self._per_row(table, _Memberships(self._nearest, self._held), np.bool_, self.n_clusters_)

    def _fit(self, dataset: Dataset, finale: Finale[Result]) -> Result:
        wanted = super()._fit(dataset, finale)
        self._fitted_rows = FittedRows(self._columns.read(dataset._table))
        return wanted

    def _gamma_from(self, tried: Pilot) -> float:
        """Members must be more alike than the modularity asks: with its width, only cores would be found."""
        return tried.gamma / 2

    def _cluster_items(self, items: Compared, similarities: Similarities, results: dict[str, Any]) -> Found:
        graph, clusters, own = self._solve(similarities)
        held, labels = memberships(clusters, len(graph)), _first_holders(clusters, len(graph))
        if len(outside := np.flatnonzero(labels < 0)):
            # Only those clusters that are some row's label.
            used = np.unique(labels[labels >= 0])
            labels[outside] = used[
                most_similar(graph.links[outside] / graph.sizes, graph.sizes, held[:, used])
            ]
        clusters = [np.sort(items.order[members]) for members in clusters]
        found = items.found(labels, len(clusters), results | own, lambda *_: None, **_arrays(clusters))
        return found._replace(
            per_row={"memberships": _Memberships(items.items.item_of, held[items.positions])}
        )

    def _cluster_matrix(self, matrix: Matrix) -> Partition:
        watcher().begin("Searching the similarities", None)
        _, clusters, results = self._solve(self._similarities_of(matrix))
        clusters = [np.flatnonzero(matrix.weights)[members] for members in clusters]
        results |= {"gamma_": None, "algorithm_": "exact", "n_micro_clusters_": 0}
        held = memberships(clusters, len(matrix)).astype(bool).toarray()
        labels = _first_holders(clusters, len(matrix))
        return Partition(labels, results, _arrays(clusters), {"memberships": held}, len(clusters))

    def _solve(self, similarities: Similarities) -> tuple[Graph, list[Array], dict[str, Any]]:
        graph = uniform(similarities.values, similarities.weights, self._threshold, similarities.is_own)
        most = self.n_clusters or MOST_FOUND
        if self.min_contribution == "auto":
            fewest, least = self.n_clusters or similarities.suggested or 1, USUAL_CONTRIBUTION
        else:
            fewest, least = 1, float(self.min_contribution)
        every_seed = tries_every_seed(graph, self.algorithm)
        model = extracted(graph, range(fewest, most + 1), least, bool(self.disjoint), every_seed)
        model = refitted(graph, model) if self.refit else model
        holders, weight = memberships(model.clusters, len(graph)).sum(axis=1), graph.sizes.sum()
        none, several = (percent(graph.sizes[rows].sum() / weight) for rows in (holders == 0, holders > 1))
        findings = [
            f"The additive model explains {percent(model.explained)} of the similarities' scatter; {several} "
            f"of the rows are in several clusters, and {none} in none."
        ]
        if holders.max() > 1:
            findings.append("A row's label is its first cluster, so one inside earlier ones shows as empty.")
        if not every_seed:
            findings.append(f"Each cluster is the best from {SOME_SEEDS} seeds and a few communities.")
        results = {
            "threshold_": float(model.background),
            "explained_": float(model.explained),
            "intensities_": model.intensities.tolist(),
            "contributions_": model.contributions.tolist(),
            "member_weights": [float(graph.sizes[members].sum()) for members in model.clusters],
            "findings": findings,
        }
        return graph, model.clusters, results

    def _adopt(self, state: Saved) -> None:
        super()._adopt(state)
        self._adopt_model(state, len(state.arrays["item_clusters"]))

    def _adopt_matrix(self, state: Saved) -> None:
        self._adopt_model(state, len(self.labels_))

    def _adopt_model(self, state: Saved, n_entities: int) -> None:
        members, counts = state.arrays["members"], state.arrays["member_counts"]
        is_whole = len(counts) == self.n_clusters_ and counts.min() > 0 and counts.sum() == len(members)
        if not is_whole or members.min() < 0 or members.max() >= n_entities:
            raise ValueError("its members are not those of its clusters")
        self._held = memberships(np.split(members, counts.cumsum()[:-1]), n_entities).astype(bool)
        results = state.description["results"]
        self.intensities_, self.contributions_ = (
            np.array(results["intensities_"]),
            np.array(results["contributions_"]),
        )

    def _sections(self) -> list[Section]:
        names = self._entities.names if self._entities else None
        return [*model_section(self._state.description["results"], self._held, names), *super()._sections()]


@dataclass(frozen=True)
class _Memberships:
    """A row has those of its nearest item."""

    item_of: RowFunction
    held: sparse.csr_array  # items x clusters

    @property
    def width(self) -> int:
        return int(self.held.shape[1])

    def __call__(self, block: Block) -> Array:
        flags = np.vstack([self.held.astype(bool).toarray(), np.zeros(self.width, bool)])
        return np.asarray(flags[self.item_of(block)])  # a row with no values has item -1, the last


def _first_holders(clusters: list[Array], count: int) -> Array:
    labels = np.full(count, -1, np.int32)
    for number, members in reversed(list(enumerate(clusters))):
        labels[members] = number
    return labels


def _arrays(clusters: list[Array]) -> dict[str, Array]:
    return {"members": np.concatenate(clusters), "member_counts": np.array([*map(len, clusters)])}
