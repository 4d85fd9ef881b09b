"""A colour for each cluster, and those of the heat map."""

from typing import Any

import numpy as np

# The first six stay apart under the common kinds of colour blindness.
PALETTE = (
    "#1f6fc4",
    "#f08a00",
    "#0f9d76",
    "#c7254e",
    "#b58cf0",
    "#3c3c3c",
    "#46c3ee",
    "#8c5a2b",
    "#f27fc0",
    "#a3c626",
    "#6323a6",
    "#e6c800",
)
_LOW, _HIGH = np.array([40, 105, 190]), np.array([205, 70, 40])
FULL_HEAT = 2  # standard deviations


def colours_in(evidence: dict[str, Any]) -> list[str]:
    if "matrix" in evidence:  # it has no map
        return [PALETTE[cluster % len(PALETTE)] for cluster in range(len(evidence["sizes"]))]
    return cluster_colours(evidence["map"]["centres"])


def cluster_colours(centres: list[list[float]]) -> list[str]:
    """With more clusters than colours, each takes the one whose nearest use on the map is farthest."""
    spreads = np.std(centres, axis=0)
    places = centres / np.where(spreads > 0, spreads, 1)
    chosen = np.arange(len(places)) % len(PALETTE)
    for cluster in range(len(PALETTE), len(places)):
        nearest = np.full(len(PALETTE), np.inf)
        np.minimum.at(nearest, chosen[:cluster], np.hypot(*(places[:cluster] - places[cluster]).T))
        chosen[cluster] = nearest.argmax()
    return [PALETTE[at] for at in chosen]


def heat_colour(effect: float) -> str:
    """Blue below the mean, red above it."""
    strength = min(abs(effect) / FULL_HEAT, 1)
    mixed = 246 + strength * ((_HIGH if effect > 0 else _LOW) - 246)
    return "#" + bytes(mixed.round().astype(np.uint8)).hex()


def ink_on(colour: str) -> str:
    """Black or white, whichever reads better."""
    red, green, blue = ((value / 255) ** 2.2 for value in bytes.fromhex(colour[1:]))
    return "#000" if 0.2126 * red + 0.7152 * green + 0.0722 * blue > 0.2 else "#fff"
