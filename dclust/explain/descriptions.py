"""These public functions describe clusters by conditions: a rule for each, and a decision tree for all.

The searches are in `rules.py` and `tree.py`. This module checks the parameters, and holds the results that
users see.
"""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from dclust.errors import InputError
from dclust.explain.profile import ClusterStatistics
from dclust.explain.rules import MAX_TERMS, RuleSearch
from dclust.explain.tables import MAX_CELLS, LabeledData, all_clusters, check_choice, check_whole
from dclust.explain.tree import CRITERIA, Branch, LeafCounts, default_depth
from dclust.io.inputs import DataLike
from dclust.io.labels.open import LabelsLike
from dclust.metrics.internal import Scorer

if TYPE_CHECKING:
    import pandas as pd

_MAX_ROUNDS, _MAX_DEPTH = 5, 64


@dataclass(frozen=True)
class Rule:
    """This is one cluster's rule. Its size and errors are counted on all rows, by weight."""

    text: str
    size: float  # the cluster's size
    precision: float  # the fraction of the rows meeting the rule that are in the cluster
    coverage: float  # the fraction of the cluster that meets the rule
    false_positives: float
    false_negatives: float


class Rules(Mapping[Any, Rule]):
    """This maps each cluster's label to its rule. It prints as a table."""

    def __init__(self, rules: dict[Any, Rule]) -> None:
        self._rules = rules

    def __getitem__(self, cluster: Any) -> Rule:
        return self._rules[cluster]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._rules)

    def __len__(self) -> int:
        return len(self._rules)

    def to_frame(self) -> "pd.DataFrame":
        """Return the rules as a frame with a row for each cluster."""
        import pandas as pd

        return pd.DataFrame(map(asdict, self.values()), pd.Index(list(self), name="cluster"))

    def __repr__(self) -> str:
        lines = [("cluster", "size", "precision", "coverage", "rule")] + [
            (str(cluster), _amount(rule.size), _percent(rule.precision), _percent(rule.coverage), rule.text)
            for cluster, rule in self.items()
        ]
        widths = [max(len(line[at]) for line in lines) for at in range(4)]
        return "\n".join("  ".join([*map(str.rjust, line, widths), line[-1]]) for line in lines)


def cluster_rules(
    X: DataLike,
    labels: LabelsLike,
    *,
    max_terms: int = 3,
    tighten: bool = True,
    rounds: int = 0,
    sample_weight: ArrayLike | None = None,
    sample_size: int | None = None,
    random_state: int = 0,
) -> Rules:
    """Find a short rule that picks out each cluster.

    A rule is searched on a sample. Its figures are then counted on all rows, for the text exactly as it is
    printed.

    Parameters
    ----------
    X : array-like, dataframe, Dataset or path
        The rows, in any form that an estimator takes.
    labels : array-like of shape (n_samples,) or path
        Each row's cluster: a vector, a file or a run folder. Rows labeled -1, or missing, are left out.
    max_terms : int, default=3
        The most conditions in a rule, up to 16.
    tighten : bool, default=True
        Whether to trade a little coverage for precision. If False, the rule is that of Mirkin's APPCOD alone,
        whose intervals span the cluster's sampled rows.
    rounds : int, default=0
        The rounds of arithmetic, up to 5. Each lets a rule use sums, differences, products and ratios of the
        features that the round before kept.
    sample_weight : array-like of shape (n_samples,), default=None
        The weight of each row, which counts as its number of repeats.
    sample_size : int, default=None
        The number of rows in the sample. By default it is 16,384, or more for many clusters and fewer for
        very wide data.
    random_state : int, default=0
        The seed of the sample.

    Returns
    -------
    Rules
        A mapping from each cluster's label to its rule, which has `text`, `size`, `precision`, `coverage`,
        `false_positives` and `false_negatives`. It prints as a table, and `to_frame()` returns that table.

    Notes
    -----
    A missing value fails a condition, unless that ends in "or missing". In float32 data the bounds are
    compared as float32, as NumPy does.

    APPCOD tries the cluster's range in each feature, starting with the one whose mean differs most from that
    of all rows, relative to the feature's range. It keeps a condition that lowers the false positives, and
    then drops those that have become needless. Tightening goes on from there, or from an empty rule if that
    does better. It replaces each condition in turn by the interval, or the set of up to four categories, that
    most raises the harmonic mean of precision and coverage. A condition must add 0.005 to that mean, and
    rounding the bounds may cost 0.003 of it. On wide data each step tries eight numeric and eight categorical
    columns, and a round of arithmetic combines the kept features with 16 columns.

    The sample is drawn by weight, and has 32 rows for each cluster if that is more than 16,384. Past 2^21
    values it shrinks, for example to 2,674 rows of 784 columns. It is topped up to between 8 and 50 rows of
    each cluster. Smaller data are searched whole.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 6.3.

    Examples
    --------
    >>> import pandas as pd
    >>> from dclust import metrics
    >>> X = pd.DataFrame({"age": [20, 22, 27, 58, 60, 65], "spend": [9, 10, 14, 12, 13, 20]})
    >>> metrics.cluster_rules(X, [0, 0, 0, 1, 1, 1])
    cluster  size  precision  coverage  rule
          0     3       100%      100%  age <= 40
          1     3       100%      100%  age >= 40
    """
    search = RuleSearch(
        check_whole("max_terms", max_terms, 1, MAX_TERMS),
        check_whole("rounds", rounds, 0, _MAX_ROUNDS),
        bool(tighten),
    )
    data = LabeledData.of(X, labels, sample_weight, Scorer(seed=random_state, sample_size=sample_size))
    statistics, rules = data.count(
        lambda statistics: statistics.rule_counts(all_clusters(statistics), search), sampled=True
    )
    found = zip(data.clusters(statistics), statistics.partition.clusters.sizes.tolist(), rules, strict=True)
    return Rules({name: Rule(rule.text(data.names), size, **rule.figures()) for name, size, rule in found})


