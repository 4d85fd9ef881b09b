"""Generated sets of many shapes, on which the thresholds of `AutoCluster` were set. 0 labels noise."""

from math import pi

from measuring import np

SIZES = (400, 2500)
WITH_NOISE = ("moons", "bars", "face", "discs", "unequal", "rings")


def arc(rng, n, radius, start, end, blur, center=(0, 0)):
    angles = rng.uniform(start, end, n)
    return np.c_[np.cos(angles), np.sin(angles)] * radius + center + rng.normal(0, blur, (n, 2))


def ring(rng, n, radius, blur, center=(0, 0)):
    return arc(rng, n, radius, 0, 2 * pi, blur, center)


def disc(rng, n, center, radius):
    return ring(rng, n, radius, 0) * np.sqrt(rng.uniform(0, 1, (n, 1))) + center


def blob(rng, n, center, spread):
    return rng.normal(0, 1, (n, len(center))) * spread + center


def rotation(rng, width):
    return np.linalg.qr(rng.normal(size=(width, width)))[0]


def ellipse(rng, n, center, least, most):
    return (
        blob(rng, n, 0 * center, rng.uniform(least, most, len(center))) @ rotation(rng, len(center)) + center
    )


def centers(rng, count, width, gap):
    """Random points that are at least `gap` apart, and not much farther."""
    found, side = [], 0.8 * gap * count ** (1 / width)
    while len(found) < count:
        point, side = rng.uniform(0, side, width), side * 1.0005
        if all(np.linalg.norm(point - other) > gap for other in found):
            found.append(point)
    return found


def moons(rng, n, blur):
    return [arc(rng, n // 2, 1, 0, pi, blur), arc(rng, n // 2, 1, pi, 2 * pi, blur, (1, 0.5))]


def spiral(rng, n):
    turns = np.sqrt(rng.uniform(1, 100, (n, 1)))
    return np.c_[np.cos(turns), np.sin(turns)] * turns + rng.normal(0, 0.25, (n, 2))


def kinds(rng, n):
    """Yield the name of each kind of set, and the rows of each of its clusters."""
    half, third, quarter = n // 2, n // 3, n // 4
    yield "moons", moons(rng, n, 0.08)
    yield "thick moons", moons(rng, n, 0.12)
    plane = rotation(rng, 10)[:2]
    yield (
        "moons in 10 columns",
        [blob(rng, half, np.zeros(10), 0.03) + m @ plane for m in moons(rng, n, 0.05)],
    )
    yield (
        "rings",
        [ring(rng, size, radius, 0.04) for size, radius in ((quarter, 0.4), (third, 1), (half, 1.6))],
    )
    yield (
        "blobs in a ring",
        [ring(rng, half, 1, 0.09), *(blob(rng, quarter, (x, 0), 0.07) for x in (-0.25, 0.25))],
    )
    yield "spirals", [spiral(rng, half), -spiral(rng, half)]
    links = [np.c_[ring(rng, half, 1, 0.07, (x, 0)), rng.normal(0, 0.07, half)] for x in (0, 1)]
    yield "links", [links[0], links[1][:, [0, 2, 1]]]
    yield "bars", [rng.random((quarter, 1)) * (10, 0.5) + blob(rng, quarter, (0, y), 0.1) for y in range(4)]
    boxes = [(0, 0, 4, 1), (0, 1.4, 1, 5), (1.5, 1.5, 4, 4), (2, 4.5, 4, 5)]
    sizes = (quarter, quarter, third, n // 10)
    yield "boxes", [rng.uniform(box[:2], box[2:], (size, 2)) for box, size in zip(boxes, sizes, strict=True)]
    small = [
        disc(rng, n // 8, (3.1, 0), 0.8),
        disc(rng, n // 8, (0, 3.2), 0.9),
        disc(rng, n // 12, (3, 2.6), 0.6),
    ]
    yield "discs", [disc(rng, half, (0, 0), 2), *small]
    eyes = [disc(rng, n // 10, (x, 1), 0.35) for x in (-1, 1)]
    yield "face", [ring(rng, half, 3, 0.06), *eyes, arc(rng, quarter, 1.8, 1.15 * pi, 1.85 * pi, 0.08)]
    yield "varied", [blob(rng, third, *own) for own in (((0, 0), 0.3), ((3.5, 0), 1), ((-2, 7), 2))]
    turn = rotation(rng, 2)
    yield "slanted", [blob(rng, third, (0.5 * at, 1.1 * at), (1, 0.2)) @ turn for at in (-1, 0, 1)]
    yield "crossing", [blob(rng, half, (0, 0), (3, 0.3)), blob(rng, half, (3, 2), (0.3, 2))]
    yield "dense core", [blob(rng, half, (0, 0), 0.25), blob(rng, half, (2.5, 0), 1.6)]
    shares = zip((0.6, 0.25, 0.1, 0.05), centers(rng, 4, 2, 7), strict=True)
    yield "unequal", [blob(rng, int(n * share), center, 1) for share, center in shares]
    for count, width, gap in ((6, 2, 4), (25, 2, 4.6), (5, 8, 5), (8, 30, 7)):
        found = centers(rng, count, width, gap)
        yield f"{count} blobs in {width} columns", [blob(rng, max(n // count, 30), own, 1) for own in found]
    yield "ellipses", [ellipse(rng, n // 6, center, 0.3, 1.4) for center in centers(rng, 6, 2, 5)]
    yield (
        "ellipses in 6 columns",
        [ellipse(rng, quarter, center, 0.2, 1.6) for center in centers(rng, 4, 6, 5)],
    )
    yield "heavy tails", [rng.standard_t(3, (quarter, 3)) + center for center in centers(rng, 4, 3, 8)]
    yield "skewed", [rng.gamma(2, 0.7, (third, 3)) + center for center in centers(rng, 3, 3, 6)]


def generated_sets(seed):
    """Yield the name, the rows and the labels of each set."""
    for n in SIZES:
        rng = np.random.default_rng([seed, n])
        for name, parts in kinds(rng, n):
            rows, labels = np.vstack(parts), np.repeat(np.arange(len(parts)) + 1, list(map(len, parts)))
            yield f"{name}, {n}", rows, labels
            if name in WITH_NOISE and n == SIZES[-1]:
                noise = rng.uniform(rows.min(axis=0), rows.max(axis=0), (n // 10, rows.shape[1]))
                yield f"{name} in noise, {n}", np.vstack([rows, noise]), np.append(labels, [0] * len(noise))
