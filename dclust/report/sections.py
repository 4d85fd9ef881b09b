"""The type of a model decides which further sections its report and its display in a notebook have.

To give a type of model its own sections, add a function that is decorated with `_DESCRIBERS.register`.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dclust.algorithms.contingency import Contingency, adjusted_rand
from dclust.base.dispatch import ByModelClass
from dclust.base.model import Model
from dclust.engine.block import Array
from dclust.report.condensed_tree import MAX_NODES, condensed_tree_layout
from dclust.report.drawings import Branches, Section, dendrogram_section, som_section
from dclust.report.features import ClusterMeans
from dclust.report.profiles import MIN_ROWS
from dclust.transforms.fitted import EARTH_RADIUS
from dclust.wording import counted, name, number, percent, series

if TYPE_CHECKING:
    from dclust.algorithms.trees import MergeTree
    from dclust.base.summaries import SummaryModel
    from dclust.base.trees import TreeModel
    from dclust.methods.additive import AdditiveModel
    from dclust.methods.consensus.agreement import Agreement
    from dclust.methods.consensus.ensemble import EnsembleModel
    from dclust.methods.consensus.estimator import ConsensusModel
    from dclust.methods.density.model import DBSCANModel, DensityModel, HDBSCANModel
    from dclust.methods.divisive.estimator import DivisiveModel
    from dclust.methods.minkowski.estimator import AdaptiveModel, MinkowskiModel
    from dclust.methods.regression import RegressionModel
    from dclust.methods.som import MapModel
    from dclust.methods.spectral.estimator import SpectralModel

MAX_TABLE_CLUSTERS, MAX_TABLE_COLUMNS = 12, 30
MAX_ADDITIVE_CLUSTERS, MAX_MEMBERS, MAX_EIGENVALUES = 30, 30, 12
MAX_LINES = 40
LEADING_COLUMNS, MIN_PART = 3, 0.1  # a split names up to so many columns, each with this fraction of its gain

_DESCRIBERS = ByModelClass[list[Section]]()


def sections_of(model: Model) -> list[Section]:
    """Return the sections for the model's class, or else for its nearest base class that has any."""
    return describe(model) if (describe := _DESCRIBERS.find(model)) else []


@_DESCRIBERS.register
def _of_summary(model: "SummaryModel") -> list[Section]:
    """Explain the micro-clusters, if the method ran on those and not on the rows."""
    if not model.ran_on_micro_clusters:
        return []
    count = model.n_micro_clusters_ or 0
    text = (
        f"K-Means first summarized the rows as {counted(count, 'micro-cluster')}: small groups of similar "
        "rows. The method clustered those, weighted by their sizes, and each row took the cluster of its "
        "nearest micro-cluster. The sizes, centers and scores on this page are still computed from all rows. "
        "For finer boundaries between clusters, raise n_micro_clusters."
    )
    return [Section("Micro-clusters", text)]


@_DESCRIBERS.register
def _of_tree(model: "TreeModel") -> list[Section]:
    """Draw the dendrogram."""
    tree, clusters = model.tree, model.leaf_clusters_
    branches = Branches(
        tree.children,
        tree.heights,
        tree.folded(np.add, model.leaf_sizes_),
        tree.folded(np.minimum, clusters),
        tree.folded(np.maximum, clusters),
        None if model.row_leaves is None else model.leaf_names(),
    )
    return [dendrogram_section(branches, model.height_name), *_of_summary(model)]


@_DESCRIBERS.register
def _of_divisive(model: "DivisiveModel") -> list[Section]:
    """Add to the dendrogram the rules that define the clusters, and what each split gained."""
    sections = _of_tree(model)
    if (rules := model.rules_) is not None:
        sections.append(_rules_section(rules, model.sizes))
    if model.column_gains_ is not None and model.n_clusters_ > 1:
        gains = model.column_gains_[: model.n_clusters_ - 1]
        sections.append(_splits_section(model.tree, model.leaf_sizes_, gains, model.columns.schema.columns))
    return sections


