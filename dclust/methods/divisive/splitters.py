"""The least-squares splitters, by name."""

from functools import partial

from dclust.methods.divisive.conceptual import by_condition
from dclust.methods.divisive.conditions import Conditions
from dclust.methods.divisive.density import by_density, by_random_density
from dclust.methods.divisive.growth import Splitter
from dclust.methods.divisive.planes import Planes
from dclust.methods.divisive.principal import by_projection, by_rq, by_sign
from dclust.methods.divisive.separation import by_separation
from dclust.methods.divisive.trials import Cutter
from dclust.methods.divisive.two_means import TwoMeans

BY_DENSITY = ("density", "random_density")  # they stop by themselves
SPLITTERS = ("kmeans", "separation", "sign", "projection", "rq", *BY_DENSITY, "conceptual")


def splitter_named(name: str, two_means: TwoMeans, input_order: list[int]) -> Splitter:
    if name == "conceptual":
        return Splitter(partial(by_condition, columns=input_order), Conditions)
    cutters: dict[str, Cutter] = {
        "kmeans": two_means,
        "separation": by_separation,
        "sign": by_sign,
        "projection": by_projection,
        "rq": by_rq,
        "density": by_density,
        "random_density": partial(by_random_density, seed=two_means.seed),
    }
    return Splitter(cutters[name], Planes)
