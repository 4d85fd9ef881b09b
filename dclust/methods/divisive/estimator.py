"""DivisiveClustering."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from dclust.data.matrices import matrix as matrices
from dclust.engine.job import Job
from dclust.engine.per_row import RowFunction
from dclust.engine.progress import watcher
from dclust.engine.reduction import Plan
from dclust.engine.table import Table
from dclust.errors import DclustWarning, InputError
from dclust.methods.base import Found
from dclust.methods.columns import Columns
from dclust.methods.divisive.conditions import Conditions
from dclust.methods.divisive.diana import MOST_ITEMS, diana
from dclust.methods.divisive.growth import LEAF_RULES, Stop, grow
from dclust.methods.divisive.planes import Plane, Planes
from dclust.methods.divisive.pool import Pool
from dclust.methods.divisive.sample import rows_of
from dclust.methods.divisive.sections import rules_section, splits_section
from dclust.methods.divisive.separation import without_copies
from dclust.methods.divisive.sizes import rows_to_draw
from dclust.methods.divisive.splitters import BY_DENSITY, SPLITTERS, splitter_named
from dclust.methods.divisive.summing import figures_of
from dclust.methods.divisive.two_means import STARTS, TwoMeans
from dclust.methods.hierarchy.estimator import found_tree
from dclust.methods.hierarchy.leaves import Remembered
from dclust.methods.hierarchy.matrix_items import matrix_items
from dclust.methods.hierarchy.measured import MeasuredTree
from dclust.methods.matrices import Partition
from dclust.methods.micro.sizes import Limits, point_width
from dclust.methods.parameters import NOT_NEGATIVE, Rule, one_of, refuse_too_few_rows, seed_of, whole
from dclust.methods.storage import Saved
from dclust.metrics.interpretation.names import Names
from dclust.report.sections import Section
from dclust.report.wording import counted

DIANA_ROWS = Limits(auto=MOST_ITEMS, exact=MOST_ITEMS)

_SHARE = Rule(lambda value: NOT_NEGATIVE.allows(value) and value <= 1, "a share from 0 to 1") | one_of(None)
_STOP_RULES = ("max_leaf_scatter", "explained", "min_gain")
# Parameters that only some splitters heed.
_FOR_DIANA = ("metric", "n_micro_clusters")
_FOR_KMEANS = ("init", "n_init", "max_iter", "tol")
_FOR_LEAST_SQUARES = ("leaf_rule", *_STOP_RULES, "min_size", "n_leaves", "sample_size")


class DivisiveClustering(MeasuredTree):
    """A tree of clusters, grown from the top by dividing one cluster at a time.

    Parameters
    ----------
    n_clusters : int or None
        With None, a stop rule decides. Otherwise whichever comes first does.
    splitter : str
        "kmeans" is bisecting K-Means. "separation" grows a part from the farthest row. "sign", "projection",
        "rq" and "density" cut across the principal direction, and "random_density" across a random one.
        "conceptual" asks about one column, and gives `rules_`. "diana" works on dissimilarities.
    leaf_rule : "auto", "sse", "gain" or "size"
        Divide the leaf of the greatest scatter, of the best split, or of the greatest weight. "auto" is
        "gain" for conceptual splits, else "sse".
    max_leaf_scatter, explained, min_gain : float or None
        Stop rules, as shares of the total scatter: a leaf that holds no more is final; the splits have
        explained so much; a leaf whose split would explain less is final.
    min_size : float
        A leaf is final if its split would leave less weight on one side.
    n_leaves : int or None
        Grow the tree beyond `n_clusters`, so that `cut` can give up to so many.
    init : "principal", "anomalous", "farthest" or "random"
        The start of "kmeans": the "rq" cut, the two largest anomalous patterns, or two rows.
    n_init, max_iter, tol
        Of each split by "kmeans". Starts after the first are random.
    metric, p, column_weights, asymmetric
        For "diana": as for `KMedoids`, or "precomputed" for a matrix of dissimilarities.
    algorithm : "auto", "exact" or "scalable"
        "exact" holds all rows in memory. "scalable" grows the tree on a sample, or for "diana" on
        micro-clusters, and then labels every row.
    sample_size, n_micro_clusters : int or "auto"
    random_state, scale, missing : as for `KMeans`

    Attributes
    ----------
    linkage_ : array
        The tree in scipy's form. A height is the scatter within the node, or for "diana" its diameter.
    split_gains_ : array
        The scatter of all rows that each split explains, in the order in which they were made.
    column_gains_ : array, splits x columns
        Each column's part of that.
    rules_ : list of str
        For "conceptual": the conditions that define each cluster, in the input's names and units.
    divisive_coefficient_ : float
        For "diana", which has no gains.
    n_iter_ : int
        For "kmeans": the most iterations that a split took.
    algorithm_, sample_size_, n_micro_clusters_
        What the tree was grown on.
    labels_, cluster_centers_, cluster_sizes_, inertia_, n_clusters_, n_leaves_, leaf_labels_, n_passes_
    """

    _method = "divisive"
    _rules: ClassVar[dict[str, Rule]] = MeasuredTree._rules | {
        "n_clusters": whole(1) | one_of(None),
        "splitter": one_of(*SPLITTERS, "diana"),
        "leaf_rule": one_of("auto", *LEAF_RULES),
        **dict.fromkeys(_STOP_RULES, _SHARE),
        "min_size": NOT_NEGATIVE,
        "n_leaves": whole(1) | one_of(None),
        "init": one_of(*STARTS),
        "n_init": whole(1),
        "max_iter": whole(1),
        "tol": NOT_NEGATIVE,
        "sample_size": whole(2) | one_of("auto"),
    }

    def __init__(
        self,
        n_clusters: int | None = 8,
        *,
        splitter: str = "kmeans",
        leaf_rule: str = "auto",
        max_leaf_scatter: float | None = None,
        explained: float | None = None,
        min_gain: float | None = None,
        min_size: float = 0,
        n_leaves: int | None = None,
        init: str = "principal",
        n_init: int = 1,
        max_iter: int = 300,
        tol: float = 1e-4,
        metric: str = "euclidean",
        p: float = 2,
        column_weights: Mapping[Any, float] | None = None,
        asymmetric: list[Any] | str | None = None,
        algorithm: str = "auto",
        sample_size: int | str = "auto",
        n_micro_clusters: int | str = "auto",
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
    ) -> None:
        self.n_clusters = n_clusters
        self.splitter = splitter
        self.leaf_rule = leaf_rule
        self.max_leaf_scatter = max_leaf_scatter
        self.explained = explained
        self.min_gain = min_gain
        self.min_size = min_size
        self.n_leaves = n_leaves
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.metric = metric
        self.p = p
        self.column_weights = column_weights
        self.asymmetric = asymmetric
        self.algorithm = algorithm
        self.sample_size = sample_size
        self.n_micro_clusters = n_micro_clusters
        self.random_state = random_state
        self.scale = scale
        self.missing = missing

    def _check(self) -> None:
        super()._check()
        is_diana, usual = self.splitter == "diana", DivisiveClustering()
        unheeded = {
            "splitter 'diana'": () if is_diana else _FOR_DIANA,
            "splitter 'kmeans'": () if self.splitter == "kmeans" else _FOR_KMEANS,
            "the other splitters": _FOR_LEAST_SQUARES if is_diana else (),
        }
        for owner, names in unheeded.items():
            for name in (name for name in names if getattr(self, name) != getattr(usual, name)):
                raise InputError(
                    f"{name} is {getattr(self, name)!r}, which is only for {owner}, and splitter is "
                    f"{self.splitter!r}; change splitter, or leave out {name}"
                )
        if self.n_clusters is None and not (self._has_stop_rule or self.n_leaves):
            others = "" if is_diana else f", or one of {', '.join(_STOP_RULES)}"
            raise InputError(f"n_clusters is None, so nothing would stop the splits; give a number{others}")
        if self.n_leaves and self.n_leaves < (self.n_clusters or 1):
            raise InputError(f"n_leaves is {self.n_leaves:,}, below n_clusters; give more, or leave it out")
        if self.algorithm == "scalable" and self.metric == "precomputed":
            raise InputError("algorithm is 'scalable', but a matrix is taken whole; leave out algorithm")

    @property
    def _has_stop_rule(self) -> bool:
        return self.splitter in BY_DENSITY or any(getattr(self, name) is not None for name in _STOP_RULES)

    def _work_per_row(self, columns: Columns) -> int:
        return (1024 if self.splitter == "diana" else 8) * (len(columns.schema.columns) + 8)

    def _sample_rows(self, table: Table, columns: Columns) -> int | None:
        n_leaves, width = self.n_leaves or self.n_clusters, point_width(columns)
        is_separation = self.splitter == "separation"
        return rows_to_draw(self.algorithm, self.sample_size, n_leaves, table, width, is_separation)

    def _held_bytes(self, table: Table, columns: Columns) -> int:
        if self.splitter == "diana":
            return 9 * (self._micro_count(table, columns, DIANA_ROWS) or table.n_rows) ** 2
        return 24 * (self._sample_rows(table, columns) or table.n_rows) * point_width(columns)

    def _find(self, job: Job, columns: Columns) -> Plan[Found]:
        return (self._by_diana if self.splitter == "diana" else self._by_least_squares)(job.table, columns)

    def _by_least_squares(self, table: Table, columns: Columns) -> Plan[Found]:
        refuse_too_few_rows(table, self.n_clusters or 1)
        seed, n_leaves = seed_of(self.random_state), self.n_leaves or self.n_clusters
        is_separation, names = self.splitter == "separation", Names.of_reading(columns)
        size = self._sample_rows(table, columns)
        geometry, rows = yield from rows_of(table, columns.category_counts, self.scale, size, seed)

        watcher().begin("Dividing clusters", None)
        two_means = TwoMeans(self.init, int(self.n_init), int(self.max_iter), self.tol, seed)
        splitter = splitter_named(self.splitter, two_means, names.in_input_order)
        usual_rule = "gain" if self.splitter == "conceptual" else "sse"
        stop = Stop(n_leaves, self.max_leaf_scatter or 0, self.explained, self.min_gain or 0, self.min_size)
        grown = grow(
            Pool(geometry, without_copies(rows) if is_separation else rows),
            splitter,
            usual_rule if self.leaf_rule == "auto" else self.leaf_rule,
            stop,
        )
        results = _told(len(rows), geometry.profile.n_counted)
        count = self._count_among(len(grown.means), is_sampled=results["algorithm_"] == "scalable")
        del rows

        leaf_of = Remembered(grown.routing)
        leaves, totals, tree, gains = yield from figures_of(geometry, leaf_of, grown)
        arrays = grown.routing.arrays | {"column_gains": gains[:, names.in_input_order]}
        results |= {"is_conceptual": isinstance(grown.routing, Conditions)}
        if self.splitter == "kmeans":
            results["n_iter_"] = max((cut.n_iter for cut in grown.cuts if isinstance(cut, Plane)), default=0)
        return found_tree(geometry, leaf_of, leaves, tree, count, results, totals, **arrays)

    def _count_among(self, n_leaves: int, is_sampled: bool) -> int:
        if self.n_clusters and n_leaves < self.n_clusters and not self._has_stop_rule:
            causes = f"a leaf's {'sampled ' * is_sampled}rows are equal"
            causes += ", or a side would be under min_size" * bool(self.min_size)
            warnings.warn(
                f"the tree has {counted(n_leaves, 'cluster')}, not {self.n_clusters:,}: no split is made "
                f"where {causes}; ask for fewer clusters",
                DclustWarning,
                stacklevel=2,
            )
        return min(int(self.n_clusters or n_leaves), n_leaves)

    def _by_diana(self, table: Table, columns: Columns) -> Plan[Found]:
        items = yield from self._items(table, columns, DIANA_ROWS)
        watcher().begin("Dividing clusters", None)
        tree, coefficient = diana(items.condensed(), items.weights, items.results["algorithm_"] == "exact")
        results = _with_coefficient(coefficient, items.results["findings"])
        return (yield from items.found(tree, int(self.n_clusters), results))

    def _matrix_limits(self) -> matrices.Limits:
        return matrices.Limits(MOST_ITEMS, sparse=0)

    def _cluster_matrix(self, matrix: matrices.Matrix) -> Partition:
        items = matrix_items(matrix)
        tree, coefficient = diana(items.condensed(), items.weights)
        return items.partition(tree, int(self.n_clusters), _with_coefficient(coefficient, []))

    def _adopt(self, state: Saved) -> None:
        super()._adopt(state)
        if self._is_diana:
            return
        kind = Conditions if state.description["results"]["is_conceptual"] else Planes
        self._routing = routing = kind.of_saved(self._centres.space, state.arrays, self.n_leaves_)
        self.column_gains_ = state.arrays["column_gains"]
        self.split_gains_ = self.column_gains_.sum(axis=1)
        if isinstance(routing, Conditions):
            texts = routing.texts(Names.of_reading(self._columns), self.n_clusters_)
            self.rules_ = [texts[leaf] for leaf in np.argsort(self.leaf_clusters_[: len(texts)])]

    def _leaf_labeller(self) -> RowFunction:
        return super()._leaf_labeller() if self._is_diana else self._routing

    def _check_cut(self, n_clusters: int) -> None:
        if hasattr(self, "split_gains_") and whole(self.n_leaves_ + 1).allows(n_clusters):
            raise InputError(
                f"n_clusters is {n_clusters:,}, but the tree was grown to {self.n_leaves_:,}; ask for fewer "
                f"clusters, or fit again with n_leaves={n_clusters}"
            )
        super()._check_cut(n_clusters)

    @property
    def _is_diana(self) -> bool:
        """Of the fit, whatever the parameters have become since."""
        return "divisive_coefficient_" in self._state.description["results"]

    @property
    def _height_name(self) -> str:
        return "the diameter of its cluster" if self._is_diana else "the scatter within its cluster"

    def _sections(self) -> Sequence[Section]:
        own = [rules_section(self.rules_, self.cluster_sizes_)] if hasattr(self, "rules_") else []
        if not self._is_diana and self.n_clusters_ > 1:
            gains = self.column_gains_[: self.n_clusters_ - 1]
            own.append(splits_section(self._tree, self.leaf_sizes_, gains, self._columns.schema.columns))
        return [*super()._sections(), *own]


def _told(n_used: int, n_rows: int) -> dict[str, Any]:
    finding = (
        f"The tree was grown on a sample of {counted(n_used, 'row')}. Every row then went down it, and "
        "sizes, centres and heights are those of all."
    )
    algorithm, findings = ("scalable", [finding]) if n_used < n_rows else ("exact", [])
    return {"algorithm_": algorithm, "sample_size_": n_used, "findings": findings}


def _with_coefficient(coefficient: float, findings: list[str]) -> dict[str, Any]:
    finding = f"The divisive coefficient is {coefficient:.3f}."
    return {"divisive_coefficient_": coefficient, "findings": [*findings, finding]}
