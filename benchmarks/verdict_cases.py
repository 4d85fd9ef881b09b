"""Seeded single clouds and seeded separated groups, on which the test for structure is measured."""

import numpy as np
import pandas as pd
from scipy.special import ndtr
from sklearn.datasets import make_circles, make_moons


def correlated(rng, n, d):
    """Return standard normal columns with random, equal or chained correlations."""
    kind, rho = rng.integers(3), rng.uniform(0.3, 0.9)
    if kind == 0:
        mixing = rng.normal(size=(d, d))
        return rng.normal(size=(n, d)) @ (mixing / np.linalg.norm(mixing, axis=0))
    if kind == 1:
        return np.sqrt(rho) * rng.normal(size=(n, 1)) + np.sqrt(1 - rho) * rng.normal(size=(n, d))
    chain = rho ** np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
    return rng.normal(size=(n, d)) @ np.linalg.cholesky(chain).T


def rotated(rng, rows):
    return rows @ np.linalg.qr(rng.normal(size=(rows.shape[1],) * 2))[0]


def with_gaps(rng, rows):
    return np.where(rng.random(rows.shape) < rng.uniform(0.05, 0.25), np.nan, rows)


def with_categories(rng, rows):
    frame = pd.DataFrame(rows).add_prefix("x")
    for at in range(rng.integers(1, 6)):
        count = rng.integers(2, 9)
        frame[f"c{at}"] = rng.choice(list("abcdefgh")[:count], len(rows), p=rng.dirichlet([3] * count))
    return frame


def ball(rng, n, d):
    rows = rng.normal(size=(n, d))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True) * rng.random((n, 1)) ** (1 / d)


CLOUDS = {
    "Gaussian": lambda rng, n, d: rng.normal(size=(n, d)),
    "uniform": lambda rng, n, d: rng.random((n, d)),
    "lognormal": lambda rng, n, d: rng.lognormal(0, rng.uniform(0.5, 2), (n, d)),
    "correlated": correlated,
    "correlated lognormal": lambda rng, n, d: np.exp(correlated(rng, n, d)),
    "correlated uniform": lambda rng, n, d: ndtr(correlated(rng, n, d)),
    "mixed uniform": lambda rng, n, d: rng.random((n, d)) @ rng.normal(size=(d, d)),
    "mixed exponential": lambda rng, n, d: rng.exponential(size=(n, d)) @ rng.normal(size=(d, d)),
    "ball": ball,
    "heavy tails": lambda rng, n, d: correlated(rng, n, d) / np.sqrt(rng.chisquare(2, (n, 1))),
    "rounded": lambda rng, n, d: np.round(correlated(rng, n, d) * rng.choice([1, 3, 10])),
    "ratings": lambda rng, n, d: np.round(correlated(rng, n, d) * 1.1 + 3.4).clip(1, 5),
    "counts": lambda rng, n, d: rng.poisson(np.exp(0.6 * correlated(rng, n, d) + rng.uniform(0, 3, d))) * 1.0,
    "clipped": lambda rng, n, d: correlated(rng, n, d).clip(-1, 1.5),
    "missing": lambda rng, n, d: with_gaps(rng, correlated(rng, n, d)),
    "categories": lambda rng, n, d: with_categories(rng, np.exp(correlated(rng, n, d))),
    "only categories": lambda rng, n, _: with_categories(rng, np.empty((n, 0))),
}


def pair(rng, n, d, share=0.5, along=None):
    """Return two Gaussian groups that are 5 to 8 deviations apart, or more among many columns."""
    way = rng.normal(size=d) if along is None else np.eye(d)[along]
    distance = rng.uniform(5, 8) + (share < 0.3) + 2 * (d / n) ** 0.5 + (n < 100)
    return rng.normal(size=(n, d)) + np.outer(np.arange(n) < share * n, distance * way / np.linalg.norm(way))


def long_pair(rng, n, d):
    """Return two long groups side by side, which no column tells apart."""
    rows = pair(rng, n, max(min(d, n // 25), 2), along=0)
    rows[:, 1] *= 10
    return rotated(rng, rows)


def associated(rng, n, d):
    d = np.clip(d, 5, 30)
    modes = rng.permuted(np.tile(np.arange(4), (d, 1)), axis=1).T[rng.integers(2, size=n)]
    codes = np.where(rng.random((n, d)) < 0.3, rng.integers(4, size=(n, d)), modes)
    return pd.DataFrame(np.array(list("abcd"))[codes])


def spirals(rng, n, _):
    angles = np.sqrt(rng.uniform(0.05, 1, max(n, 400))) * 3 * np.pi
    arms = angles * np.exp(1j * (angles + np.pi * rng.integers(2, size=len(angles))))
    return np.column_stack([arms.real, arms.imag]) + rng.normal(0, 0.25, (len(arms), 2))


def many(rng, n, d):
    count, d = np.clip(n // 40, 3, 60), np.clip(d, 2, 50)
    return rng.uniform(0, 12 * count ** (1 / d), (count, d))[rng.integers(count, size=n)] + rng.normal(
        size=(n, d)
    )


GROUPS = {
    "pair": pair,
    "unequal": lambda rng, n, d: pair(rng, n, d, max(rng.uniform(0.05, 0.25), 15 / n)),
    "skewed": lambda rng, n, d: np.exp(0.6 * pair(rng, n, d)),
    "one column": lambda rng, n, d: pair(rng, n, d, along=0),
    "no column": long_pair,
    "rounded": lambda rng, n, d: np.round(2 * pair(rng, n, d)),
    "missing": lambda rng, n, d: with_gaps(rng, 1.0 * pair(rng, n, d)),
    "categories": lambda rng, n, d: with_categories(rng, pair(rng, n, d)),
    "associated": associated,
    "rings": lambda rng, n, _: make_circles(
        max(n, 200), noise=0.05, factor=0.5, random_state=rng.integers(999)
    )[0],
    "moons": lambda rng, n, _: make_moons(max(n, 200), noise=0.07, random_state=rng.integers(999))[0],
    "spirals": spirals,
    "many": many,
}


def case(generator, seed):
    """Return the rows of a generator at a size that the seed picks, and for one seed in five weights."""
    rng = np.random.default_rng(seed)
    n = int(rng.choice([50, 100, 200, 300, 500, 1000, 2000, 5000]))
    d = int(rng.choice([1, 2, 2, 3, 4, 5, 8, 12, 20, 50, 200]))
    rows = generator(rng, n, d)
    return rows, rng.uniform(0.5, 3, len(rows)) if seed % 5 == 4 and n > 50 else None