@dataclass(frozen=True, repr=False, eq=False)
class DecisionTree:
    """This is a node of a decision tree, with all nodes below it. It prints as an outline.

    Its figures are counted on all rows, by weight.
    """

    condition: str | None  # the condition that leads here, or None at the root
    children: tuple["DecisionTree", ...]  # two, or none
    counts: dict[Any, float]  # the rows here of each cluster that has any
    cluster: Any  # the cluster with the most rows here
    enriched: Any  # the cluster that is most over-represented here
    size: float
    share: float  # the size as a fraction of all rows
    precision: float  # the fraction of this node's rows that are in `cluster`
    coverage: float  # the fraction of `cluster` that is in this node
    quetelet: float  # the Quetelet index of `enriched`
    accuracy: float  # the fraction of its rows that reach a leaf of their own cluster

    def to_frame(self) -> "pd.DataFrame":
        """Return a frame with a row for each leaf, and all the conditions that lead to it."""
        import pandas as pd

        names = ("cluster", "size", "share", "precision", "coverage", "enriched", "quetelet")
        return pd.DataFrame(
            {name: getattr(node, name) for name in names} | {"conditions": " and ".join(path)}
            for path, node in _walk(self)
            if not node.children
        )

    def __repr__(self) -> str:
        lines = [f"{_percent(self.accuracy)} of {_rows(self.size)} reach a leaf of their own cluster"]
        for path, node in _walk(self):
            if path or not node.children:
                lines.append(
                    "|   " * (len(path) - 1) + (path[-1] if path else "every row") + _leaf_text(node)
                )
        return "\n".join(lines)


def _walk(node: DecisionTree, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], DecisionTree]]:
    """Yield each node with the conditions that lead to it, parents first."""
    yield path, node
    for child in node.children:
        yield from _walk(child, (*path, str(child.condition)))


def _leaf_text(node: DecisionTree) -> str:
    """Return what the outline says after a node's condition, which is nothing unless it is a leaf."""
    if node.children:
        return ""
    rare = f"; {node.enriched} is {node.quetelet + 1:.1f} times as common as overall"
    largest = f"  ->  {node.cluster} ({_percent(node.precision)} of {_rows(node.size)}"
    return f"{largest}{rare * (node.enriched != node.cluster and node.share < 1)})"


