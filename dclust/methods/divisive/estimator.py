"""DivisiveClustering grows a tree from the top, by least squares or by Kaufman and Rousseeuw's DIANA.

The least-squares splitters work on rows of features, and are in `growth.py` and `splitters.py`. DIANA works
on the dissimilarities of a summary, and is here.
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dclust.algorithms.micro_clusters import RowLimits
from dclust.algorithms.summary import CachedLabels, RowSummary
from dclust.algorithms.trees import MergeTree
from dclust.base.estimator import MemoryNeeds
from dclust.base.model import FitResult, required
from dclust.base.parameters import (
    FRACTION,
    NOT_NEGATIVE,
    Constraint,
    one_of,
    refuse_too_few_rows,
    seed_of,
    whole,
)
from dclust.base.storage import record, stored
from dclust.base.trees import TreeEstimator, TreeModel
from dclust.data import matrix
from dclust.engine.block import Array, Table, frozen
from dclust.engine.per_row import RowFunction
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Plan
from dclust.errors import DclustWarning, InputError
from dclust.explain.terms import FeatureNames
from dclust.io.column_encoding import ColumnEncoding, FitInput
from dclust.kernels.splinters import measure_members, splinter
from dclust.methods.divisive.growth import (
    LEAF_RULES,
    GrowthLimits,
    LeafPool,
    Routing,
    copy_weight,
    figures_of,
    grow,
    next_leaf,
    rows_of,
    rows_to_draw,
)
from dclust.methods.divisive.splitters import (
    BY_DENSITY,
    SPLITTERS,
    STARTS,
    ConditionSplits,
    Plane,
    PlaneSplits,
    TwoMeans,
    splitter_named,
    without_copies,
)
from dclust.wording import counted

MAX_DIANA_SIZE = 5000  # the most representatives that DIANA takes

DIANA_ROWS = RowLimits(auto=MAX_DIANA_SIZE, exact=MAX_DIANA_SIZE)

_STOP_RULES = ("max_leaf_scatter", "explained", "min_gain")
# Parameters that only some splitters heed.
_FOR_DIANA = ("metric", "n_micro_clusters")
_FOR_KMEANS = ("init", "n_init", "max_iter", "tol")
_FOR_LEAST_SQUARES = ("leaf_rule", *_STOP_RULES, "min_size", "n_leaves", "sample_size")


class DianaResult(NamedTuple):
    """The tree that DIANA grows, and its divisive coefficient."""

    tree: MergeTree  # over the representatives, with diameters as heights
    coefficient: float


def diana(condensed: Array, weights: Array, are_rows: bool = True) -> DianaResult:
    """Run DIANA: the widest cluster sheds a splinter group, until every representative is alone.

    `are_rows` says that a representative with a whole weight stands for that many equal rows, and is not a
    summary of different ones.
    """
    count, copy = len(weights), copy_weight(weights)
    matrix = frozen(condensed, np.float64), count
    diameters, firsts = np.full(count, -1.0), np.zeros(count, np.int64)
    clusters: dict[int, tuple[Array, Array]] = {}

    def enter(number: int, members: Array) -> None:
        diameters[number] = -1
        if len(members) > 1:
            clusters[number] = members, (sums := np.zeros(len(members)))
            diameters[number] = measure_members(*matrix, members, weights[members], sums)
            firsts[number] = members[0]

    enter(0, np.arange(count))
    pairs, heights, last_diameters = [], [], np.zeros(count)
    for new in range(1, count):
        widest = next_leaf(diameters[:new], firsts[:new])
        (members, sums), diameter = clusters.pop(widest), diameters[widest]
        has_left = np.zeros(len(members), bool)
        splinter(*matrix, members, weights[members], copy, diameter, sums, np.zeros(len(members)), has_left)
        enter(widest, rest := members[~has_left])
        enter(new, gone := members[has_left])
        pairs.append((rest[0], gone[0]))
        heights.append(diameter)
        last_diameters[members] = diameter

    if are_rows:
        last_diameters[weights > copy] = 0  # a row's copies are the last cluster that holds it
    whole = max(heights, default=0)
    coefficient = 1 - (last_diameters * weights).sum() / weights.sum() / whole if whole else 0
    return DianaResult(MergeTree.of_merges(pairs[::-1], heights[::-1]), float(coefficient))


@record
class DivisiveModel(TreeModel):
    """A tree that was grown by dividing clusters: by DIANA, or by rules that any row can follow."""

    divisive_coefficient_: float | None = None  # only for DIANA; the other fields are for the other splitters
    sample_size_: int | None = None
    is_conceptual: bool | None = None
    split_leaves: Array | None = None  # the leaf that each split divides
    split_rules: Array | None = None
    column_gains_: Array | None = stored("column_gains", default=None)

    @property
    def is_diana(self) -> bool:
        """Whether DIANA grew the tree, which then has no rules for rows to follow."""
        return self.divisive_coefficient_ is not None

    @property
    def height_name(self) -> str:
        return "the diameter of its cluster" if self.is_diana else "the scatter within its cluster"

    @property
    def split_gains_(self) -> Array | None:
        return None if self.is_diana else required(self.column_gains_).sum(axis=1)

    @property
    def rules_(self) -> list[str] | None:
        if self.is_diana or not isinstance(routing := self._routing, ConditionSplits):
            return None
        texts = routing.texts(FeatureNames.of_reader(self.columns), self.n_clusters_)
        return [texts[leaf] for leaf in np.argsort(self.leaf_clusters_[: len(texts)])]

    def leaf_predictor(self) -> RowFunction:
        return super().leaf_predictor() if self.is_diana else self._routing

    @cached_property
    def _routing(self) -> Routing:
        kind = ConditionSplits if required(self.is_conceptual) else PlaneSplits
        divided, rules = required(self.split_leaves), required(self.split_rules)
        return kind.of_saved(required(self.centers).scaling, divided, rules, self.n_leaves_)


class DivisiveClustering(TreeEstimator[DivisiveModel]):
    """Grow a tree of clusters from the top, by dividing one cluster at a time.

    The default is bisecting K-Means. With conceptual splits, each cluster is defined by a short rule.

    Parameters
    ----------
    n_clusters : int or None, default=8
        The number of clusters. With None a stop rule decides, and otherwise whichever is reached first.
    splitter : str, default="kmeans"
        How a cluster is divided. "kmeans" runs 2-Means. "separation" grows one side from the farthest row.
        "sign", "projection", "rq" and "density" cut across the principal direction: at the mean, where most
        scatter is explained along it or in all columns, or where the density is lowest. "random_density"
        tries random directions. "conceptual" sets a condition on one column, and gives `rules_`. "diana"
        works on dissimilarities.
    leaf_rule : {"auto", "sse", "gain", "size"}, default="auto"
        Which leaf is divided next: that with the greatest scatter, the best split or the greatest weight.
        "auto" is "gain" for conceptual splits, and otherwise "sse".
    max_leaf_scatter : float, default=None
        A stop rule: a leaf that holds at most this fraction of the total scatter is not divided.
    explained : float, default=None
        A stop rule: the growth ends when the splits have explained this fraction of the total scatter.
    min_gain : float, default=None
        A stop rule: a leaf is not divided if that would explain less than this fraction of the scatter.
    min_size : float, default=0
        A leaf is not divided if one side would have less than this weight.
    n_leaves : int, default=None
        Grow the tree to this many leaves, beyond `n_clusters`, so that `cut` can give more clusters.
    init : {"principal", "anomalous", "farthest", "random"}, default="principal"
        The start of each 2-Means: the "rq" cut, the two largest anomalous patterns, the two rows that are
        farthest apart, or two random rows.
    n_init : int, default=1
        The number of starts of each 2-Means. Those after the first are random.
    max_iter : int, default=300
        The most iterations of each 2-Means.
    tol : float, default=1e-4
        A 2-Means ends when its centers' squared shift is below this multiple of the leaf's mean variance.
    metric : str, default="euclidean"
        For "diana": one of the metrics of `KMedoids`, or "precomputed" for a matrix of dissimilarities.
    p : float, default=2
        The power of the metric "minkowski".
    column_weights : dict, default=None
        For "gower" and "hamming": the weights of some columns, by name or position. The others have 1.
    asymmetric : list or str, default=None
        For "gower" and "hamming": the two-valued columns that are left out of a pair in which both are 0.
    algorithm : {"auto", "exact", "scalable"}, default="auto"
        "exact" holds all rows in memory. "scalable" grows the tree on a sample, or for "diana" on
        micro-clusters, and then labels every row. "auto" is exact for small tables.
    sample_size : int or "auto", default="auto"
        The number of rows in that sample. "auto" depends on the columns and on the number of leaves.
    n_micro_clusters : int or "auto", default="auto"
        For "diana": the number of micro-clusters. "auto" is 1,000, or 20 for each cluster if that is more.
    random_state : int, numpy.random.Generator or None, default=0
        The seed of all random choices, such as the rows of a sample.
    scale : {"none", "zscore", "range"}, default="none"
        How the columns are standardized before rows are compared.
    missing : {"partial", "refuse"}, default="partial"
        Whether a row with missing values is clustered by the values that it has, or is an error.
    prepare : str, transformer or list of these, default=None
        Transforms of the columns, which are fitted first and applied to new rows too: "auto", specs such as
        "log:spend" and "pca:8", or those of `dclust.transforms`. `cluster_centers_` and any given centers
        stay in the input's columns and units.

    Attributes
    ----------
    labels_ : array of shape (n_samples,)
        The cluster of each row, or -1 for a row with no values.
    linkage_ : ndarray of shape (n_leaves - 1, 4)
        The tree in scipy's form. A node's height is the scatter within it, or for "diana" its diameter.
    split_gains_ : ndarray of shape (n_leaves - 1,)
        The scatter of all rows that each split explains, in the order of the splits. Not set for "diana".
    column_gains_ : ndarray of shape (n_leaves - 1, n_features)
        Each column's part of each gain. Not set for "diana".
    rules_ : list of str
        For "conceptual": the conditions that define each cluster, in the input's names and units.
    divisive_coefficient_ : float
        For "diana": 1 less the rows' mean diameter of their last cluster, as a fraction of that of all rows.
    n_iter_ : int
        For "kmeans": the most iterations that any split took.
    sample_size_ : int
        The number of rows that the tree was grown on. Not set for "diana".
    n_leaves_ : int
        The number of leaves of the tree.
    leaf_rows_ : ndarray of shape (n_leaves,)
        The first row of each leaf.
    leaf_sizes_ : ndarray of shape (n_leaves,)
        The number of rows in each leaf.
    leaf_clusters_ : ndarray of shape (n_leaves,)
        The cluster of each leaf.
    leaf_labels_ : array of shape (n_samples,)
        The leaf of each row.
    metric_ : str
        "precomputed" after a fit on a matrix, and otherwise not set.
    n_clusters_ : int
        The number of clusters.
    cluster_sizes_ : ndarray of shape (n_clusters,)
        The number of rows that have each label.
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The mean of each cluster, in the input's units. Only set after a fit on features.
    inertia_ : float
        The sum of the rows' squared Euclidean distances to those means. Only set after a fit on features.
    algorithm_ : {"exact", "scalable"}
        The algorithm that was used.
    n_micro_clusters_ : int
        For "diana": the number of micro-clusters, or 0 if it ran on the rows themselves.
    n_passes_ : int
        The number of passes that the fit made over the input.
    preparation_ : list of str
        What the transforms did and why, a sentence each. It is set only with `prepare`.
    n_features_in_ : int
        The number of columns of the input.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of the columns, if the input has them.
    entity_names_ : ndarray of shape (n_samples,)
        The names of the entities of a precomputed matrix, if it has them.

    Notes
    -----
    **Splits.** All splitters but "diana" seek the split that explains most scatter. Beyond 1,024 rows, the
    "rq" cut that starts 2-Means is sought among 256 bins. "density" needs 1% of the cluster on each side, and
    a minimum of at most 0.8 of both sides' peaks; a cluster with no such minimum is final. "random_density"
    tries as many directions as there are columns, and a cluster is final if a third of them show no minimum.
    A condition is ``x <= a``, midway between two values, or ``x = category``, and its gain counts all
    columns. DIANA divides the cluster of the greatest diameter, and always grows the whole tree, so it takes
    no stop rule.

    A parameter that the splitter cannot use is refused. Ties go to the first row, then the first column, then
    the lowest threshold. Clusters are numbered by their first rows, so shuffled rows give other numbers.

    **New rows and missing values.** At a plane, a missing value stands at the mean of the cluster that is
    divided. At a condition, missing values go to the side where they explain more, and the rule says "or
    missing". If the column had none in the fit, they go to the heavier side. Under "diana", a new row joins
    the nearest row or micro-cluster of the fit.

    **Large tables.** "auto" is exact up to 32,768 rows, or 256 for each cluster, and up to fewer beyond 128
    columns. "exact" takes 1,048,576 rows or 2^24 values. For "separation" these limits are about 9,000 rows
    of 16 columns, and 20,000 rows. For "diana" both are 5,000, also for a matrix. Far and heavy rows are
    likelier to be in the sample, and count for less. The stop rules judge by the sample, but the sizes,
    centers, gains and heights are those of all rows. On micro-clusters, DIANA's diameters and coefficient are
    those of their centers.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", chapter 4.
    .. [2] L. Kaufman and P. Rousseeuw, "Finding Groups in Data", on DIANA.

    Examples
    --------
    >>> import pandas as pd
    >>> from dclust import DivisiveClustering
    >>> X = pd.DataFrame({"age": [20, 22, 24, 56, 58, 60], "visits": [1, 2, 1, 2, 1, 2]})
    >>> model = DivisiveClustering(2, splitter="conceptual").fit(X)
    >>> model.labels_.tolist()
    [0, 0, 0, 1, 1, 1]
    >>> model.rules_
    ['age <= 40', 'age > 40']
    """

    model_class = DivisiveModel

    parameter_constraints: ClassVar[dict[str, Constraint]] = TreeEstimator.parameter_constraints | {
        "n_clusters": whole(1) | one_of(None),
        "splitter": one_of(*SPLITTERS, "diana"),
        "leaf_rule": one_of("auto", *LEAF_RULES),
        **dict.fromkeys(_STOP_RULES, FRACTION | one_of(None)),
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
        prepare: Any = None,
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
        self.prepare = prepare

    def check_parameters(self) -> None:
        super().check_parameters()
        is_diana, default = self.splitter == "diana", DivisiveClustering()
        unheeded = {
            "splitter 'diana'": () if is_diana else _FOR_DIANA,
            "splitter 'kmeans'": () if self.splitter == "kmeans" else _FOR_KMEANS,
            "the other splitters": _FOR_LEAST_SQUARES if is_diana else (),
        }
        for owner, names in unheeded.items():
            for name in (name for name in names if getattr(self, name) != getattr(default, name)):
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
            raise InputError(
                "algorithm is 'scalable', which does not work with a precomputed matrix; leave out algorithm"
            )

    @property
    def _has_stop_rule(self) -> bool:
        return self.splitter in BY_DENSITY or any(getattr(self, name) is not None for name in _STOP_RULES)

    def work_per_row(self, columns: ColumnEncoding) -> int:
        return (1024 if self.splitter == "diana" else 8) * (len(columns.schema.columns) + 8)

    def _sample_rows(self, table: Table, columns: ColumnEncoding) -> int | None:
        """Return the size of the sample to grow the tree on, or None for all rows."""
        n_leaves, width = self.n_leaves or self.n_clusters, columns.point_width
        is_separation = self.splitter == "separation"
        return rows_to_draw(self.algorithm, self.sample_size, n_leaves, table, width, is_separation)

    def memory_needs(self, data: FitInput) -> MemoryNeeds:
        table, columns = data.table, data.columns
        if self.splitter == "diana":
            held = 9 * (self._summary_size(data, DIANA_ROWS) or table.n_rows) ** 2
        else:
            held = 24 * (self._sample_rows(table, columns) or table.n_rows) * columns.point_width
        return super().memory_needs(data)._replace(driver_bytes=held)

    def plan(self, data: FitInput) -> Plan[FitResult[DivisiveModel]]:
        return self._by_diana(data) if self.splitter == "diana" else self._by_least_squares(data)

    def _by_least_squares(self, data: FitInput) -> Plan[FitResult[DivisiveModel]]:
        """Grow the tree on a sample or on all rows, and then measure it on all rows."""
        table, columns = data.table, data.columns
        refuse_too_few_rows(table, self.n_clusters or 1)
        seed, n_leaves = seed_of(self.random_state), self.n_leaves or self.n_clusters
        is_separation, names = self.splitter == "separation", FeatureNames.of_reader(columns)
        size = self._sample_rows(table, columns)
        context, rows = yield from rows_of(table, columns.category_counts, self.scale, size, seed)

        current_progress().begin("Dividing clusters", None)
        two_means = TwoMeans(self.init, int(self.n_init), int(self.max_iter), self.tol, seed)
        splitter = splitter_named(self.splitter, two_means, names.in_input_order)
        default_rule = "gain" if self.splitter == "conceptual" else "sse"
        stop = GrowthLimits(
            n_leaves, self.max_leaf_scatter or 0, self.explained, self.min_gain or 0, self.min_size
        )
        grown = grow(
            LeafPool(context, without_copies(rows) if is_separation else rows),
            splitter,
            default_rule if self.leaf_rule == "auto" else self.leaf_rule,
            stop,
        )
        n_used = len(rows)
        is_sampled = n_used < context.profile.n_counted
        count = self._count_among(len(grown.means), is_sampled)
        del rows

        leaf_of = CachedLabels(grown.routing)
        leaves, totals, tree, gains = yield from figures_of(context, leaf_of, grown)
        finding = (
            f"The tree was grown on a sample of {counted(n_used, 'row')}. All rows were then assigned to "
            "its leaves, so the sizes, centers and heights are those of all rows."
        )
        n_iter = max((cut.n_iter for cut in grown.cuts if isinstance(cut, Plane)), default=0)
        model = DivisiveModel(
            columns=columns,
            n_clusters_=count,
            n_iter_=n_iter if self.splitter == "kmeans" else None,
            findings=[finding] if is_sampled else [],
            algorithm_="scalable" if is_sampled else "exact",
            tree=tree,
            sample_size_=n_used,
            is_conceptual=isinstance(grown.routing, ConditionSplits),
            split_leaves=grown.routing.divided,
            split_rules=grown.routing.rules,
            column_gains_=gains[:, names.in_input_order],
        ).with_leaves(context, leaves)
        # These figures save the pass that would otherwise measure the leaves.
        model = replace(model, within_leaves=totals.inertia, leaf_sizes_=totals.sizes)
        return model.fit_result(context, leaf_of)

    def _count_among(self, n_leaves: int, is_sampled: bool) -> int:
        """Return the number of clusters of a tree with this many leaves, and warn if it falls short."""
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

    def _by_diana(self, data: FitInput) -> Plan[FitResult[DivisiveModel]]:
        """Run DIANA on a summary of the input."""
        summary = yield from self._summarize(data, DIANA_ROWS)
        current_progress().begin("Dividing clusters", None)
        is_exact = not isinstance(summary, RowSummary) or summary.is_exact
        tree, coefficient = diana(summary.condensed(), summary.weights, is_exact)
        model = DivisiveModel(
            columns=data.columns,
            n_clusters_=int(self.n_clusters),
            findings=[f"The divisive coefficient is {coefficient:.3f}."],
            tree=tree,
            divisive_coefficient_=coefficient,
        )
        return (yield from model.tree_result(summary))

    def matrix_limits(self) -> matrix.MatrixLimits:
        return matrix.MatrixLimits(MAX_DIANA_SIZE, sparse=0)

    def _check_cut(self, n_clusters: int) -> None:
        if hasattr(self, "split_gains_") and whole(self.n_leaves_ + 1).allows(n_clusters):
            raise InputError(
                f"n_clusters is {n_clusters:,}, but the tree was grown to {self.n_leaves_:,}; ask for fewer "
                f"clusters, or fit again with n_leaves={n_clusters}"
            )
        super()._check_cut(n_clusters)
