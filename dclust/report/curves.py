"""Laying out the curves behind the choice of K."""

import math
from typing import Any

from dclust.report.axes import LETTER, Axis, ticks

WIDTH, HEIGHT = 300, 170
_MOST_DOTS = 30
# Each rule's name, and how to read its curve.
RULES = {
    "calinski_harabasz": (
        "Calinski-Harabasz",
        "Scatter between clusters over that within. Higher is better.",
    ),
    "silhouette": ("Silhouette", "How much nearer rows are to their own cluster. Higher is better."),
    "lerman": ("Lerman", "Distances within clusters, against chance. Lower is better."),
    "inertia": ("Inertia", "The scatter left unexplained. It always falls: look for a bend."),
    "hartigan": ("Hartigan", "What one more cluster would gain. Look for where it drops."),
    "jump": ("Jump", "What the last cluster gained. Higher is better."),
    "gap": ("Gap", "The fit, against that of uniform rows. Look for where it stops rising."),
    "average_distance": ("Average distance", "How much fits from other starts differ. Lower is better."),
    "stability": ("Stability", "How well some rows foretell the clusters of the rest. Higher is better."),
    "bic": ("BIC", "The misfit, plus a charge for each parameter. Lower is better."),
}


def rule_name(rule: str) -> str:
    return RULES[rule][0] if rule in RULES else rule.replace("_", " ")


def curves_of(selection: dict[str, Any]) -> list[dict[str, Any]]:
    """The deciding rule comes first."""
    curves, counts = selection["curves"], selection["k"]
    rules = dict.fromkeys([selection["criterion"], *RULES, *curves])
    return [
        _curve(rule, points, selection)
        for rule in rules
        if rule in curves and not rule.endswith("_deviation")
        if (points := {k: value for k, value in zip(counts, curves[rule], strict=True) if value is not None})
    ]


def _curve(rule: str, points: dict[int, float], selection: dict[str, Any]) -> dict[str, Any]:
    counts, low, high = selection["k"], min(points.values()), max(points.values())
    # On a plain scale, the first few values would flatten all the others.
    is_log = rule in ("inertia", "hartigan") and low > 0 and high > 100 * low
    if is_log:
        powers = ticks(math.log10(low), math.log10(high), 4, whole=True)
        y_ticks = [(power, ticks(10**power, 10**power, 1)[0][1]) for power, _ in powers]
        points = {k: math.log10(value) for k, value in points.items()}
    else:
        y_ticks = ticks(low, high, 5)
    left = 10 + LETTER * max((len(text) for _, text in y_ticks), default=0)
    x = Axis(counts[0], counts[-1], left + 8, WIDTH - 16)
    y = Axis(min(points.values()), max(points.values()), HEIGHT - 32, 10)
    places = {k: (round(x.at(k), 1), round(y.at(value), 1)) for k, value in points.items()}
    pick = selection["picks"].get(rule)
    return {
        "title": rule_name(rule),
        "reading": RULES.get(rule, ("", ""))[1],
        "pick": pick,
        "pick_place": places.get(pick),
        "chosen_x": round(x.at(selection["chosen"]), 1),
        "line": " ".join(f"{x},{y}" for x, y in places.values()),
        "dots": list(places.values()) if len(places) <= _MOST_DOTS else [],
        "x_ticks": [(round(x.at(k)), text) for k, text in ticks(counts[0], counts[-1], 6, whole=True)],
        "y_ticks": [(round(y.at(value)), text) for value, text in y_ticks],
        "left": left,
        "width": WIDTH,
        "height": HEIGHT,
    }