def decision_tree(
    X: DataLike,
    labels: LabelsLike,
    *,
    max_depth: int | None = None,
    criterion: str = "auto",
    sample_weight: ArrayLike | None = None,
    sample_size: int | None = None,
    random_state: int = 0,
) -> DecisionTree:
    """Find a decision tree that tells all clusters apart.

    The tree is grown on a sample. Its figures are then counted on all rows, for the conditions exactly as
    they are printed.

    Parameters
    ----------
    X : array-like, dataframe, Dataset or path
        The rows, in any form that an estimator takes.
    labels : array-like of shape (n_samples,) or path
        Each row's cluster: a vector, a file or a run folder. Rows labeled -1, or missing, are left out.
    max_depth : int, default=None
        The most conditions on the way to a leaf, up to 64. By default it is 4, or more if there are over
        eight clusters.
    criterion : {"auto", "gini", "chi_squared", "entropy"}, default="auto"
        How a split is judged. "chi_squared" favors small clusters, and "entropy" keeps the tree balanced.
        "auto" is "gini" for up to five clusters, and otherwise "entropy".
    sample_weight : array-like of shape (n_samples,), default=None
        The weight of each row, which counts as its number of repeats.
    sample_size : int, default=None
        The number of rows in the sample. By default it is 16,384, or more for many clusters and fewer for
        very wide data.
    random_state : int, default=0
        The seed of the sample.

    Returns
    -------
    DecisionTree
        The root, which prints as an outline. Each node has `condition`, `children`, `counts`, `size`,
        `share`, `accuracy`, its largest `cluster` with `precision` and `coverage`, and its most `enriched`
        cluster with its `quetelet` index. `to_frame()` lists the leaves.

    Notes
    -----
    A split is a bound on a number, or one category against the rest. Missing values go to the better side. A
    leaf holds at least 0.1% of the rows, or a tenth of an average cluster if that is less. Among equal splits
    the first numeric column wins, with its lowest bound. For K clusters, past eight, the default depth is
    ``ceil(log2(K)) + 1``. The sample is that of `cluster_rules`.

    A node's `enriched` cluster is the one that is most over-represented in it, which reveals rare clusters.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 6.3.

    Examples
    --------
    >>> import pandas as pd
    >>> from dclust import metrics
    >>> X = pd.DataFrame({"age": [20, 22, 27, 58, 60, 65], "spend": [9, 10, 14, 12, 13, 20]})
    >>> metrics.decision_tree(X, [0, 0, 0, 1, 1, 1])
    100% of 6 rows reach a leaf of their own cluster
    age <= 27  ->  0 (100% of 3 rows)
    age > 27  ->  1 (100% of 3 rows)
    """
    check_choice("criterion", criterion, CRITERIA)
    depth = None if max_depth is None else check_whole("max_depth", max_depth, 1, _MAX_DEPTH)
    data = LabeledData.of(X, labels, sample_weight, Scorer(seed=random_state, sample_size=sample_size))

    def counting(statistics: ClusterStatistics) -> LeafCounts:
        count = len(statistics.partition)
        tree_depth = depth or default_depth(count)
        if count * min(2 ** (tree_depth + 1), 2 * len(statistics.examples.labels)) > MAX_CELLS:
            raise InputError(
                f"a tree of depth {tree_depth} for {count:,} clusters is too large; lower max_depth"
            )
        return statistics.leaf_counts(tree_depth, criterion)

    statistics, root = data.count(counting, sampled=True)
    clusters = data.clusters(statistics)

    def node(branch: Branch) -> DecisionTree:
        return DecisionTree(
            branch.condition.text(data.names) if branch.condition else None,
            tuple(map(node, branch.children)),
            {clusters[k]: float(branch.weights[k]) for k in branch.weights.nonzero()[0].tolist()},
            clusters[branch.cluster],
            clusters[branch.enriched],
            **branch.figures(root.weights),
            accuracy=branch.accuracy,
        )

    return node(root)


def _percent(fraction: float) -> str:
    """Format a fraction as a percentage, which is never rounded up to 100%."""
    return "100%" if fraction == 1 else f"{min(fraction, 0.999):.1%}"


def _rows(weight: float) -> str:
    return "1 row" if weight == 1 else f"{_amount(weight)} rows"


def _amount(weight: float) -> str:
    return f"{weight:,.0f}" if weight >= 1000 else f"{weight:.4g}"
