"""The book's matrices, and the criteria and searches as they are defined, with no thought of speed."""

from itertools import combinations

import numpy as np
import pandas as pd
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

from tests.support import FIXTURES, book_table

TIE = 1e-9


def table(name):
    return pd.read_csv(FIXTURES / f"{name}.csv", index_col=0).to_numpy(float)


def covering(count, *clusters):
    """Z Z' of clusters whose members count from 1."""
    z = np.array([np.isin(np.arange(1, count + 1), members) for members in clusters], float)
    return z.T @ z


COLLEGES = book_table("colleges_standardized").to_numpy()
MATRICES = {
    "CONF": table("confusion") + table("confusion").T,
    "ROACH": table("cockroach"),
    "NET6": covering(6, (1, 2), (1, 3), (1, 4), (2, 3), (3, 4), (4, 5), (5, 6)),
    "AFF": np.exp(-18 / 7 * squareform(pdist(COLLEGES, "sqeuclidean"))),
    "ALG": table("algebraic_functions"),
}


@st.composite
def matrices(draw, most=8, signed=False):
    """Whole numbers, often 0, so that there are ties and several components. One pair is linked."""
    count = draw(st.integers(2, most))
    values = st.sampled_from([0, 0, 0, 1, 1, 2, 7] + [-3] * signed)
    size = count * (count - 1) // 2 - 1
    return squareform([1.0, *draw(st.lists(values, min_size=size, max_size=size))])


def shifted(a, criterion):
    a = a - np.diag(a.diagonal())
    degrees = a.sum(axis=1)
    b = a - (a.sum() / (a.size - len(a)) if criterion == "uniform" else np.outer(degrees, degrees) / a.sum())
    return b - np.diag(b.diagonal())


def criterion_of(a, criterion):
    """As a function of labels."""
    if criterion == "semi-average":
        return lambda labels: sum(
            a[labels == k][:, labels == k].mean() * sum(labels == k) for k in set(labels)
        )
    b = shifted(a, criterion)
    return lambda labels: b[labels == labels[:, None]].sum()


def partitions(count):
    """Every one, as labels."""
    found = [[0]]
    for _ in range(count - 1):
        found = [[*labels, label] for labels in found for label in range(max(labels) + 2)]
    return np.array(found)


def first_best(options, value):
    values = [value(option) for option in options]
    return next(option for option, each in zip(options, values, strict=True) if each >= max(values) - TIE)


def merged(f, count, n_clusters):
    labels = np.arange(count)
    while len(set(labels)) > (n_clusters or 1):
        best = first_best(
            [np.where(labels == b, a, labels) for a, b in combinations(np.unique(labels), 2)], f
        )
        if n_clusters is None and f(best) <= f(labels) + TIE:
            break
        labels = best
    return labels


def added_and_removed(worth, free):
    """The best result of AddRem from every seed."""

    def grown(seed):
        members = {seed}
        while True:
            best = first_best(
                [members, *(members ^ {i} for i in free if i != seed)], lambda s: worth(sorted(s))
            )
            if best == members:
                return sorted(members)
            members = best

    return first_best([grown(seed) for seed in free], worth)


def additive(a, count, disjoint):
    """The clusters and their intensities."""
    b, free, found = shifted(a, "uniform"), list(range(len(a))), []
    while len(found) < count and free:
        members = added_and_removed(lambda s: b[np.ix_(s, s)].sum() / max(len(s) - 1, 1), free)
        intensity = b[np.ix_(members, members)].sum() / max(len(members) * (len(members) - 1), 1)
        if intensity <= TIE:
            break
        found.append((members, intensity))
        b[np.ix_(members, members)] -= intensity * (1 - np.eye(len(members)))
        free = [i for i in free if not (disjoint and i in members)]
    return found


def planted(count, size, inside=12, outside=2, seed=0):
    """A sparse graph of so many communities, with about so many links at each node; and their labels."""
    rng, nodes = np.random.default_rng(seed), np.arange(count * size)
    near, far = nodes.repeat(inside // 2), nodes.repeat(outside // 2)
    ends = np.append(near % count + count * rng.integers(size, size=len(near)), rng.choice(nodes, len(far)))
    links = sparse.coo_array((np.ones(len(ends)), (np.append(near, far), ends)), (len(nodes),) * 2)
    return sparse.csr_array(links + links.T), nodes % count
