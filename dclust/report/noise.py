"""Noise is the rows that have values, but that a density method puts in no cluster.

A cluster profile takes the noise as one more cluster, the last. So it counts among "all rows", and against
every rule that it meets. `with_noise_apart` then gives it the number -1 and a place of its own in the report
data, and the other functions here read it from there.
"""

from dclust.data.records import Record

NOISE = -1  # its label. As an index, it finds the last of a page's colors and names, which are the noise's
NOISE_NAME = "Noise"
_MIN_EFFECT = 0.5  # of a trait of the noise, in standard deviations; being scattered, it seldom has one


def rows_without_cluster(n_rows: int, sizes: list[int], n_noise: int | None) -> Record:
    """Return a summary's counts of the two kinds of rows that have the label -1, if there can be both."""
    return {} if n_noise is None else {"n_noise": n_noise, "n_without_values": n_rows - sum(sizes) - n_noise}


def with_noise_apart(data: Record) -> Record:
    """Return report data whose last cluster is the noise, with that under "noise" and numbered -1."""
    *sizes, n_noise = data["sizes"]
    last = len(sizes)

    def renumbered(cluster: int) -> int:
        return NOISE if cluster == last else cluster

    own: Record = next((cluster for cluster in data["clusters"] if cluster["number"] == last), {})
    noise = noise_record(n_noise, own.get("share", n_noise / sum(data["sizes"])))
    noise["traits"] = [trait for trait in own.get("traits", ()) if abs(trait["effect"]) >= _MIN_EFFECT]
    for table in (data["heat"], data["profiles"]):
        table["clusters"] = list(map(renumbered, table["clusters"]))
    nodes = [data["tree"]["root"]] if data["tree"] else []
    for node in nodes:
        node |= {key: renumbered(node[key]) for key in ("cluster", "enriched")}
        nodes += node["children"]
    for plane in filter(None, (data["map"], data["geography"])):
        plane["noise"] = plane["points"][last] if plane["points"] else None
        plane |= {key: plane[key] and plane[key][:last] for key in ("centres", "points", "shapes")}
    return data | {
        "sizes": sizes,
        "clusters": [cluster for cluster in data["clusters"] if cluster["number"] != last],
        "drawn": [cluster for cluster in data["drawn"] if cluster != last],
        "noise": noise,
    }


def with_noise_counted(data: Record, n_noise: int | None) -> Record:
    """Return report data that were made without the rows, with the noise's count and its share of them."""
    if not n_noise:
        return data
    share = n_noise / (n_noise + sum(data["sizes"]))
    clusters = [cluster | {"share": cluster["share"] * (1 - share)} for cluster in data["clusters"]]
    return data | {"clusters": clusters, "noise": noise_record(n_noise, share)}


def noise_record(n_rows: int, share: float) -> Record:
    """Return the record of the noise, which has the keys by which a cluster's is listed."""
    return {"number": NOISE, "rows": n_rows, "share": share, "traits": [], "picture": None}


def noise_in(data: Record) -> list[Record]:
    """Return a list with the record of the noise, or an empty one if there is none."""
    return [data["noise"]] if data.get("noise") else []


def n_described(data: Record) -> int:
    """Return the number of rows that the report data describe: those of the clusters, and the noise."""
    return int(sum(data["sizes"]) + sum(noise["rows"] for noise in noise_in(data)))
