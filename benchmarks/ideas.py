"""What other ways to prune and to screen would save, as counts of work in plain NumPy. Nothing is timed."""

from measuring import blobs, np, run_parts
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans

ITERATIONS, N_ROWS, SLICE = 20, 20_000, 128


def cases(options):
    """Centered rows, and the centers of each of Lloyd's iterations from the first rows."""
    tables = [("blobs, 128 columns", blobs(N_ROWS, 128, 256, spread=1)[0], 256)]
    if options.data:
        images = np.load(options.data / "public" / "large" / "fashion-mnist.npz")["X"]
        tables.append(("Fashion-MNIST", images[:N_ROWS], 100))
    for name, rows, count in tables:
        rows = rows - rows.mean(axis=0, dtype=np.float64)
        path = [rows[:count]]
        while len(path) < ITERATIONS:
            path.append(KMeans(count, init=path[-1], n_init=1, max_iter=1).fit(rows).cluster_centers_)
        yield f"{name}, K={count}", rows, path


def measured_share(distances, path, groups):
    """Of all distances, with a lower bound for each row and group of centers."""
    members, rows = [groups == group for group in np.unique(groups)], np.arange(len(distances[0]))
    sizes, measured = np.sum(members, axis=1), 0
    lower, upper, labels = np.zeros((len(rows), len(members))), np.full(len(rows), np.inf), 0 * rows
    for true, centers, earlier in zip(distances, path, [path[0], *path], strict=False):
        shifts = np.linalg.norm(centers - earlier, axis=1)
        lower -= [shifts[own].max() for own in members]
        upper += shifts[labels]
        is_unsure = lower.min(axis=1) <= upper
        is_open = lower <= true[rows, labels, None]
        measured += is_unsure.sum() + (is_open @ sizes).sum()
        nearest, others = true.argmin(axis=1), true.copy()
        others[rows, nearest] = np.inf
        least = np.column_stack([others[:, own].min(axis=1) for own in members])
        is_open |= np.transpose(members)[labels] & (nearest != labels)[:, None]  # the old center is a rival
        labels, lower = nearest, np.where(is_open, least, lower)
        upper = np.where(is_unsure, true[rows, labels], upper)
    return measured / sum(true.size for true in distances)


def bounds(options):
    for name, rows, path in cases(options):
        count, distances = len(path[0]), [cdist(rows, centers) for centers in path]
        groupings = {
            "one bound": np.zeros(count),
            "Yinyang's K/10": KMeans(count // 10, random_state=0).fit(path[0]).labels_,
            "one for each center": np.arange(count),
        }
        shares = (f"{kind} {measured_share(distances, path, own):.1%}" for kind, own in groupings.items())
        print(f"{name}, distances measured: {', '.join(shares)}", flush=True)


def to_integers(values, largest, norm):
    """Each slice of a row is scaled so that its norm of that order is `largest`."""
    parts = np.split(values, range(SLICE, values.shape[1], SLICE), axis=1)
    units = [np.linalg.norm(part, norm, axis=1, keepdims=True).clip(1e-30) / largest for part in parts]
    return np.hstack([np.rint(part / unit) * unit for part, unit in zip(parts, units, strict=True)])


def to_bfloat16(values):
    fractions, exponents = np.frexp(values)
    return np.ldexp(np.rint(fractions * 256) / 256, exponents)


def lengths_product(first, second):
    return np.outer(np.linalg.norm(first, axis=1), np.linalg.norm(second, axis=1))


def screens(options):
    """The error bound is Cauchy and Schwarz's, from each vector's own rounding."""
    roundings = {
        "int16": lambda values: to_integers(values, 32000, 2),
        "bfloat16": to_bfloat16,
        "int8": lambda values: to_integers(values, 127, np.inf),
    }
    for name, rows, (*_, centers) in cases(options):
        shares = []
        for kind, rounded in roundings.items():
            x, c = rounded(rows), rounded(centers)
            scores = (centers**2).sum(axis=1) - 2 * x @ c.T
            errors = 2 * (lengths_product(rows - x, centers) + lengths_product(x, centers - c))
            rivals = (scores - errors <= (scores + errors).min(axis=1, keepdims=True)).sum(axis=1)
            shares.append(f"{kind} {(rivals > 1).mean():.1%}")
        print(f"{name}, rows left to float64: {', '.join(shares)}", flush=True)


def early_stopping(options):
    """At best: the nearest distance is known beforehand, and a sum is looked at after every 32 columns."""
    for name, rows, (*_, centers) in cases(options):
        nearest, sums, work = cdist(rows, centers, "sqeuclidean").min(axis=1, keepdims=True), 0, 0
        for columns in np.split(np.argsort(-rows.var(axis=0)), range(32, rows.shape[1], 32)):
            work += np.mean(sums <= nearest) * len(columns) / rows.shape[1]
            sums = sums + cdist(rows[:, columns], centers[:, columns], "sqeuclidean")
        print(f"{name}, columns summed, the most varied first: {work:.0%}", flush=True)


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (bounds, screens, early_stopping)}, __doc__)