@_DESCRIBERS.register
def _of_spectral(model: "SpectralModel") -> list[Section]:
    """Show the normalized cut and the first eigenvalues."""
    eigenvalues = model.eigenvalues_
    which = (
        "of each split, in order" if model.splits_in_two else "of the graph's Laplacian, from the smallest"
    )
    text = (
        "The clusters are parts of a graph that links similar rows, so they may have any shape. The "
        f"normalized cut is {number(model.normalized_cut_)}. It adds up, over the clusters, the share of "
        f"each one's links that lead outside it, so lower is better. The table has the eigenvalues {which}. "
        "One near 0 stands for a cluster that is nearly disconnected from the rest. After a jump, further "
        "clusters would split rows that are well connected."
    )
    shown = eigenvalues[:MAX_EIGENVALUES].tolist()
    text += f" These are the first {MAX_EIGENVALUES}." * (len(eigenvalues) > MAX_EIGENVALUES)
    table = [
        ["clusters", *(str(count + 1) for count in range(len(shown)))],
        ["eigenvalue", *map(number, shown)],
    ]
    return [Section("The normalized cut", text, table), *_of_summary(model)]


@_DESCRIBERS.register
def _of_hdbscan(model: "HDBSCANModel") -> list[Section]:
    """Draw the condensed tree."""
    is_on_earth, nodes = model.metric == "haversine", model.condensed_tree_
    if not (layout := condensed_tree_layout(nodes, EARTH_RADIUS if is_on_earth else 1)):
        return _of_density(model)
    text = (
        "HDBSCAN links rows in dense regions that lie within some distance of each other, and then shortens "
        f"that distance, as the axis shows{' in kilometers' * is_on_earth}. Each band is a group of linked "
        "rows, and its width is their number. On the way down, a band narrows as its sparser rows drop out, "
        "and it may split. The colored bands became the clusters. The longer such a band is, the more "
        "distinct its cluster. The rows that drop out of a gray band "
        + ("were given to a cluster, since assign_noise is set." if model.assign_noise else "are the noise.")
        + f" Only the {MAX_NODES} largest of {len(nodes):,} bands are drawn." * (len(nodes) > MAX_NODES)
    )
    return [
        Section("The condensed tree", text, template="condensed_tree.html", values=layout),
        *_of_density(model),
    ]


@_DESCRIBERS.register
def _of_dbscan(model: "DBSCANModel") -> list[Section]:
    """Say what made a row a member of a cluster, or noise."""
    radius = f"{number(model.eps * EARTH_RADIUS)} km" if model.metric == "haversine" else number(model.eps)
    is_scaled = (
        model.metric != "haversine"
        and model.centers is not None
        and (model.centers.scaling.factors != 1).any()
    )
    text = (
        f"A row is a core row if at least {counted(model.min_samples, 'row')}, itself included, "
        f"lie{'s' * (model.min_samples == 1)} within a distance of {radius}"
        f"{' in the scaled columns' if is_scaled else ''}. Core rows within that distance of each other form "
        "one cluster, which also takes in the other rows that are as close to them. All other rows are "
        "noise. A larger eps gives less noise but merges clusters, and a larger min_samples gives more noise."
    )
    return [Section("How DBSCAN forms clusters", text), *_of_density(model)]


def _of_density(model: "DensityModel") -> list[Section]:
    """Explain the summary, if the method ran on one and not on the rows."""
    text = (
        f"The rows were first summarized as {counted(model.n_micro_clusters_, 'micro-cluster')}: small "
        "groups of nearby rows. The method clustered those, weighted by their sizes. Each row was then "
        "judged by itself: it took the cluster of its nearest micro-cluster, or is noise if it lies too far "
        "from that. For finer boundaries between clusters, raise n_micro_clusters."
    )
    return [Section("Micro-clusters", text)] if model.n_micro_clusters_ else []


