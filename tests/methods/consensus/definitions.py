"""The criteria as their sources define them, on a matrix of rows x rows; and planted members."""

import numpy as np

PAIR_SUMS = ("combined", "concordant", "squared_independence", "jordan", "belson")
METHODS = ("ensemble", *PAIR_SUMS, "vote")


def pair_matrix(members, method):
    """Each member adds to the pairs of rows that it labels."""
    total = np.zeros((len(members), len(members)))
    for labels in members.T:
        rows = np.flatnonzero(labels >= 0)
        if len(rows):
            same = (labels[rows, None] == labels[rows]).astype(float)
            mean, means = same.mean(), same.mean(axis=1)
            total[np.ix_(rows, rows)] += {
                "combined": same / same.sum(axis=1) - 1 / len(rows),
                "concordant": same - 1 / 2,
                "squared_independence": same - mean,
                "jordan": same - (means[:, None] + means) / 2,
                "belson": same - means[:, None] - means + mean,
            }[method]
    return total


def criterion(members, method):
    """The function from a partition to its value."""
    if method == "ensemble":
        return lambda labels: _explained(members, labels)
    pairs = pair_matrix(members, method)
    return lambda labels: pairs[labels[:, None] == labels].sum()


def _explained(members, labels):
    """The squared length of each member's one-hot labels, projected on the clusters."""
    total = 0.0
    for own in members.T:
        rows = own >= 0
        same_class, same_cluster = own[rows, None] == own[rows], labels[rows, None] == labels[rows]
        total += (same_class * same_cluster / same_cluster.sum(axis=1)).sum()
    return total


def companionship(members, labels):
    """Rows x rows, for distinct rows of a cluster: the members that join them, and those that label both."""
    both = (members[:, None] >= 0) & (members >= 0)
    mates = (labels[:, None] == labels) & ~np.eye(len(labels), dtype=bool)
    return mates * (both & (members[:, None] == members)).sum(axis=2), mates * both.sum(axis=2)


def partitions(n_rows):
    found = [[0]]
    for _ in range(n_rows - 1):
        found = [[*labels, label] for labels in found for label in range(max(labels) + 2)]
    return np.array(found)


def planted(n_rows, n_members, shares, noise, gaps=0.0, seed=0):
    """Members that each name the planted classes in their own way, and the planted partition."""
    rng = np.random.default_rng(seed)
    truth = rng.choice(len(shares), n_rows, p=shares)
    shape = n_rows, n_members
    members = np.where(rng.random(shape) < noise, rng.integers(len(shares), size=shape), truth[:, None])
    members = np.column_stack([rng.permutation(len(shares))[own] for own in members.T])
    return np.where(rng.random(shape) < gaps, -1, members), truth
