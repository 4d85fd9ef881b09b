"""These public functions describe clusters by conditions: a rule for each, and a decision tree for all."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from dclust.errors import InputError
from dclust.explain.profile import ClusterStatistics
from dclust.explain.rules import MAX_TERMS, RuleSearch
from dclust.explain.tables import MAX_CELLS, Question, all_clusters, check_choice, check_whole
from dclust.explain.tree import CRITERIA, Branch, LeafCounts, usual_depth
from dclust.metrics.internal import Scorer

if TYPE_CHECKING:
    import pandas as pd

_MAX_ROUNDS, _DEEPEST = 5, 64


@dataclass(frozen=True)
class Rule:
    """Sizes and errors are counts of all rows, by weight."""

    text: str
    size: float  # of the cluster
    precision: float  # the share of the rows meeting it that are in the cluster
    coverage: float  # the share of the cluster that meets it
    false_positives: float
    false_negatives: float


class Rules(Mapping[Any, Rule]):
    """Each cluster's rule, by its label. It prints as a table."""

    def __init__(self, rules: dict[Any, Rule]) -> None:
        self._rules = rules

    def __getitem__(self, cluster: Any) -> Rule:
        return self._rules[cluster]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._rules)

    def __len__(self) -> int:
        return len(self._rules)

    def to_frame(self) -> "pd.DataFrame":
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
    X: Any,
    labels: Any,
    *,
    max_terms: int = 3,
    tighten: bool = True,
    rounds: int = 0,
    sample_weight: Any = None,
    sample_size: int | None = None,
    random_state: int = 0,
) -> Rules:
    """A short rule for each cluster. It is searched on a sample, and counted on all rows as it is printed.

    Without `tighten` it is Mirkin's APPCOD alone, whose intervals span the cluster. Each of the `rounds` lets
    it use sums, differences, products and ratios of the features that the round before kept.
    """
    search = RuleSearch(
        check_whole("max_terms", max_terms, 1, MAX_TERMS),
        check_whole("rounds", rounds, 0, _MAX_ROUNDS),
        bool(tighten),
    )
    question = Question.of(X, labels, sample_weight, Scorer(seed=random_state, sample_size=sample_size))
    statistics, rules = question.count(
        lambda statistics: statistics.rule_counts(all_clusters(statistics), search), sampled=True
    )
    found = zip(
        question.clusters(statistics), statistics.partition.clusters.sizes.tolist(), rules, strict=True
    )
    return Rules(
        {name: Rule(rule.text(question.names), size, **rule.figures()) for name, size, rule in found}
    )


@dataclass(frozen=True, repr=False, eq=False)
class DecisionTree:
    """A node, with all below it. It prints as an outline. Figures are of all rows, by weight."""

    condition: str | None  # that leads here; None at the root
    children: tuple["DecisionTree", ...]  # two, or none
    counts: dict[Any, float]  # of the clusters that have rows here
    cluster: Any  # the largest of them
    enriched: Any  # the most over-represented
    size: float
    share: float  # of all rows
    precision: float  # the share of `cluster` in this node
    coverage: float  # the share of this node in `cluster`
    quetelet: float  # the index of `enriched`
    accuracy: float  # the share of its rows that reach a leaf of their own cluster

    def to_frame(self) -> "pd.DataFrame":
        """A row for each leaf, with all the conditions that lead to it."""
        import pandas as pd

        names = ("cluster", "size", "share", "precision", "coverage", "enriched", "quetelet")
        return pd.DataFrame(
            {name: getattr(node, name) for name in names} | {"conditions": " and ".join(path)}
            for path, node in self._walk(())
            if not node.children
        )

    def __repr__(self) -> str:
        lines = [f"{_percent(self.accuracy)} of {_rows(self.size)} reach a leaf of their own cluster"]
        for path, node in self._walk(()):
            if path or not node.children:
                lines.append("|   " * (len(path) - 1) + (path[-1] if path else "every row") + node._verdict())
        return "\n".join(lines)

    def _verdict(self) -> str:
        if self.children:
            return ""
        rare = f"; {self.enriched} is {self.quetelet + 1:.1f} times as common as overall"
        verdict = f"  ->  {self.cluster} ({_percent(self.precision)} of {_rows(self.size)}"
        return f"{verdict}{rare * (self.enriched != self.cluster and self.share < 1)})"

    def _walk(self, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], "DecisionTree"]]:
        yield path, self
        for child in self.children:
            yield from child._walk((*path, str(child.condition)))


def decision_tree(
    X: Any,
    labels: Any,
    *,
    max_depth: int | None = None,
    criterion: str = "auto",
    sample_weight: Any = None,
    sample_size: int | None = None,
    random_state: int = 0,
) -> DecisionTree:
    """A tree that tells all clusters apart. It is grown on a sample, and counted on all rows as printed.

    `max_depth` is by default 4, or more if the clusters need it. `criterion` is "gini", "chi_squared", which
    favors small clusters, or "entropy"; "auto" is the first for up to five clusters, and else the last.
    """
    check_choice("criterion", criterion, CRITERIA)
    depth = None if max_depth is None else check_whole("max_depth", max_depth, 1, _DEEPEST)
    question = Question.of(X, labels, sample_weight, Scorer(seed=random_state, sample_size=sample_size))

    def counting(statistics: ClusterStatistics) -> LeafCounts:
        count = len(statistics.partition)
        own_depth = depth or usual_depth(count)
        if count * min(2 ** (own_depth + 1), 2 * len(statistics.examples.labels)) > MAX_CELLS:
            raise InputError(
                f"a tree of depth {own_depth} for {count:,} clusters is too large; lower max_depth"
            )
        return statistics.leaf_counts(own_depth, criterion)

    statistics, root = question.count(counting, sampled=True)
    clusters = question.clusters(statistics)

    def node(branch: Branch) -> DecisionTree:
        return DecisionTree(
            branch.condition.text(question.names) if branch.condition else None,
            tuple(map(node, branch.children)),
            {clusters[k]: float(branch.weights[k]) for k in branch.weights.nonzero()[0].tolist()},
            clusters[branch.cluster],
            clusters[branch.enriched],
            **branch.figures(root.weights),
            accuracy=branch.accuracy,
        )

    return node(root)


def _percent(share: float) -> str:
    """Only all is 100%."""
    return "100%" if share == 1 else f"{min(share, 0.999):.1%}"


def _rows(weight: float) -> str:
    return "1 row" if weight == 1 else f"{_amount(weight)} rows"


def _amount(weight: float) -> str:
    return f"{weight:,.0f}" if weight >= 1000 else f"{weight:.4g}"