@_DESCRIBERS.register
def _of_additive(model: "AdditiveModel") -> list[Section]:
    """List the overlapping clusters with their intensities, and their members if those have names."""
    held, names = model.holders, model.matrix.names if model.matrix else None
    shown = held[:, :MAX_ADDITIVE_CLUSTERS].astype(np.int64)
    shared = (held.T.astype(np.int64) @ shown).toarray()
    table = [["cluster", "members", "intensity", "contribution", "overlaps with"]]
    for cluster in range(shown.shape[1]):
        others = [other for other in np.flatnonzero(shared[:, cluster]).tolist() if other != cluster]
        size, intensity, contribution = (
            model.member_weights[cluster],
            float(model.intensities_[cluster]),
            float(model.contributions_[cluster]),
        )
        table.append(
            [
                str(cluster),
                number(size, 10),
                number(intensity),
                percent(contribution),
                series(others) if others else "-",
            ]
        )
    text = (
        f"Clusters may overlap. The model takes the similarity of two rows to be {number(model.threshold_)}, "
        "plus the intensity of each cluster that holds both. A cluster's contribution is the share of the "
        "sum of squared similarities that it explains. Elsewhere on this page, a row is counted only in the "
        "first cluster that holds it."
    )
    rest = f" These are the first {MAX_ADDITIVE_CLUSTERS} of {held.shape[1]:,}." * (
        held.shape[1] > MAX_ADDITIVE_CLUSTERS
    )
    sections = [Section("The additive model", text + rest, table)]
    if names:
        members = [[name(names[at]) for at in column.nonzero()[0]] for column in shown.T.toarray()]
        lists = [("cluster", "members"), *((str(at), series(each, 12)) for at, each in enumerate(members))]
        sections.append(Section("Members", "An entity may be in several clusters.", lists, shows_rows=True))
    return sections + _of_summary(model)


@_DESCRIBERS.register
def _of_adaptive(model: "AdaptiveModel") -> list[Section]:
    return _of_weights(model, "A weight above 1 means that the cluster varies little in that column.")


@_DESCRIBERS.register
def _of_minkowski(model: "MinkowskiModel") -> list[Section]:
    return _of_weights(
        model, "A cluster's weights add up to 1, and a column with little weight hardly matters to it."
    )


def _of_weights(model: "AdaptiveModel | MinkowskiModel", meaning: str) -> list[Section]:
    """Show each column's weight in each cluster. `meaning` tells the reader how to read the weights."""
    text = f"The table shows how much each scaled column counts in the distance to each cluster. {meaning}"
    return [_by_column("Weights", text, model.columns.numeric, model.feature_weights_, model.sizes)]


@_DESCRIBERS.register
def _of_regression(model: "RegressionModel") -> list[Section]:
    """Show each cluster's regression coefficients."""
    names = list(model.columns.numeric)
    target = name(names.pop(int(np.isnan(model.fill).argmax())))
    text = (
        f"Each cluster has its own linear regression of {target} on the other columns, with these "
        "coefficients in the input's units. Rows are grouped by the regression that fits them best, so the "
        "clusters may overlap on the map."
    )
    values = np.column_stack([model.intercept_, model.coef_])
    return [_by_column("Regression coefficients", text, ["(intercept)", *names], values, model.sizes)]


@_DESCRIBERS.register
def _of_map(model: "MapModel") -> list[Section]:
    """Draw the grid of a self-organizing map."""
    return [som_section(ClusterMeans.of_model(model), *model.grid_)]


@_DESCRIBERS.register
def _of_consensus(model: "ConsensusModel") -> list[Section]:
    return _members_section(model.agreement, list(model.columns.categories))


@_DESCRIBERS.register
def _of_ensemble(model: "EnsembleModel") -> list[Section]:
    if model.members_were_given:  # they are a pipeline's steps, which its report compares anyway
        return []
    return _members_section(model.agreement, [str(number) for number in range(len(model.members))])


def _members_section(agreement: "Agreement", names: Sequence[str]) -> list[Section]:
    """Return a table of how far each member agrees with the consensus.

    `agreement.contingency` holds the members' contingency tables against it. Fractions of weight are rounded.
    """
    classes, table = agreement.classes, [("member", "clusters", "agreement")]
    members = np.searchsorted(classes.scaling.offsets, classes.positions[classes.bounds[:-1]], "right") - 1
    tallies = np.split(np.rint(agreement.contingency / agreement.own_weight), classes.bounds[1:-1])
    for member, tally in list(zip(members, tallies, strict=True))[:MAX_MEMBERS]:
        index = f"{adjusted_rand(Contingency.of(tally)):.2f}" if 1 < tally.sum() < 2**53 else "-"
        table.append((name(names[member]), f"{len(tally):,}", index))
    text = (
        "The members are the clusterings that were combined. A member's agreement is its adjusted Rand index "
        "with the consensus: 1 for the same clusters, and about 0 for chance."
    )
    rest = f" These are the first {MAX_MEMBERS} of {len(members):,}." * (len(members) > MAX_MEMBERS)
    return [Section("The members", text + rest, table)]


def _by_column(title: str, text: str, names: Sequence[str], values: Array, sizes: Array) -> Section:
    """Return a table of `values`, which is clusters x names, with a line for each name."""
    clusters = np.sort(np.argsort(-sizes, kind="stable")[:MAX_TABLE_CLUSTERS])
    table = [["cluster", *map(str, clusters)]]
    for column, own in zip(names[:MAX_TABLE_COLUMNS], values[clusters].T, strict=False):
        table.append([name(column), *map(number, own.tolist())])
    text += f" These are the {MAX_TABLE_CLUSTERS} largest clusters." * (len(sizes) > MAX_TABLE_CLUSTERS)
    text += f" Only the first {MAX_TABLE_COLUMNS} of {len(names):,} lines are shown." * (
        len(names) > MAX_TABLE_COLUMNS
    )
    return Section(title, text, table, shows_rows=bool((sizes[clusters] < MIN_ROWS).any()))


def _splits_section(tree: "MergeTree", sizes: Array, column_gains: Array, columns: Sequence[str]) -> Section:
    """Return a table of the first splits, as many as `column_gains` has. `sizes` are those of the leaves."""
    node_sizes, total = tree.folded(np.add, sizes), tree.heights[-1] or 1
    explained = np.cumsum(column_gains.sum(axis=1)) / total
    table = [["clusters", "rows on each side", "variance explained", "in total", "main columns"]]
    for split, gains in enumerate(column_gains[:MAX_LINES]):
        parts = gains / (gains.sum() or 1)
        leading = np.argsort(-parts, kind="stable")[:LEADING_COLUMNS]
        named = [at for at in leading if parts[at] >= MIN_PART] or leading[:1]
        sides = series([f"{size:,}" for size in node_sizes[tree.children[-1 - split]]])
        by = ", ".join(f"{name(columns[at])} ({percent(parts[at])})" for at in named)
        table.append([str(split + 2), sides, percent(gains.sum() / total), percent(explained[split]), by])
    text = "Each split added one cluster, and explained this share of the variance of all rows."
    return Section("Splits", text + _shortened(len(column_gains)), table)


def _rules_section(rules: Sequence[str], sizes: Array) -> Section:
    """Return a table of the rules that define the largest clusters."""
    shown = np.sort(np.argsort(-sizes, kind="stable")[:MAX_LINES]).tolist()
    table = [["cluster", "rows", "rule"], *([str(at), f"{sizes[at]:,}", rules[at]] for at in shown)]
    text = "These conditions define the clusters: a row is in the one whose rule it meets."
    text += _shortened(len(rules), "largest")
    return Section("Defining rules", text, table, shows_rows=bool((sizes < MIN_ROWS).any()))


def _shortened(count: int, which: str = "first") -> str:
    """Return a sentence that says that a table of `count` lines was cut short, or "" if it was not."""
    return f" Only the {which} {MAX_LINES} of {count:,} are shown." * (count > MAX_LINES)
